"""Carries the active requests over to a changed network."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from typing import Any

from ryu_app.admission.claims import with_claim
from ryu_app.admission.state.causes import Cause, Transition
from ryu_app.admission.state.constraints import Conflict
from ryu_app.admission.state.entry import Allocation, Entry, Loan, Placement, Reason, same_claim
from ryu_app.admission.state.outages import Outages
from ryu_app.model.addresses import AddressPlan
from ryu_app.model.backup import Backup, Detour
from ryu_app.model.delays import timed, walk_delay, within_bound
from ryu_app.model.network import Dataplane, Network, Node
from ryu_app.model.realization import Realization, Segment, Stop
from ryu_app.model.request import Request, reread_request
from ryu_app.service.records.probes import FINDINGS, changed_records, recorded_parts
from ryu_app.service.state.live_engine import LiveEngine

_RELOADED = Reason("reloaded", "the reloaded topology no longer carries it")


class Carryover:
    """Fills an empty engine on a new network, on any thread, while the old one goes on changing.

    A walk survives if it still fits, and all that it touches is cabled and addressed as before.
    """

    def __init__(self, old: Network, engine: LiveEngine) -> None:
        self._old = old
        self.engine = engine
        self._sources: dict[str, Entry] = {}  # the old engine's entries, as they were carried over
        self.transitions: dict[str, Transition] = {}  # of those that do not come through as they were

    @property
    def stranded(self) -> list[str]:
        """The ids of the accepted requests that lose their realization, or a share."""
        return [each.id for each in self.transitions.values() if each.cause is Cause.DISPLACED or each.lost_shares > 0]

    def catch_up(self, entries: Mapping[str, Entry]) -> int:
        """Carry over those of the old engine's entries that have changed since the last call. Return how many."""
        book, sources = self.engine.book, self._sources
        changed = sorted((e for e in entries.values() if sources.get(e.id) is not e), key=lambda entry: entry.seq)
        known = {entry.id for entry in changed if entry.id in sources}
        for request_id in known | (sources.keys() - entries.keys()):
            del sources[request_id]
            self.transitions.pop(request_id, None)
            book.replace(request_id, None, Cause.RESTORED)
        book.commit()
        for entry in changed:
            self.engine.restore(self._carried(entry), observed=entry.id in known)
        for entry in changed:  # backups and changed claims come last, so that they strand nobody
            if entry.realization and entry.realization.backup and book.entries[entry.id].accepted:
                self._restore_backup(book.entries[entry.id], entry.realization)
            if entry.placed and not book.entries[entry.id].placed:
                self._claim_again(book.entries[entry.id], entry)
            sources[entry.id], after = entry, book.entries[entry.id]
            if after[1:] != entry[1:]:
                cause = Cause.DISPLACED if entry.accepted and not after.accepted else Cause.RELOADED
                self.transitions[entry.id] = Transition(entry.id, entry._replace(request=after.request), after, cause)
        book.ledger.refresh()
        return len(changed)

    def _carried(self, entry: Entry) -> Entry:
        """Return an entry as it is on the new network, but with no detours."""
        old, new = self._old, self.engine.network
        asked = entry.request
        entry = entry._replace(request=reread_request(asked.document, new, asked.expires_at))
        newly_shared = _newly_shared(entry.request, old, new)
        if _is_bare(entry):
            if newly_shared or not same_claim(asked, entry.request):
                entry = entry.displaced_by(_RELOADED) if entry.accepted else entry
                entry = entry._replace(former=None, lease=None)
        elif entry.realization and entry.realization.others:
            entry = self._with_surviving_walks(entry)
        elif entry.realization:
            walk, reason = self._carried_walk(entry.request, entry.placements[0])
            entry = entry._replace(realization=walk)
            entry = entry.displaced_by(reason) if reason else entry
        if newly_shared and not entry.accepted:  # its claims have other rivals now, so they must be ranked again
            return entry._replace(former=None, lease=None, loan=None)
        if entry.former:
            entry = entry._replace(former=_less_changed_nats(entry.former, old, new))
        return entry._replace(loan=self._carried_loan(entry, entry.loan)) if entry.loan else entry

    def _carried_walk(self, request: Request, placement: Placement) -> tuple[Realization, Reason | None]:
        """Return a firm walk as it is on the new network, with no detours; and why it is lost, if it is."""
        walk = _less_changed_taps(placement.walk, self._old, self.engine) if placement.walk.taps else placement.walk
        walk = walk._replace(backup=walk.backup._replace(detours=())) if walk.backup else walk
        if reason := self._why_lost(request, walk, placement.allocation):
            return walk, reason
        return (timed(self.engine.network, walk), None) if self.engine.finder.judge.fits(walk) else (walk, _RELOADED)

    def _with_surviving_walks(self, entry: Entry) -> Entry:
        """Return an entry with those of its several walks that survive; displaced if no share does."""
        ledger, kept, cause = self.engine.book.ledger, [], _RELOADED
        with ledger.trial():
            for placement in entry.placements:
                walk, reason = self._carried_walk(entry.request, placement)
                if reason:
                    cause = reason
                else:
                    ledger.hold(walk)
                    kept.append(placement._replace(walk=walk))
        return entry.placed_on(kept) if kept and kept[0].role != "closing" else entry.displaced_by(cause)

    def _carried_loan(self, entry: Entry, loan: Loan) -> Loan | None:
        """Return a loan as it was, or recalled. Whether it still fits is seen afterwards."""
        old, new, walk = self._old, self.engine.network, loan.realization
        if not self.engine.loans:
            return None
        kept = entry.borrowed and not self._why_lost(entry.request, walk, loan.allocation)
        if kept and (not walk.taps or _less_changed_taps(walk, old, self.engine) == walk):
            return loan._replace(realization=timed(new, walk))
        return Loan(_less_changed_nats(walk, old, new), loan.allocation, recalled=True)

    def _why_lost(self, request: Request, walk: Realization, allocation: Allocation | None) -> Reason | None:
        """Return why a request cannot stay on a walk, firm or on loan, whatever the room."""
        old, new = self._old, self.engine.network
        if not (
            (old.duplex, old.dataplane.policing) == (new.duplex, new.dataplane.policing)
            and _in_range(allocation, new.dataplane)
            and _unchanged(walk, old, new)
            and _same_addresses(request, walk, old, new)
            and new.taps.issuperset(tap.function for tap in walk.taps)
        ):
            return _RELOADED
        if not within_bound(new, request, walk):
            text = f"the reloaded topology gives its walk a delay of {walk_delay(new, walk):.13g} ms, above max_delay"
            return Reason("reloaded", text)
        return None

    def _claim_again(self, entry: Entry, had: Entry) -> None:
        """Give a request that has lost its claim a bare walk between its hosts as they are now, if the wire allows."""
        constraints, walk = self.engine.constraints, entry.request.bare_walk
        if not ((had.accepted or had.displaced) and walk):
            entry = with_claim(entry, constraints)
        elif not isinstance(answer := constraints.check(entry.request, entry.seq, walk, None), Conflict):
            drops = entry.request.action == "drop"
            entry = (
                Entry(entry.request, entry.seq, walk, answer) if drops else entry._replace(former=walk, lease=answer)
            )
        self.engine.restore(entry, observed=True)

    def _restore_backup(self, entry: Entry, had: Realization) -> None:
        engine, walk = self.engine, entry.realization
        assert walk
        backup = _less_changed_detours(entry.request, had, self._old, engine.network)
        with engine.book.ledger.without(walk):
            if not engine.finder.judge.fits(walk._replace(backup=backup)):
                backup = backup.without(list(backup.detours), "the reloaded topology has no room for its backup")
        engine.restore(entry._replace(realization=walk._replace(backup=backup)), observed=True)


