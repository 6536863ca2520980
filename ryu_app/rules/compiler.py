"""Rules and meters as plain data: those of a request, and those that every switch holds."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from typing import Any, NamedTuple

from ryu_app.admission.entry import Entry
from ryu_app.model.match import ICMP, ICMPV6, Ports, port_ranges
from ryu_app.model.network import Network
from ryu_app.rules import identifiers, walk
from ryu_app.rules.identifiers import Role

IN_PORT, CONTROLLER = 0xFFFFFFF8, 0xFFFFFFFD
IPV4, ARP, IPV6, LLDP = 0x0800, 0x0806, 0x86DD, 0x88CC
LLDP_MAC = 0x0180C200000E
NEIGHBOUR_SOLICITATION = 135

BURST_SECONDS = 0.2  # TCP's shortest retransmission timeout, so a sender can make up for one
MIN_BURST = 128  # kbit: TCP's first window of ten full frames
_MAX_KBITS = 2**32 - 1
_TRANSPORTS = {6: "tcp", 17: "udp", 132: "sctp"}

Fields = tuple[tuple[str, Any], ...]  # OpenFlow's field names; a masked value is (value, mask)


class Rule(NamedTuple):
    """A flow entry. It applies ``meter``, sets the (source, destination) ``macs``, and outputs or drops."""

    switch: str
    cookie: int
    priority: int
    match: Fields
    out_port: int | None
    macs: tuple[int, int] | None = None
    meter: int | None = None


class Meter(NamedTuple):
    """A meter that drops what exceeds its rate."""

    switch: str
    id: int
    rate: int  # kbit/s
    burst: int  # kbit


def request_meters(network: Network, entry: Entry) -> list[Meter]:
    """Return an accepted entry's meters."""
    assert entry.realization
    found = []
    policers = walk.policers(network, entry.realization, entry.request.symmetric)
    for policer, number in zip(policers, entry.allocation.meters, strict=True):
        rate = min(max(1, round(policer.rate * 1000)), _MAX_KBITS)  # switches refuse a rate of 0
        found.append(Meter(policer.switch, number, rate, max(MIN_BURST, round(rate * BURST_SECONDS))))
    return found


def request_rules(network: Network, entry: Entry, only: str | None = None) -> list[Rule]:
    """Return an accepted entry's rules, or those on ``only`` one switch: each direction from its far end back."""
    return [rule for _, _, rules in reversed(list(request_steps(network, entry, only))) for rule in rules]


def request_steps(network: Network, entry: Entry, only: str | None = None) -> Iterator[tuple[bool, int, list[Rule]]]:
    """Yield (reply, segment, rules) for each pass through a switch, in the order that packets make them."""
    made, request = entry.realization, entry.request
    assert made
    tag, priority, meter_ids, _ = entry.allocation
    along = walk.functions(network, made)
    headers = walk.headers(network, made, request.match, along)
    policers = walk.policers(network, made, request.symmetric)
    meters = {(p.segment, p.reply): number for p, number in zip(policers, meter_ids, strict=True)}
    paths = [walk.hops(network, made, segment) for segment in range(len(made.segments))]
    hosts = [identifiers.mac_number(network.nodes[made.stops[end].node].mac or "") for end in (0, -1)]
    core = identifiers.cookie(tag, Role.CORE)

    def delivery(stop: int, reply: bool) -> tuple[int, int]:
        """The addresses with which a frame reaches a stop. A wire function hands it back with the same."""
        function = along[stop]
        if function is None:
            return hosts[reply], hosts[not reply]
        if function.mode == "routed":
            return identifiers.GATEWAY_MAC, identifiers.mac_number(function.macs[reply])
        return identifiers.tag_macs(tag, stop - 1, reply)

    for reply in (False, True) if request.symmetric else (False,):
        for segment in reversed(range(len(paths))) if reply else range(len(paths)):
            start, end = (segment + 1, segment) if reply else (segment, segment + 1)
            path = [(name, out, in_) for name, in_, out in reversed(paths[segment])] if reply else paths[segment]
            sender, travelling = along[start], identifiers.tag_macs(tag, segment, reply)
            carried = delivery(start, reply) if sender and sender.mode == "wire" else None
            meter = meters.get((segment, reply))
            for position, (switch, in_port, out_port) in enumerate(path, 1):
                last = position == len(path)
                wanted = delivery(end, reply) if last else travelling
                if last and end == 0 and network.duplex == "shared":
                    meter = meters.get((0, False))
                out, macs = IN_PORT if out_port == in_port else out_port, None if wanted == carried else wanted
                if only and switch != only:
                    rules = []
                elif carried:
                    match = (("in_port", in_port), ("eth_dst", carried[1]))
                    rules = [Rule(switch, core, identifiers.CORE_PRIORITY, match, out, macs, meter)]
                else:
                    cookie = core if sender else identifiers.cookie(tag, Role.REPLY_INGRESS if reply else Role.INGRESS)
                    rules = [
                        Rule(switch, cookie, priority - step, (("in_port", in_port), *fields), out, macs, meter)
                        for row in headers
                        for step, fields in _classifiers(row[segment], reply)
                    ]
                yield reply, segment, rules
                carried, meter = wanted, None


