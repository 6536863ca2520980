"""Measures the traffic of every request, link and function, from the counters that the switches keep anyway.

Each switch is read regularly, and what its counters have gained is credited to their owners. Totals therefore only
grow, whatever becomes of the rules. The more counters there are, the longer the rest between two readings, so that
measuring takes a fixed share of the processor.
"""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple

from ryu_app.admission.state.entry import Entry
from ryu_app.model.network import Link, Network
from ryu_app.rules.flows import Meter
from ryu_app.rules.policing import replies_share_the_demand
from ryu_app.rules.ports import Port, function_ports
from ryu_app.service.switching import RequestTraffic, Traffic, Way, WayTraffic
from ryu_app.switches import readings
from ryu_app.switches.deployment import spares_rules
from ryu_app.switches.openflow import UNCOUNTED, PortCounts
from ryu_app.switches.reconciler import Committed
from ryu_app.switches.switch import Switch
from ryu_app.switches.traffic_counters import Growth, TrafficCounters

# Seconds.
TICK = 0.25
INTERVAL = 2.0  # between two readings, at least
_REST_PER_COUNTER = 0.00025  # between two readings, for each counter on any switch
_SPAN = 3.5  # that a rate covers, at least: Open vSwitch brings its rules' counts up to date only twice a second
_MBITS = 8e-6  # in a byte
_SHORTEST_FRAME = 64  # bytes


@dataclass(slots=True)
class _Bytes:
    """What has been counted of one request, in bytes or in bytes a second."""

    forward: float = 0  # by the rules at each entrance, before any meter
    reply: float = 0
    dropped: float = 0
    forward_passed: float = 0  # by the meter at each entrance
    reply_passed: float = 0

    def add(self, other: _Bytes, factor: float = 1) -> None:
        self.forward += factor * other.forward
        self.reply += factor * other.reply
        self.dropped += factor * other.dropped
        self.forward_passed += factor * other.forward_passed
        self.reply_passed += factor * other.reply_passed


@dataclass(slots=True, eq=False)
class _Account:
    """A placed request, where it is counted, and its totals."""

    entry: Entry
    entrances: list[readings.Entrance]
    meters: list[Meter]
    opened_at: float = 0
    totals: _Bytes = field(default_factory=_Bytes)


@dataclass(frozen=True, slots=True, eq=False)
class _Span:
    """What one switch has counted between two readings."""

    seconds: float
    requests: Mapping[_Account, _Bytes]
    ports: Mapping[tuple[int, bool], PortCounts]


@dataclass(slots=True)
class _Window:
    """One switch's latest spans, oldest first."""

    counters: TrafficCounters
    spans: tuple[_Span, ...] = ()
    read_at: float = 0


class _Gauge(NamedTuple):
    """The ports of one way, and whether its frames are those that they send."""

    ports: set[Port]
    sent: bool


def _seconds(spans: Iterable[_Span]) -> float:
    return sum(span.seconds for span in spans)


