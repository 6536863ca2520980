"""Reads one switch's counters again and again, and says how much each has grown. It never waits for the switch."""

from __future__ import annotations

import struct
from collections.abc import Callable, Collection
from operator import lt, sub
from typing import NamedTuple, TypeVar

from ryu_app.rules import identifiers
from ryu_app.rules.identifiers import COOKIE_MASK, Role
from ryu_app.switches import openflow
from ryu_app.switches.openflow import UNCOUNTED, MeterCounts, PortCounts
from ryu_app.switches.session import Answer, Session

_ROLE_MASK = COOKIE_MASK | 0xFF
_FEW_CLAIMS = 200  # cookies, each of which gets a question of its own. For more, one question lists all claims.
_COUNTERS_PER_QUESTION = 10  # a question costs about as much as reading so many

_Counts = TypeVar("_Counts", PortCounts, MeterCounts)


class RuleGrowth(NamedTuple):
    """The bytes that a rule has matched since the last reading."""

    cookie: int
    octets: int
    drops: bool
    first_seen: bool  # so ``octets`` is all it has counted, and may be older: an overwritten rule keeps its count


class Growth(NamedTuple):
    """What a switch has counted between two readings. Rules and meters that were idle are left out."""

    since: float  # when the earlier reading was asked for
    seconds: float
    rules: list[RuleGrowth]
    meters: dict[int, MeterCounts]
    ports: dict[tuple[int, bool], PortCounts]  # by number, and whether it is what the port sent


class _Reading(NamedTuple):
    asked_at: float
    answered_at: float
    rules: dict[tuple[int, int, bytes], int]  # bytes, by table, priority and match: a move may change the cookie
    meters: dict[int, MeterCounts]
    ports: dict[tuple[int, bool], PortCounts]


def _grown(now: _Counts, before: _Counts) -> _Counts:
    """Return the difference between two readings. If a count has fallen, all began again from zero."""
    return now if any(map(lt, now, before)) else type(now)(*map(sub, now, before))


class TrafficCounters:
    """The counters of a switch during one session, so that no reading is compared with one from before a reboot."""

    def __init__(self, session: Session, clock: Callable[[], float], pause: Callable[[], None]) -> None:
        self.session = session
        self.size = 0  # the work of one reading, in counters
        self._clock = clock
        self._pause = pause
        self._answers: list[Answer] = []  # for the ports, the meters if asked for, and the rules
        self._has_meters = False
        self._asked_at = self._answered_at = 0.0
        self._last: _Reading | None = None

    @property
    def has_answered(self) -> bool:
        """Whether there is a reading to ``take``."""
        return bool(self._answers) and all(answer.complete for answer in self._answers)

    def ask(self, claim_cookies: Collection[int], with_meters: bool) -> None:
        """Ask for the ports, the meters, the rules at ingress and some claims, unless an answer is still due."""
        if self._answers:
            return
        roles, ask = [Role.INGRESS, Role.REPLY_INGRESS], self.session.ask
        if len(claim_cookies) > _FEW_CLAIMS:
            roles, claim_cookies = [*roles, Role.CLAIM], ()
        questions = [openflow.meter_counters_question()] if with_meters else []
        questions += [openflow.flows_question(identifiers.cookie(0, role), _ROLE_MASK) for role in roles]
        questions += map(openflow.flows_question, claim_cookies)
        self._asked_at, self._has_meters = self._clock(), with_meters
        self._answers = [ask(openflow.port_counters_question(), then=self._note_time), *map(ask, questions)]

    def _note_time(self, _: Answer) -> None:
        self._answered_at = self._clock()

    def take(self) -> Growth | None:
        """Return the growth that the answers show; None for a first reading, or one that cannot be used."""
        answers, self._answers, before, self._last = self._answers, [], self._last, None
        if any(answer.error for answer in answers):
            return None
        try:
            now, rules = self._read(answers, before.rules if before else {})
        except (ValueError, IndexError, struct.error):
            return None
        self._last = now
        self.size = len(now.rules) + len(now.meters) + len(now.ports) + _COUNTERS_PER_QUESTION * len(answers)
        if not before or now.answered_at <= before.answered_at:
            return None
        meters = {}
        for number, counts in now.meters.items():
            if counts != (earlier := before.meters.get(number, MeterCounts(0, 0, 0))):
                self._pause()
                meters[number] = _grown(counts, earlier)
        ports = {}
        for key, passed in now.ports.items():
            ports[key] = _grown(passed, before.ports.get(key, passed))  # a new port may come with old counts
            if passed.dropped_packets == UNCOUNTED:
                ports[key] = ports[key]._replace(dropped_packets=UNCOUNTED)
        return Growth(before.asked_at, now.answered_at - before.answered_at, rules, meters, ports)

    def _read(
        self, answers: list[Answer], before: dict[tuple[int, int, bytes], int]
    ) -> tuple[_Reading, list[RuleGrowth]]:
        """Return a reading, and how the rules have grown. Raises ValueError if the switch does not count bytes."""
        now, grown = _Reading(self._asked_at, self._answered_at, {}, {}, {}), []
        for number, received, sent in openflow.port_counters(b"".join(answers.pop(0).parts)):
            if UNCOUNTED not in (received.octets, sent.octets):
                now.ports[number, False], now.ports[number, True] = received, sent
        for body in answers.pop(0).parts if self._has_meters else []:
            self._pause()
            now.meters.update(openflow.meter_counters(body))
        for flow in (flow for answer in answers for body in answer.parts for flow in openflow.flows(body)):
            self._pause()
            if flow.octets == UNCOUNTED:
                raise ValueError("it does not count the bytes of its rules")
            key = *flow.key[:2], flow.match
            now.rules[key], earlier = flow.octets, before.get(key, 0)
            if octets := flow.octets - earlier if flow.octets >= earlier else flow.octets:
                grown.append(RuleGrowth(flow.cookie, octets, not flow.instructions, key not in before))
        return now, grown
