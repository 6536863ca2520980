"""What the wire cannot carry, as admission sees it. The data plane supplies the real constraints."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

from ryu_app.admission.entry import Entry, Reason
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request


class Conflict(NamedTuple):
    """Why a realization cannot be carried.

    ``stops`` are the positions of the stops whose nodes together cause it: the search tries moving
    each in turn. With ``chain``, other functions between the same stops might help, so it also tries the
    pr-graph's other paths. With ``switch``, it tries the realizations that keep off that switch.
    With none of the three, no other realization can help.
    """

    code: str
    message: str
    stops: tuple[int, ...] = ()
    chain: bool = False
    switch: str | None = None


class Limit(NamedTuple):
    """Something that a switch is short of: rules, meters, meter ids, or the means to carry one ``request``."""

    switch: str
    kind: Literal["rules", "meters", "meter_ids", "request"]
    request: str | None = None


class Constraints:
    """Vetoes realizations that the wire cannot carry. This one carries everything, as in the paper.

    Only ``release`` and ``set_limit`` lift a veto, and the engine retries those waiting after each.
    """

    def check(self, request: Request, seq: int, realization: Realization, former: Entry | None) -> Conflict | Any:
        """Return a Conflict, or the allocation that accepting would take. Changes nothing.

        ``seq`` is the request's place in the order of arrival. ``former`` is its entry if it moves or is displaced.
        """
        return None

    def reserve(self, entry: Entry) -> None:
        """Take account of an entry that is accepted or displaced, perhaps by an earlier run."""

    def release(self, entry: Entry) -> None:
        """Undo ``reserve``."""

    def set_limit(self, limit: Limit, room: int | None, reason: Reason | None = None) -> None:
        """Say how much more a switch can take, and why; or with None, that it has no such limit.

        For ``meter_ids``, ``room`` is the highest id that requests may use.
        """

    def room(self, limit: Limit) -> int | None:
        """Return what is left under a limit, after the accepts and departures since it was set."""
        return None
