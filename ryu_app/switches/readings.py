"""What the switches say of one request: its counters, and which of its rules they hold."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import NamedTuple

from ryu_app.rules import identifiers
from ryu_app.rules.compiler import request_meters
from ryu_app.rules.identifiers import Role
from ryu_app.switches import openflow
from ryu_app.switches.channel import Answer
from ryu_app.switches.desired_state import Fleet, Record, Session

PATIENCE = 1.0  # seconds


class Table(NamedTuple):
    """One request's rules on one switch."""

    flows: dict[openflow.RuleKey, openflow.Flow]
    metered: bool


class Live(NamedTuple):
    """A request's tables by switch name, for the switches that answered, and who takes some of its packets."""

    tables: dict[str, Table]
    shadowed_by: list[str]


def _flows(answer: Answer) -> list[openflow.Flow]:
    return [openflow.read_flow(item) for body in answer.parts for _, item in openflow.flow_items(body)]


def _ask_flows(session: Session, record: Record, role: Role) -> Answer:
    return session.channel.ask(openflow.flows_question(identifiers.cookie(record.tag, role)))


def _answered(session: Session, answers: Iterable[Answer]) -> bool:
    came = [session.channel.wait(answer, PATIENCE) for answer in answers]  # waits for each, so none stays open
    return all(came)


def counters(fleet: Fleet, record: Record) -> dict[str, int] | None:
    """Return what entered at each end, and what the meters dropped of it; None unless every switch answers."""
    made = record.entry.realization
    assert made
    meters = request_meters(record.network, record.entry)
    places = [made.stops[0].node, made.stops[-1].node, *(meter.switch for meter in meters)]
    sessions = [session for place in places if (session := fleet.switches[record.dpid(place)].usable)]
    if len(sessions) < len(places):
        return None
    asked = [
        (s, _ask_flows(s, record, role)) for s, role in zip(sessions, (Role.INGRESS, Role.REPLY_INGRESS), strict=False)
    ]
    asked += [
        (session, session.channel.ask(openflow.meter_drops_question(meter.id)))
        for session, meter in zip(sessions[2:], meters, strict=True)
        if session.metered
    ]
    if [session for session, answer in asked if not _answered(session, [answer])]:
        return None
    found = {}
    for prefix, (_, answer) in zip(("", "reply_"), asked, strict=False):
        flows = _flows(answer)
        found[f"{prefix}packets"] = sum(flow.packets for flow in flows)
        found[f"{prefix}bytes"] = sum(flow.octets for flow in flows)
    drops = [openflow.meter_drops(body) for _, answer in asked[2:] for body in answer.parts]
    return found | {"dropped_packets": sum(d[0] for d in drops), "dropped_bytes": sum(d[1] for d in drops)}


def live(fleet: Fleet, record: Record, pause: Callable[[], None]) -> Live:
    """Return a request's rules as the switches hold them now."""
    sessions = [session for dpid in record.switches if (session := fleet.switches[dpid].usable)]
    asked = [(session, [_ask_flows(session, record, role) for role in Role]) for session in sessions]
    tables = {
        fleet.switches[session.dpid].name: Table({f.key: f for a in answers for f in _flows(a)}, session.metered)
        for session, answers in asked
        if _answered(session, answers)
    }
    return Live(tables, _shadows(fleet, record, pause))


def _shadows(fleet: Fleet, record: Record, pause: Callable[[], None]) -> list[str]:
    """Return the ids of the requests that win some of a record's packets or replies, strongest first."""
    request, made = record.entry.request, record.entry.realization
    assert made
    ends, found = (made.stops[0].node, made.stops[-1].node), []
    for tag in set(fleet.switches[record.dpid(ends[0])].tags):
        pause()
        other = fleet.records.get(tag)
        if not (other and other.entry.realization) or (priority := other.entry.lease[1]) <= record.entry.lease[1]:
            continue
        rival, stops = other.entry.request, other.entry.realization.stops
        alongside = (stops[0].node, stops[-1].node) == ends and rival.match.overlaps(request.match)
        opposite = (stops[-1].node, stops[0].node) == ends and rival.match.overlaps(request.match.mirrored())
        if alongside or (opposite and (rival.symmetric or request.symmetric)):
            found.append((-priority, rival.id))
    return [name for _, name in sorted(found)]
