"""Asks hosts for their MAC addresses, and compares what they send with the topology."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from ipaddress import ip_address
from typing import Any

from ryu_app.model.network import Network, Node
from ryu_app.model.wiring import may_confuse_macs
from ryu_app.rules import identifiers
from ryu_app.rules.ports import Port, host_ports
from ryu_app.switches.neighbours import NO_ADDRESS, Message

# Seconds.
ANSWER_TIMEOUT = 0.25  # for which a host's answer is waited for, when its switch connects or its port comes up
ASK_INTERVAL = 10.0  # between questions to a host that answers
_RETRY_INTERVALS = (0.5, 1.0, 2.0, 4.0)  # and to one that does not
_MIN_INTERVAL = 1.0  # between questions that frames prompt or that go to a bond, and between changes of one host's MAC
_COMPLAINT_LIFETIME = 120.0
_ADDRESS_CHECK = 10.0  # that a host may take to check that its address is free, in which a probe would be a conflict
_MOST_PROBES = 3  # in a row, to a host that does not answer: it may be starting
_MISSING_AFTER = 3  # unanswered questions, after which a host is looked for on other ports


@dataclass
class _Host:
    """What is known of one host in this run. Times are by the tracker's clock."""

    node: Node
    ports: list[Port]
    seen: str | None = None  # the MAC that last claimed its address, on its port and VLAN
    due: float = 0.0
    asked: float = -math.inf
    unanswered: int = 0
    sought: float = -math.inf
    probes_left: int = _MOST_PROBES
    checking_until: float = -math.inf
    awaited_until: float = -math.inf
    changed: float = -math.inf
    # By IP version: an address that it uses, and when it was first asked for its own after that.
    other_addresses: dict[int, tuple[str, float]] = field(default_factory=dict)
    complaint: tuple[str, str, float] | None = None  # a problem, its message, and until when it stands


