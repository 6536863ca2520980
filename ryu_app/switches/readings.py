"""What the switches say of one request: its counters, and which of its rules they have."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Literal, NamedTuple

from ryu_app.admission.state.entry import Entry
from ryu_app.model.network import Network
from ryu_app.rules import identifiers
from ryu_app.rules.compiler import compile_entry, dpids_of, has_walk, request_meters
from ryu_app.rules.connections import is_tracked
from ryu_app.rules.flows import Meter, Rule
from ryu_app.rules.identifiers import SHARED_COOKIE, Role
from ryu_app.rules.overlap import claimed_pairs
from ryu_app.rules.pipeline import TRACKING_TABLES
from ryu_app.rules.route import Start, route_of
from ryu_app.rules.walk import per_walk
from ryu_app.switches import openflow
from ryu_app.switches.session import Answer, Session
from ryu_app.switches.switch import Switch

ANSWER_TIMEOUT = 1.0  # seconds
_PREFIXES = {"forward": "", "reply": "reply_", "dropped": "dropped_"}  # of the keys of a request's counters


class Entrance(NamedTuple):
    """The rules on one switch where a request's packets are first known as its own."""

    kind: Literal["forward", "reply", "dropped"]
    dpid: int
    cookie: int
    meter: int | None = None  # the one that polices this direction there


class Table(NamedTuple):
    """One request's rules on one switch."""

    flows: dict[openflow.FlowKey, openflow.Flow]
    metered: bool
    pipelined: bool
    keeps_priorities: bool = True
    tracking: Sequence[Rule] = ()  # those that it should have in the tables for connections

    def in_place_of(self, rule: Rule) -> list[Rule]:
        """Return the rules that do a placement's or a label rule's work: for a tracked request, later ones may."""
        alike = (each for each in self.tracking if (each.cookie, each.actions[-1:]) == (rule.cookie, rule.actions[-1:]))
        return [each for each in alike if each.match[: len(rule.match)] == rule.match] or [rule]


class Live(NamedTuple):
    """A request's tables by dpid, for the switches that answered, and who takes some of its packets."""

    tables: dict[int, Table]
    shadowed_by: list[str]


def session_of(switches: Mapping[int, Switch], dpid: int) -> Session | None:
    """Return the session of a switch that can be asked."""
    switch = switches.get(dpid)
    return switch.session if switch and switch.audited and not switch.silent else None


def _ask_flows(session: Session, cookie: int) -> Answer:
    return session.ask(openflow.flows_question(cookie))


def flows_in(answer: Answer) -> list[openflow.Flow]:
    """Return the rules that an answer lists."""
    return [flow for body in answer.parts for flow in openflow.flows(body)]


def unanswered(asked: Iterable[tuple[Session, Answer]]) -> set[Session]:
    """Wait for answers, and return the sessions that gave none in time."""
    deadline, failed = time.monotonic() + ANSWER_TIMEOUT, set()
    for session, answer in asked:
        if not answer.wait(max(0.0, deadline - time.monotonic())):
            session.abandon(answer)
            failed.add(session)
    return failed


def counts_meters(switch: Switch) -> bool:
    """Return whether a switch has meters for requests, and counts what they pass and drop."""
    session = switch.session
    return bool(session and switch.metered and session.features.meter_flags & openflow.OFPMF_STATS)


def holds_others(switch: Switch, meter: Meter) -> bool:
    """Return whether a request's meter polices others too, beyond a shared NAT. What it drops is then nobody's."""
    tables = switch.tables
    return bool(tables and tables.sharing.setting(meter) != meter)


def counters(switches: Mapping[int, Switch], network: Network, entry: Entry) -> dict[str, int] | None:
    """Return what entered at each end, and what the meters dropped of it; None unless every switch answers."""
    sources, meters = entrances(network, entry), meters_of(network, entry)
    dpids = {each.dpid for each in sources} | {meter.dpid for meter in meters}
    sessions = {dpid: session for dpid in dpids if (session := session_of(switches, dpid))}
    if len(sessions) < len(dpids):
        return None
    asked = [(sessions[each.dpid], _ask_flows(sessions[each.dpid], each.cookie)) for each in sources]
    for meter in meters:
        switch, session = switches[meter.dpid], sessions[meter.dpid]
        if counts_meters(switch) and not holds_others(switch, meter):
            asked.append((session, session.ask(openflow.meter_counters_question(meter.id))))
    if unanswered(asked):
        return None
    found = {f"{prefix}{unit}": 0 for prefix in _PREFIXES.values() for unit in ("packets", "bytes")}
    for source, (_, answer) in zip(sources, asked, strict=False):
        for flow in flows_in(answer):
            found[f"{_PREFIXES[source.kind]}packets"] += flow.packets
            found[f"{_PREFIXES[source.kind]}bytes"] += flow.octets
    for _, answer in asked[len(sources) :]:
        for _, counts in openflow.meter_counters(b"".join(answer.parts)):
            found["dropped_packets"] += counts.dropped_packets
            found["dropped_bytes"] += counts.dropped_octets
    return found


