"""Learns the MAC addresses of routed functions, from the ARP and neighbour discovery that they send.

The topology does not know a function's IP addresses, so it can be asked as a host is only once it has shown one. Until
then it is prompted in two ways: by a ping to all IPv6 nodes, whose sender it must then ask for, and by the questions of
hosts for addresses that the topology does not name, since their gateway's may be among those.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from ryu_app.model.network import Network, Node, instance_name
from ryu_app.rules import identifiers
from ryu_app.rules.flows import ETH_TYPE_IPV6
from ryu_app.rules.ports import Port, function_ports
from ryu_app.switches.host_tracker import ASK_INTERVAL, is_unicast
from ryu_app.switches.neighbours import NO_ADDRESS, Message

_MIN_INTERVAL = 1.0  # seconds between changes of one MAC, and between the questions that are passed on to a port
_PROMPT_INTERVAL = 2.0  # seconds between prompts to a port whose MAC is unknown or in doubt
_PATIENCE = 3  # prompts to a port whose MAC is unknown, before the status says so
_PROMPTER_IP6 = "fe80::c00:ff:fe00:1"  # from GATEWAY_MAC


def mac_key(server: str, function: str, side: int) -> str:
    """Return the key under which the MAC of a function's in (0) or out (1) port is kept."""
    return f"{instance_name(server, function)}/{('in', 'out')[side]}"


@dataclass
class _Leg:
    """One port of a routed function. Times are by the tracker's clock."""

    server: str
    name: str  # the function's, as users know it
    keys: list[str]  # two, if it is both the in and the out port
    stated: str | None
    seen: str | None = None
    address: str | None = None  # the IPv4 address that it last claimed
    changed: float = -math.inf
    prompted: float = -math.inf
    prompts: int = 0
    asked: float = -math.inf


class FunctionTracker:
    """Believes the last frame on a function's own port. For any thread.

    ``send`` sends a frame out of a port, and ``ask`` a question as to a host; both return whether they could.
    ``on_learnt`` gets all the learnt MACs, by ``mac_key``, whenever they change.
    """

    def __init__(
        self,
        clock: Callable[[], float],
        packets: Any,
        send: Callable[[Port, bytes], bool],
        ask: Callable[[Port, Node, int], bool],
        on_learnt: Callable[[dict[str, str]], None],
    ) -> None:
        self._clock = clock
        self._ping = _ping_to_all_nodes(packets)
        self._send = send
        self._ask = ask
        self._on_learnt = on_learnt
        self._lock = threading.Lock()
        self._legs: dict[Port, _Leg] = {}
        self._network: Network
        self.learnt: dict[str, str] = {}

    def load(self, network: Network, recorded: Mapping[str, str]) -> None:
        """Track another network's functions. ``recorded`` are the MACs that were learnt before."""
        legs: dict[Port, _Leg] = {}
        for name, (server, key) in network.instances.items():
            function = network.nodes[server].functions[key]
            if function.mode == "routed":
                for side, port in enumerate(function_ports(network, network.nodes[server], function)):
                    stated = function.macs[side] if function.mac_stated else None
                    legs.setdefault(port, _Leg(server, name, [], stated)).keys.append(mac_key(server, key, side))
        with self._lock:
            for port, leg in legs.items():
                if (was := self._legs.get(port)) and was.keys == leg.keys:
                    leg.seen, leg.address, leg.prompts = was.seen, was.address, was.prompts
            self._network, self._legs = network, legs
            unstated = {key for leg in legs.values() if not leg.stated for key in leg.keys}
            self.learnt = {key: mac for key, mac in {**recorded, **self.learnt}.items() if key in unstated}

    def greet(self, port: Port) -> None:
        """Prompt the function on a port now, since it may be another machine than before."""
        with self._lock:
            if leg := self._legs.get(port):
                leg.seen = leg.address = None
                self._prompt(port, leg)

    def tick(self, is_silent: Callable[[str], bool]) -> None:
        """Prompt the functions, more often those that are unheard or pass no probes, and take the MACs that waited."""
        with self._lock:
            for port, leg in self._legs.items():
                in_doubt = not leg.stated and (not leg.seen or is_silent(leg.name))
                if self._clock() >= leg.prompted + (_PROMPT_INTERVAL if in_doubt else ASK_INTERVAL):
                    self._prompt(port, leg)
                self._learn(leg)

    def hear(self, at: Port, message: Message) -> None:
        """Take a frame from any port."""
        with self._lock:
            if leg := self._legs.get(at):
                if is_unicast(message.mac) and not message.vlan:
                    leg.seen = message.mac
                    if message.version == 4 and message.address not in NO_ADDRESS:
                        leg.address = message.address
                    self._learn(leg)
            elif message.target and message.version == 4 and not self._is_a_hosts(message.target):
                for port, unheard in self._legs.items():
                    if not (unheard.seen or unheard.stated) and self._clock() >= unheard.asked + _MIN_INTERVAL:
                        unheard.asked = self._clock()
                        self._ask(port, Node(unheard.server, "host", ip=message.target), 4)

    def mismatches(self, may_be_quiet: Callable[[str], bool]) -> list[dict[str, Any]]:
        """Return the ports whose MAC is not the stated one, or is unknown though their function should have spoken."""
        found = []
        with self._lock:
            for leg in self._legs.values():
                key = leg.keys[0]
                if leg.stated and leg.seen not in (None, leg.stated):
                    found.append(
                        (leg.server, "wrong_mac", f"{key} should have the MAC {leg.stated}, but has {leg.seen}")
                    )
                elif not (leg.stated or key in self.learnt or may_be_quiet(leg.name)) and leg.prompts > _PATIENCE:
                    text = f"{key} has not shown its MAC, so packets may not reach it; state mac and out_mac"
                    found.append((leg.server, "unknown_mac", text))
        return [{"node": server, "problem": problem, "message": text} for server, problem, text in found]

    def _is_a_hosts(self, address: str) -> bool:
        host = self._network.host_of(address)
        return bool(host and self._network.nodes[host].ip == address)

    def _prompt(self, port: Port, leg: _Leg) -> None:
        if leg.address:
            sent = self._ask(port, Node(leg.server, "host", ip=leg.address), 4)
        else:
            sent = not leg.stated and self._send(port, self._ping)
        if sent:
            leg.prompted = self._clock()
            leg.prompts += 1

    def _learn(self, leg: _Leg) -> None:
        if leg.stated or not leg.seen or leg.seen == self.learnt.get(leg.keys[0]):
            return
        if self._clock() >= leg.changed + _MIN_INTERVAL:
            leg.changed = self._clock()
            self.learnt = self.learnt | dict.fromkeys(leg.keys, leg.seen)
            self._on_learnt(self.learnt)


def _ping_to_all_nodes(packets: Any) -> bytes:
    source = identifiers.mac_text(identifiers.GATEWAY_MAC)
    frame = packets.ethernet.ethernet("33:33:00:00:00:01", source, ETH_TYPE_IPV6)
    frame /= packets.ipv6.ipv6(nxt=packets.in_proto.IPPROTO_ICMPV6, src=_PROMPTER_IP6, dst="ff02::1")
    frame /= packets.icmpv6.icmpv6(packets.icmpv6.ICMPV6_ECHO_REQUEST, data=packets.icmpv6.echo())
    frame.serialize()
    return bytes(frame.data)
