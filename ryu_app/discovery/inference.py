"""From what a survey saw to a topology: which ports are links, which have hosts, and which could be a function's."""

from __future__ import annotations

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import networkx as nx

from ryu_app.discovery.draft import Draft, Part
from ryu_app.discovery.sightings import Address, Sightings, Station, SwitchPort
from ryu_app.model.errors import some_of
from ryu_app.model.fields import tidy
from ryu_app.model.topology_schema import LOCAL, MAX_PORT, RESERVED_MAC_PREFIX, StatedPort, is_port_name
from ryu_app.rules.identifiers import mac_number
from ryu_app.switches.port_tracker import OFPP_LOCAL

DEFAULT_SPEED = 1000  # Mbit/s
_LOCALLY_ADMINISTERED = 0x02 << 40  # the bit of a MAC address that software has made up
_PIN_DPID = "'ovs-vsctl set bridge BRIDGE other_config:datapath-id=DPID', where DPID has 16 hex digits"

# What is said once of all the things of a kind, which take the place of {}.
_NOTES = {
    "twins": "{}: two switches have one dpid, and only the first is written. Give each its own, and discover again. "
    f"Mininet takes a dpid from the digits in a name, unless addSwitch has dpid=. On a bridge, run {_PIN_DPID}.",
    "unpinned": "{}: the dpid comes from a MAC address, so it may change when ports come or go. To keep it, run "
    f"{_PIN_DPID}.",
    "numbered": "{}: given by number, which may change at a restart, since the name is not unique in the 15 characters "
    "that OpenFlow shows, or is not one that a topology takes. Rename the port, or set its ofport_request.",
    "middlebox": "{}: probes came back into the switch that sent them, so this is taken for a middlebox. The "
    "function's name, the server's capacity and which port is the way in are guesses: edit them. If it is only a "
    "cable or a plain switch, delete the server and its link.",
    "bridged": "{}: a bridge is in the way, which is taken for a plain switch on a link. If it is a middlebox, plug "
    "both its ports into one switch; as it is, any request's traffic may cross it.",
    "one way": "{}: probes crossed one way only, so no link is written.",
    "segment": "{}: these all hear each other, through a plain switch. A link has two ends, so they are left out.",
    "duplicate": "{}: the same address answered twice, and the first is kept. That is one machine with two ports, such "
    "as a routed function, or an address conflict. A machine answers for all its addresses on the LOCAL port of each "
    "of its bridges: check that the host is on the right one.",
    "spare": "{}: no probe crossed and no host was found. Each could be a function's port, and has a server and a link "
    "to uncomment; for a function with two ports write 'ports: [in, out]'. It could also lead to a host outside "
    "--hosts, or to a switch that needs more --seconds to connect.",
    "down": "{}: down, and left out.",
    "unusable": "{}: a topology cannot have this number, so it is left out.",
    "speed": f"{{}}: no speed is reported, so {DEFAULT_SPEED} Mbit/s is a guess.",
    "routes": "{}: more addresses answered from one MAC address. The lowest is taken for its own, the rest for routes.",
    "tag": f"{{}}: the MAC address starts with {RESERVED_MAC_PREFIX}, which Pathfold keeps for itself. Change it.",
    "no ip": "{}: no IPv4 address was seen, so only IPv6 is carried until you state 'ip'.",
    "no ip6": "{}: no IPv6 address was seen beyond link-local, so only IPv4 is carried. For IPv6, give the host a "
    "global address and state it as 'ip6'.",
}
_MININET = (
    "This looks like Mininet. Its ports report 10 Gbit/s whatever a link's bw is. With datapath='user', run "
    "'ethtool -K INTERFACE tx off' on each host, or ping will work and TCP will hang."
)


def infer_topology(seen: Sightings) -> Draft:
    """Return the topology that explains some sightings. The same sightings, in any order, give the same draft."""
    return _Inference(seen).draft


