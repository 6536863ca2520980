"""The data plane's part in admission: it refuses what the wire cannot carry, and leases tags and meters."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import combinations
from typing import Any

from ryu_app.admission.constraints import Conflict, Constraints
from ryu_app.model.errors import show
from ryu_app.model.network import Function, Network
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request
from ryu_app.rules import walk
from ryu_app.rules.ambiguity import Claim, claims, forgets
from ryu_app.rules.id_pool import IdPool
from ryu_app.rules.overlap import Holder, PairIndex, choose_priority

_SPARE_TAGS, _SPARE_METERS = 1 << 16, 1 << 8


class WireConstraints(Constraints):
    """Leases are tuples in the form of ``marks.Allocation``."""

    def __init__(self, network: Network) -> None:
        self._network = network
        limits = network.dataplane
        self._tags = IdPool(1, limits.max_tags, _SPARE_TAGS)
        self._meters: dict[str, IdPool] = defaultdict(
            lambda: IdPool(limits.first_meter, limits.max_meters, _SPARE_METERS)
        )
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

    def check(self, request: Request, seq: int, realization: Realization) -> Conflict | Any:
        stops = realization.stops
        pair, ends = (stops[0].node, stops[-1].node), (0, len(stops) - 1)
        if pair[0] == pair[1]:
            return Conflict("same_host", f"{pair[0]} would be both source and sink; name another host", ends)
        alongside = self._pairs.overlapping(pair, request.match)
        for other in alongside:
            if other.request.match == request.match:
                text = f"request {show(other.request.id)} already carries this traffic from {pair[0]} to {pair[1]}"
                return Conflict("same_traffic", f"{text}; end it, or narrow the match", ends)
        if conflict := self._ambiguity(request, realization, pair, alongside):
            return conflict
        priority = choose_priority(pair, request.match, seq, [*alongside, *self._pairs.opposing(pair, request)])
        if priority is None:
            text = f"no rule priority is free between the overlapping requests of {pair[0]} and {pair[1]}"
            return Conflict("no_priority", f"{text}; end one of them, or narrow the match", ends)
        tag = self._tags.peek()
        if tag is None:
            count = self._network.dataplane.max_tags
            return Conflict("no_tag", f"all {count} tags are in use; end a request, or raise dataplane.max_tags")
        meters: list[int] = []
        chosen: dict[str, list[int]] = {}
        policers = walk.policers(self._network, realization, request.symmetric)
        for switch, _, _, _ in policers:
            here = chosen.setdefault(switch, [])
            number = self._meters[switch].peek(here)
            if number is None:
                text = f"the meter ids of {switch} are all in use; end a request, or raise dataplane.max_meters"
                return Conflict("no_meter", text, tuple({p.segment + p.reply for p in policers if p.switch == switch}))
            here.append(number)
            meters.append(number)
        return tag, priority, tuple(meters)

    def hold(self, request: Request, seq: int, realization: Realization, lease: Any) -> None:
        tag, priority, meters = lease
        source = realization.stops[0].node
        self._tags.take(tag)
        for policer, number in zip(walk.policers(self._network, realization, request.symmetric), meters, strict=True):
            self._meters[policer.switch].take(number)
        self._pairs.add((source, realization.stops[-1].node), Holder(request, seq, realization, priority))
        for address in self._aliases(realization):
            self._behind[address][source] += 1

    def release(self, request: Request, seq: int, realization: Realization, lease: Any) -> None:
        tag, _, meters = lease
        source = realization.stops[0].node
        self._tags.give_back(tag)
        for policer, number in zip(walk.policers(self._network, realization, request.symmetric), meters, strict=True):
            self._meters[policer.switch].give_back(number)
        self._pairs.remove((source, realization.stops[-1].node), request.match, seq)
        for address in self._aliases(realization):
            hosts = self._behind[address]
            hosts[source] -= 1
            if not hosts[source]:
                del hosts[source]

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
        self, request: Request, realization: Realization, pair: tuple[str, str], alongside: Sequence[Holder]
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


def _visited(among: dict[tuple[str, str], Function], realization: Realization) -> list[Function]:
    if not among:
        return []
    return [found for _, node, function, _ in realization.stops if function and (found := among.get((node, function)))]