class HostTracker:
    """Believes only a frame that claims a host's own address on that host's port and VLAN. For any thread.

    ``ask`` sends a host a question of one IP version, or an ARP probe, and returns whether it could. ``on_learnt`` gets
    all the learnt MACs, by host, whenever they change, and ``on_heard`` the port of each frame that is believed.
    """

    def __init__(
        self,
        clock: Callable[[], float],
        ask: Callable[[Port, Node, int, bool], bool],
        on_learnt: Callable[[dict[str, str]], None],
        on_heard: Callable[[Port], None],
    ) -> None:
        self._on_heard = on_heard
        self._clock = clock
        self._ask = ask
        self._on_learnt = on_learnt
        self._lock = threading.RLock()
        self._hosts: dict[str, _Host] = {}
        self._by_port: dict[Port, list[_Host]] = {}
        self._awaited: list[_Host] = []
        self._by_address: dict[str | None, _Host] = {}
        self._unnamed: Mapping[Port, str] = {}  # as at the last search
        self._searched = -math.inf
        self._network: Network
        self.learnt: dict[str, str] = {}

    def load(self, network: Network, recorded: Mapping[str, str]) -> None:
        """Track another network's hosts. ``recorded`` are the MACs that were learnt before."""
        with self._lock:
            old, self._network, self._hosts, self._by_port = self._hosts, network, {}, {}
            for name in network.hosts:
                host = _Host(node := network.nodes[name], host_ports(network, node))
                if (was := old.get(name)) and (was.node, was.ports) == (host.node, host.ports):
                    host = was
                for port in host.ports:
                    self._hosts[name] = host
                    self._by_port.setdefault(port, []).append(host)
            self._by_address = {ip: host for host in self._hosts.values() for ip in (host.node.ip, host.node.ip6)}
            unstated = {name for name, host in self._hosts.items() if not host.node.mac_stated}
            self.learnt = {name: mac for name, mac in {**recorded, **self.learnt}.items() if name in unstated}

    def greet(self, port: Port) -> None:
        """Ask the hosts on a port now, since they may be other machines than before."""
        with self._lock:
            for host in self._by_port.get(port, ()):
                host.unanswered, host.probes_left = 0, _MOST_PROBES
                if self._put_question(host) and not host.node.mac_stated:
                    host.awaited_until = self._clock() + ANSWER_TIMEOUT
                    self._awaited.append(host)

    def ask_awaited(self) -> None:
        """Ask again the hosts that are being waited for. A switch's cache may have dropped their first answer."""
        with self._lock:
            self._awaited = [host for host in self._awaited if self._clock() < host.awaited_until]
            for host in self._awaited:
                for port in host.ports:
                    self._ask(port, host.node, 4, False)

    def expect_address_check(self, port: Port) -> None:
        """Send no ARP probe to the hosts on a port for a while, since it has just come up."""
        with self._lock:
            for host in self._by_port.get(port, ()):
                host.checking_until = self._clock() + _ADDRESS_CHECK

    def tick(self) -> None:
        """Send the questions that are due, and take the MACs that had to wait."""
        with self._lock:
            now = self._clock()
            for host in self._hosts.values():
                if now >= host.due:
                    self._put_question(host)
                self._learn(host)

    def search(self, unnamed_ports: Callable[[], Mapping[Port, str]]) -> None:
        """Ask for one host that does not answer, on the ports of the others and on those that the topology lacks.

        What it sends there is unmatched, and would pass its chain by. ``unnamed_ports`` gives those ports, in words.
        """
        with self._lock:
            now = self._clock()
            if now < self._searched + _MIN_INTERVAL:
                return
            self._searched = now
            missing = [host for host in self._hosts.values() if host.unanswered >= _MISSING_AFTER]
            host = min(missing, key=lambda each: each.sought, default=None)
            if host and now >= host.sought + ASK_INTERVAL:
                host.sought, self._unnamed = now, unnamed_ports()
                ports = {port for other in missing for port in other.ports}.union(self._unnamed)
                for port in sorted(ports.difference(host.ports)):
                    for version in (4, 6):
                        self._ask(port, host.node, version, False)

    def hear(self, at: Port, message: Message) -> None:
        """Take a frame from a port."""
        with self._lock:
            wanted = self._by_address.get(message.target)
            if wanted and message.address == NO_ADDRESS[0]:
                wanted.checking_until = self._clock() + _ADDRESS_CHECK
            elif wanted and (wanted.unanswered or not wanted.seen):
                wanted.probes_left = max(wanted.probes_left, not wanted.seen)
                self._prompt(wanted)
            here, owner = self._by_port.get(at), self._by_address.get(message.address)
            if owner and not here and at in self._unnamed:
                text = f"{owner.node.name} answers on {self._unnamed[at]}, which the topology does not name"
                self._complain(owner, "wrong_address", text)
            if not here or message.address in NO_ADDRESS or not is_unicast(message.mac):
                return
            if not owner:
                self._hear_stranger(here, message)
            elif at not in owner.ports:
                text = f"{message.mac}, on the port of {here[0].node.name}, claims {message.address}"
                self._complain(here[0], "wrong_address", f"{text}, the address of {owner.node.name}")
            elif owner.node.vlan != message.vlan:
                stated, real = (f"on VLAN {vlan}" if vlan else "untagged" for vlan in (owner.node.vlan, message.vlan))
                self._complain(owner, "wrong_vlan", f"{owner.node.name} should send {stated}, but sends {real}")
            else:
                owner.other_addresses.pop(message.version, None)
                owner.seen, owner.unanswered, owner.probes_left = message.mac, 0, _MOST_PROBES
                owner.due = owner.asked + (_MIN_INTERVAL if owner.other_addresses or owner.node.bond else ASK_INTERVAL)
                self._on_heard(at)
                self._learn(owner)
                owner.awaited_until = -math.inf

    def settled(self, node: Node) -> bool:
        """Return whether a host's MAC is the one in ``node``, as far as can be told without waiting."""
        host = self._hosts.get(node.name)
        return not host or (host.awaited_until < self._clock() and self.learnt.get(node.name, node.mac) == node.mac)

    def recently_changed(self, name: str) -> bool:
        """Return whether a host's MAC is being waited for, or has only just been learnt."""
        host = self._hosts.get(name)
        return bool(host and self._clock() <= max(host.awaited_until, host.changed + _MIN_INTERVAL))

    def mismatches(self) -> list[dict[str, Any]]:
        """Return each difference from the topology, with the ``node`` that it concerns."""
        found, now = [], self._clock()
        with self._lock:
            for name, host in self._hosts.items():
                node, seen = host.node, host.seen
                if seen and node.mac_stated and seen != node.mac:
                    found.append((name, "wrong_mac", f"{name} should have the MAC {node.mac}, but has {seen}"))
                elif seen and not node.mac_stated and seen != self.learnt.get(name) and (other := self._holder(host)):
                    found.append((name, "duplicate_mac", f"{name} claims {seen}, which is the MAC of {other}"))
                for version, (address, asked) in host.other_addresses.items():
                    if now > asked + ANSWER_TIMEOUT:
                        text = f"{name} does not answer for {node.ip if version == 4 else node.ip6}, and uses {address}"
                        found.append((name, "wrong_address", text))
                if host.complaint and now < host.complaint[2]:
                    found.append((name, *host.complaint[:2]))
        return [{"node": name, "problem": problem, "message": text} for name, problem, text in found]

    def _hear_stranger(self, here: list[_Host], message: Message) -> None:
        """Take an address that the topology does not name. It is wrong only if the host lacks the one that it names."""
        senders = [host for host in here if len(here) == 1 or message.mac in (host.seen, host.node.mac)]
        if ip_address(message.address).is_link_local or not senders:
            return
        host = senders[0]
        if host.node.vlan == message.vlan and self._network.host_of(message.address) != host.node.name:
            host.other_addresses.setdefault(message.version, (message.address, math.inf))
            self._prompt(host)

    def _complain(self, host: _Host, problem: str, text: str) -> None:
        host.complaint = problem, text, self._clock() + _COMPLAINT_LIFETIME

    def _prompt(self, host: _Host) -> None:
        host.due = min(host.due, host.asked + _MIN_INTERVAL)
        if self._clock() >= host.due:
            self._put_question(host)

    def _put_question(self, host: _Host) -> bool:
        """Ask by ARP. If that went unanswered or an address is in doubt, ask by solicitation and by probe too."""
        if not (asked_at := [port for port in host.ports if self._ask(port, host.node, 4, False)]):
            return False
        if host.unanswered or not host.seen or host.other_addresses:
            may_probe = host.probes_left > 0 and self._clock() >= host.checking_until
            host.probes_left -= may_probe and not host.node.routes  # a gateway is down until it answers
            for port in asked_at:
                self._ask(port, host.node, 6, False)
                if may_probe:
                    self._ask(port, host.node, 4, True)
        host.asked = self._clock()
        for version, (address, asked) in host.other_addresses.items():
            host.other_addresses[version] = address, min(asked, host.asked)
        host.due = host.asked + _RETRY_INTERVALS[min(host.unanswered, len(_RETRY_INTERVALS) - 1)]
        host.unanswered += 1
        return True

    def _learn(self, host: _Host) -> None:
        name, now = host.node.name, self._clock()
        if host.node.mac_stated or not host.seen or host.seen == self.learnt.get(name):
            return
        if now >= host.changed + _MIN_INTERVAL and not self._holder(host):
            if host.seen != self.learnt.get(name, host.node.mac):
                host.changed = now
            self.learnt = self.learnt | {name: host.seen}
            self._on_learnt(self.learnt)

    def _holder(self, host: _Host) -> str | None:
        """Return a host that could be taken for this one: it has the MAC that this claims, and has shown no other."""
        for name, other in self._hosts.items():
            if other.node.mac_stated:
                holds = other.node.mac == host.seen
            else:
                holds = self.learnt.get(name) == host.seen and other.seen in (None, host.seen)
            if holds and other is not host and may_confuse_macs(host.node, other.node):
                return name
        return None


def is_unicast(mac: str) -> bool:
    """Return whether a host could have this MAC: it is not zero, a group's, or one of Pathfold's fixed ones."""
    number = identifiers.mac_number(mac)
    return bool(number) and not number >> 40 & 1 and number >> 16 != identifiers.GATEWAY_MAC >> 16
