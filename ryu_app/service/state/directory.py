"""The controller's indexes of the active requests."""

from __future__ import annotations

from bisect import bisect_left, bisect_right, insort
from collections.abc import Container, Hashable, Iterator
from operator import attrgetter

from ryu_app.admission.engine import Engine
from ryu_app.admission.state.entry import Entry
from ryu_app.admission.state.exact_sum import ExactSum
from ryu_app.model.network import Instance
from ryu_app.model.request import Request
from ryu_app.service.state.deadlines import Deadlines
from ryu_app.service.switching import REFUSAL_CODES

_SEQ = attrgetter("seq")


def _traffic(request: Request, reply: bool = False) -> Hashable:
    vertices = request.graph.vertices
    sources, sinks, match = vertices[0].at, vertices[-1].at, request.match
    if reply:
        sources, sinks, match = sinks, sources, match.mirrored()
    if len(sources) == len(sinks) == 1:
        return sources[0], sinks[0], match, request.tenant
    return frozenset(sources), frozenset(sinks), match, request.tenant


def same_traffic(one: Request, other: Request) -> bool:
    """Return whether two requests have the same owner, endpoints and match."""
    return _traffic(one) == _traffic(other)


class TrafficIndex:
    """Requests by their owner, endpoints and match. Within a transaction, or after a reload, several may share those.

    It also finds the requests of the index ``below``, ``without`` some ids, and never changes that index.
    """

    def __init__(self, below: TrafficIndex | None = None, without: Container[str] = ()) -> None:
        self._requests: dict[Hashable, tuple[Request, ...]] = {}
        self._below = below._requests if below else {}
        self._without = without

    def add(self, request: Request) -> None:
        """Take account of a request."""
        traffic = _traffic(request)
        self._requests[traffic] = (*self._requests.get(traffic, ()), request)

    def remove(self, request: Request) -> None:
        """Undo ``add``."""
        traffic = _traffic(request)
        if others := tuple(each for each in self._requests.pop(traffic) if each.id != request.id):
            self._requests[traffic] = others

    def twin(self, request: Request) -> Request | None:
        """Return another request with the same owner, endpoints and match, if any."""
        return self._other(_traffic(request), request.id)

    def opposite(self, request: Request) -> Request | None:
        """Return the same owner's other request whose packets are exactly this one's replies, if any."""
        return self._other(_traffic(request, reply=True), request.id)

    def _other(self, traffic: Hashable, request_id: str) -> Request | None:
        below = [each for each in self._below.get(traffic, ()) if each.id not in self._without]
        return next((each for each in (*self._requests.get(traffic, ()), *below) if each.id != request_id), None)


class Directory:
    """Follows an engine's book. It is read as a tenant's Account is, but has everyone's requests."""

    def __init__(self, engine: Engine) -> None:
        self.entries = engine.book.entries
        self.standby = engine.queue.standby.line
        self.benefit = engine.book.benefit
        self.offered = ExactSum()  # the benefit of all active requests
        self.ever_offered = ExactSum()
        self.priced = 0  # how many of them state a benefit
        self.deadlines = Deadlines()
        self.held: dict[str, None] = {}  # the ids of those that a switch refused under state format 1
        self.refused: dict[str, None] = {}  # the ids of all that wait since a switch refused them
        self._by_seq: list[Entry] = []
        self.traffic = TrafficIndex()
        engine.book.indexes += [self._follow, self.deadlines.follow]
        self.users: dict[Instance, int] = dict.fromkeys(engine.network.on_demand, 0)  # requests placed on each
        if self.users:
            engine.book.indexes.append(self._follow_users)

    @property
    def last_seq(self) -> int:
        """That of the newest active request, or 0."""
        return self._by_seq[-1].seq if self._by_seq else 0

    def arrived_after(self, seq: int) -> Iterator[Entry]:
        """Yield the entries after ``seq``, in order of arrival."""
        for index in range(bisect_right(self._by_seq, seq, key=_SEQ), len(self._by_seq)):
            yield self._by_seq[index]

    def _follow(self, before: Entry | None, after: Entry | None, altered: bool) -> None:
        if before and after:
            self._by_seq[bisect_left(self._by_seq, after.seq, key=_SEQ)] = after
        elif before:
            del self._by_seq[bisect_left(self._by_seq, before.seq, key=_SEQ)]
        elif after and after.seq > self.last_seq:
            self._by_seq.append(after)
        elif after:
            insort(self._by_seq, after, key=_SEQ)
        old, new = before.request if before else None, after.request if after else None
        if old is not new:
            self._follow_request(old, new)
        if before and not before.accepted:
            self.held.pop(before.id, None)
            self.refused.pop(before.id, None)
        if after and after.held:
            self.held[after.id] = None
        if after and (after.held or (after.cause and after.cause.code in REFUSAL_CODES)):
            self.refused[after.id] = None

    def _follow_users(self, before: Entry | None, after: Entry | None, altered: bool) -> None:
        for entry, sign in ((after, 1), (before, -1)):  # in this order, so that no other thread sees a false 0
            used = {at for placement in entry.placements for at in placement.walk.needed_instances} if entry else set()
            for instance in used & self.users.keys():
                self.users[instance] += sign

    def _follow_request(self, old: Request | None, new: Request | None) -> None:
        if old:
            self.traffic.remove(old)
            self.offered.add(-old.benefit)
            self.priced -= old.priced
        if new:
            self.traffic.add(new)
            self.offered.add(new.benefit)
            self.priced += new.priced
            # To the optimum, a request with another pr-graph is an arrival.
            self.ever_offered.add(max(0, new.benefit - old.benefit) if old and new.graph == old.graph else new.benefit)