def _classifiers(header: walk.Header, reply: bool) -> Iterator[tuple[int, Fields]]:
    """Yield the matches that cover a header, each with how far below its request's priority it lies."""
    version, src, dst, (protocol, src_ports, dst_ports, dscp, _) = header
    if reply:
        src, dst, src_ports, dst_ports = dst, src, dst_ports, src_ports
    fields: Fields
    if version == 4:
        fields = (("eth_type", IPV4), ("ipv4_src", src), ("ipv4_dst", dst))
    else:
        fields = (("eth_type", IPV6), ("ipv6_src", src), ("ipv6_dst", dst))
    if protocol is not None:
        fields += (("ip_proto", ICMPV6 if (protocol, version) == (ICMP, 6) else protocol),)
    transport = _TRANSPORTS.get(protocol or 0)
    for sources in _port_fields(f"{transport}_src", src_ports):
        for destinations in _port_fields(f"{transport}_dst", dst_ports):
            whole = fields + sources + destinations
            yield 0, whole if dscp is None else (*whole, ("ip_dscp", dscp))
            if reply and dscp is not None:
                yield identifiers.UNMARKED_STEP, whole


def _port_fields(name: str, ports: Ports | None) -> list[Fields]:
    """Cover a range with the fewest masked values.

    >>> _port_fields("tcp_dst", (79, 83))
    [(('tcp_dst', 79),), (('tcp_dst', (80, 65532)),)]
    """
    if ports is None or ports == (0, 0xFFFF):
        return [()]
    found: list[Fields] = []
    for low, high in port_ranges(ports):
        while low <= high:
            size = min(low & -low or 0x10000, 1 << (high - low + 1).bit_length() - 1)
            found.append(((name, low if size == 1 else (low, 0x10000 - size)),))
            low += size
    return found


def base_rules(network: Network) -> dict[str, list[Rule]]:
    """Return what each datapath holds with no request. Ports that the topology does not name are left alone."""
    ports: dict[str, dict[int, bool]] = defaultdict(dict)  # whether what is on the port asks for neighbours
    for link in network.links.values():
        for end, port in zip(link.ends, link.ports, strict=True):
            if port:
                ports[end][port] = False
    for node in network.nodes.values():
        if node.datapath and node.port:
            ports[node.datapath][node.port] = True
        for function in node.functions.values():
            for port in function.ports or ():
                ports[node.datapath or ""][port] = function.mode == "routed"
    return {name: list(_base_rules(name, ports[name])) for name, node in network.nodes.items() if node.dpid}


def _base_rules(switch: str, ports: dict[int, bool]) -> Iterator[Rule]:
    cookie, top = identifiers.cookie(identifiers.BASE_TAG, Role.CORE), identifiers.CONTROL_PRIORITY
    yield Rule(switch, cookie, top, (("eth_src", identifiers.PROBE_MAC), ("eth_type", LLDP)), CONTROLLER)
    bounce = (("eth_src", identifiers.BOUNCE_MAC), ("eth_type", LLDP))
    yield Rule(switch, cookie, top, bounce, IN_PORT, (identifiers.PROBE_MAC, LLDP_MAC))
    solicitation = (("eth_type", IPV6), ("ip_proto", ICMPV6), ("icmpv6_type", NEIGHBOUR_SOLICITATION))
    for port, asks in ports.items():
        here = ("in_port", port)
        yield Rule(switch, cookie, identifiers.DROP_PRIORITY, (here,), None)
        if asks:
            yield Rule(switch, cookie, top, (here, ("eth_type", ARP)), CONTROLLER)
            yield Rule(switch, cookie, top, (here, *solicitation), CONTROLLER)
