"""What the switches say of one request: its counters, and which of its rules they have."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from ryu_app.admission.state.entry import Entry
from ryu_app.model.network import Network
from ryu_app.rules import identifiers
from ryu_app.rules.compiler import compile_entry, dpids_of, has_walk, request_meters
from ryu_app.rules.connections import is_tracked
from ryu_app.rules.flows import Rule
from ryu_app.rules.identifiers import SHARED_COOKIE, Role
from ryu_app.rules.overlap import claimed_pairs
from ryu_app.rules.pipeline import TRACKING_TABLES
from ryu_app.rules.route import Start, route_of
from ryu_app.rules.walk import per_walk
from ryu_app.switches import openflow
from ryu_app.switches.session import Answer, Session
from ryu_app.switches.switch import Switch

ANSWER_TIMEOUT = 1.0  # seconds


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


def counters(switches: Mapping[int, Switch], network: Network, entry: Entry) -> dict[str, int] | None:
    """Return what entered at each end, and what the meters dropped of it; None unless every switch answers."""
    meters = [meter for each in per_walk(entry) for meter in request_meters(network, each)]
    sources = [source for each in per_walk(entry) for source in _counted_rules(network, each)]
    dpids = [dpid for _, dpid, _ in sources] + [meter.dpid for meter in meters]
    sessions = list(filter(None, (session_of(switches, dpid) for dpid in dpids)))
    if len(sessions) < len(dpids):
        return None
    asked = [(session, _ask_flows(session, cookie)) for session, (_, _, cookie) in zip(sessions, sources, strict=False)]
    for session, meter in zip(sessions[len(sources) :], meters, strict=True):
        switch = switches[meter.dpid]
        holds_others = (shared := switch.tables) and shared.sharing.setting(meter) != meter  # its drops are nobody's
        if switch.metered and session.features.meter_flags & openflow.OFPMF_STATS and not holds_others:
            question = session.datapath.ofproto_parser.OFPMeterStatsRequest(session.datapath, 0, meter.id)
            asked.append((session, session.ask_framework(question)))
    if unanswered(asked):
        return None
    found = {f"{prefix}{unit}": 0 for prefix in ("", "reply_", "dropped_") for unit in ("packets", "bytes")}
    for (prefix, _, _), (_, answer) in zip(sources, asked, strict=False):
        for flow in flows_in(answer):
            found[f"{prefix}packets"] += flow.packets
            found[f"{prefix}bytes"] += flow.octets
    for _, answer in asked[len(sources) :]:
        for band in (band for part in answer.parts for meter in part.body for band in meter.band_stats):
            found["dropped_packets"] += band.packet_band_count
            found["dropped_bytes"] += band.byte_band_count
    return found


def _counted_rules(network: Network, entry: Entry) -> list[tuple[str, int, int]]:
    """Return the prefix of each pair of counters, with the dpid and the cookie of the rules that it is read from."""
    assert entry.realization
    if not has_walk(entry):
        return [("dropped_", dpid, identifiers.claim_cookie(entry.seq)) for dpid in dpids_of(network, entry)]
    found = []
    for step in route_of(network, entry.request, entry.realization).steps:
        if isinstance(step.arrives, Start) and step.arrives.ingress and not step.arrives.shared:
            prefix, role = ("reply_", Role.REPLY_INGRESS) if step.reply else ("", Role.INGRESS)
            found.append((prefix, step.dpid, identifiers.cookie(entry.allocation.tag, role)))
    return found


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
