"""What the engine records: an entry for each active request, and the changes to them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

from ryu_app.model.realization import Realization
from ryu_app.model.request import Request
from ryu_app.model.unpacking import unpacks_as


class _Reason(NamedTuple):
    code: str
    message: str


class Reason(_Reason):
    """Why a request waits, and what would change that. As a tuple, it is the code and the message.

    With the code ``capacity``, ``resources`` names the links and servers that are short. Ample capacity on them all
    gets the request in, price aside.
    """

    resources: tuple[str, ...] = ()

    def __new__(cls, code: str, message: str, resources: Sequence[str] = ()) -> Reason:
        reason = super().__new__(cls, code, message)
        reason.resources = tuple(resources)
        return reason

    def _asdict(self) -> dict[str, Any]:
        return super()._asdict() | ({"resources": list(self.resources)} if self.resources else {})

    def _replace(self, **changes: Any) -> Reason:
        return Reason(**self._asdict() | changes)


class Allocation(NamedTuple):
    """What an accepted request takes on the switches, beside capacity.

    ``meters`` has an id for each policer. ``generations`` counts the moves of each segment; empty means none.
    ``others`` has an allocation for each of the realization's ``others``, all with the same priority.
    """

    tag: int
    priority: int
    meters: tuple[int, ...]
    generations: tuple[int, ...] = ()
    others: tuple[Allocation, ...] = ()

    @property
    def each(self) -> tuple[Allocation, ...]:
        """The allocation of each of the realization's ``walks``."""
        return (self._replace(others=()), *self.others) if self.others else (self,)


class Loan(NamedTuple):
    """A realization on idle capacity. Once it is ``recalled`` it takes nothing, and says whose packets to drop."""

    realization: Realization
    allocation: Any = None  # an Allocation, in the controller
    recalled: bool = False


RECALLED = Reason("recalled", "its loan was taken back")


class Placement(NamedTuple):
    """A walk that carries a request's packets, and has room reserved for them.

    A ``firm`` one is never taken back. A ``loan`` may be. A ``retiring`` one was firm, and is kept until the search for
    the next is final. A ``closing`` one keeps its connections for a time, and gets no new ones.
    """

    walk: Realization
    allocation: Allocation
    role: Literal["firm", "loan", "retiring", "closing"]


