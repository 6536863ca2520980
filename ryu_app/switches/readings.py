"""What the switches say of one request: its counters, and which of its rules they have."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

from ryu_app.admission.state.entry import Entry
from ryu_app.model.network import Network
from ryu_app.rules import identifiers, walk
from ryu_app.rules.compiler import request_meters
from ryu_app.rules.identifiers import Role
from ryu_app.switches import openflow
from ryu_app.switches.session import Answer, Session
from ryu_app.switches.switch import Switch

ANSWER_TIMEOUT = 1.0  # seconds


class Table(NamedTuple):
    """One request's rules on one switch."""

    flows: dict[openflow.FlowKey, openflow.Flow]
    metered: bool


class Live(NamedTuple):
    """A request's tables by dpid, for the switches that answered, and who takes some of its packets."""

    tables: dict[int, Table]
    shadowed_by: list[str]


def session_of(switches: Mapping[int, Switch], dpid: int) -> Session | None:
    """Return the session of a switch that can be asked."""
    switch = switches.get(dpid)
    return switch.session if switch and switch.audited and not switch.silent else None


def _ask_flows(session: Session, entry: Entry, role: Role) -> Answer:
    return session.ask(openflow.flows_question(identifiers.cookie(entry.allocation.tag, role)))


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
    assert entry.realization
    meters = request_meters(network, entry)
    ends = [network.nodes[walk.datapath(network, entry.realization.stops[end].node)].dpid or 0 for end in (0, -1)]
    sessions = list(filter(None, (session_of(switches, dpid) for dpid in ends + [meter.dpid for meter in meters])))
    if len(sessions) < len(ends) + len(meters):
        return None
    asked = [
        (s, _ask_flows(s, entry, role)) for s, role in zip(sessions, (Role.INGRESS, Role.REPLY_INGRESS), strict=False)
    ]
    for session, meter in zip(sessions[2:], meters, strict=True):
        if switches[meter.dpid].metered and session.features.meter_flags & openflow.OFPMF_STATS:
            question = session.datapath.ofproto_parser.OFPMeterStatsRequest(session.datapath, 0, meter.id)
            asked.append((session, session.ask_framework(question)))
    if unanswered(asked):
        return None
    found = {}
    for prefix, (_, answer) in zip(("", "reply_"), asked, strict=False):
        flows = flows_in(answer)
        found[f"{prefix}packets"] = sum(flow.packets for flow in flows)
        found[f"{prefix}bytes"] = sum(flow.octets for flow in flows)
    bands = [
        band for _, answer in asked[2:] for part in answer.parts for meter in part.body for band in meter.band_stats
    ]
    return found | {
        "dropped_packets": sum(band.packet_band_count for band in bands),
        "dropped_bytes": sum(band.byte_band_count for band in bands),
    }


def tables(switches: Mapping[int, Switch], network: Network, entry: Entry) -> dict[int, Table]:
    """Return a request's rules as the switches have them now."""
    assert entry.realization
    sessions = filter(None, (session_of(switches, dpid) for dpid in walk.datapaths(network, entry.realization)))
    roles = Role.CORE, Role.INGRESS, Role.REPLY_INGRESS
    asked = [(session, _ask_flows(session, entry, role)) for session in sessions for role in roles]
    failed = unanswered(asked)
    found: dict[int, Table] = {}
    for session, answer in asked:
        if session not in failed:
            table = found.setdefault(session.dpid, Table({}, switches[session.dpid].metered))
            table.flows.update((flow.key, flow) for flow in flows_in(answer))
    return found


def shadows(entry: Entry, others: Iterable[Entry], pause: Callable[[], None]) -> list[str]:
    """Return the ids of the requests that win some of an entry's packets or replies, strongest first."""
    request, made = entry.request, entry.realization
    assert made
    ends, found = (made.stops[0].node, made.stops[-1].node), []
    for other in others:
        pause()
        theirs = other.realization or other.former
        if not theirs or other.allocation.priority <= entry.allocation.priority:
            continue
        rival, stops = other.request, theirs.stops
        alongside = (stops[0].node, stops[-1].node) == ends and rival.match.overlaps(request.match)
        opposite = (stops[-1].node, stops[0].node) == ends and rival.match.overlaps(request.match.mirrored())
        if alongside or (opposite and (rival.symmetric or request.symmetric)):
            found.append((-other.allocation.priority, rival.id))
    return [name for _, name in sorted(found)]
