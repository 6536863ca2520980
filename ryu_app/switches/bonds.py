"""Which leg of each bonded host is in use.

The host decides that, so it is the leg on which the host is heard. Only that one counts as up: a host that spreads its
traffic over all its legs may send any flow on any of them, so no more than one leg's capacity can be promised.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from ryu_app.admission.state.outages import Part
from ryu_app.model.network import Network
from ryu_app.rules.ports import Port, link_ports

STALE_AFTER = 2.0  # seconds without a frame on the leg in use, after which one on another leg takes its place


class Bonds:
    """``is_up`` says whether a port is up; None if that is not known."""

    def __init__(self, is_up: Callable[[Port], bool | None], clock: Callable[[], float]) -> None:
        self._is_up = is_up
        self._clock = clock
        self._bonds: dict[Part, dict[Part, Port]] = {}  # for each leg, all the legs of its bond and their ports
        self._legs: dict[Port, Part] = {}
        self._in_use: set[Part] = set()
        self._heard: dict[Part, float] = {}

    def __contains__(self, part: Part) -> bool:
        return part in self._bonds

    def load(self, network: Network) -> None:
        """Watch another network's bonds."""
        self._bonds = {}
        for host, links in network.legs.items():
            if network.nodes[host].bond:
                legs: dict[Part, Port] = {("link", link.id): link_ports(network, link)[0] for link in links}
                self._bonds |= dict.fromkeys(legs, legs)
        self._legs = {legs[leg]: leg for leg, legs in self._bonds.items()}
        self._in_use &= self._bonds.keys()

    def legs(self, leg: Part) -> list[Part]:
        """Return all the legs of a leg's bond."""
        return list(self._bonds[leg])

    def hear(self, port: Port) -> list[Part]:
        """Take a frame that a host sent on a port. Return its legs if that changes which is in use."""
        if not (leg := self._legs.get(port)):
            return []
        now = self._heard[leg] = self._clock()
        current = self._choose(leg)
        if current and (now < self._heard.get(current, -math.inf) + STALE_AFTER or not self._is_up(port)):
            return []
        self._use(leg)
        return self.legs(leg)

    def works(self, leg: Part) -> bool | None:
        """Return whether a leg is the one in use; None while nothing has shown which that is."""
        if (up := self._is_up(self._bonds[leg][leg])) is False:
            return False
        current = self._choose(leg)
        return None if not current else up if current == leg else False

    def standby(self) -> list[str]:
        """Return the ids of the links whose ports are up, and that are not in use."""
        return [leg[1] for port, leg in self._legs.items() if self._is_up(port) and leg not in self._in_use]

    def _choose(self, leg: Part) -> Part | None:
        """Return the leg of a bond that is in use. When one goes down, another is tried before the host is heard."""
        ports = self._bonds[leg]
        usable = [each for each, port in ports.items() if self._is_up(port) is not False]
        current = next((each for each in usable if each in self._in_use), None)
        if not current and 0 < len(usable) < len(ports):
            self._use(current := usable[0])
        return current

    def _use(self, leg: Part) -> None:
        self._in_use = self._in_use - self._bonds[leg].keys() | {leg}
