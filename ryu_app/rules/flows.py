"""What a switch can be given, as plain data: rules, groups and meters. Fields have OpenFlow's names."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

OFPP_IN_PORT, OFPP_CONTROLLER, OFPP_ANY = 0xFFFFFFF8, 0xFFFFFFFD, 0xFFFFFFFF
ETH_TYPE_IP, ETH_TYPE_ARP, ETH_TYPE_IPV6, ETH_TYPE_LLDP = 0x0800, 0x0806, 0x86DD, 0x88CC

Fields = tuple[tuple[str, Any], ...]  # a masked value is (value, mask)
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


def to_group(number: int) -> Action:
    """Hand the packet to a group."""
    return "group", number


class Rule(NamedTuple):
    """A flow entry. It applies ``meter``, then ``actions``, then goes on to table ``goto``. With neither, it drops."""

    dpid: int
    table: int
    priority: int
    match: Fields
    cookie: int
    actions: tuple[Action, ...] = ()
    meter: int | None = None
    goto: int | None = None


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