class _Inference:
    def __init__(self, seen: Sightings) -> None:
        self.draft = Draft()
        self._seen = seen
        self._noted: dict[str, list[str]] = defaultdict(list)
        self._names: dict[int, str] = {}
        self._server_numbers = itertools.count(1)
        self._first_ports: dict[SwitchPort, SwitchPort] = {}  # where an address that answered again is written
        self._macs: set[str] = set()
        self._name_counts = Counter((port.dpid, described.name) for port, described in seen.ports.items())
        local_ports = {port for port in seen.ports if port.dpid and port.number == OFPP_LOCAL}
        self._ports = local_ports | {port for port in seen.ports if port.dpid and 0 < port.number <= MAX_PORT}
        self._add_switches()
        self._noted["unusable"] += [self._place(port) for port in sorted(seen.ports.keys() - self._ports) if port.dpid]
        crossings = nx.Graph(pair for pair in seen.crossings if self._ports.issuperset(pair))
        edge_ports = self._ports - set(crossings)
        host_ports = self._add_hosts(edge_ports)
        for group in sorted(map(sorted, nx.connected_components(crossings))):
            self._explain_crossing(group)
        for port in sorted(edge_ports - host_ports - local_ports):
            if (first := self._first_ports.get(port)) and first.dpid == port.dpid:
                self._add_server(self.draft.suggested, [first, port], f"in place of the host on port {first.number}")
                continue
            self._noted["spare" if seen.ports[port].up else "down"].append(self._place(port))
            if seen.ports[port].up:
                self._add_server(self.draft.suggested, [port], f"port {port.number}")
        self._write_notes()

    def _add_switches(self) -> None:
        for dpid, own_name in sorted(self._seen.switches.items()):
            if not dpid:
                self._noted["unusable"].append("the switch with dpid 0")
                continue
            usable = re.fullmatch(r"[A-Za-z][\w.-]*", own_name, re.ASCII) and own_name.lower() != "local"
            self._names[dpid] = name = self._free_name(own_name if usable else f"s{dpid}")
            self.draft.found.nodes[name] = {"kind": "switch", "dpid": dpid if dpid < 2**16 else hex(dpid)}, ""
            if twins := self._seen.twins.get(dpid):
                self._noted["twins"].append(f"{name} and {some_of(sorted(twins))} (dpid {dpid:#x})")
            local = self._seen.ports.get(SwitchPort(dpid, OFPP_LOCAL))
            if local and local.mac and mac_number(local.mac) == dpid:
                self._noted["unpinned"].append(f"{name} ({dpid:016x})")

    def _explain_crossing(self, group: Sequence[SwitchPort]) -> None:
        """Write what joins some ports that probes passed between."""
        near, far = group[0], group[-1]
        there, back = self._seen.crossings.get((near, far)), self._seen.crossings.get((far, near))
        places = " and ".join(map(self._place, group))
        if len(group) > 2:
            self._noted["segment"].append(places)
        elif near.dpid == far.dpid:
            name = self._add_server(self.draft.found, group if there is not None else group[::-1], "a guess")
            self._noted["middlebox"].append(f"{name} at {places}")
        elif there is None or back is None:
            self._noted["one way"].append(places)
        else:
            ends = [self._names[near.dpid], self._names[far.dpid]]
            link = {"ends": ends, "ports": [self._stated(near), self._stated(far)], "capacity": self._speed(group)}
            self.draft.found.links.append((link, "" if there or back else "through a bridge"))
            self._noted["bridged"] += [] if there or back else [places]

    def _add_server(self, part: Part, ports: Sequence[SwitchPort], remark: str) -> str:
        number = next(n for n in self._server_numbers if f"m{n}" not in self.draft.found.nodes)
        name, stated = f"m{number}", [self._stated(port) for port in ports]
        speed = self._speed(ports, note=part is self.draft.found)
        functions = {f"function{number}": {"ports": stated if stated[1:] else stated[0]}}
        part.nodes[name] = {"kind": "server", "capacity": speed, "functions": functions}, remark
        part.links.append(({"ends": [name, self._names[ports[0].dpid]], "capacity": speed}, ""))
        return name

    def _add_hosts(self, ports: set[SwitchPort]) -> set[SwitchPort]:
        """Write the hosts that were heard on some ports, and return the ports that have any."""
        owners: dict[Address, Station] = {}
        hosts: dict[Station, list[Address]] = defaultdict(list)
        for station in sorted(self._seen.stations, key=_station_order):
            for address in sorted(self._seen.stations[station], key=_address_order) if station.port in ports else ():
                if (owner := owners.setdefault(address, station)) == station:
                    hosts[station].append(address)
                else:
                    self._first_ports[station.port] = owner.port
                    places = f"{self._place(owner.port)} and {self._place(station.port)}"
                    self._noted["duplicate"].append(f"{address} at {places}")
        ordered = sorted(hosts, key=lambda station: _address_order(hosts[station][0]))
        numbers = [hosts[station][0].packed[-1] for station in ordered]  # as Mininet has it: h3 is 10.0.0.3
        if len(set(numbers)) < len(numbers):
            numbers = list(range(1, len(ordered) + 1))
        for number, station in zip(numbers, ordered, strict=True):
            self._add_host(self._free_name(f"h{number}"), station, hosts[station])
        return {station.port for station in hosts}

    def _add_host(self, name: str, station: Station, addresses: Sequence[Address]) -> None:
        node: dict[str, Any] = {"kind": "host"} | address_keys(addresses)
        if station.mac.startswith(RESERVED_MAC_PREFIX):
            self._noted["tag"].append(name)
        elif station.mac not in self._macs:  # an interface's VLANs share its address, and only one may state it
            self._macs.add(station.mac)
            node["mac"] = station.mac
            if station.port.number == OFPP_LOCAL or mac_number(station.mac) & _LOCALLY_ADMINISTERED:
                node["mac_stated"] = False  # it may be another after a restart
        if station.vlan:
            node["vlan"] = station.vlan
        for kind, applies in (("no ip", "ip" not in node), ("no ip6", "ip6" not in node), ("routes", "routes" in node)):
            self._noted[kind] += [name] if applies else []
        switch = self._names[station.port.dpid]
        ports = {switch: self._stated(station.port)}
        link = {"ends": [name, switch], "ports": ports, "capacity": self._speed([station.port])}
        self.draft.found.nodes[name] = node, "" if "mac" in node else station.mac
        self.draft.found.links.append((link, ""))

    def _stated(self, port: SwitchPort) -> StatedPort:
        """Return how the file gives a port: by its name if it can, since that outlasts its number."""
        name = self._seen.ports[port].name
        if port.number == OFPP_LOCAL:
            return LOCAL
        if is_port_name(name) and self._name_counts[port.dpid, name] == 1:
            return name
        self._noted["numbered"] += [self._place(port)] if name else []
        return port.number

    def _speed(self, ports: Sequence[SwitchPort], note: bool = True) -> float:
        speeds = [speed for port in ports if (speed := self._seen.ports[port].speed)]
        if note and not speeds:
            self._noted["speed"].append(self._place(ports[0]))
        return tidy(min(speeds, default=DEFAULT_SPEED))

    def _write_notes(self) -> None:
        notes = self.draft.notes
        notes += [f"{self._names[dpid]} {text}." for dpid, text in sorted(self._seen.troubles.items()) if dpid]
        for kind, text in _NOTES.items():
            if things := list(dict.fromkeys(self._noted[kind])):
                notes.append(text.format("; ".join(things) if " and " in things[0] else some_of(things)))
        graph = nx.Graph(link["ends"] for link, _ in self.draft.found.links)
        graph.add_nodes_from(self._names.values())
        if (islands := nx.number_connected_components(graph)) > 1:
            notes.append(f"The switches form {islands} groups with no link between them.")
        if any(re.search(r"-eth\d+$", port.name) for port in self._seen.ports.values()):
            notes.append(_MININET)

    def _free_name(self, wish: str) -> str:
        names = itertools.chain([wish], (f"{wish}_{copy}" for copy in itertools.count(2)))
        return next(name for name in names if name not in self.draft.found.nodes)

    def _place(self, port: SwitchPort) -> str:
        return f"{self._names[port.dpid]} port {LOCAL if port.number == OFPP_LOCAL else port.number}"


def address_keys(addresses: Iterable[Address]) -> dict[str, Any]:
    """Return a host's ``ip`` and ``ip6``, which are the first of each version, and the others as its ``routes``."""
    keys: dict[str, Any] = {}
    routes = []
    for address in addresses:
        if keys.setdefault("ip" if address.version == 4 else "ip6", str(address)) != str(address):
            routes.append(f"{address}/{address.max_prefixlen}")
    return keys | ({"routes": routes} if routes else {})


def _station_order(station: Station) -> tuple[bool, SwitchPort, int, str]:
    """Put LOCAL last: a machine answers there also for the addresses of its other interfaces."""
    return station.port.number == OFPP_LOCAL, station.port, station.vlan or 0, station.mac


def _address_order(address: Address) -> tuple[int, int]:
    return address.version, int(address)
