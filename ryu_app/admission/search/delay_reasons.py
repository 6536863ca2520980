"""The reason of a request that its ``max_delay`` keeps waiting: the least delay on offer, and what would lower it."""

from __future__ import annotations

from ryu_app.admission.state.entry import Reason


def too_slow(bound: float, fitting: float | None, with_room: float | None, all_up: float | None) -> Reason | None:
    """Return the reason; None if something else is in the way.

    The least delays are those of what fits now, of what is up whatever its load, and of the whole network.
    """
    if fitting is None and (all_up is None or all_up <= bound):
        return None
    least = all_up if fitting is None else fitting
    text = f"the least delay on offer is {least:.13g} ms, more than max_delay {bound:.13g} ms"
    if with_room is not None and with_room <= bound:
        cure = f", or others to leave: a route of {with_room:.13g} ms lacks room"
    elif all_up is not None and all_up <= bound:
        cure = f", or the return of what is down or drained, which would offer {all_up:.13g} ms"
    else:
        cure = ", or faster links or functions"
    return Reason("delay", f"{text}. It needs a max_delay of {least:.13g}{cure}")