def _newly_shared(request: Request, old: Network, new: Network) -> bool:
    """Return whether one of a request's hosts has other prefixes than before, and shares some."""
    sharing = filter(new.shares_addresses, (*request.sources, *request.sinks))
    return any(host in old.nodes and old.nodes[host].prefixes != new.nodes[host].prefixes for host in sharing)


def _is_bare(entry: Entry) -> bool:
    return entry.placed and not entry.route


def _less_changed_detours(request: Request, made: Realization, old: Network, new: Network) -> Backup:
    """Return a backup less the detours that are now cabled otherwise, or that may have become too slow."""
    assert made.backup

    def changed(detour: Detour) -> bool:
        return not _unchanged(Realization(0, (), (Segment(0, detour.nodes, detour.links),)), old, new)

    slower = request.max_delay is not None and (
        walk_delay(new, made) != walk_delay(old, made)
        or any(link.delay != old.links.get(name, link).delay for name, link in new.links.items())
    )
    lost = [detour for detour in made.backup.detours if slower or changed(detour)]
    return made.backup.without(lost, "the reloaded topology no longer carries its backup")


def _less_changed_taps(made: Realization, old: Network, engine: LiveEngine) -> Realization:
    """Return a realization whose taps are missing where they are cabled otherwise now, or lack room."""
    new, taps = engine.network, [tap.missing() for tap in made.taps]
    if not _unchanged(made, old, new):
        return made
    for index, tap in enumerate(made.taps):
        if tap.node and tap.branch:
            branch = Realization(0, (Stop(tap.vertex, tap.node, tap.function),), (tap.branch,))
            with_it = made._replace(backup=None, taps=(*taps[:index], tap, *taps[index + 1 :]))
            if _unchanged(branch, old, new) and old.duplex == new.duplex and engine.finder.judge.fits(with_it):
                taps[index] = tap
    return made._replace(taps=tuple(taps))