class Usage:
    """One thread calls ``tick``. Any may call ``traffic``."""

    def __init__(self, clock: Callable[[], float], pause: Callable[[], None]) -> None:
        self._clock = clock
        self._pause = pause
        self._network: Network | None = None  # that the accounts were made for
        self._accounts: dict[str, _Account] = {}
        self._by_cookie: dict[int, _Account] = {}
        self._by_meter: dict[tuple[int, int], _Account] = {}  # by dpid and id
        self._way_totals: Counter[Way] = Counter()
        self._windows: dict[int, _Window] = {}
        self._rates: _RequestRates | None = None  # for the readings that ``traffic`` last saw
        self._interval, self._asked_all_at = INTERVAL, -math.inf

    def tick(self, switches: Mapping[int, Switch], committed: Committed) -> None:
        """Credit the readings that have come in, and ask for those that are due."""
        now = self._clock()
        for dpid, window in list(self._windows.items()):
            if dpid not in switches or switches[dpid].session is not window.counters.session:
                del self._windows[dpid]
        sessions = {dpid: session for dpid in list(switches) if (session := readings.session_of(switches, dpid))}
        answered = [dpid for dpid, window in self._windows.items() if window.counters.has_answered]
        due = [dpid for dpid in sessions if dpid not in self._windows]
        if now >= self._asked_all_at + self._interval:
            due, self._asked_all_at = list(sessions), now
        if not (answered or due):
            return
        self._follow(committed, now)
        for dpid in answered:
            self._take_reading(switches[dpid], self._windows[dpid], committed.network)
        self._interval = max(INTERVAL, _REST_PER_COUNTER * sum(w.counters.size for w in self._windows.values()))
        claims = self._dropping_claims() if due else {}
        for dpid in due:
            if dpid not in self._windows:
                self._windows[dpid] = _Window(TrafficCounters(sessions[dpid], self._clock, self._pause))
            self._windows[dpid].counters.ask(claims.get(dpid, ()), readings.counts_meters(switches[dpid]))

    # Whose each counter is

    def _follow(self, committed: Committed, now: float) -> None:
        """Have an account for each committed entry. A request keeps its account through moves and updates."""
        network, entries = committed.network, committed.entries.copy()
        if renewed := network is not self._network:
            self._network = network
            self._way_totals = Counter({way: self._way_totals[way] for way in _gauges(network)})
        for request_id, account in list(self._accounts.items()):
            if request_id not in entries or entries[request_id].seq != account.entry.seq:
                self._disown(self._accounts.pop(request_id))
        for request_id, entry in entries.items():
            if not (known := self._accounts.get(request_id)):
                known = self._accounts[request_id] = _new_account(network, entry, now)
            elif renewed or known.entry is not entry:
                self._disown(known)
                known.entrances, known.meters = readings.entrances(network, entry), readings.meters_of(network, entry)
                known.entry = entry
            else:
                continue
            self._by_cookie.update((entrance.cookie, known) for entrance in known.entrances)
            self._by_meter.update((meter[:2], known) for meter in known.meters)
            self._pause()

    def _disown(self, account: _Account) -> None:
        """Take an account out of the indexes, except where another has already been given its tag or meter id."""
        for entrance in account.entrances:
            if self._by_cookie.get(entrance.cookie) is account:
                del self._by_cookie[entrance.cookie]
        for meter in account.meters:
            if self._by_meter.get(meter[:2]) is account:
                del self._by_meter[meter[:2]]

    def _dropping_claims(self) -> dict[int, list[int]]:
        """Return, by dpid, the cookies of the claims of the requests that have no walk."""
        found = defaultdict(list)
        for account in self._accounts.values():
            for entrance in account.entrances:
                if entrance.kind == "dropped":
                    found[entrance.dpid].append(entrance.cookie)
        return found

    def _take_reading(self, switch: Switch, window: _Window, network: Network) -> None:
        if not (growth := window.counters.take()):
            window.spans = ()
            return
        gained: dict[_Account, _Bytes] = defaultdict(_Bytes)
        self._credit_rules(growth, gained)
        self._credit_meters(switch, growth, gained)
        for account, counted in gained.items():
            account.totals.add(counted)
        for key, counts in growth.ports.items():
            for way in _ways_by_port(network).get((switch.dpid, *key), ()):
                self._way_totals[way] += counts.octets
        spans = (*window.spans, _Span(growth.seconds, dict(gained), growth.ports))
        while _seconds(spans[1:]) >= _SPAN:
            spans = spans[1:]
        window.spans, window.read_at = spans, self._clock()

    def _credit_rules(self, growth: Growth, gained: dict[_Account, _Bytes]) -> None:
        for rule in growth.rules:
            self._pause()
            account = self._by_cookie.get(rule.cookie)
            if not account or (rule.first_seen and account.opened_at < growth.since):
                continue
            kind = next(entrance.kind for entrance in account.entrances if entrance.cookie == rule.cookie)
            if rule.drops:  # a shut claim, or a placement at a bond's idle leg
                gained[account].dropped += rule.octets
            elif kind == "forward":
                gained[account].forward += rule.octets
            elif kind == "reply":
                gained[account].reply += rule.octets

    def _credit_meters(self, switch: Switch, growth: Growth, gained: dict[_Account, _Bytes]) -> None:
        for number, counts in growth.meters.items():
            self._pause()
            if not (account := self._by_meter.get(key := (switch.dpid, number))):
                continue
            if readings.holds_others(switch, next(meter for meter in account.meters if meter[:2] == key)):
                continue
            gained[account].dropped += counts.dropped_octets
            passed = max(0, counts.octets - counts.dropped_octets)
            kinds = [entrance.kind for entrance in account.entrances if (entrance.dpid, entrance.meter) == key]
            if "forward" in kinds:
                gained[account].forward_passed += passed
            elif "reply" in kinds:
                gained[account].reply_passed += passed

    # What has been measured

    def traffic(self, switches: Mapping[int, Switch], committed: Committed, request_ids: Iterable[str]) -> Traffic:
        """Return the traffic of some requests and of every way, as far as their switches have fresh readings."""
        network, oldest = committed.network, self._clock() - 2 * self._interval - readings.ANSWER_TIMEOUT
        fresh = {
            dpid: spans
            for dpid, window in list(self._windows.items())
            if _seconds(spans := window.spans) >= INTERVAL / 2 and window.read_at >= oldest
            if window.counters.session is readings.session_of(switches, dpid)
        }
        unanswered = [name for name, node in network.nodes.items() if node.dpid and node.dpid not in fresh]
        if not ((rates := self._rates) and rates.fresh == fresh):
            self._rates = rates = _RequestRates(fresh, switches, self._pause)
        requests = {}
        for request_id in request_ids:
            self._pause()
            if not (entry := committed.entries.get(request_id)):
                continue
            account = self._accounts.get(request_id)
            if not account or account.entry.seq != entry.seq:  # it has come since the last reading
                counted = rates.work_out(network, _new_account(network, entry))
            else:
                counted = rates.of(network, account)
            if counted:
                requests[request_id] = counted
        ways = {}
        for way, gauge in _gauges(network).items():
            self._pause()
            if passed := _way_traffic(gauge, fresh, self._way_totals[way]):
                ways[way] = passed
        return Traffic(max(map(_seconds, fresh.values()), default=None), unanswered, requests, ways)


