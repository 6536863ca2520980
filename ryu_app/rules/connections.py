"""The rules that keep each connection on one walk, by Open vSwitch's connection tracking.

A request is *tracked* if it is stateful or split, or has a closing walk. Its claims and placements are as any other's,
but a placement then leads on through three more tables:

    CONNECTION  looks the packet's connection up. A known one goes to SEND; for a new one it chooses a walk.
    COMMIT      marks the connection with the tag of the chosen walk.
    SEND        meters, labels and sends, by that mark, as the placement would have.

A switch must see both directions of a connection, and know its walk before the first reply. So the last rule before a
host or a routed function goes through COMMIT and SEND too. A mark leads only to the request's own walks.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from ryu_app.model.match import Match
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request
from ryu_app.rules import identifiers
from ryu_app.rules.census import census_rules
from ryu_app.rules.claims import TRANSPORTS, Claim
from ryu_app.rules.flows import (
    ACK,
    CT_INVALID,
    CT_NEW,
    CT_RELATED,
    CT_REPLY,
    CT_TRACKED,
    IP_ETH_TYPES,
    SYN,
    TCP,
    UDP,
    Fields,
    Rule,
    RuleKey,
    commit,
    ct_state,
    hash_into,
    resubmit,
    set_field,
    track,
)
from ryu_app.rules.headers import versions
from ryu_app.rules.identifiers import Role
from ryu_app.rules.pipeline import CENSUS_TABLE, CLAIM_TABLE, COMMIT_TABLE, CONNECTION_TABLE, SEND_TABLE, claim_rule

_CHOICE = "reg6"  # which of the open walks a new connection gets
_NO_CHOICE = identifiers.MAX_TAG + 1  # in that register, beside the tag of the only walk
_HELPERS = ((TCP, 21), (UDP, 69))  # FTP and TFTP. Open vSwitch names a helper by its port.
# The priorities in CONNECTION, lowest first.
_UNKNOWN, SETTLING, _OLD_TCP, _OPENING_TCP, _MARKED, _OPENING_RELATED, _UNASKED, _LOOKUP = range(1, 9)


class Walk(NamedTuple):
    """The rules of one walk that tracking replaces, as an untracked request would have them."""

    tag: int
    closing: bool
    placements: list[tuple[bool, Rule]]  # each with whether it is for replies
    deliveries: list[tuple[bool, Rule]]  # the same for the label rules that end at a host or a routed function


class _Way(NamedTuple):
    """One of the walks that a placement can lead to."""

    walk: Walk
    rule: Rule


def is_tracked(request: Request, made: Realization) -> bool:
    """Return whether the switches track a request's connections while it has this realization."""
    return is_counted(request) or bool(made.others)


def is_counted(request: Request) -> bool:
    """Return whether a request is tracked from its first packet, so that all its connections can be counted."""
    return request.stateful or request.split > 1


def connection_rules(request: Request, walks: Sequence[Walk]) -> Iterator[Rule]:
    """Yield a tracked request's placements and deliveries, and the rules that those lead to."""
    untracked = _untracked(request, walks)
    for (reply, _), ways in _ways_by_placement(walks).items():
        if len(ways) == 1 and ways[0].walk is untracked:
            yield ways[0].rule
        elif len(ways) == 1 and not (reply and request.stateful):
            yield from _marking_rules(request, reply, ways[0])
        else:
            yield from _choosing_rules(request, reply, ways, untracked)
    for walk in walks:
        for reply, rule in walk.deliveries:
            yield from [rule] if walk is untracked else _marking_rules(request, reply, _Way(walk, rule))
        for dpid in _counting_dpids(request, walk):
            yield from census_rules(dpid, walk.tag, _each_version(request))


def settling_rules(request: Request, walks: Sequence[Walk]) -> Iterator[Rule]:
    """Yield the rules that a request has for a moment as tracking begins, if it began only with a closing walk.

    Outside TCP no packet says whether it opens a flow. So all the flows that show up in that moment count as open.
    """
    untracked = _untracked(request, walks)
    for (reply, _), ways in _ways_by_placement(walks).items():
        for walk, rule in ways:
            if walk is untracked and len(ways) > 1 and not reply:
                marks = (commit(SEND_TABLE, walk.tag),)
                for fields in _each_version(request):
                    yield _beyond(rule, CONNECTION_TABLE, SETTLING, fields)._replace(actions=marks)


def related_rules(request: Request, claims: Iterable[Claim]) -> Iterator[Rule]:
    """Yield the rules that give a stateful request the flows of FTP and TFTP which its match does not cover."""
    for protocol, _ in _helpers(request) if request.match.dst_port else ():
        for claim in claims:
            place, cookie = claim.place, claim.cookie
            fields = (*place.fields(claim.match.src_ip, claim.match.dst_ip), ("ip_proto", protocol))
            whole = ("ip_frag", (0, 1))  # a later fragment would not come here, so the first would wait for ever
            lookup = (*fields, whole, ct_state(no=CT_TRACKED))
            yield Rule(place.dpid, CLAIM_TABLE, claim.priority, lookup, cookie, (track(CLAIM_TABLE),))
            related = (*fields, ct_state(CT_TRACKED | CT_RELATED))
            yield claim_rule(place.dpid, CLAIM_TABLE, claim.priority, related, cookie, claim.key)


def _untracked(request: Request, walks: Sequence[Walk]) -> Walk | None:
    """Return the walk whose connections were opened before anything tracked them, if there is one."""
    if is_counted(request):
        return None
    return next((walk for walk in walks if walk.closing), None)


