"""Allocate for a new version of an active request, which keeps its walk, or else its stops, where it can."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from ryu_app.admission.claims import with_claim
from ryu_app.admission.lending.loans import Loans
from ryu_app.admission.search.budget import Budget
from ryu_app.admission.search.finder import Finder
from ryu_app.admission.search.recasting import recast
from ryu_app.admission.search.verdicts import REFUSED, Fit, Verdict
from ryu_app.admission.state.book import Book
from ryu_app.admission.state.causes import Cause
from ryu_app.admission.state.entry import Entry, Reason, differs, same_claim
from ryu_app.admission.state.skipping import fewest_skips
from ryu_app.admission.tasks import Task
from ryu_app.model.prgraph import PrGraph
from ryu_app.model.realization import Realization
from ryu_app.model.request import NO_LIMIT, Request
from ryu_app.model.shares import one_share


class Update(NamedTuple):
    """The answer to an update. With a ``reason`` it was refused, and ``entry`` is as it was."""

    entry: Entry
    reason: Reason | None = None
    accepted: tuple[Entry, ...] = ()  # the others that were accepted in the room that it left


def without_search(old: Entry, request: Request) -> Entry | None:
    """Return the entry of a new version that needs no realization, or none but the one it has; otherwise None.

    A displaced request drops the packets that it had, so it takes other packets only by being accepted. One that was
    never served gives up a claim that is no longer the one it asks for.
    """
    if not differs(old.request, request):
        return old._replace(request=request)
    if old.realization or (old.displaced and old.request.action != request.action):
        return None
    if not old.former:
        return old._replace(request=request)
    if old.displaced:
        return old._replace(request=request) if _same_traffic(old.request, request, old.former) else None
    if "drop" in (request.while_waiting, request.action) and same_claim(old.request, request):
        return old._replace(request=request)
    return old._replace(request=request, former=None, lease=None)


def put_in_place(book: Book, loans: Loans | None, new: Entry) -> Entry:
    """Give a request the entry that ``without_search`` returned, with the claim and the loan that it can have."""
    old = book.entries[new.id]
    new = with_claim(new, book.constraints, old)
    new = loans.after_update(old.request, new) if loans else new
    book.replace(new.id, new, Cause.UPDATED)
    return new


def _same_traffic(old: Request, new: Request, former: Realization) -> bool:
    if not former.segments:
        return same_claim(old, new)
    ends = (former.stops[0].node, old.sources, new.sources), (former.stops[-1].node, old.sinks, new.sinks)
    same_hosts = all(host in now or now == before for host, before, now in ends)
    return same_hosts and (old.match, old.symmetric) == (new.match, new.symmetric)


def refusal(old: Entry, reason: Reason) -> Reason:
    """Return why a new version is refused, given why it would wait."""
    message = reason.message.replace("It waits for", "It would have to wait for")
    if not old.accepted:
        rule = "it is displaced and drops its packets, so they change only if the new version is accepted"
        message = f"{rule}; {message}"
    return reason._replace(message=message)


class Revise(Task):
    """The search for a new version's realization. It takes the first of these that the constraints allow.

    1. Its walk, at any price, if that takes no more than it did and the benefit has not fallen.
    2. Its walk, at a price within the benefit.
    3. The cheapest at such a price, among those that keep the most stops.

    For a split request, step 2 keeps the walks that still fit and places the other shares beside them. A last step
    places all afresh.
    """

    cause = Cause.UPDATED

    def __init__(self, old: Entry, request: Request) -> None:
        super().__init__(old._replace(request=request, previous=old))
        self.had = old.route if old.accepted else None  # its walk. One that was set aside no longer holds the room

    def search(self, finder: Finder, budget: Budget) -> Verdict:
        entry = self.entry
        had = self.had if entry.request.action == "carry" else None
        self.max_price = math.inf
        if had and isinstance(verdict := _keep(finder, entry, had, budget), Fit):
            return verdict
        self.max_price = entry.request.max_price
        if not (narrowed := finder.narrow(entry.request)):
            return REFUSED
        if finder.choose:
            return finder.choose(entry, narrowed, budget, self.max_price)
        if narrowed.split > 1:
            return _buy_shares(finder, entry, narrowed, budget)
        if had:
            graph = finder.ledger.instances.narrow(narrowed).graph
            shares = [_beside_closing(entry, [share]) for share in had.shares]
            walks = [_with_backup_for(entry, share) for share in shares]
            if had.backup and entry.request.protect:
                walks.append(shares[0]._replace(backup=None))
            for walk in walks:
                if isinstance(verdict := _buy(finder, entry, graph, walk, budget), Fit):
                    return verdict
        return finder.fitter.fit(entry, narrowed, budget, self.max_price)


def _keep(finder: Finder, entry: Entry, had: Realization, budget: Budget) -> Verdict:
    """Return the old walk if the new version needs no more of it, whatever the prices, room and policy are now."""
    assert entry.previous
    request, walk = entry.request, _with_backup_for(entry, had)
    if request.max_price < entry.previous.request.max_price or (request.protect and not walk.backup):
        return REFUSED
    if len(walk.shares) < request.split and request.split != entry.previous.request.split:
        return REFUSED
    graph = one_share(request).graph
    if walk.skipped:  # they may be up again, with no room for it yet
        passed = {stop.function for stop in walk.stops} | {tap.function for tap in walk.taps}
        others = {at: v.function for at, v in enumerate(graph.vertices) if v.function not in passed}
        graph = fewest_skips(graph, {at: function in request.fail_open for at, function in others.items()})
    shares = [made for share in walk.shares if (made := recast(graph, share, True, budget))][: request.split]
    if len(shares) < min(len(walk.shares), request.split):
        return REFUSED
    made = _beside_closing(entry, shares)
    priced = finder.judge.priced(made)._replace(backup=made.backup)
    return finder.judge.evaluate(entry, priced, budget, has_room=entry.accepted)


def _beside_closing(entry: Entry, shares: Sequence[Realization]) -> Realization:
    return Realization.of([*shares, *entry.closing])


def _buy_shares(finder: Finder, entry: Entry, narrowed: Request, budget: Budget) -> Verdict:
    """Return the shares of a split version, at a price within the benefit."""
    graph = finder.ledger.instances.narrow(one_share(narrowed)).graph
    had = entry.route.shares if entry.route else ()
    kept: list[Realization] = []
    staying, leaving = [], []
    with finder.ledger.trial():
        for walk in had:
            made = recast(graph, walk._replace(backup=None), False, budget) if entry.accepted else None
            verdict = finder.judge.evaluate(entry, made, budget, NO_LIMIT) if made else REFUSED
            if isinstance(verdict, Fit) and len(kept) < narrowed.split:
                finder.ledger.hold(verdict.realization)
                kept.append(verdict.realization)
                staying.append(walk)
            else:
                leaving.append(walk)
    for walks, formers in dict.fromkeys([(tuple(kept), (*staying, *leaving)), ((), had), ((), ())]):
        verdict = finder.fitter.place(entry, narrowed, budget, entry.request.max_price, walks, formers)
        if isinstance(verdict, Fit):
            break
    return verdict


def _buy(finder: Finder, entry: Entry, graph: PrGraph, walk: Realization, budget: Budget) -> Verdict:
    """Return a given walk if an arrival could have it: it fits, at a price within the benefit."""
    if not (made := recast(graph, walk, False, budget)):
        return REFUSED
    verdict = finder.judge.evaluate(entry, made, budget, entry.request.max_price)
    if made.backup or not (entry.request.protect and isinstance(verdict, Fit)):
        return verdict
    plan, _ = finder.fitter.protected.back_up(entry, made, budget, whole=True)
    if plan.obstacles:
        return REFUSED
    return finder.judge.evaluate(entry, made._replace(backup=plan.backup), budget, entry.request.max_price)


def _with_backup_for(entry: Entry, had: Realization) -> Realization:
    """Return the old walk with its backup if that would do for the new version, and otherwise with none."""
    assert entry.previous
    old, new = entry.previous.request, entry.request
    tighter = new.max_delay is not None and (old.max_delay is None or new.max_delay < old.max_delay)
    if not had.backup or not new.protect or tighter or new.symmetric > old.symmetric:
        return had._replace(backup=None)
    return had._replace(backup=had.backup._replace(replies=new.symmetric))
