"""Finds the topology's ports among those that the switches list, whose numbers may change.

A port that the topology gives by name is followed to whatever number it has. One that it gives by number is expected to
keep the name that it had. A port that cannot be found, or trusted, gets a number that the switch does not have: no rule
then leads to it or takes from it, and what depends on it is down.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Set
from dataclasses import replace
from typing import Any, NamedTuple

from ryu_app.model.network import Function, Network, Node, SwitchPort
from ryu_app.model.topology_schema import LOCAL, MAX_PORT

OFPP_LOCAL = 0xFFFFFFFE
_NAME_LENGTH = 15  # OpenFlow shows no more of a name


class _Expected(NamedTuple):
    """A port of the topology. ``concerns`` is the link or node, as a mismatch names it."""

    name: str | None  # as stated
    role: str  # what is on it, in words
    concerns: tuple[str, str]
    of_function: bool
    on_demand: bool = False  # so it may be missing


class _Remembered(NamedTuple):
    """Where a role was last found, and under which name."""

    number: int
    name: str
    stated: int | str


class _Found(NamedTuple):
    numbers: dict[int, int]  # for each of the topology's ports, the switch's
    distrusted: set[int]
    mismatches: list[dict[str, str]]


class PortTracker:
    """Knows each switch's ports by name, and what was on them before. It is not safe for several threads."""

    def __init__(self) -> None:
        self._names: dict[int, str] = {}  # of the switches, by dpid
        self._expected: dict[int, dict[int, _Expected]] = {}  # by dpid and the topology's number
        self._listed: dict[int, dict[int, str]] = {}  # by dpid and number, also of switches that the topology lacks
        self._remembered: dict[int, dict[str, _Remembered]] = {}  # by dpid and role
        self._found: dict[int, _Found] = {}

    def load(self, network: Network) -> None:
        """Look for another network's ports."""
        self._names = {node.dpid: name for name, node in network.nodes.items() if node.dpid}
        self._expected = {dpid: {} for dpid in self._names}
        for (switch, number), expected in _expected_ports(network):
            self._expected[network.nodes[switch].dpid or 0].setdefault(number, expected)
        self._found = {dpid: self._find(dpid) for dpid in self._names}

    def recall(self, record: Mapping[str, Any]) -> None:
        """Take what an earlier run or another leader saw, for the switches that have not listed their ports here."""
        for key, roles in record.items():
            if (dpid := int(key, 16)) not in self._listed:
                self._remembered[dpid] = {role: _Remembered(*fields) for role, fields in roles.items()}
                if dpid in self._names:
                    self._found[dpid] = self._find(dpid)

    def record(self) -> dict[str, Any]:
        """Return what ``recall`` takes."""
        known = ((dpid, roles) for dpid, roles in self._remembered.items() if roles and dpid in self._names)
        return {f"{dpid:x}": {role: list(fields) for role, fields in roles.items()} for dpid, roles in known}

    def describe(self, dpid: int, names: Mapping[int, str]) -> None:
        """Take the names of all of a switch's ports, by number."""
        self._listed[dpid] = dict(names)
        if dpid in self._names:
            self._found[dpid] = self._find(dpid)

    def forget_switch(self, dpid: int) -> None:
        """Take the end of a connection. Only a switch of the topology is worth remembering."""
        if dpid not in self._names:
            self._listed.pop(dpid, None)

    def trust(self) -> None:
        """Accept the new names of ports that are given by number, unless they show that the ports have been swapped."""
        for dpid in self._names.keys() & self._listed.keys():
            self._found[dpid] = self._find(dpid, trusting=True)

    def distrusted(self, dpid: int) -> set[int]:
        """Return a switch's ports that are left unused, since they are not what they were."""
        return self._found[dpid].distrusted if dpid in self._found else set()

    def renumbering(self) -> dict[SwitchPort, int]:
        """Return the switch's number for each of the topology's ports, where that is another."""
        return {
            (self._names[dpid], stated): real
            for dpid, found in self._found.items()
            for stated, real in found.numbers.items()
            if stated != real
        }

    def mismatches(self) -> list[dict[str, str]]:
        """Return the ports that are missing or distrusted, at most one for each link or node."""
        every = [each for found in self._found.values() for each in found.mismatches]
        return list({(each.get("link"), each.get("node")): each for each in reversed(every)}.values())[::-1]

    def resembles(self, stranger: int, dpid: int) -> bool:
        """Return whether a switch that the topology lacks has most of the ports, by name, of one that it has."""
        names = {each.name for each in self._remembered.get(dpid, {}).values()}
        names |= {each.name[:_NAME_LENGTH] for each in self._expected[dpid].values() if each.name not in (None, LOCAL)}
        return 2 * len(names.intersection(self._listed.get(stranger, {}).values())) > len(names)

    def _find(self, dpid: int, trusting: bool = False) -> _Found:
        expected, listed = self._expected[dpid], self._listed.get(dpid)
        before = {  # a port that the topology now states otherwise has no past
            number: was
            for number, port in expected.items()
            if (was := self._remembered.get(dpid, {}).get(port.role)) and was.stated == (port.name or number)
        }
        if listed is None:
            listed = {was.number: was.name for was in before.values()}
        numbers, problems = _match_ports(self._names[dpid], expected, listed, before, trusting)
        now = {
            number: _Remembered(real, listed[real], expected[number].name or number) for number, real in numbers.items()
        }
        self._remembered[dpid] = {expected[number].role: was for number, was in (before | now).items() if was.name}
        distrusted = _suspects(expected, listed, before, problems.keys()) - set(numbers.values())
        taken = {*listed, *numbers.values()}
        spare = (number for number in itertools.count(MAX_PORT, -1) if number not in taken and number not in expected)
        for number in sorted(expected.keys() - numbers.keys(), key=lambda each: (bool(expected[each].name), each)):
            last = before[number].number if number in before else number  # so that the rules need not change
            numbers[number] = next(spare) if last in taken else last
            taken.add(numbers[number])
        mismatches = [
            {expected[number].concerns[0]: expected[number].concerns[1], "problem": problem, "message": text}
            for number, (problem, text) in problems.items()
            if not (problem == "missing_port" and expected[number].on_demand)
        ]
        return _Found(numbers, distrusted, mismatches if dpid in self._listed else [])