@unpacks_as(8)
class Entry(NamedTuple):
    """An active request: accepted if it has a realization, otherwise on standby.

    Its ``claim`` says which packets are its own, and its ``placements`` carry them. Packets that are claimed and have
    no placement are dropped. Both are read from the fields, whose order programs rely on.
    """

    request: Request
    seq: int  # its place in the order of arrival
    realization: Realization | None = None
    lease: Any = None  # read it as ``allocation``
    displaced: bool = False  # it lost its realization to a failure, so it waits at the front
    held: Reason | None = None  # it is not tried until the hold is lifted
    former: Realization | None = None  # the one that a displaced request lost, or the bare walk of ``while_waiting``
    cause: Reason | None = None  # and why it lost it
    previous: Entry | None = None  # only while a new version of its request is searched: the entry to be replaced
    loan: Loan | None = None  # only on standby
    retiring: Reason | None = None  # why it must leave its realization
    over_price: bool = False  # it was moved to its realization at a price above its benefit
    stays_until: float | None = None  # it stays on what is drained with grace, at most until this Unix time

    @property
    def allocation(self) -> Allocation:
        """What the controller gave it with its realization, or its former one. The library's engine gives none."""
        allocation: Allocation = self.lease
        return allocation

    @property
    def id(self) -> str:
        """The request's id."""
        return self.request.id

    @property
    def accepted(self) -> bool:
        """Whether it is being served."""
        return self.realization is not None

    @property
    def placed(self) -> bool:
        """Whether the switches have rules for it: it is accepted, or it waits and its traffic is dropped."""
        return self.realization is not None or self.former is not None

    @property
    def route(self) -> Realization | None:
        """The walk that carries its packets firmly, or last did. A bare walk is none."""
        walk = self.realization or self.former
        return walk if walk and walk.segments else None

    @property
    def borrowed(self) -> Realization | None:
        """The realization that a waiting request has on loan."""
        return self.loan.realization if self.loan and not self.loan.recalled else None

    @property
    def claim(self) -> Realization | None:
        """The walk, present or last, between whose hosts the packets that match are this request's."""
        return self.realization or self.borrowed or self.former or (self.loan.realization if self.loan else None)

    @property
    def placements(self) -> tuple[Placement, ...]:
        """The walks that carry its packets: one for each share, and then those that are closing."""
        if self.realization:
            role: Literal["retiring", "firm"] = "retiring" if self.retiring else "firm"
            walks = self.realization.walks
            given: tuple[Any, ...] = self.lease.each if self.lease else (None,) * len(walks)
            return tuple(
                Placement(walk, allocation, role if walk.until is None else "closing")
                for walk, allocation in zip(walks, given, strict=True)
            )
        if self.loan and not self.loan.recalled:
            return (Placement(self.loan.realization, self.loan.allocation, "loan"),)
        return ()

    @property
    def closing(self) -> tuple[Realization, ...]:
        """The closing walks that it may keep. A new version that claims other packets, or drops them, may keep none."""
        old = self.previous.request if self.previous else self.request
        same = old is self.request or (same_claim(old, self.request) and self.request.action == "carry")
        return self.realization.closing if self.realization and same else ()

    @property
    def missing_shares(self) -> int:
        """How many shares an accepted request has lost."""
        split, made = self.request.split, self.realization
        return split - 1 - len(made.others) + len(made.closing) if split > 1 and made else 0

    @property
    def served_benefit(self) -> float:
        """What an accepted request adds to the total: its benefit, less the part of the shares that it has lost."""
        request = self.request
        if request.split == 1 or not (missing := self.missing_shares):
            return request.benefit
        return request.benefit * (request.split - missing) / request.split

    @property
    def on_wire(self) -> Entry | None:
        """What the switches need for it, if anything. A loan looks accepted there, and a recalled one displaced."""
        if not (loan := self.loan):
            return self if self.claim else None
        if loan.recalled and self.former:
            return self._replace(loan=None)
        lent = Entry(self.request, self.seq, loan.realization, loan.allocation, loan=loan)
        return lent.displaced_by(RECALLED)._replace(loan=loan) if loan.recalled else lent

    def with_walks(self, stays: Callable[[Realization], bool]) -> Entry:
        """Return an accepted entry with only some of its walks, and their allocations. A share must be among them."""
        return self.placed_on([each for each in self.placements if stays(each.walk)])

    def placed_on(self, placements: Sequence[Placement]) -> Entry:
        """Return an accepted entry with these walks and allocations. The first must be a share."""
        walks, given, _ = zip(*placements, strict=True)
        return self._replace(realization=Realization.of(walks), lease=given[0] and given[0]._replace(others=given[1:]))

    def displaced_by(self, cause: Reason) -> Entry:
        """Return an accepted entry as it is once it has lost its realization."""
        former = self.realization
        if former and former.others and former.closing:
            return self.with_walks(lambda walk: walk.until is None).displaced_by(cause)
        former = former._replace(backup=None) if former and former.backup else former
        return Entry(self.request, self.seq, lease=self.lease, displaced=True, former=former, cause=cause)

    def to_dict(self) -> dict[str, Any]:
        """Return the part of a request's state that the entry holds."""
        state: dict[str, Any] = {
            "id": self.request.id,
            "state": "accepted" if self.realization else "standby",
            "benefit": self.request.benefit,
            "price": self.realization.price if self.realization else None,
            "realization": self.realization.to_dict() if self.realization else None,
        } | ({"tenant": self.request.tenant} if self.request.tenant else {})
        if self.request.description:
            state["description"] = self.request.description
        if not self.request.priced:
            state["priced"] = False
        if self.request.action == "drop":
            state["action"] = "drop"
        if self.request.while_waiting == "drop":
            state["dropping"] = bool(self.claim and not self.placements)
        if self.realization and self.realization.taps and (missing := self.realization.missing_taps):
            state["missing_taps"] = missing
        if self.request.split > 1:
            shares = self.realization.shares if self.realization else ()
            state["split"] = self.request.split
            state["shares"] = [{"bandwidth": each.segments[0].demand, "realization": each.to_dict()} for each in shares]
            state["missing_shares"] = self.missing_shares
        if self.realization and self.realization.others and (closing := self.realization.closing):
            state["closing"] = [{"until": walk.until, "realization": walk.to_dict()} for walk in closing]
        if self.stays_until:
            state["stays_until"] = self.stays_until
        if self.request.stateful:
            state["stateful"] = True
        if self.request.protect:
            backup = self.realization.backup if self.realization else None
            state["protected"] = bool(backup and not backup.unprotected)
            state["backup"] = backup.to_dict() if backup and (backup.detours or not backup.unprotected) else None
            state |= {"unprotected": backup.shortfall()} if backup and backup.unprotected else {}
        return state | {"borrowed": made.to_dict()} if (made := self.borrowed) else state


def differs(old: Request, new: Request) -> bool:
    """Return whether two versions of a request differ in anything that admission reads."""
    return new is not old and replace(new, ttl=old.ttl, description=old.description) != old


def same_claim(old: Request, new: Request) -> bool:
    """Return whether the bare walks of two versions of a request claim the same packets."""
    return (old.sources, old.sinks, old.match, old.symmetric) == (new.sources, new.sinks, new.match, new.symmetric)


def same_standing(one: Entry | None, other: Entry | None) -> bool:
    """Return whether two entries ask for the same and hold the same. A loan, a ttl and ``retiring`` do not count."""
    if not (one and other and one.realization is other.realization and one.former is other.former):
        return False
    return one.seq == other.seq and one.held == other.held and not differs(one.request, other.request)


class Change(NamedTuple):
    """One request's entry before and after; None before its arrival and after its departure."""

    id: str
    before: Entry | None
    after: Entry | None

    @property
    def lent(self) -> bool:
        """Whether the request got a loan."""
        return bool(self.after and self.after.borrowed and not (self.before and self.before.loan is self.after.loan))

    @property
    def recalled(self) -> bool:
        """Whether its loan was taken back. One that ends by departure or acceptance was not."""
        before, after = self.before, self.after
        return bool(before and before.borrowed and after and not after.accepted and after.loan is not before.loan)