def _less_changed_nats(former: Realization, old: Network, new: Network) -> Realization:
    """Return a displaced request's last walk less the NATs whose addresses changed: it has no claim on new ones."""

    def pools(network: Network, stop: Stop) -> object:
        node = network.nodes.get(stop.node)
        found = node.functions.get(stop.function or "") if node else None
        return (found.snat, found.snat6) if found else (None, None)

    stops = [
        stop if pools(new, stop) in (pools(old, stop), (None, None)) else stop._replace(function=None)
        for stop in former.stops
    ]
    others = tuple(_less_changed_nats(share, old, new) for share in former.others)
    return former._replace(stops=tuple(stops), others=others)


def outages_after(outages: Outages, old: Network, new: Network) -> Outages:
    """Return the outages that outlive a reload. A part that is now wired otherwise has not been seen down."""
    kept = outages.within(new).within(old)
    return kept._replace(down=frozenset(part for part in kept.down if _plugs(old, *part) == _plugs(new, *part)))


def observed_after(observed: Mapping[str, Any], old: Network, new: Network) -> Mapping[str, Any]:
    """Return what the switches have shown, less what probes found of the parts that a reload changes."""
    for finding in FINDINGS:
        kept = outages_after(Outages(frozenset(recorded_parts(finding, observed.get))), old, new).down
        if records := changed_records(finding, kept, observed.get):
            observed = {**observed, **records}
    return observed


def _plugs(network: Network, kind: str, name: str) -> object:
    """All that decides on which switch ports a part is seen."""
    nodes = network.nodes
    if kind == "function":
        server, function = nodes[network.instances[name][0]], network.instances[name][1]
        return nodes[server.datapath or server.name].dpid, replace(server.functions[function], mac_stated=True)
    if kind == "link":
        ends = [nodes[end] for end in network.links[name].ends]
        places = {end.name: (end.port, nodes[end.datapath or end.name].dpid) for end in ends}
        ports = {end.name: {f.ports for f in end.functions.values()} for end in ends if not end.dpid}
        return _cabling(network, name), places, ports
    node = nodes[name]
    ports_of = {function.name: function.ports for function in node.functions.values()}
    return node.kind, node.datapath, nodes[node.datapath or name].dpid, node.port, ports_of


def _in_range(given: Allocation | None, limits: Dataplane) -> bool:
    meters = range(limits.first_meter, limits.first_meter + limits.max_meters)
    return not given or (given.tag <= limits.max_tags and all(number in meters for number in given.meters))


def _same_addresses(request: Request, realization: Realization, old: Network, new: Network) -> bool:
    """Return whether the routes give a request what they gave it before.

    A host or a NAT may come and go within them, unless that gives a NAT on the walk more sources to tell apart.
    """
    match, stops = request.match, realization.stops
    if not (request.sources and request.sinks):
        return False
    if not (old.has_routes or new.has_routes):
        return True
    along = (new.nodes[stop.node].functions[stop.function] for stop in stops if stop.function)
    translated = any(function.translates for function in along)
    for end, hosts, within in ((0, request.sources, match.src_ip), (-1, request.sinks, match.dst_ip)):
        if (host := stops[end].node) not in hosts:
            return False
        for version in (match.ip_version,) if match.ip_version else (4, 6):
            if _routes(old).spans(host, version, within) != _routes(new).spans(host, version, within):
                return False
            if end == 0 and translated and _gains(old, new, host, version):
                return False
    return True


@lru_cache(maxsize=2)
def _routes(network: Network) -> AddressPlan:
    return AddressPlan((route, node.name) for node in network.nodes.values() for route in node.routes)


def _gains(old: Network, new: Network, host: str, version: int) -> bool:
    had = old.addresses.spans(host, version)
    return not all(any(each.covers(run) for each in had) for run in new.addresses.spans(host, version))


def _wiring(node: Node | None, function: str | None = None) -> object:
    if node is None:
        return None
    found = node.functions.get(function or "")
    behaviour = found and (found.mode, found.ports, found.switches, found.macs, found.snat, found.snat6)
    return replace(node, capacity=None, functions={}, routes=(), mac_stated=True), behaviour


def _unchanged(realization: Realization, old: Network, new: Network) -> bool:
    places = [(stop.node, stop.function) for stop in realization.stops]
    places += [(node, None) for segment in realization.segments for node in segment.nodes[1:-1]]
    if any(_wiring(old.nodes[name], function) != _wiring(new.nodes.get(name), function) for name, function in places):
        return False
    if any(_legs(old, stop.node) != _legs(new, stop.node) for stop in realization.stops):
        return False
    return all(
        name in new.links and _cabling(old, name) == _cabling(new, name)
        for segment in realization.segments
        for name in segment.links
    )


def _legs(network: Network, node: str) -> object:
    return {link.id: link.switch_ports for link in network.legs.get(node, ())}


def _cabling(network: Network, name: str) -> object:
    """A link's ends and ports. The ports towards a node that plugs straight in are that node's own."""
    link = network.links[name]
    return set(zip(link.ends, link.ports, strict=True)) if all(link.ports) else set(link.ends)
