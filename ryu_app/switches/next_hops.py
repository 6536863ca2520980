"""Finds out which of the addresses that hosts ask for, and that the topology does not name, are next hops through us.

A host's gateway may be a routed function, or an address that nobody has. Its question for that looks just like one for
a printer on its own LAN, so the controller sends a probe before it answers:

    unmatched traffic  the probe goes            the address is a next hop if
    is dropped         back to the asker's port  nobody there has it
    goes on            to the routed functions   one of them has it
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass, field

from ryu_app.model.network import Network
from ryu_app.rules.neighbour_rules import NextHop, neighbour_plan
from ryu_app.rules.ports import Port, function_ports
from ryu_app.switches.neighbours import ASKER_IP6, ASKER_MAC, NO_ADDRESS, Message, Neighbours

# Seconds.
PROBE_TIMEOUT = 0.15
_PROBE_INTERVAL = 5.0  # at least, between probes for one address
_NEIGHBOUR_LIFETIME = 600.0  # for which an address that was heard on a port's own LAN is not answered for there
_MOST_ADDRESSES, _MOST_RULES = 256, 8  # that are kept for one port, and that its switch answers for by itself


@dataclass
class _Address:
    """What is known of one address, as it is asked for on one port and VLAN. Times are by the controller's clock."""

    probed: float = -math.inf
    heard: float = -math.inf  # where the probe goes
    is_next_hop: bool = False
    questions: int = 0
    waiting: dict[str, Message] = field(default_factory=dict)  # the questions since the probe, by asker


class NextHops:
    """For any thread. ``send`` sends a frame out of a port. ``on_withdrawn`` gets a switch that must stop answering."""

    def __init__(
        self, clock: Callable[[], float], send: Callable[[Port, bytes], bool], on_withdrawn: Callable[[int], None]
    ) -> None:
        self._clock = clock
        self._send = send
        self._on_withdrawn = on_withdrawn
        self._lock = threading.Lock()
        self._ports: dict[Port, dict[tuple[int | None, str], _Address]] = {}  # the one that was last asked for is last
        self._probing: dict[tuple[Port, int | None, str], _Address] = {}
        self._passes_on = False
        self._routers: set[Port] = set()
        self._network: Network
        self._frames: Neighbours

    def load(self, network: Network, frames: Neighbours) -> None:
        """Take another network."""
        functions = ((node, function) for node in network.nodes.values() for function in node.functions.values())
        routers = {port for each in functions if each[1].mode == "routed" for port in function_ports(network, *each)}
        passes_on, plan = network.dataplane.unmatched != "drop", neighbour_plan(network)
        with self._lock:
            old = self._ports if passes_on == self._passes_on else {}
            self._ports = {
                at: {(vlan, ip): known for (vlan, ip), known in found.items() if plan.may_be_next_hop(ip, *at, vlan)}
                for at, found in old.items()
            }
            self._network, self._frames, self._routers, self._passes_on = network, frames, routers, passes_on

    def of_switch(self, dpid: int) -> list[NextHop]:
        """Return the next hops that a switch is to answer for: on each port, those that are most asked for."""
        hops = []
        with self._lock:
            for at, found in self._ports.items():
                if at[0] == dpid:
                    ranked = sorted(found.items(), key=lambda each: -each[1].questions)
                    hops += [NextHop(at[1], *key) for key, known in ranked if known.is_next_hop][:_MOST_RULES]
        return hops

    def hear(self, at: Port, message: Message) -> None:
        """Take a frame from a port. One of the controller's own that comes back says nothing."""
        if message.mac == ASKER_MAC:
            return
        checks_own = message.address in NO_ADDRESS or message.address == message.target
        own = message.target if checks_own else message.address
        with self._lock:
            if own and self._passes_on and at in self._routers:
                for (_, _, address), probed in self._probing.items():
                    if address == own:
                        probed.heard = self._clock()
            elif own and not self._passes_on and (known := self._find(at, message.vlan, own)):
                known.heard = self._clock()
                self._decide(at, known, False)
            if message.target and not checks_own and (known := self._find(at, message.vlan, message.target)):
                self._take_question(at, message, message.target, known)

    def tick(self) -> None:
        """Answer the questions whose probes have had their time."""
        with self._lock:
            for key, known in list(self._probing.items()):
                if self._clock() >= known.probed + PROBE_TIMEOUT:
                    del self._probing[key]
                    self._decide(key[0], known, (known.heard >= known.probed) == self._passes_on)

    def _find(self, at: Port, vlan: int | None, address: str) -> _Address | None:
        """Return the record of an address that may be a next hop on a port, which is new if there was none."""
        if address == ASKER_IP6 or not neighbour_plan(self._network).may_be_next_hop(address, *at, vlan):
            return None
        found = self._ports.setdefault(at, {})
        known = found[vlan, address] = found.pop((vlan, address), _Address())
        if len(found) > _MOST_ADDRESSES:
            self._decide(at, found.pop(next(iter(found))), False)
        return known

    def _take_question(self, at: Port, question: Message, target: str, known: _Address) -> None:
        now, key = self._clock(), (at, question.vlan, target)
        if not self._passes_on and now < known.heard + _NEIGHBOUR_LIFETIME:
            return
        known.questions += 1
        if now >= known.probed + _PROBE_INTERVAL:
            probe = self._frames.question(target, None if self._passes_on else question.vlan, probe=True)
            sent = [self._send(port, probe) for port in (self._routers if self._passes_on else [at])]
            if any(sent):
                known.probed, self._probing[key] = now, known
        if known.is_next_hop:
            self._send(at, self._frames.answer_as_gateway(question))
        elif key in self._probing:
            known.waiting[question.mac] = question

    def _decide(self, at: Port, known: _Address, is_next_hop: bool) -> None:
        if is_next_hop:
            for question in known.waiting.values():
                self._send(at, self._frames.answer_as_gateway(question))
        withdrawn = known.is_next_hop and not is_next_hop
        known.is_next_hop, known.waiting = is_next_hop, {}
        if withdrawn:
            self._on_withdrawn(at[0])
