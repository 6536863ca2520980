"""What was seen during a run of takeovers, and the check of it. No part of Pathfold's own reckoning is trusted."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

ACKNOWLEDGED = (200, 201, 202)


class Call(NamedTuple):
    """One try at a change. ``status`` is None if it may or may not have taken effect."""

    method: str
    id: str
    status: int | None
    realization: dict | None = None  # that an acknowledged POST was given
    to_deposed: bool = False  # it went to a controller that was out of action, after another had taken over


class Commit(NamedTuple):
    """One transaction, as triggers in the database saw it. A row is (seq, id, standing); a deleted one's is None."""

    epoch: int  # the writer's
    newest_epoch: int  # that any controller had been given by then
    rows: list


class SwitchChange(NamedTuple):
    """A change to a rule, a meter or a group, as it passed to a switch."""

    switch: int
    from_master: bool
    refused: bool = False
    tag: int | None = None  # of the request, for a rule
    message: bytes = b""


@dataclass
class History:
    capacities: dict  # of links and servers, by name
    calls: list = field(default_factory=list)  # for each id, in order
    commits: list = field(default_factory=list)
    events: list = field(default_factory=list)  # as one client got them
    switch_changes: list = field(default_factory=list)
    steady_tags: set = field(default_factory=set)  # of the requests that stayed throughout
    packets: dict = field(default_factory=dict)  # by id: how many were sent, and the numbers of those that arrived
    final: dict = field(default_factory=dict)  # by controller: the ids that it listed at the end
    stray_rules: int = 0  # after all had left


def violations(history):
    """Return, for each promise, the ways in which it was broken."""
    return {
        "acknowledged changes lost": list(_lost(history)),
        "double reservations": list(_reserved_twice(history)),
        "writes of old leaders": list(_stale_writes(history)),
        "rules of old leaders": list(_stale_rules(history)),
        "correct rules rewritten": list(_rewritten(history)),
        "events missed or repeated": list(_broken_events(history)),
        "flows that lost packets": list(_lost_packets(history)),
    }


def _rows(history):
    return (row for commit in history.commits for row in commit.rows)


def _timed(walk):
    """The record leaves out a delay of 0."""
    return walk and {"delay": 0} | walk


def _lost(history):
    recorded = defaultdict(list)
    for _, name, standing in _rows(history):
        recorded[name].append(standing)
    active = {name for name, standings in recorded.items() if standings[-1] is not None}
    for controller, listed in history.final.items():
        if set(listed) != active:
            yield f"{controller} and the record differ in {sorted(set(listed) ^ active)}"
    present, ending = set(), set()
    for call in history.calls:
        if call.method == "POST" and call.status in ACKNOWLEDGED:
            present.add(call.id)
            walks = [standing.get("realization") for standing in recorded[call.id] if standing is not None]
            if not walks or (call.realization and _timed(walks[-1]) != _timed(call.realization)):
                yield f"{call.id} is not on record as it was acknowledged"
        elif call.method == "DELETE":
            if call.status == 404 and call.id in present - ending:
                yield f"{call.id} was gone before it was ended"
            if call.status in (200, 404) and call.id in active:
                yield f"{call.id} was ended, and is active"
            if call.status != 503:
                ending.add(call.id)
    yield from (f"{name} was acknowledged, and is gone" for name in present - ending - active)


def _taken(standing):
    """Return what a request takes: (name, Mbit/s) of links and servers, and its ids on the switches."""
    if not (walk := (standing or {}).get("realization")):
        return [], []
    uses = [(link, segment["demand"]) for segment in walk["segments"] for link in segment["links"]]
    uses += [(stop["node"], stop["demand"]) for stop in walk["stops"][1:-1]]
    switches = walk["segments"][0]["nodes"][1], walk["segments"][-1]["nodes"][-2]  # each way is policed where it enters
    given = standing["allocation"]
    return uses, [("tag", given["tag"]), *zip(switches, given["meters"], strict=False)]


def _reserved_twice(history):
    standings, seqs, load, ids = {}, defaultdict(set), Counter(), Counter()
    for number, commit in enumerate(history.commits):
        for seq, name, standing in commit.rows:
            seqs[name].add(seq)
            for sign, (uses, taken) in ((-1, _taken(standings.get(seq))), (1, _taken(standing))):
                for resource, demand in uses:
                    load[resource] += sign * demand
                for each in taken:
                    ids[each] += sign
            standings[seq] = standing
        ids = +ids
        yield from (f"commit {number} gives {each} to two requests" for each, count in ids.items() if count > 1)
        over = (name for name, used in load.items() if used > history.capacities[name] + 1e-9)
        yield from (f"commit {number} overloads {name}" for name in over)
    yield from (f"{name} was taken in twice" for name, its in seqs.items() if len(its) > 1)


def _stale_writes(history):
    newest = 0
    for number, commit in enumerate(history.commits):
        newest = max(newest, commit.newest_epoch, commit.epoch)
        if commit.epoch < newest:
            yield f"commit {number} is of epoch {commit.epoch}, after {newest} had begun"
    recorded, tries = {name for _, name, _ in _rows(history)}, defaultdict(set)
    for call in history.calls:
        if call.method == "POST":
            tries[call.id].add(call.status)
            if call.to_deposed and (call.status in ACKNOWLEDGED or call.id in recorded):
                yield f"a deposed leader took {call.id}"
    yield from (f"{name} was refused, and is on record" for name in recorded if tries[name] == {503})


def _stale_rules(history):
    for change in history.switch_changes:
        if not (change.from_master or change.refused):
            yield f"switch {change.switch} took a change from a controller that was not its master"
    if history.stray_rules:
        yield f"{history.stray_rules} rules or meters belong to no request"


def _rewritten(history):
    for change in history.switch_changes:
        if change.tag in history.steady_tags:
            yield f"switch {change.switch} was sent {change.message.hex()} (ovs-ofctl ofp-print reads that)"


def _broken_events(history):
    for before, after in pairwise(history.events):
        if after["id"] != before["id"] + 1 or after["type"] == "reset":
            yield f"event {after['id']} ({after['type']}) came after {before['id']}"
    told = Counter(event["request"] for event in history.events if event["type"] == "departed")
    ended = Counter(name for _, name, standing in _rows(history) if standing is None)
    yield from (
        f"{name} left {ended[name]} times, with {told[name]} events" for name in (told - ended) + (ended - told)
    )


def _lost_packets(history):
    """Packets count from the first that arrives: Open vSwitch's cache lags a moment behind a confirmed rule."""
    for name, (sent, arrived) in history.packets.items():
        if missing := set(range(min(arrived, default=0), sent)).difference(arrived):
            yield f"{name} lost {len(missing)} of {sent}, from number {min(missing)}"
