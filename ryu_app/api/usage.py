"""Puts what the switches have measured beside what is reserved, for each request, link and function instance."""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

from ryu_app.admission.state.entry import Entry
from ryu_app.api.tenant_answers import full_id
from ryu_app.model.errors import some_of
from ryu_app.model.fields import tidy
from ryu_app.model.network import Instance, Network
from ryu_app.model.realization import Realization
from ryu_app.service.access.caller import calling_tenant
from ryu_app.service.runtime import pacer
from ryu_app.service.service import Service
from ryu_app.service.switching import Traffic, Way, WayTraffic

Row = dict[str, Any]
_NOTHING = Traffic(None, [], {}, {})
_FULL = 0.95  # of a link's capacity
_FIGURES = ("reserved", "borrowed", "used", "dropped")


def usage_answer(service: Service, limit: int, request_id: str | None = None) -> dict[str, Any]:
    """Return the answer to GET /v1/usage. A tenant's has its own requests, and nothing of the network."""
    report, links, functions = UsageReport(service), [], []
    entries = report.entries
    if request_id is not None:
        wanted = full_id(request_id) if calling_tenant() else request_id
        entries = [entry for entry in entries if entry.id == wanted]
    if not calling_tenant():
        links, functions = report.links(service.network_state()["links"]), report.functions()
    return {
        "seconds": report.traffic.seconds and round(report.traffic.seconds, 1),
        "unmeasured": report.unmeasured,
        "unanswered": report.traffic.unanswered,
        "total": {"requests": len(entries), "links": len(links), "functions": len(functions)},
        "requests": report.busiest_requests(entries, limit),
        "links": heapq.nlargest(limit, links, key=_busyness),
        "functions": heapq.nlargest(limit, functions, key=_busyness),
    }


def _busyness(row: Row) -> tuple[float, ...]:
    return -1 if row["used"] is None else row["used"], row["dropped"] or 0, row["reserved"] + row["borrowed"]


def _rate(mbits: float | None) -> float | None:
    """Return a rate to the nearest bit/s."""
    return None if mbits is None else tidy(round(mbits, 6))


def _combined(combine: Callable[[list[float]], float], rates: Iterable[float | None]) -> float | None:
    """Return the sum or the greatest of some rates; None unless all were measured."""
    given = list(rates)
    measured = [rate for rate in given if rate is not None]
    return _rate(combine(measured)) if len(measured) == len(given) else None


def _lost(sent: WayTraffic, returned: WayTraffic) -> float:
    """Return the Mbit/s that a function drops. Only fewer bytes would be compression; only fewer frames, offload."""
    if not sent.packets:
        return 0
    return max(0, min(sent.rate - returned.rate, sent.rate * (1 - returned.packets / sent.packets)))


