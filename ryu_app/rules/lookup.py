"""Which request takes a given packet at the sender's switch, and how the others miss it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from ryu_app.admission.state.entry import Entry
from ryu_app.model.addresses import BITS, covers_all, span
from ryu_app.model.errors import some_of
from ryu_app.model.match import PROTOCOL_NAMES, Match, Protocols, port_ranges, ports_text
from ryu_app.model.network import Network
from ryu_app.rules import walk
from ryu_app.rules.address_classes import Addresses
from ryu_app.rules.compiler import has_walk
from ryu_app.rules.fragments import OPAQUE_HEADERS
from ryu_app.rules.headers import nat_pool, sources
from ryu_app.rules.match_index import size_of
from ryu_app.rules.pipeline import UNMARKED_STEP

_NEAR = 2  # differences, past which a request is no near miss


class Packet(NamedTuple):
    """One packet from the host ``sender``. ``receiver`` is None if no host has its destination address."""

    sender: str
    receiver: str | None
    header: Match  # with every field that its protocol has

    def reply(self) -> Packet:
        """Return the answer to a packet that has a receiver."""
        return Packet(self.receiver or "", self.sender, self.header.mirrored())


class Candidate(NamedTuple):
    """A request, in one direction. It matches the packet if there are no ``differences``."""

    entry: Entry
    reply: bool
    differences: list[str]


class Lookup(NamedTuple):
    """The requests that match a packet, and those that nearly do, each with the best first.

    Those that have rules come before those that wait, in the order of the switch's priorities. ``contested``
    are those that may own a packet with an opaque header, if it is dropped because their chains differ.
    """

    matching: list[Candidate]
    nearest: list[Candidate]
    contested: tuple[Candidate, ...] = ()


def protocol_name(protocol: Protocols | None) -> str | int | None:
    """Return a protocol's name, or its number if it has none. Several are joined by 'or'."""
    if isinstance(protocol, tuple):
        return " or ".join(str(protocol_name(each)) for each in protocol)
    return PROTOCOL_NAMES.get(protocol or 0, protocol)


def look_up(network: Network, entries: Iterable[Entry], packet: Packet, pause: Callable[[], None]) -> Lookup:
    """Compare a packet with the requests that start or end at its sender."""
    matching, nearest = [], []
    for entry in entries:
        pause()
        for reply, hosts in enumerate((entry.request.sources, entry.request.sinks)):
            if packet.sender in hosts:
                found = Candidate(entry, bool(reply), list(_differences(network, entry, bool(reply), packet)))
                if not found.differences:
                    matching.append(found)
                elif len(found.differences) <= _NEAR:
                    nearest.append(found)

    def rank(found: Candidate) -> tuple[int, float, int]:
        entry, match = found.entry, found.entry.request.match
        if not entry.placed:
            return 0, size_of(entry.request), entry.seq
        unmarked = match.dscp not in (None, packet.header.dscp)
        return UNMARKED_STEP * unmarked - entry.allocation.priority, 0, entry.seq

    def distance(found: Candidate) -> tuple[bool, float, bool]:
        request = found.entry.request
        elsewhere = packet.receiver not in (request.sources if found.reply else request.sinks)
        return elsewhere, _size_of_miss(found, packet.header), found.reply

    found_so_far = Lookup(sorted(matching, key=rank), sorted(nearest, key=distance))
    if packet.header.protocol in OPAQUE_HEADERS[packet.header.ip_version or 4]:
        return _behind_opaque_header(network, packet, found_so_far, rank)
    return found_so_far


def _size_of_miss(found: Candidate, header: Match) -> float:
    """Return how far a packet is from a request: 1 for each field that differs, and up to 1 more for by how much."""
    match = found.entry.request.match.mirrored() if found.reply else found.entry.request.match
    other_protocol = not Match(match.protocol).overlaps(Match(header.protocol))
    size = len(found.differences) + other_protocol / 2
    for ports, port in ((match.src_port, header.src_port), (match.dst_port, header.dst_port)):
        if ports and port and (gap := _gap(port_ranges(ports), port[0])):
            size += other_protocol + gap.bit_length() / 16  # under another protocol, no difference names the port
    for prefixes, address in ((match.src_ip, header.src_ip), (match.dst_ip, header.dst_ip)):
        if prefixes and address:
            version, number, _ = span(address)
            runs = [(each.first, each.last) for each in map(span, prefixes.split(",")) if each.version == version]
            size += _gap(runs, number).bit_length() / BITS[version]
    return size


