"""What the wire allows a loan. A loan ranks in overlap as if it were accepted, and gives way on all else.

The accepted requests' constraints are only read here. They hand out priorities, tags and meter ids as if no loan
existed, and a loan that has one of those is then recalled.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Container
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

from ryu_app.admission.state.constraints import Conflict, Limit, LoanConstraints
from ryu_app.admission.state.entry import Allocation, Entry, Loan, Reason
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization, Stop
from ryu_app.model.request import Request
from ryu_app.rules.allocator import Allocator, need_under
from ryu_app.rules.match_index import size_of
from ryu_app.rules.overlap import Pair, choose_priority, claimed_pairs, opposes
from ryu_app.rules.policing import policers
from ryu_app.rules.walk import per_walk

if TYPE_CHECKING:
    from ryu_app.rules.wire_constraints import WireConstraints

_SPARE = 256  # ids that loans rotate through, beyond twice those in use
_NO_PRIORITY = Conflict("no_priority", "no rule priority is free for a loan")


class _HighIds:
    """The tags of loans, or their meter ids on one switch. They come from the top, where accepted requests end."""

    def __init__(self) -> None:
        self.owners: dict[int, str] = {}
        self._last = 0

    def peek(self, ids: range, is_free: Callable[[int], bool], besides: Container[int] = ()) -> int | None:
        window = ids[::-1][: 2 * len(self.owners) + _SPARE]
        start = window.index(self._last) + 1 if self._last in window else 0
        turn = (number for part in (window[start:], window[:start]) for number in part)
        return next((n for n in turn if n not in self.owners and n not in besides and is_free(n)), None)

    def take(self, number: int, owner: str) -> None:
        self.owners[number], self._last = owner, number

    def give_back(self, number: int, owner: str) -> None:
        if self.owners.get(number) == owner:
            del self.owners[number]


class _LoanAllocator(Allocator):
    """Hands out the ids that ``firm`` has not, and keeps off the switches that are short of room."""

    def __init__(self, network: Network, firm: Allocator) -> None:
        super().__init__(network)
        self._firm = firm
        self._high_tags = _HighIds()
        self._high_meters: dict[str, _HighIds] = defaultdict(_HighIds)

    def allocate(
        self, request: Request, realization: Realization, priority: int, former: Entry | None
    ) -> Conflict | Allocation:
        firm, limits = self._firm, self._network.dataplane
        for limit in firm._room:
            near = any(limit.switch in segment.nodes for segment in realization.paths)
            if near and (limit.kind != "tracking" or need_under(limit, self._network, request, realization)):
                return Conflict(*firm._reasons[limit], switch=limit.switch)
        if conflict := self._over_limit(request, realization, None):
            return conflict
        if (tag := self._high_tags.peek(range(1, limits.max_tags + 1), firm._tags.is_free)) is None:
            return Conflict("no_tag", "no tag is free for a loan")
        meters: list[int] = []
        chosen: dict[str, list[int]] = defaultdict(list)
        wanted = policers(self._network, request, realization)
        last = limits.first_meter + limits.max_meters - 1
        for switch, *_ in wanted:
            # Until a switch has said which ids are for requests, its highest tenth may be for its ports.
            highest = firm._highest_meter.get(switch, last - limits.max_meters // 10)
            ids = range(limits.first_meter, min(last, highest) + 1)
            if (number := self._high_meters[switch].peek(ids, firm._meters[switch].is_free, chosen[switch])) is None:
                return self._no_meter(switch, wanted)
            chosen[switch].append(number)
            meters.append(number)
        return Allocation(tag, priority, tuple(meters))

    def reserve(self, entry: Entry) -> None:
        for pool, number in self._ids(entry):
            pool.take(number, entry.id)

    def release(self, entry: Entry) -> None:
        for pool, number in self._ids(entry):
            pool.give_back(number, entry.id)

    def owners(self, accepted: Entry) -> list[str]:
        """Return the requests whose loans have an accepted entry's tag, or one of its meter ids."""
        return [pool.owners[number] for pool, number in self._ids(accepted) if number in pool.owners]

    def _ids(self, entry: Entry) -> list[tuple[_HighIds, int]]:
        if not (entry.realization and entry.realization.segments):
            return []
        if entry.realization.others:
            return [each for one in per_walk(entry) for each in self._ids(one)]
        pools = [self._high_meters[each.switch] for each in policers(self._network, entry.request, entry.realization)]
        meters = zip(pools, entry.allocation.meters, strict=False)
        return [(self._high_tags, entry.allocation.tag), *meters]


