"""What a switch can be given, as plain data: rules, groups and meters. Fields have OpenFlow's names."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

OFPP_IN_PORT, OFPP_NORMAL, OFPP_CONTROLLER, OFPP_ANY = 0xFFFFFFF8, 0xFFFFFFFA, 0xFFFFFFFD, 0xFFFFFFFF
ETH_TYPE_IP, ETH_TYPE_ARP, ETH_TYPE_IPV6, ETH_TYPE_LLDP = 0x0800, 0x0806, 0x86DD, 0x88CC

ETH_TYPE_VLAN = 0x8100
IP_ETH_TYPES = {4: ETH_TYPE_IP, 6: ETH_TYPE_IPV6}
OFPVID_NONE, OFPVID_PRESENT = 0, 0x1000

# A masked value is (value, mask), and a masked address a prefix as text. Leave out a /0: switches report it so.
Fields = tuple[tuple[str, Any], ...]
Action = tuple[Any, ...]  # made by the functions below; the first item says which
RuleKey = tuple[int, int, int, Fields]  # the first four fields of a Rule: a switch has one rule for each


def output(port: int) -> Action:
    """Send the packet out of a port."""
    return "output", port


def set_field(name: str, value: Any) -> Action:
    """Rewrite a header field."""
    return "set_field", name, value


def copy_field(source: str, destination: str) -> Action:
    """Copy one header field to another, or as many of its low bits as both have."""
    return "copy_field", source, destination


def copy_bits(source: tuple[str, int], destination: tuple[str, int], count: int) -> Action:
    """Copy some bits of one field to another. Each place is a field's name and its lowest bit to take part."""
    return "copy_bits", source, destination, count


def vlan_vid(vlan: int | None) -> int:
    """Return the value of the field ``vlan_vid`` in frames that have this tag, or none."""
    return OFPVID_PRESENT | vlan if vlan else OFPVID_NONE


def push_vlan() -> Action:
    """Add an 802.1Q tag. Setting ``vlan_vid`` then gives it its number."""
    return "push_vlan", ETH_TYPE_VLAN


def pop_vlan() -> Action:
    """Remove the outer tag. The rule must match only frames that have one."""
    return ("pop_vlan",)


def tag_with(vlan: int | None) -> tuple[Action, ...]:
    """Return the actions that give a plain frame this tag: none, for no tag."""
    return (push_vlan(), set_field("vlan_vid", vlan_vid(vlan))) if vlan else ()


def resubmit(table: int) -> Action:
    """Look the packet up in a table again. Unlike a goto, this extension of Open vSwitch's can lead backwards."""
    return "resubmit", table


def learn_source(table: int, priority: int, cookie: int, seconds: int, most: int) -> Action:
    """Add a rule that sends frames for this one's source and VLAN to its in port: an extension of Open vSwitch's.

    The switch deletes the learnt rules once no action has their table and cookie any more.
    """
    return "learn_source", table, priority, cookie, seconds, most


def to_group(number: int) -> Action:
    """Hand the packet to a group."""
    return "group", number


class Rule(NamedTuple):
    """A flow entry. It applies ``meter`` and ``actions``, writes ``metadata``, and goes on to table ``goto``.

    With neither actions nor a goto, it drops.
    """

    dpid: int
    table: int
    priority: int
    match: Fields
    cookie: int
    actions: tuple[Action, ...] = ()
    meter: int | None = None
    goto: int | None = None
    metadata: tuple[int, int] | None = None  # a value and a mask


class Bucket(NamedTuple):
    """One of a group's lists of actions. In a fast-failover group it is used while ``watch_port`` is live."""

    actions: tuple[Action, ...]
    watch_port: int = OFPP_ANY


class Group(NamedTuple):
    """A group entry."""

    dpid: int
    id: int
    type: Literal["all", "indirect", "fast_failover"]
    buckets: tuple[Bucket, ...]


class Meter(NamedTuple):
    """A meter that drops what exceeds its rate."""

    dpid: int
    id: int
    rate: int  # kbit/s
    burst: int  # kbit