def _match_ports(
    switch: str,
    expected: Mapping[int, _Expected],
    listed: Mapping[int, str],
    before: Mapping[int, _Remembered],
    trusting: bool,
) -> tuple[dict[int, int], dict[int, tuple[str, str]]]:
    """Return the switch's number for each of the topology's ports that can be used, and the problem of each other."""
    having: dict[str, list[int]] = {LOCAL: [OFPP_LOCAL] if OFPP_LOCAL in listed else []}
    for number, listed_name in listed.items():
        having.setdefault(listed_name, []).append(number)
    numbers: dict[int, int] = {}
    problems: dict[int, tuple[str, str]] = {}
    holders: dict[int, str] = {}  # the roles of the ports that were found by name
    for number, port in expected.items():
        if not port.name:
            continue
        match having.get(port.name[:_NAME_LENGTH], []):
            case []:
                problems[number] = "missing_port", f"{switch} has no port {port.name}, for {port.role}"
            case [real] if real not in holders:
                numbers[number], holders[real] = real, port.role
            case _:
                cause = f"OpenFlow shows only the first {_NAME_LENGTH} characters of a name"
                problems[number] = "ambiguous_port", f"{switch} port {port.name} cannot be told from another: {cause}"
    known_names = {was.name for was in before.values()}
    for number, port in expected.items():
        if port.name:
            continue
        place, name, was = f"{switch} port {number}", listed.get(number), before.get(number)
        moved_to = having.get(was.name, []) if was else []
        swapped = bool(moved_to) or name in known_names
        if name is None:
            hint = f"; {was.name}, which had that number, is now port {moved_to[0]}" if was and moved_to else ""
            problems[number] = "missing_port", f"{place} does not exist{hint}"
        elif number in holders:
            problems[number] = "renamed_port", f"{place} should be {port.role}, but is {name!r}, {holders[number]}"
        elif was and name != was.name and (swapped or (port.of_function and not trusting)):
            cure = "correct the number" if swapped else "if that is right, reload with --force"
            text = f"{place}, for {port.role}, was {was.name!r} and is now {name!r}, so it is not used"
            problems[number] = "renamed_port", f"{text}; {cure}, or give the port by name in the topology"
        else:
            numbers[number] = number
    return numbers, problems


