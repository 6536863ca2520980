"""The data plane's part in admission: it refuses what the wire cannot carry, and allocates tags and meters."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from itertools import product
from typing import Any

from ryu_app.admission.search.budget import MAX_STEPS
from ryu_app.admission.state.constraints import Conflict, Constraints, LoanConstraints
from ryu_app.admission.state.entry import Entry, same_standing
from ryu_app.model.addresses import span
from ryu_app.model.errors import show
from ryu_app.model.match import Match
from ryu_app.model.network import Function, Network
from ryu_app.model.realization import Realization, Stop
from ryu_app.model.request import Request
from ryu_app.rules import walk
from ryu_app.rules.address_classes import Addresses, host_parts
from ryu_app.rules.allocator import Allocator
from ryu_app.rules.ambiguity import Signature, forgets, signatures
from ryu_app.rules.claims import rule_count
from ryu_app.rules.fragments import tally
from ryu_app.rules.headers import nat_pools, sources, versions
from ryu_app.rules.loan_wire import LoanWire
from ryu_app.rules.overlap import Pair, PairIndex, choose_priority, claimed_pairs
from ryu_app.rules.shared_nat import Ending, ending_of

_RULE_STEPS, _SIGNATURE_STEPS = 2, 5  # of the budget: for each rule, and for each stop whose signatures are worked out
_MOST_RULES = MAX_STEPS // _RULE_STEPS


class WireConstraints(Constraints):
    """The constraints of OpenFlow switches, as Pathfold programs them."""

    def __init__(self, network: Network, allocator: Allocator | None = None) -> None:
        self._network = network
        self.allocator = self._allocator = allocator or Allocator(network)
        self.set_limit = self._allocator.set_limit  # type: ignore[method-assign]
        self.room = self._allocator.room  # type: ignore[method-assign]
        self.pairs = self._pairs = PairIndex(self._kind, self._count)
        self._behind: dict[Addresses, Counter[str]] = defaultdict(Counter)  # the hosts that a NAT's addresses stand for
        every = {(node.name, f.name): f for node in network.nodes.values() for f in node.functions.values()}
        self._forgetful = {place: f for place, f in every.items() if forgets(f)}
        self._nats = {place: f for place, f in every.items() if f.translates}
        pools = (pool for nat in self._nats.values() for pool in (nat.snat, nat.snat6) if pool)
        self._ports_get_lost = network.has_routes or any(span(pool).size == 1 for pool in pools)

    def check(self, request: Request, seq: int, realization: Realization, former: Entry | None) -> Conflict | Any:
        network, ends = self._network, (0, len(realization.stops) - 1) if realization.segments else ()
        if conflict := self._never_crosses_a_switch(request, realization):
            return conflict
        forgetful = _visited(self._forgetful, realization)
        rules = self._rule_count(request, realization, len(forgetful)) * (1 + len(realization.others))
        if rules > _MOST_RULES:
            text = f"it would need about {rules:,} rules, and the bound of work allows {_MOST_RULES:,}"
            cure = "name fewer hosts, list fewer ports or addresses, or shorten the chain"
            return Conflict("search_limit", f"{text}; {cure}", chain=bool(ends), blockers=())
        pairs = claimed_pairs(network, request, realization)
        stays = bool(former and _same_packets(former, request) and {*pairs} <= {*self._pairs_of(former)})
        for pair in () if stays else pairs:
            if other := self._pairs.with_match(pair, request.match, seq):
                return _same_traffic(other, pair, ends)
        for position, made in enumerate(realization.walks):
            forgetful = _visited(self._forgetful, made)
            unchecked = forgetful and not self._was_checked(request, made, former)
            if unchecked and (conflict := self._ambiguity(Entry(request, seq, made), forgetful)):
                return Conflict(conflict.code, conflict.message, blockers=conflict.blockers) if position else conflict
        if realization.others and (conflict := self._mixed_up(Entry(request, seq, realization))):
            return conflict
        self.steps += _RULE_STEPS * rules
        if former and stays:  # all who came since were ranked against it
            return self._allocator.allocate(request, realization, former.allocation.priority, former)
        taken = former.allocation.priority if former and former.request.match != request.match else 0
        rivals = [rival for pair in pairs for rival in self._pairs.rivals(pair, request, seq)]
        priority = choose_priority(pairs, request, seq, rivals, taken)
        if priority is None:
            text = "no rule priority is free between the overlapping requests of its hosts"
            return Conflict("no_priority", f"{text}; end one of them, or narrow the match", ends)
        return self._allocator.allocate(request, realization, priority, former)

    def _never_crosses_a_switch(self, request: Request, realization: Realization) -> Conflict | None:
        source, sink = realization.stops[0].node, realization.stops[-1].node
        nodes, ends = self._network.nodes, (0, len(realization.stops) - 1)
        if not realization.segments and len({*request.sources, *request.sinks}) > 1:
            return None
        if source == sink:
            return Conflict(
                "same_host", f"{source} would be both source and sink; name another host", ends, blockers=()
            )
        if sink in self._network.shared_ports.get(source, ()) and nodes[source].vlan == nodes[sink].vlan:
            text = f"{source} and {sink} share a port and a VLAN, so they reach each other without passing a switch"
            return Conflict("same_segment", f"{text}; give them different VLANs or ports", ends, blockers=())
        return None

    def _was_checked(self, request: Request, realization: Realization, former: Entry | None) -> bool:
        """Return whether a walk has the signatures of the last, against which all who came since were checked."""
        before = former.realization if former and former.request is request else None
        return bool(
            before and any(each.stops == realization.stops for each in before.walks) and not self._ending(realization)
        )

    def _mixed_up(self, entry: Entry) -> Conflict | None:
        """Return why the first of an entry's walks cannot share its claims with the others, if it cannot."""
        first, *others = walk.per_walk(entry)
        made, group_of = first.realization, self._network.group_of
        assert made

        def outline(stops: Sequence[Stop]) -> object:
            return group_of(stops[0].node), group_of(stops[-1].node), [stop.function for stop in stops]

        mine = self._signatures(first)
        for other in others:
            assert other.realization
            if outline(made.stops) != outline(other.realization.stops):
                text = "all its walks need the same hosts, and the same functions in the same order"
                return Conflict("ambiguous", text, (0, len(made.stops) - 1), chain=True, blockers=())
            for own, its in product(mine, self._signatures(other)):
                if own.meets(its) and (own.stop, own.ending) != (its.stop, its.ending):
                    return self._mistaken(made, (own, its), other)._replace(blockers=())
        return None

    def reserve(self, entry: Entry) -> None:
        self._allocator.reserve(entry)
        for pair in self._pairs_of(entry):
            self._pairs.add(pair, entry)
        self._count_aliases(entry, 1)

    def release(self, entry: Entry) -> None:
        self._allocator.release(entry)
        for pair in self._pairs_of(entry):
            self._pairs.remove(pair, entry)
        self._count_aliases(entry, -1)

    def move(self, before: Entry, after: Entry) -> None:
        old, new = before.realization, after.realization
        if same_standing(before, after) and not (new and any(map(self._ending, new.walks))):
            return  # it starts or stops retiring, which matters only to those who share its ending
        same_stops = old and new and old.stops == new.stops and before.request is after.request
        if not same_stops or (old and old.others) or (new and new.others) or self._kind(before) != self._kind(after):
            super().move(before, after)
            return
        self._allocator.release(before)
        self._allocator.reserve(after)
        for pair in self._pairs_of(after):
            self._pairs.replace(pair, before, after)

    def for_loans(self, lock: AbstractContextManager[Any] | None = None) -> LoanConstraints:
        return LoanWire(self._network, self, lock or nullcontext())

    def clash(self, entry: Entry) -> Entry | None:
        """Return an entry here whose packets could be mistaken for those of a placed entry from elsewhere."""
        for each in walk.per_walk(entry):
            made = self._signed_walk(each)
            conflict = made and self._ambiguity(each, _visited(self._forgetful, made))
            if conflict and conflict.blockers:
                return conflict.blockers[0]
        return None

    def too_many_rules(self, request: Request, former: Realization) -> bool:
        """Return whether even dropping a request's packets between two hosts would pass the bound of work."""
        return self._rule_count(request, former, 0) > _MOST_RULES

    def _rule_count(self, request: Request, realization: Realization, forgetful: int) -> int:
        """Return about how many rules a request needs: one for each hop, and a set wherever packets are claimed."""
        network, match = self._network, request.match
        senders, receivers = walk.claimed_hosts(request, realization)

        def parts(hosts: Sequence[str], version: int, within: str | None) -> int:
            return sum(len(host_parts(network, host, version, within)) for host in hosts if host in network.nodes)

        places = sum(parts(senders, v, match.src_ip) * parts(receivers, v, match.dst_ip) for v in versions(match))
        claims = places * (len(match.protocols) or 1) * (1 + forgetful)
        return (claims * rule_count(match) + realization.hops) * (1 + request.symmetric)

    def _count(self, steps: int) -> None:
        self.steps += steps

    def _pairs_of(self, entry: Entry) -> list[Pair]:
        made = entry.realization or entry.former
        assert made
        return claimed_pairs(self._network, entry.request, made)

    def _ending(self, made: Realization) -> Ending | None:
        return ending_of(made, walk.remaining_functions(self._network, made)) if _visited(self._nats, made) else None

    def _kind(self, entry: Entry) -> Hashable:
        """Return all that decides which signatures a request of a given pair has, but for its protocol and ports."""
        made, match = entry.realization or entry.former, entry.request.match
        assert made
        if entry.realization and made.others:
            return tuple(map(self._kind, walk.per_walk(entry)))
        hosts = made.stops[0].node, made.stops[-1].node
        if not self._signed_walk(entry):
            return hosts
        visits = [stop[1:3] if stop[1:3] in self._forgetful else stop.function for stop in made.stops]
        ending = self._ending(made)
        standing = entry.accepted, entry.request.symmetric, ending, bool(ending and entry.retiring)
        return *hosts, *standing, match.src_port is None, *match[3:], *visits

    def _signed_walk(self, entry: Entry) -> Realization | None:
        """Return the walk by which an entry has signatures, if it has any.

        A displaced request goes on dropping the replies to its translated address, so nobody else can have those.
        """
        if made := entry.realization:
            return made if _visited(self._forgetful, made) else None
        if not ((made := entry.former) and _visited(self._nats, made)):
            return None
        ends = (self._network.nodes.get(made.stops[end].node) for end in (0, -1))
        return made if all(host and host.port for host in ends) else None

    def _count_aliases(self, entry: Entry, sign: int) -> None:
        for made in filter(None, map(self._signed_walk, walk.per_walk(entry))) if self._nats else ():
            for alias in self._aliases(made):
                tally(self._behind[alias], self._network.group_of(made.stops[0].node), sign)

    def _aliases(self, made: Realization) -> set[Addresses]:
        """Return the places' addresses that NATs give the source along a walk."""
        along, found = walk.remaining_functions(self._network, made), set()
        for version in (4, 6):
            if pools := tuple(filter(None, nat_pools(along, version))):
                after = sources(self._network, made.stops[0].node, version, None, pools)
                found |= {part.whole for each in after for part in each.parts}
        return found

    def _signatures(self, entry: Entry) -> list[Signature]:
        if entry.realization and entry.realization.others:
            return [found for each in walk.per_walk(entry) for found in self._signatures(each)]
        made = self._signed_walk(entry)
        self.steps += _SIGNATURE_STEPS * len(made.stops) if made else 0
        return list(signatures(self._network, entry, made)) if made else []

    def _ambiguity(self, entry: Entry, forgetful: list[Function]) -> Conflict | None:
        """Return why an entry's unlabelled packets could be mistaken for others, if they could."""
        made = entry.realization or entry.former
        assert made
        own: dict[object, list[Signature]] = defaultdict(list)

        def clash_with_itself() -> Conflict | None:
            for signature in self._signatures(entry):
                for earlier in own[signature.place]:
                    if earlier.meets(signature):
                        return self._mistaken(made, (earlier, signature))
                own[signature.place].append(signature)
            return None

        def first_clash(other: Entry, test: Callable[[Signature, Signature], bool]) -> tuple[Signature, ...]:
            if not own:
                clash_with_itself()
            both = ((mine, theirs) for theirs in self._signatures(other) for mine in own.get(theirs.place, ()))
            return next((pair for pair in both if test(*pair)), ())

        def could_clash(destinations: Match, kind: Entry) -> bool:
            return destinations.overlaps(kind.request.match) and bool(first_clash(kind, Signature.could_clash))

        if len(set(map(id, forgetful))) < len(forgetful) and (conflict := clash_with_itself()):
            return conflict
        for pair, match in self._suspects(entry.request, made, forgetful):
            for other in self._pairs.overlapping(pair, match, partial(could_clash, Match(dst_ip=match.dst_ip))):
                if other.seq != entry.seq and (clashing := first_clash(other, Signature.clashes)):
                    return self._mistaken(made, clashing, other)
        return None

    def _suspects(self, request: Request, made: Realization, forgetful: list[Function]) -> list[tuple[Pair, Match]]:
        """Return the pairs whose packets could look like the request's, each with a match that they would meet."""
        [(source, sink)], match, aliases = (
            claimed_pairs(self._network, request, made),
            request.match,
            self._aliases(made),
        )
        if aliases and (self._ports_get_lost or match.src_ip):
            match = match._replace(src_port=None, src_ip=None)
        alike = {host for alias in aliases for host in self._behind.get(alias, ()) if host != source}
        self.steps += len(alike)
        suspects = [((host, sink), match) for host in (source, *sorted(alike))]
        if any(f.switches or (f.ports and f.ports[0] == f.ports[1]) for f in forgetful):  # replies meet forward traffic
            suspects.append(((sink, source), request.match.mirrored()))
        return suspects

    def _mistaken(self, made: Realization, clashing: Sequence[Signature], other: Entry | None = None) -> Conflict:
        """Return the conflict between two signatures: the first is the walk's, and the second too or ``other``'s."""
        (mine, theirs), stops = clashing, made.stops
        _, node, function, _ = stops[mine.stop]
        text = f"its packets leaving {f'{function} on {node}' if function else node} could not be told from"
        nats = [index for index, stop in enumerate(stops) if (stop.node, stop.function) in self._nats]
        if not other:
            blamed = tuple(dict.fromkeys([mine.stop, theirs.stop, *nats]))
            text += " its own on an earlier visit; add another instance"
            return Conflict("ambiguous", text, blamed, chain=True, blockers=())
        text, ending = f"{text} those of request {show(other.id)}", None
        if mine.origin == theirs.origin and mine.differs_in_mark(theirs):
            text += f" if it changed their DSCP value; state 'keeps_dscp: true' for {function} if it never does"
            text += ", or give both requests the same functions after it"
        elif mine.ending and theirs.ending and other.realization:
            its = next(each for each in other.realization.walks if self._ending(each) == theirs.ending)
            start = theirs.ending.start_in(its)
            ending = Realization(0, its.stops[start:], its.segments[start:])
            text += f", so from there it needs the same functions and links to {its.stops[-1].node}, with room on them"
        else:
            text += "; narrow the match by protocol or destination port, or add another instance of the function"
        blamed = tuple(dict.fromkeys([mine.stop, *nats, 0, len(stops) - 1]))
        return Conflict("ambiguous", text, blamed, chain=True, blockers=(other,), ending=ending)


def _same_traffic(other: Entry, pair: Pair, ends: tuple[int, ...]) -> Conflict:
    made = other.realization or other.former
    source, sink = (made.stops[0].node, made.stops[-1].node) if made and made.segments else pair
    verb = "drops" if other.request.action == "drop" else "carries"
    text = f"request {show(other.id)} already {verb} this traffic from {source} to {sink}"
    return Conflict("same_traffic", f"{text}; end it, or narrow the match", ends, blockers=(other,))


def _same_packets(entry: Entry, request: Request) -> bool:
    one = entry.request
    return one is request or (one.match, one.symmetric, one.action) == (
        request.match,
        request.symmetric,
        request.action,
    )


def _visited(among: dict[tuple[str, str], Function], realization: Realization) -> list[Function]:
    if not among:
        return []
    return [found for _, node, function, _ in realization.stops if function and (found := among.get((node, function)))]
