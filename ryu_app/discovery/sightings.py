"""What a survey saw, before anything is concluded from it."""

from __future__ import annotations

from dataclasses import dataclass, field
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

Address = IPv4Address | IPv6Address


class SwitchPort(NamedTuple):
    """A port of a switch."""

    dpid: int
    number: int


class PortDescription(NamedTuple):
    """What a switch says of a port. ``speed`` is in Mbit/s, and 0 if it does not say."""

    name: str
    speed: float
    up: bool
    mac: str = ""


class Station(NamedTuple):
    """A network interface that was heard on a port."""

    port: SwitchPort
    mac: str
    vlan: int | None = None


@dataclass
class Sightings:
    """``crossings`` has the port that a probe left by and the one that it came in at.

    Its value is whether a probe that bridges stop got across too.
    """

    switches: dict[int, str] = field(default_factory=dict)  # by dpid: its own name, or nothing
    ports: dict[SwitchPort, PortDescription] = field(default_factory=dict)
    crossings: dict[tuple[SwitchPort, SwitchPort], bool] = field(default_factory=dict)
    stations: dict[Station, set[Address]] = field(default_factory=dict)
    troubles: dict[int, str] = field(default_factory=dict)  # by dpid: why it may not have been seen whole
    twins: dict[int, set[str]] = field(default_factory=dict)  # by dpid: the other switches that have it, in words