class LoanWire(LoanConstraints):
    """The constraints on loans, beside ``firm``, which is read under ``lock``."""

    def __init__(self, network: Network, firm: WireConstraints, lock: AbstractContextManager[Any]) -> None:
        self._network = network
        self._firm = firm
        self._lock = lock
        self._allocator = _LoanAllocator(network, firm.allocator)
        self._lent = type(firm)(network, self._allocator)  # it has each loan as the switches see it

    def judge(self, entry: Entry, realization: Realization) -> tuple[Conflict | Any, int]:
        request, seq = entry.request, entry.seq
        with self._lock:
            before = self._firm.steps
            answer = self._firm.check(request, seq, realization, None)
            if not isinstance(answer, Conflict):
                answer = self._lent.check(request, seq, realization, None)
            if not isinstance(answer, Conflict):
                priority = self._priority(entry, realization)
                answer = _NO_PRIORITY if priority is None else answer._replace(priority=priority)
            return answer, self._firm.steps - before

    def reserve(self, entry: Entry) -> None:
        if (lent := entry.on_wire) and lent.loan:
            self._lent.reserve(lent)

    def release(self, entry: Entry) -> None:
        if (lent := entry.on_wire) and lent.loan:
            self._lent.release(lent)

    def set_limit(self, limit: Limit, room: int | None, reason: Reason | None = None) -> None:
        self._allocator.set_limit(limit, room, reason)

    def in_the_way(self, placed: Entry) -> list[str]:
        made = placed.realization or placed.former
        assert made
        found, request = self._allocator.owners(placed), placed.request
        for pair in claimed_pairs(self._network, request, made):
            for hosts, match in ((pair, request.match), (pair[::-1], request.match.mirrored())):
                for lent in self._lent.pairs.overlapping(hosts, match, lambda kind: True):
                    twin = hosts is pair and lent.request.match == match
                    if twin or ((hosts is pair or opposes(request, lent.request)) and not _in_order(lent, placed)):
                        found.append(lent.id)
        clash = self._lent.clash(placed)
        return [each for each in dict.fromkeys([*found, *([clash.id] if clash else [])]) if each != placed.id]

    def recalled(self, entry: Entry) -> Loan | None:
        assert entry.loan
        loan = entry.loan._replace(recalled=True)
        if entry.former:  # it drops its packets already
            return loan
        made, lent = loan.realization, entry._replace(loan=loan).on_wire
        assert lent
        with self._lock:
            pair = self._pair(entry.request, made)
            twins = (each.pairs.with_match(pair, entry.request.match, entry.seq) for each in (self._firm, self._lent))
            if any(twins) or self._firm.too_many_rules(entry.request, made):
                return None
            if (priority := self._priority(entry, made)) is None:
                return None
            if self._firm.clash(lent) or self._lent.clash(lent):  # the replies to its NAT's address are another's now
                stops = [self._less_nat(stop) for stop in made.stops]
                made = made._replace(stops=tuple(stops))
        return Loan(made, loan.allocation._replace(priority=priority), recalled=True)

    def _less_nat(self, stop: Stop) -> Stop:
        node = self._network.nodes.get(stop.node)
        found = node.functions.get(stop.function or "") if node else None
        return stop._replace(function=None) if found and found.translates else stop

    def _priority(self, entry: Entry, realization: Realization) -> int | None:
        """Return a priority that ranks a loan among the accepted requests and the other loans."""
        pair, request, seq = self._pair(entry.request, realization), entry.request, entry.seq
        rivals = [rival for each in (self._firm, self._lent) for rival in each.pairs.rivals(pair, request, seq)]
        had = self._lent.pairs.with_match(pair, request.match)
        if had and all(_in_order(had, rival) for rival in rivals):
            return had.allocation.priority  # so the rules that drop its packets are just overwritten
        return choose_priority([pair], request, seq, rivals, entry.loan.allocation.priority if entry.loan else 0)

    def _pair(self, request: Request, realization: Realization) -> Pair:
        [pair] = claimed_pairs(self._network, request, realization)
        return pair


def _in_order(one: Entry, other: Entry) -> bool:
    """Return whether the narrower of two overlapping requests, or else the earlier, has the higher priority."""
    first, second = sorted((one, other), key=lambda entry: (size_of(entry.request), entry.seq))
    return first.allocation.priority > second.allocation.priority