def _suspects(
    expected: Mapping[int, _Expected], listed: Mapping[int, str], before: Mapping[int, _Remembered], lost: Set[int]
) -> set[int]:
    """Return the switch's ports that have the number or the name of one of the topology's that cannot be used.

    They must not pass for ports that the topology does not name: a flood into a function or a link may loop.
    """
    numbers = {number for number in lost if not expected[number].name}
    names = {before[number].name for number in numbers & before.keys()}
    names |= {name[:_NAME_LENGTH] for number in lost if (name := expected[number].name)}
    return {number for number, name in listed.items() if number in numbers or name in names}


def _expected_ports(network: Network) -> Iterator[tuple[SwitchPort, _Expected]]:
    """Yield the topology's ports. Of several for one port, the first says most."""
    names = network.port_names
    links = {port: link for link in reversed(list(network.links.values())) for port in link.switch_ports}

    def concerns(port: SwitchPort, node: Node) -> tuple[str, str]:
        return ("link", links[port].id) if port in links else ("node", node.name)

    for node in network.nodes.values():
        for function in node.functions.values():
            for port, side in zip(network.function_ports(node, function), ("in", "out"), strict=False):
                role = f"the {side} port of {function.name} on {node.name}"
                yield port, _Expected(names.get(port), role, concerns(port, node), True, bool(function.on_demand))
    for port, link in links.items():
        yield port, _Expected(names.get(port), f"link {link.id}", ("link", link.id), of_function=False)
    for node in network.nodes.values():
        for port in network.host_ports(node):
            yield port, _Expected(names.get(port), f"host {node.name}", ("node", node.name), of_function=False)


def with_ports(network: Network, renumbering: Mapping[SwitchPort, int]) -> Network:
    """Return the network with the switches' own port numbers: the same object, if those are the topology's."""
    if not renumbering:
        return network

    def real(switch: str | None, number: Any) -> Any:
        return renumbering.get((switch or "", number), number)

    def moved(server: Node, function: Function) -> Function:
        ports = network.function_ports(server, function)
        return replace(function, ports=(real(*ports[0]), real(*ports[1]))) if ports else function

    nodes = {
        name: replace(
            node,
            port=real(node.datapath, node.port),
            functions={key: moved(node, function) for key, function in node.functions.items()},
        )
        for name, node in network.nodes.items()
    }
    links = {
        name: replace(link, ports=(real(link.ends[0], link.ports[0]), real(link.ends[1], link.ports[1])))
        for name, link in network.links.items()
    }
    names = {(switch, real(switch, number)): name for (switch, number), name in network.port_names.items()}
    return replace(network, nodes=nodes, links=links, port_names=names, renumbered=renumbering)


def renumbered_ports(old: Network, new: Network) -> set[SwitchPort]:
    """Return the topology's ports that have another number in one network than in the other."""
    return {port for port, _ in old.renumbered.items() ^ new.renumbered.items()}


def renumbered_dpids(old: Network, new: Network) -> set[int]:
    """Return the switches on which a port of the topology has another number in one network than in the other."""
    switches = {switch for switch, _ in renumbered_ports(old, new)}
    return {dpid for switch in switches & new.nodes.keys() if (dpid := new.nodes[switch].dpid)}