def entrances(network: Network, entry: Entry) -> list[Entrance]:
    """Return where a placed entry's packets are counted. With no walk, that is at the claims that drop them."""
    if not has_walk(entry):
        return [Entrance("dropped", dpid, identifiers.claim_cookie(entry.seq)) for dpid in dpids_of(network, entry)]
    found = []
    for each in per_walk(entry):
        assert each.realization
        meters: dict[int | None, int] = dict(enumerate(each.allocation.meters))
        for step in route_of(network, each.request, each.realization).steps:
            if not (isinstance(step.arrives, Start) and step.arrives.ingress and not step.arrives.shared):
                continue
            cookie = identifiers.cookie(each.allocation.tag, Role.REPLY_INGRESS if step.reply else Role.INGRESS)
            shares_forward_meter = step.reply and step.policer == 0
            meter = None if shares_forward_meter else meters.get(step.policer)
            found.append(Entrance("reply" if step.reply else "forward", step.dpid, cookie, meter))
    return found


def meters_of(network: Network, entry: Entry) -> list[Meter]:
    """Return the meters of all of a placed entry's walks."""
    if not has_walk(entry):
        return []
    return [meter for each in per_walk(entry) for meter in request_meters(network, each)]


def tables(switches: Mapping[int, Switch], network: Network, entry: Entry) -> dict[int, Table]:
    """Return a request's rules as the switches have them now."""
    assert entry.realization
    sessions = (
        filter(None, (session_of(switches, dpid) for dpid in dpids_of(network, entry))) if has_walk(entry) else ()
    )
    roles = Role.CORE, Role.INGRESS, Role.REPLY_INGRESS
    cookies = [identifiers.cookie(own.tag, role) for own in entry.allocation.each for role in roles]
    cookies.append(identifiers.claim_cookie(entry.seq))
    if has_walk(entry) and any(route_of(network, entry.request, made).ending for made in entry.realization.walks):
        cookies.append(SHARED_COOKIE)
    asked = [(session, _ask_flows(session, cookie)) for session in sessions for cookie in cookies]
    failed = unanswered(asked)
    tracking: list[Rule] = []
    if is_tracked(entry.request, entry.realization):
        tracking = [rule for rule in compile_entry(network, entry).rules.values() if rule.table in TRACKING_TABLES]
    found: dict[int, Table] = {}
    for session, answer in asked:
        if session not in failed:
            switch = switches[session.dpid]
            own = [rule for rule in tracking if rule.dpid == session.dpid]
            table = found.setdefault(
                session.dpid, Table({}, switch.metered, switch.pipelined, switch.keeps_priorities, own)
            )
            table.flows.update((flow.key, flow) for flow in flows_in(answer))
    return found


def shadows(network: Network, entry: Entry, others: Iterable[Entry], pause: Callable[[], None]) -> list[str]:
    """Return the ids of the requests that win some of an entry's packets or replies, strongest first."""
    request, made = entry.request, entry.realization
    assert made
    pairs, found = set(claimed_pairs(network, request, made)), []
    for other in others:
        pause()
        theirs = other.realization or other.former
        if not theirs or other.allocation.priority <= entry.allocation.priority:
            continue
        rival, its = other.request, claimed_pairs(network, other.request, theirs)
        alongside = pairs.intersection(its) and rival.match.overlaps(request.match)
        opposite = any(pair[::-1] in pairs for pair in its) and rival.match.overlaps(request.match.mirrored())
        if alongside or (opposite and (rival.symmetric or request.symmetric)):
            found.append((-other.allocation.priority, rival.id))
    return [name for _, name in sorted(found)]