class UsageReport:
    """The rows for the requests that the caller may know of, as they are at one moment."""

    def __init__(self, service: Service) -> None:
        self._pause = pacer()
        self.network, entries = service.entries()
        self.entries = [entry for entry in entries if entry.claim]  # those that have rules
        traffic = service.switching.traffic(entry.id for entry in self.entries)
        self.traffic, self.unmeasured = _NOTHING, None
        if traffic is None:
            self.unmeasured = {"code": "no_switches", "message": "this controller runs without switches"}
        elif service.leadership.refusal():
            self.unmeasured = {"code": "follower", "message": "this controller does not lead; ask the leader"}
        else:
            self.traffic = traffic
            self.unmeasured = self._unanswered()

    def _unanswered(self) -> dict[str, str] | None:
        if not self.traffic.unanswered:
            return None
        if not calling_tenant():
            return {"code": "unanswered", "message": f"no fresh reading from {some_of(self.traffic.unanswered)}"}
        if all(entry.id in self.traffic.requests for entry in self.entries):
            return None
        return {"code": "unanswered", "message": "no fresh reading from a switch"}

    def busiest_requests(self, entries: Iterable[Entry], limit: int) -> list[Row]:
        """Return the rows of the requests that use the most, and then drop the most. Of equals, the oldest."""

        def busyness(entry: Entry) -> tuple[float, float]:
            counted = self.traffic.requests.get(entry.id)
            return (counted.used, counted.dropped or 0) if counted else (-1, 0)

        return list(map(self.request_row, heapq.nlargest(limit, entries, key=busyness)))

    def request_row(self, entry: Entry) -> Row:
        """Return the row of one of the ``entries``."""
        self._pause()
        request, counted = entry.request, self.traffic.requests.get(entry.id)
        firm, lent = _walks(entry.realization), _walks(entry.borrowed)
        row: Row = {
            "id": entry.id,
            "state": "accepted" if entry.accepted else "standby",
            "reserved": _rate(sum(walk.segments[0].demand + walk.reply for walk in firm)),
            "borrowed": _rate(sum(walk.segments[0].demand + walk.reply for walk in lent)),
            "used": _rate(counted.used if counted else None),
            "dropped": _rate(counted.dropped if counted else None),
            "reply_reserved": _rate(sum(walk.reply for walk in firm)),
            "reply_used": _rate(counted.reply_used if counted else None),
        }
        if request.description:
            row["description"] = request.description
        if request.action == "drop":
            row["action"] = "drop"
        return row

    def links(self, states: Iterable[Mapping[str, Any]]) -> list[Row]:
        """Return a row for each link, given their states as GET /v1/network has them."""
        rows, between = [], self._bookings.between_functions
        for link in states:
            self._pause()
            ways = [self.traffic.ways.get(Way("link", link["id"], end)) for end in link["ends"]]
            row = {"id": link["id"], "capacity": link["capacity"]}
            if "directions" in link:
                pairs = zip(link["directions"], ways, strict=True)
                directions = [{"from": state["from"]} | _link_figures(state, [way]) for state, way in pairs]
                row |= {key: _combined(max, (each[key] for each in directions)) for key in _FIGURES}
                row["directions"] = directions
            else:
                row |= _link_figures(link, ways)
            for server in between.keys() & link["ends"]:
                row["between_functions"] = _rate(between[server])
            rows.append(row)
        return rows

    def functions(self) -> list[Row]:
        """Return a row for each function instance."""
        rows, booked = [], self._bookings
        for name, instance in self.network.instances.items():
            sent, returned = (self.traffic.ways.get(Way("function", name, side)) for side in ("in", "out"))
            row = {"id": name, "reserved": _rate(booked.firm[instance]), "borrowed": _rate(booked.lent[instance])}
            if sent and returned:
                is_a_tap = self.network.function(instance).mode == "tap"
                rows.append(
                    row | {"used": _rate(sent.rate), "dropped": 0 if is_a_tap else _rate(_lost(sent, returned))}
                )
            else:
                rows.append(row | {"used": None, "dropped": None})
        return rows

    @cached_property
    def _bookings(self) -> _Bookings:
        return _Bookings(self.network, self.entries, self._pause)


def _walks(made: Realization | None) -> tuple[Realization, ...]:
    """Return the walks that take capacity: each share, and each that is closing."""
    return made.walks if made and made.segments else ()


def _link_figures(state: Mapping[str, Any], ways: list[WayTraffic | None]) -> Row:
    return {
        "reserved": state["load"],
        "borrowed": state.get("borrowed", 0),
        "used": _combined(sum, (way.rate if way else None for way in ways)),
        "dropped": _combined(sum, (_dropped_on(way, state["capacity"]) for way in ways)),
    }


def _dropped_on(way: WayTraffic | None, capacity: float) -> float | None:
    """A full link may overflow a queue whose drops no port counts, as on Linux. So a zero there is no measurement."""
    if not way or (way.rate >= _FULL * capacity and not way.dropped):
        return None
    return way.dropped


class _Bookings:
    """The traffic that is booked into each function instance. That is not its ``load``, which a request may state."""

    def __init__(self, network: Network, entries: Iterable[Entry], pause: Callable[[], None]) -> None:
        self.firm: dict[Instance, float] = defaultdict(float)
        self.lent: dict[Instance, float] = defaultdict(float)
        self.between_functions: dict[str, float] = defaultdict(float)  # by server that plugs straight in
        crossings = 2 if network.duplex == "shared" else 1  # out of one function, and into the next
        for entry in entries:
            pause()
            booked = self.firm if entry.accepted else self.lent
            for walk in _walks(entry.realization or entry.borrowed):
                for stop, segment in zip(walk.stops[1:-1], walk.segments, strict=False):
                    booked[stop.node, stop.function or ""] += segment.demand + walk.reply
                    if not (segment.links or network.nodes[stop.node].dpid):
                        self.between_functions[stop.node] += crossings * (segment.demand + walk.reply)
                for tap in walk.taps:
                    if tap.node and tap.branch:
                        booked[tap.node, tap.function] += tap.branch.demand
