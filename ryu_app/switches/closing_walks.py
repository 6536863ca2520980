"""Finds out when a closing walk is empty, from the counts that ``rules/census.py`` has the switches keep."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

from ryu_app.admission.state.entry import Entry
from ryu_app.model.network import Network
from ryu_app.model.request import is_counted
from ryu_app.rules import census, identifiers
from ryu_app.rules.compiler import compile_entry
from ryu_app.rules.identifiers import Role
from ryu_app.rules.pipeline import CENSUS_TABLE, OPEN_TABLE
from ryu_app.switches import openflow
from ryu_app.switches.readings import flows_in, session_of
from ryu_app.switches.session import Answer
from ryu_app.switches.switch import Switch

TICK = 1.0  # seconds
TCP_QUIET, OTHER_QUIET = 3.0, 30.0  # seconds without a packet, after which a flow that is not counted has ended


@dataclass
class _Watch:
    """One closing walk. ``asked`` has, for each of its switches, the questions for its packets and its connections."""

    dpids: list[int]
    asked: list[tuple[Answer, Answer]]
    packets: tuple[int, int] = (-1, -1)  # TCP's, and the others
    quiet_at: float = 0


class ClosingWalks:
    """``on_empty`` takes a request's id and the tag of its walk. ``follow`` and ``tick`` may be on two threads."""

    def __init__(self, clock: Callable[[], float], on_empty: Callable[[str, int], None]) -> None:
        self._clock = clock
        self._on_empty = on_empty
        self._watches: dict[str, dict[int, _Watch]] = {}  # by request and tag

    def follow(self, network: Network, request_id: str, entry: Entry | None) -> None:
        """Take a request's committed entry, or its end."""
        before, made = self._watches.pop(request_id, {}), entry.realization if entry else None
        if not (entry and made and made.closing and is_counted(entry.request)):
            return
        rules = [rule for rule in compile_entry(network, entry).rules.values() if rule.table == CENSUS_TABLE]
        watches = {}
        for walk, (tag, *_) in zip(made.walks, entry.allocation.each, strict=True):
            if walk.until is not None:
                dpids = {rule.dpid for rule in rules if identifiers.cookie_tag(rule.cookie) == tag}
                watches[tag] = before.get(tag) or _Watch(sorted(dpids), [])
        if watches:
            self._watches[request_id] = watches

    def tick(self, switches: Mapping[int, Switch], is_installed: Callable[[str], bool]) -> None:
        """Judge the last answers, and ask again."""
        for request_id, watches in self._watches.copy().items():
            for tag, watch in watches.items():
                if self._is_empty(watch):
                    self._on_empty(request_id, tag)
                sessions = [session_of(switches, dpid) for dpid in watch.dpids] if is_installed(request_id) else []
                packets = openflow.flows_question(identifiers.cookie(tag, Role.CORE), table=CENSUS_TABLE)
                entries = openflow.count_question(identifiers.census_cookie(tag), OPEN_TABLE)
                watch.asked = [(each.ask(packets), each.ask(entries)) for each in sessions if each]

    def _is_empty(self, watch: _Watch) -> bool:
        answers = [answer for pair in watch.asked for answer in pair]
        if len(watch.asked) < len(watch.dpids) or not all(each.complete and not each.error for each in answers):
            return False
        flows = [flow for packets, _ in watch.asked for flow in flows_in(packets)]
        others = sum(flow.packets for flow in flows if flow.key[1] == census.NOT_TCP)
        tcp, now = sum(flow.packets for flow in flows) - others, self._clock()
        if tcp != watch.packets[0]:
            watch.quiet_at = max(watch.quiet_at, now + TCP_QUIET)
        if others and others != watch.packets[1]:
            watch.quiet_at = now + OTHER_QUIET
        watch.packets = tcp, others
        none_open = all(openflow.rule_count(b"".join(entries.parts)) == 0 for _, entries in watch.asked)
        return none_open and now >= watch.quiet_at
