"""802.1Q priorities: frames with a priority tag (VLAN 0), and the three priority bits of any tag.

A priority tag counts as no tag, so a shared rule takes it off before the frame is claimed. On the way to a host that
has a VLAN, the priority travels in the top bits of the label's source address, so that functions see no tag.

Both take Open vSwitch's extensions: within a switch the priority is kept in a register. Any other switch gets
``without_priority`` of each rule, and drops priority-tagged IP packets, which might otherwise pass their request by.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from ryu_app.rules.flows import (
    IP_ETH_TYPES,
    OFPVID_PRESENT,
    Fields,
    Rule,
    copy_bits,
    pop_vlan,
    push_vlan,
    resubmit,
    set_field,
)
from ryu_app.rules.identifiers import BASE_COOKIE
from ryu_app.rules.pipeline import CLAIM_TABLE, ENTRY_TABLE, ERROR_TABLE, UNCLAIMED, UNTAG_PRIORITY

_BITS = 3
_REGISTER = "reg7"
_WAS_TAGGED = 1 << _BITS  # in the register, above the priority
_IN_TAG, _IN_REGISTER, _IN_LABEL = ("vlan_pcp", 0), (_REGISTER, 0), ("eth_src", 48 - _BITS)
LABEL_SOURCE_MASK = (1 << 48 - _BITS) - 1  # the rest of that address

_READ_TAG, _WRITE_TAG = copy_bits(_IN_TAG, _IN_REGISTER, _BITS), copy_bits(_IN_REGISTER, _IN_TAG, _BITS)
_READ_LABEL, _WRITE_LABEL = copy_bits(_IN_LABEL, _IN_REGISTER, _BITS), copy_bits(_IN_REGISTER, _IN_LABEL, _BITS)


def priority_tag_rules(dpid: int, ports: Iterable[int], pipelined: bool, extended: bool) -> Iterator[Rule]:
    """Yield the shared rules for the priority tags that come in by ``ports``: those of hosts and routed functions.

    The pipeline gives a frame that nobody claims its tag back.
    """
    untag = set_field(_REGISTER, _WAS_TAGGED), _READ_TAG, pop_vlan(), resubmit(ENTRY_TABLE)
    for port in ports:
        tagged: Fields = ("in_port", port), ("vlan_vid", OFPVID_PRESENT)
        if extended:
            yield Rule(dpid, ENTRY_TABLE, UNTAG_PRIORITY, (*tagged, ("metadata", (0, UNCLAIMED))), BASE_COOKIE, untag)
        else:
            for eth_type in IP_ETH_TYPES.values():
                yield Rule(dpid, ENTRY_TABLE, UNTAG_PRIORITY, (*tagged, ("eth_type", eth_type)), BASE_COOKIE)
    if pipelined and extended:
        retag = push_vlan(), _WRITE_TAG, set_field("metadata", UNCLAIMED), resubmit(ENTRY_TABLE)
        for table in (CLAIM_TABLE, ERROR_TABLE):
            yield Rule(dpid, table, 1, ((_REGISTER, (_WAS_TAGGED, _WAS_TAGGED)),), BASE_COOKIE, retag)


def with_priority(rule: Rule, labelled: bool) -> Rule:
    """Return a placement or a rule for ``labelled`` frames, which also passes a frame's priority on."""
    *rewrites, send = rule.actions
    if not any(action[:2] == ("set_field", "eth_src") for action in rewrites):
        return rule
    read = [_READ_LABEL] if labelled else [_READ_TAG] if pop_vlan() in rewrites else []
    write = _WRITE_TAG if push_vlan() in rewrites else _WRITE_LABEL
    return rule._replace(actions=(*read, *rewrites, write, send))


def without_priority(rule: Rule) -> Rule:
    """Undo ``with_priority``."""
    if rule.cookie == BASE_COOKIE or rule.actions[-2:-1] not in ((_WRITE_TAG,), (_WRITE_LABEL,)):
        return rule
    return rule._replace(actions=tuple(action for action in rule.actions if action[0] != "copy_bits"))