class _RequestRates:
    """The requests' traffic according to one set of readings. Each is worked out once, whoever asks."""

    def __init__(
        self, fresh: Mapping[int, tuple[_Span, ...]], switches: Mapping[int, Switch], pause: Callable[[], None]
    ) -> None:
        self.fresh = fresh
        self._metered = {dpid for dpid in fresh if switches[dpid].metered}
        # What a meter drops would look carried if its switch does not say.
        self._telling = {dpid for dpid in fresh if dpid not in self._metered or readings.counts_meters(switches[dpid])}
        self._known: dict[_Account, RequestTraffic | None] = {}
        self._rates: dict[_Account, _Bytes] = defaultdict(_Bytes)
        for spans in fresh.values():
            per_second = 1 / _seconds(spans)
            for span in spans:
                for account, counted in span.requests.items():
                    pause()
                    self._rates[account].add(counted, per_second)

    def of(self, network: Network, account: _Account) -> RequestTraffic | None:
        if account not in self._known:
            self._known[account] = self.work_out(network, account)
        return self._known[account]

    def work_out(self, network: Network, account: _Account) -> RequestTraffic | None:
        """A meter at an entrance says what was let in. The rule's count includes what the meter dropped."""
        dpids = [each.dpid for each in account.entrances] + [meter.dpid for meter in account.meters]
        if not self._telling.issuperset(dpids):
            return None
        rates = self._rates.get(account) or _Bytes()
        policed = {each.kind for each in account.entrances if each.meter and each.dpid in self._metered}
        by_meter = "forward" in policed or rates.forward_passed > 0  # it may have lost its walk just now
        used = rates.forward_passed if by_meter else rates.forward
        reply_used = rates.reply_passed if "reply" in policed or rates.reply_passed else rates.reply
        if not (by_meter and replies_share_the_demand(network, account.entry.request.reply_bandwidth)):
            used += reply_used
        totals = int(account.totals.forward), int(account.totals.reply), int(account.totals.dropped)
        dropped = None if spares_rules(account.entry) else rates.dropped * _MBITS
        return RequestTraffic(totals, used * _MBITS, min(reply_used, used) * _MBITS, dropped)


def _new_account(network: Network, entry: Entry, now: float = 0) -> _Account:
    return _Account(entry, readings.entrances(network, entry), readings.meters_of(network, entry), now)


def _way_traffic(gauge: _Gauge, fresh: Mapping[int, tuple[_Span, ...]], total: int) -> WayTraffic | None:
    """Return None unless the switches have counted all of a way's ports. A port that is missing passes nothing."""
    octets = packets = dropped = 0.0
    counts_drops, has_a_port = True, False
    for dpid, port in gauge.ports:
        if dpid not in fresh:
            return None
        seconds = _seconds(fresh[dpid])
        for counts in filter(None, (span.ports.get((port, gauge.sent)) for span in fresh[dpid])):
            has_a_port = True
            counts_drops &= counts.dropped_packets != UNCOUNTED
            octets += counts.octets / seconds
            packets += counts.packets / seconds
            dropped += counts.dropped_packets / seconds
    if not has_a_port:
        return None
    frame = octets / packets if packets else _SHORTEST_FRAME
    return WayTraffic(total, octets * _MBITS, packets, dropped * frame * _MBITS if counts_drops else None)


@lru_cache(maxsize=1)
def _gauges(network: Network) -> dict[Way, _Gauge]:
    """Return where each way is counted: a link at the switch that sends, if a switch does."""
    found = {}
    for link in network.links.values():
        for near, far in (link.ends, link.ends[::-1]):
            sent = bool(link.port_at(near))
            ports = _link_ports(network, link, near, far) if sent else _link_ports(network, link, far, near)
            found[Way("link", link.id, near)] = _Gauge(ports, sent)
    for name, instance in network.instances.items():
        ports = set(function_ports(network, network.nodes[instance[0]], network.function(instance)))
        found[Way("function", name, "in")] = _Gauge(ports, sent=True)
        found[Way("function", name, "out")] = _Gauge(ports, sent=False)
    return found


def _link_ports(network: Network, link: Link, switch: str, other_end: str) -> set[Port]:
    """Return a link's ports on a switch. Towards a server that plugs straight in, they are all its functions' there."""
    dpid, server = network.nodes[switch].dpid or 0, network.nodes[other_end]
    if link.port_at(other_end) or not server.functions:
        return {(dpid, link.port_at(switch) or 0)}
    ports = (port for function in server.functions.values() for port in function_ports(network, server, function))
    return {port for port in ports if port[0] == dpid}


@lru_cache(maxsize=1)
def _ways_by_port(network: Network) -> dict[tuple[int, int, bool], list[Way]]:
    found = defaultdict(list)
    for way, gauge in _gauges(network).items():
        for port in gauge.ports:
            found[*port, gauge.sent].append(way)
    return found
