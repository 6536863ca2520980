"""The data plane's part in admission: it refuses what the wire cannot carry, and allocates tags and meters."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import lru_cache, partial
from typing import Any

from ryu_app.admission.search.budget import MAX_STEPS
from ryu_app.admission.state.constraints import Conflict, Constraints, LoanConstraints
from ryu_app.admission.state.entry import Entry
from ryu_app.model.errors import show
from ryu_app.model.match import Match, Ports, port_blocks
from ryu_app.model.network import Function, Network
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request
from ryu_app.rules import walk
from ryu_app.rules.allocator import Allocator
from ryu_app.rules.ambiguity import Claim, claims, forgets
from ryu_app.rules.loan_wire import LoanWire
from ryu_app.rules.overlap import Pair, PairIndex, choose_priority
from ryu_app.rules.prefixes import translate

_RULE_STEPS, _CLAIM_STEPS = 2, 5  # of the budget: for each rule, and for each stop whose claims are worked out
_MOST_RULES = MAX_STEPS // _RULE_STEPS


class WireConstraints(Constraints):
    """The constraints of OpenFlow switches, as Pathfold programs them."""

    def __init__(self, network: Network, allocator: Allocator | None = None) -> None:
        self._network = network
        self.allocator = self._allocator = allocator or Allocator(network)
        self.set_limit = self._allocator.set_limit  # type: ignore[method-assign]
        self.room = self._allocator.room  # type: ignore[method-assign]
        self.pairs = self._pairs = PairIndex(self._kind, self._count)
        self._behind: dict[str, Counter[str]] = defaultdict(Counter)  # the hosts that a NAT address stands for
        every = {(node.name, f.name): f for node in network.nodes.values() for f in node.functions.values()}
        self._forgetful = {place: f for place, f in every.items() if forgets(f)}
        self._nats = {place: f for place, f in every.items() if f.snat or f.snat6}
        self._ports_get_lost = network.has_routes or any(
            pool and pool.endswith(single)
            for nat in self._nats.values()
            for pool, single in ((nat.snat, "/32"), (nat.snat6, "/128"))
        )

    def check(self, request: Request, seq: int, realization: Realization, former: Entry | None) -> Conflict | Any:
        stops = realization.stops
        pair, ends = _hosts(realization), (0, len(stops) - 1)
        if pair[0] == pair[1]:
            text = f"{pair[0]} would be both source and sink; name another host"
            return Conflict("same_host", text, ends, blockers=())
        if (
            pair[1] in self._network.shared_ports.get(pair[0], ())
            and len({self._network.nodes[h].vlan for h in pair}) < 2
        ):
            text = f"{pair[0]} and {pair[1]} share a port and a VLAN, so they reach each other without passing a switch"
            return Conflict("same_segment", f"{text}; give them different VLANs or ports", ends, blockers=())
        stays = bool(former and _hosts(former.realization or former.former) == pair and _same_packets(former, request))
        if not stays and (other := self._pairs.with_match(pair, request.match)) and other.seq != seq:
            text = f"request {show(other.id)} already carries this traffic from {pair[0]} to {pair[1]}"
            return Conflict("same_traffic", f"{text}; end it, or narrow the match", ends, blockers=(other,))
        forgetful = _visited(self._forgetful, realization)
        rules = _rule_count(request, realization, len(forgetful), walk.piece_pairs(self._network, *pair, request.match))
        if rules > _MOST_RULES:
            text = f"it would need about {rules:,} rules, and the bound of work allows {_MOST_RULES:,}"
            cure = "narrow src_ip or dst_ip, " * self._network.has_routes + "list fewer ports, or shorten the chain"
            return Conflict("search_limit", f"{text}; {cure}", chain=True, blockers=())
        # What could be mistaken depends on the stops alone, and all who came since were checked against those.
        same_claims = former and former.request is request and former.realization and former.realization.stops == stops
        if forgetful and not same_claims and (conflict := self._ambiguity(request, seq, realization, forgetful)):
            return conflict
        self.steps += _RULE_STEPS * rules
        if former and stays:  # all who came since were ranked against it
            return self._allocator.allocate(request, realization, former.allocation.priority, former)
        taken = former.allocation.priority if former and former.request.match != request.match else 0
        priority = choose_priority(pair, request, seq, self._pairs.rivals(pair, request, seq), taken)
        if priority is None:
            text = f"no rule priority is free between the overlapping requests of {pair[0]} and {pair[1]}"
            return Conflict("no_priority", f"{text}; end one of them, or narrow the match", ends)
        return self._allocator.allocate(request, realization, priority, former)

    def reserve(self, entry: Entry) -> None:
        pair = _hosts(entry.realization or entry.former)
        self._allocator.reserve(entry)
        self._pairs.add(pair, entry)
        if self._nats and (realization := self._claiming(entry)):
            for address in self._aliases(realization):
                self._behind[address][pair[0]] += 1

    def release(self, entry: Entry) -> None:
        pair = _hosts(entry.realization or entry.former)
        self._allocator.release(entry)
        self._pairs.remove(pair, entry)
        if self._nats and (realization := self._claiming(entry)):
            for address in self._aliases(realization):
                hosts = self._behind[address]
                hosts[pair[0]] -= 1
                if not hosts[pair[0]]:
                    del hosts[pair[0]]

    def move(self, before: Entry, after: Entry) -> None:
        old, new = before.realization, after.realization
        if not (old and new and old.stops == new.stops and before.request is after.request):
            super().move(before, after)
            return
        self._allocator.release(before)
        self._allocator.reserve(after)
        self._pairs.replace(_hosts(new), before, after)

    def for_loans(self, lock: AbstractContextManager[Any] | None = None) -> LoanConstraints:
        return LoanWire(self._network, self, lock or nullcontext())

    def clash(self, entry: Entry) -> Entry | None:
        """Return an entry here whose packets could be mistaken for those of a placed entry from elsewhere."""
        made = self._claiming(entry)
        forgetful = _visited(self._forgetful, made) if made else []
        conflict = made and forgetful and self._ambiguity(entry.request, entry.seq, made, forgetful)
        return conflict.blockers[0] if conflict and conflict.blockers else None

    def too_many_rules(self, request: Request, former: Realization) -> bool:
        """Return whether even dropping a request's packets between two hosts would pass the bound of work."""
        pair = _hosts(former)
        pieces = walk.piece_pairs(self._network, *pair, request.match) if {*pair} <= self._network.nodes.keys() else 0
        return _rule_count(request, former, 0, pieces) > _MOST_RULES

    def _count(self, steps: int) -> None:
        self.steps += steps

    def _count_claims(self, request: Request, realization: Realization) -> None:
        rows = walk.piece_pairs(self._network, *_hosts(realization), request.match)
        self.steps += _CLAIM_STEPS * len(realization.stops) * max(1, rows // 2)

    def _kind(self, entry: Entry) -> Hashable:
        """Return all that decides where a request of a given host pair has its claims, and what their origins are."""
        if not (self._forgetful and (made := self._claiming(entry))):
            return None
        match, visits = entry.request.match, [stop[1:3] for stop in made.stops if stop[1:3] in self._forgetful]
        return (
            entry.accepted,
            entry.request.symmetric,
            match.ip_version,
            match.src_port is None,
            match.src_ip,
            match.dst_ip,
            *visits,
        )

    def _claiming(self, entry: Entry) -> Realization | None:
        """Return an entry's realization. For a displaced one, return the hosts and NATs that it had and that remain.

        Its sink's switch goes on dropping the replies to its translated address, so nobody else can have those.
        """
        if entry.realization or not entry.former:
            return entry.realization
        (source, *between, sink), nodes = entry.former.stops, self._network.nodes
        nats = [stop for stop in between if stop[1:3] in self._nats and nodes[stop.node].datapath]
        there = all(stop.node in nodes and nodes[stop.node].port for stop in (source, sink))
        return Realization(0, (source, *nats, sink), ()) if nats and there else None

    def _aliases(self, realization: Realization) -> list[str]:
        """Return the pieces that hold the addresses which NATs give the source along the walk."""
        found: list[str] = []
        if nats := _visited(self._nats, realization):
            source = self._network.nodes[realization.stops[0].node]
            for version, address in ((4, source.ip), (6, source.ip6)):
                pools = tuple(pool for nat in nats if (pool := walk.nat_pool(nat, version)))
                if self._network.has_routes:
                    after = walk.sources(self._network, source.name, version, None, pools)
                    found += dict.fromkeys(piece for each in after for piece, _ in each.pieces)
                elif address:
                    found += [address := translate(address, pool) for pool in pools]
        return found

    def _ambiguity(
        self, request: Request, seq: int, realization: Realization, forgetful: list[Function]
    ) -> Conflict | None:
        """Return why the request's untagged packets could be mistaken for others, if they could."""
        own: dict[object, list[Claim]] = {}

        def clash_with_itself() -> Conflict | None:
            self._count_claims(request, realization)
            for claim in claims(self._network, request, realization):
                for earlier in own.setdefault(claim.place, []):
                    if earlier.meets(claim):
                        return self._mistaken(realization, (earlier, claim), None)
                own[claim.place].append(claim)
            return None

        def first_clash(other: Entry, test: Callable[[Claim, Claim], bool]) -> Claim | None:
            if not (made := self._claiming(other)):
                return None
            if not own:
                clash_with_itself()
            self._count_claims(other.request, made)
            every = claims(self._network, other.request, made)
            theirs = (each for each in every if other.accepted or each.stop == len(made.stops) - 1)
            return next((mine for each in theirs for mine in own.get(each.place, ()) if test(mine, each)), None)

        def could_clash(destinations: Match, kind: Entry) -> bool:
            return destinations.overlaps(kind.request.match) and bool(first_clash(kind, Claim.could_clash))

        if len(set(map(id, forgetful))) < len(forgetful) and (conflict := clash_with_itself()):
            return conflict
        for pair, match in self._suspects(request, realization, forgetful):
            for other in self._pairs.overlapping(pair, match, partial(could_clash, Match(dst_ip=match.dst_ip))):
                if other.seq != seq and (mine := first_clash(other, Claim.clashes)):
                    return self._mistaken(realization, (mine,), other)
        return None

    def _suspects(
        self, request: Request, realization: Realization, forgetful: list[Function]
    ) -> list[tuple[Pair, Match]]:
        """Return the host pairs whose packets could look like the request's, each with a match that they would meet."""
        (source, sink), match, aliases = _hosts(realization), request.match, self._aliases(realization)
        if aliases and (self._ports_get_lost or match.src_ip):
            match = match._replace(src_port=None, src_ip=None)
        alike = {host for address in aliases for host in self._behind.get(address, ()) if host != source}
        self.steps += len(alike)
        suspects = [((host, sink), match) for host in (source, *sorted(alike))]
        if any(f.ports and f.ports[0] == f.ports[1] for f in forgetful):  # there, replies meet forward traffic
            suspects.append(((sink, source), request.match.mirrored()))
        return suspects

    def _mistaken(self, realization: Realization, own: Sequence[Claim], other: Entry | None) -> Conflict:
        stops = realization.stops
        _, node, function, _ = stops[own[0].stop]
        place = f"{function} on {node}" if function else node
        cure = "narrow the match by protocol or destination port, or add another instance of the function"
        nats = [index for index, stop in enumerate(stops) if (stop.node, stop.function) in self._nats]
        blamed = dict.fromkeys([*(claim.stop for claim in own), *nats, *((0, len(stops) - 1) if len(own) == 1 else ())])
        others = f"those of request {show(other.id)}" if other else "its own on an earlier visit"
        text = f"its packets leaving {place} could not be told from {others}"
        cure = cure if len(own) == 1 else "add another instance"
        return Conflict("ambiguous", f"{text}; {cure}", tuple(blamed), chain=True, blockers=(other,) if other else ())


def _hosts(realization: Realization | None) -> tuple[str, str]:
    assert realization
    return realization.stops[0].node, realization.stops[-1].node


def _same_packets(entry: Entry, request: Request) -> bool:
    one = entry.request
    return one is request or (one.match, one.symmetric) == (request.match, request.symmetric)


@lru_cache(maxsize=1024)
def _block_count(ports: Ports) -> int:
    return sum(1 for _ in port_blocks(ports))


def _rule_count(request: Request, realization: Realization, forgetful: int, piece_pairs: int) -> int:
    """Return about how many rules a request needs: one for each hop, and a set wherever packets are classified."""
    match = request.match
    classifying = piece_pairs * (1 + forgetful)
    for ports in (match.src_port, match.dst_port):
        if ports and ports[0] != ports[-1]:
            classifying *= _block_count(ports)
    return (classifying + realization.hops) * (1 + request.symmetric)


def _visited(among: dict[tuple[str, str], Function], realization: Realization) -> list[Function]:
    if not among:
        return []
    return [found for _, node, function, _ in realization.stops if function and (found := among.get((node, function)))]