def _counting_dpids(request: Request, walk: Walk) -> set[int]:
    """Return the switches at which connections can enter a walk, if they are counted there."""
    return {rule.dpid for reply, rule in walk.placements if not reply} if is_counted(request) else set()


def _ways_by_placement(walks: Sequence[Walk]) -> dict[tuple[bool, RuleKey], list[_Way]]:
    found: dict[tuple[bool, RuleKey], list[_Way]] = {}
    for walk in walks:
        for reply, rule in walk.placements:
            found.setdefault((reply, rule[:4]), []).append(_Way(walk, rule))
    return found


def _marking_rules(request: Request, reply: bool, way: _Way) -> Iterator[Rule]:
    """Yield what replaces a rule whose packets have one way to go.

    Their open connections pass COMMIT too, so its rules are not those that a choice among walks overwrites.
    """
    first, choice = way.rule, _NO_CHOICE | way.walk.tag
    yield _beyond(first, first.table, first.priority)._replace(actions=(set_field(_CHOICE, choice),), goto=COMMIT_TABLE)
    yield from _commit_rules(request, reply, way, choice)
    yield _send_rule(request, way)


def _choosing_rules(request: Request, reply: bool, ways: list[_Way], untracked: Walk | None) -> Iterator[Rule]:
    """Yield what replaces a placement whose packets must be looked up."""
    first = ways[0].rule
    open_ways = [way for way in ways if not way.walk.closing] or ways[-1:]
    hashing = (hash_into(_CHOICE, len(open_ways)),) if len(open_ways) > 1 else ()

    def rule(priority: int, *fields: tuple[str, object]) -> Rule:
        return _beyond(first, CONNECTION_TABLE, priority, fields)

    def choose(priority: int, *fields: tuple[str, object]) -> Rule:
        return rule(priority, *fields)._replace(actions=hashing, goto=COMMIT_TABLE)

    yield _beyond(first, first.table, first.priority)._replace(goto=CONNECTION_TABLE)
    for fields in _each_version(request):
        yield rule(_LOOKUP, *fields, ct_state(no=CT_TRACKED))._replace(actions=(track(CONNECTION_TABLE),))
        if _helpers(request):  # committing gives it the mark of the connection that announced it
            opens = ct_state(CT_TRACKED | CT_NEW | CT_RELATED)
            yield rule(_OPENING_RELATED, *fields, opens)._replace(actions=(commit(SEND_TABLE),))
    if reply and request.stateful:
        yield rule(_UNASKED, ct_state(CT_TRACKED, no=CT_REPLY | CT_RELATED))
    for way in ways:
        yield rule(_MARKED, ("ct_mark", way.walk.tag))._replace(goto=SEND_TABLE)
        yield _send_rule(request, way)
    for choice, way in enumerate(open_ways):
        yield from _commit_rules(request, reply, way, choice)
    if not (old := next((way.rule for way in ways if way.walk is untracked), None)):
        yield choose(_UNKNOWN)
        return
    for fields in _each_version(request):
        tcp = *fields, ("ip_proto", TCP)
        yield choose(_OPENING_TCP, *tcp, ("tcp_flags", (SYN, SYN | ACK)))
        yield old._replace(table=CONNECTION_TABLE, priority=_OLD_TCP, match=(*old.match, *tcp))
    yield old._replace(table=CONNECTION_TABLE, priority=_UNKNOWN) if reply else choose(_UNKNOWN)


def _commit_rules(request: Request, reply: bool, way: _Way, choice: int) -> Iterator[Rule]:
    walk, rule = way
    for fields in _each_version(request):
        fields += ((_CHOICE, choice),)
        yield _beyond(rule, COMMIT_TABLE, 1, fields)._replace(actions=(commit(SEND_TABLE, walk.tag),))
        for protocol, port in () if reply else _helpers(request):
            control = *fields, ("ip_proto", protocol), (f"{TRANSPORTS[protocol]}_dst", port)
            yield _beyond(rule, COMMIT_TABLE, 2, control)._replace(actions=(commit(SEND_TABLE, walk.tag, port),))


def _send_rule(request: Request, way: _Way) -> Rule:
    """An invalid packet is not sent. The userspace datapath hands stale fragments to any rule that tracks, as such."""
    walk, rule = way
    valid = ("ct_mark", walk.tag), ct_state(CT_TRACKED, no=CT_INVALID)
    counting = (resubmit(CENSUS_TABLE),) if rule.dpid in _counting_dpids(request, walk) else ()
    return rule._replace(table=SEND_TABLE, priority=1, match=(*rule.match, *valid), actions=counting + rule.actions)


def _beyond(rule: Rule, table: int, priority: int, fields: Fields = ()) -> Rule:
    """Return a rule that drops some of another's packets. It is not counted as the request's ingress."""
    cookie = identifiers.cookie(identifiers.cookie_tag(rule.cookie), Role.CORE)
    return Rule(rule.dpid, table, priority, (*rule.match, *fields), cookie)


def _each_version(request: Request) -> list[Fields]:
    """A rule may track only packets of one IP version."""
    return [(("eth_type", IP_ETH_TYPES[version]),) for version in versions(request.match)]


def _helpers(request: Request) -> list[tuple[int, int]]:
    """Return the protocol and port of each helper that finds a request's related flows.

    One with a source port or a DSCP value has none: its related flows could not be told from another request's.
    """
    match = request.match
    if not request.stateful or match.src_port or match.dscp is not None:
        return []
    return [(protocol, port) for protocol, port in _HELPERS if match.overlaps(Match(protocol, dst_port=(port, port)))]
