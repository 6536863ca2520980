"""Why an entry changed. Events and a drain's effects are read from these records."""

from __future__ import annotations

from collections.abc import Iterable
from enum import Enum, auto
from typing import NamedTuple

from ryu_app.admission.state.entry import Change, Entry, Reason

_RETURNED = Reason("returned", "a function that it skipped is up again")
_STAYED = Reason("drained", "it has room now to leave what was drained")


class Cause(Enum):
    """What was done to a request."""

    ARRIVED = auto()
    UPDATED = auto()
    SET_ASIDE = auto()  # it gives up its place until its update, later in the same transaction
    DEPARTED = auto()
    EXPIRED = auto()
    ACCEPTED = auto()  # from standby
    MOVED = auto()  # to another firm placement
    DISPLACED = auto()  # no other placement could be had
    REROUTED = auto()  # onto a walk that keeps or regains its protection
    REBALANCED = auto()  # onto a better walk, since an operator asked
    BACKUP = auto()  # it lost or gained detours
    TAP = auto()  # it lost or gained a branch
    SHARE = auto()  # it lost or regained shares, and the others stay
    CLOSED = auto()  # closing walks ended, since their time was up or they were empty
    GRACE = auto()  # it began or ceased to stay on what is drained, or closing walks were cut short or got another end
    CLAIMED = auto()  # it waits, and has begun to drop its packets
    LENT = auto()
    RECALLED = auto()
    RELOADED = auto()  # it keeps its place on a changed network, but not all that it had
    MARKED = auto()  # its service is as it was: it is retiring or no longer, or its hold is lifted
    RESTORED = auto()  # it was decided elsewhere: by an earlier run, or by the leader


class Transition(NamedTuple):
    """One request's entry before and after; None before its arrival and after its departure."""

    id: str
    before: Entry | None
    after: Entry | None
    cause: Cause

    @property
    def change(self) -> Change:
        """The same, without its cause."""
        return Change(self.id, self.before, self.after)

    @property
    def lost_shares(self) -> int:
        """How many more shares are missing afterwards from an accepted request; below 0 if it has regained some."""
        if not (self.after and self.after.accepted):
            return 0
        return self.after.missing_shares - (self.before.missing_shares if self.before else 0)

    @property
    def why_moved(self) -> Reason:
        """Why a request that has MOVED left its walk."""
        before = self.before
        return (before and before.retiring) or (_STAYED if before and before.stays_until else _RETURNED)


def without_set_asides(transitions: Iterable[Transition]) -> list[Transition]:
    """Return transitions as they look from outside: a request that was set aside and then updated was only updated."""
    aside: dict[str, Entry | None] = {}
    seen = []
    for transition in transitions:
        if transition.cause is Cause.SET_ASIDE:
            aside[transition.id] = transition.before
        else:
            seen.append(transition._replace(before=aside.pop(transition.id)) if transition.id in aside else transition)
    return seen