def _gap(ranges: Iterable[tuple[int, int]], number: int) -> int:
    """Return how far a number is from the nearest of some ranges; 0 if it is in one, or there are none."""
    return min((max(low - number, number - high, 0) for low, high in ranges), default=0)


def _behind_opaque_header(
    network: Network, packet: Packet, found: Lookup, rank: Callable[[Candidate], tuple[int, float, int]]
) -> Lookup:
    """Add the requests whose protocol may follow the packet's opaque header, as ``fragments`` has the switch do."""
    cover = next((each for each in found.matching if each.entry.placed), None)
    if cover and cover.entry.request.match.protocol is not None:
        return found
    rivals = []
    for each in found.nearest:
        match = each.entry.request.match
        inner = packet._replace(header=packet.header._replace(protocol=match.protocol))
        may_win = not cover or match.src_port or match.dst_port or rank(each) < rank(cover)
        if each.entry.placed and may_win and not any(_differences(network, each.entry, each.reply, inner)):
            rivals.append(each._replace(differences=[]))
    if not rivals or (not cover and network.dataplane.unmatched == "drop"):
        return found
    owners = [cover, *rivals] if cover else rivals
    if len({_chain(each.entry) for each in owners}) > 1:
        return found._replace(contested=tuple(owners))
    carrier = cover or max(rivals, key=lambda each: has_walk(each.entry))
    return found._replace(matching=[carrier, *(each for each in found.matching if each is not carrier)])


def _chain(entry: Entry) -> tuple[object, ...] | None:
    """Return the stops that an entry's packets pass, if a function is among them; None if it only drops."""
    made = entry.realization or entry.former
    if not (made and made.segments):
        return None
    return tuple(made.places) if made.stops[1:-1] else ()


def _differences(network: Network, entry: Entry, reply: bool, packet: Packet) -> Iterator[str]:
    """Yield, in words, each way in which a packet is not one of a request's, or not one of its replies."""
    request, made, header = entry.request, entry.realization or entry.former, packet.header
    match = request.match.mirrored() if reply else request.match
    ends = walk.claimed_hosts(request, made) if made else (request.sources, request.sinks)
    senders, receivers = ends[::-1] if reply else ends
    version = header.ip_version or 4
    takes = "its replies have" if reply else "it takes"
    if reply and not request.symmetric:
        yield "it carries no replies, since it has 'symmetric: false'"
    if packet.sender not in senders:
        yield f"of its hosts it was given {senders[0]}, not {packet.sender}"
    if pools := _pools(network, entry, version) if reply and receivers[0] in network.nodes else []:
        outside = sources(network, receivers[0], version, match.dst_ip, tuple(pools))[-1]
        if not any(whole.narrowed(part).covers(Addresses(0, header.dst_ip)) for whole, part in outside.parts):
            yield f"its replies go to the address that its NAT gives {receivers[0]}, in {pools[-1]}"
        match = match._replace(dst_ip=None, dst_port=match.dst_port if outside.keeps_port else None)
    elif not {packet.receiver, *network.addresses.hosts_of(header.dst_ip or "")}.intersection(receivers):
        yield f"{'its replies go' if reply else 'it goes'} to {' or '.join(receivers[:3])}"
    if match.ip_version not in (None, version):
        yield f"it is for IPv{match.ip_version}"
    else:
        for side, prefix, address in (
            ("source", match.src_ip, header.src_ip),
            ("destination", match.dst_ip, header.dst_ip),
        ):
            if prefix and address and not covers_all(prefix, address):
                yield f"{takes} {side} {some_of(prefix.split(','))}, not {address}"
    if not Match(match.protocol).overlaps(Match(header.protocol)):
        yield f"{takes} protocol {protocol_name(match.protocol)}, not {protocol_name(header.protocol)}"
    else:
        for side, ports, port in (
            ("source", match.src_port, header.src_port),
            ("destination", match.dst_port, header.dst_port),
        ):
            if ports and port and not Match(dst_port=ports).overlaps(Match(dst_port=port)):
                yield f"{takes} {side} port {ports_text(ports)}, not {port[0]}"
    if not reply and match.dscp not in (None, header.dscp):
        yield f"it takes DSCP {match.dscp}, not {header.dscp}"


def _pools(network: Network, entry: Entry, version: int) -> list[str]:
    """Return the prefixes that an entry's NATs rewrite its source to, in order."""
    made = entry.realization or entry.former
    functions = walk.remaining_functions(network, made) if made else []
    return [pool for function in functions if (pool := nat_pool(function, version))]
