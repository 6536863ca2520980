"""The data plane's part in admission: it refuses what the wire cannot carry, and allocates tags and meters."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import combinations
from typing import Any

from ryu_app.admission.constraints import Conflict, Constraints
from ryu_app.admission.entry import Entry
from ryu_app.model.errors import show
from ryu_app.model.network import Function, Network
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request
from ryu_app.rules import walk
from ryu_app.rules.allocator import Allocator
from ryu_app.rules.ambiguity import Claim, claims, forgets
from ryu_app.rules.overlap import Holder, PairIndex, choose_priority


class WireConstraints(Constraints):
    """The constraints of OpenFlow switches, as Pathfold programs them."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._allocator = Allocator(network)
        self.set_limit = self._allocator.set_limit  # type: ignore[method-assign]
        self.room = self._allocator.room  # type: ignore[method-assign]
        self._pairs = PairIndex()
        self._behind: dict[str, Counter[str]] = defaultdict(Counter)  # the hosts that a NAT address stands for
        every = {(node.name, f.name): f for node in network.nodes.values() for f in node.functions.values()}
        self._forgetful = {place: f for place, f in every.items() if forgets(f)}
        self._nats = {place: f for place, f in every.items() if f.snat or f.snat6}
        self._ports_get_lost = any(
            pool and pool.endswith(single)
            for nat in self._nats.values()
            for pool, single in ((nat.snat, "/32"), (nat.snat6, "/128"))
        )

    def check(self, request: Request, seq: int, realization: Realization, former: Entry | None) -> Conflict | Any:
        stops = realization.stops
        pair, ends = (stops[0].node, stops[-1].node), (0, len(stops) - 1)
        if pair[0] == pair[1]:
            return Conflict("same_host", f"{pair[0]} would be both source and sink; name another host", ends)
        held = former and (former.realization or former.former)
        stays = bool(former and held and _hosts(held) == pair and _same_packets(former.request, request))
        alongside: Sequence[Holder] = ()
        if not stays or self._forgetful:
            alongside = [other for other in self._pairs.overlapping(pair, request.match) if other.seq != seq]
        for other in alongside:
            if other.request.match == request.match:
                text = f"request {show(other.request.id)} already carries this traffic from {pair[0]} to {pair[1]}"
                return Conflict("same_traffic", f"{text}; end it, or narrow the match", ends)
        if conflict := self._ambiguity(request, seq, realization, pair, alongside):
            return conflict
        if former and stays:  # all who came since were ranked against it
            return self._allocator.allocate(request, realization, former.allocation.priority, former)
        opposing = [other for other in self._pairs.opposing(pair, request) if other.seq != seq]
        priority = choose_priority(pair, request.match, seq, [*alongside, *opposing])
        if priority is None:
            text = f"no rule priority is free between the overlapping requests of {pair[0]} and {pair[1]}"
            return Conflict("no_priority", f"{text}; end one of them, or narrow the match", ends)
        return self._allocator.allocate(request, realization, priority, former)

    def reserve(self, entry: Entry) -> None:
        realization, pair = entry.realization, _hosts(entry.realization or entry.former)
        self._allocator.reserve(entry)
        self._pairs.add(pair, Holder(entry.request, entry.seq, realization, entry.allocation.priority))
        for address in self._aliases(realization) if realization else ():
            self._behind[address][pair[0]] += 1

    def release(self, entry: Entry) -> None:
        realization, pair = entry.realization, _hosts(entry.realization or entry.former)
        self._allocator.release(entry)
        self._pairs.remove(pair, entry.request.match, entry.seq)
        for address in self._aliases(realization) if realization else ():
            hosts = self._behind[address]
            hosts[pair[0]] -= 1
            if not hosts[pair[0]]:
                del hosts[pair[0]]

    def _aliases(self, realization: Realization) -> list[str]:
        """Return the addresses that NATs give the source along the walk."""
        found: list[str] = []
        if nats := _visited(self._nats, realization):
            source = self._network.nodes[realization.stops[0].node]
            for address, pools in ((source.ip, [f.snat for f in nats]), (source.ip6, [f.snat6 for f in nats])):
                for pool in pools:
                    if address and pool:
                        address = walk.translate(address, pool)[0]
                        found.append(address)
        return found

    def _ambiguity(
        self, request: Request, seq: int, realization: Realization, pair: tuple[str, str], alongside: Sequence[Holder]
    ) -> Conflict | None:
        """Return why the request's untagged packets could be mistaken for others, if they could."""
        forgetful = _visited(self._forgetful, realization)
        if not forgetful:
            return None
        aliases = self._aliases(realization)
        match, suspects = request.match, list(alongside)
        if aliases and self._ports_get_lost:
            match = match._replace(src_port=None)
            suspects = list(self._pairs.overlapping(pair, match))
        for host in sorted({host for address in aliases for host in self._behind.get(address, ()) if host != pair[0]}):
            suspects += self._pairs.overlapping((host, pair[1]), match)
        if any(f.ports and f.ports[0] == f.ports[1] for f in forgetful):  # there, replies meet forward traffic
            suspects += self._pairs.overlapping((pair[1], pair[0]), request.match.mirrored())
        if not suspects and len(set(map(id, forgetful))) == len(forgetful):
            return None
        own = list(claims(self._network, request, realization))
        for first, second in combinations(own, 2):
            if first.meets(second):
                return self._mistaken(realization, (first, second), "its own on an earlier visit")
        for other in suspects:
            if not other.realization or other.seq == seq:
                continue
            for theirs in claims(self._network, other.request, other.realization):
                for mine in own:
                    if mine.clashes(theirs):
                        return self._mistaken(realization, (mine,), f"those of request {show(other.request.id)}")
        return None

    def _mistaken(self, realization: Realization, own: Sequence[Claim], others: str) -> Conflict:
        stops = realization.stops
        _, node, function, _ = stops[own[0].stop]
        place = f"{function} on {node}" if function else node
        cure = "narrow the match by protocol or destination port, or add another instance of the function"
        nats = [index for index, stop in enumerate(stops) if (stop.node, stop.function) in self._nats]
        blamed = dict.fromkeys([*(claim.stop for claim in own), *nats, *((0, len(stops) - 1) if len(own) == 1 else ())])
        text = f"its packets leaving {place} could not be told from {others}"
        cure = cure if len(own) == 1 else "add another instance"
        return Conflict("ambiguous", f"{text}; {cure}", tuple(blamed), chain=True)


def _hosts(realization: Realization | None) -> tuple[str, str]:
    assert realization
    return realization.stops[0].node, realization.stops[-1].node


def _same_packets(one: Request, other: Request) -> bool:
    return one is other or (one.match, one.symmetric) == (other.match, other.symmetric)


def _visited(among: dict[tuple[str, str], Function], realization: Realization) -> list[Function]:
    if not among:
        return []
    return [found for _, node, function, _ in realization.stops if function and (found := among.get((node, function)))]
