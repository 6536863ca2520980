"""The rules of other apps and people that outrank Pathfold's, and so take packets away from it.

Such a rule has at least the priority of one of Pathfold's in the same table, and some frame matches both. It is named
and left in place. Pathfold's rules for unmatched traffic are meant to be outranked, and do not count.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

from ryu_app.rules import pipeline
from ryu_app.rules.flows import ETH_TYPE_ARP, IP_ETH_TYPES
from ryu_app.rules.identifiers import COOKIE_MASK
from ryu_app.rules.link_frames import ETH_TYPE_PROBE
from ryu_app.rules.unmatched import LEARNT_COOKIE
from ryu_app.switches import openflow
from ryu_app.switches.openflow import Flow, FlowKey, Pattern
from ryu_app.switches.tasks import YIELD, Steps

MOST_NAMED = 100  # on one switch, the highest priorities first
_SLICE = 200  # rules between two turns for everyone else
_OUR_FRAMES = [
    openflow.pattern_of((("eth_type", kind),)) for kind in (*IP_ETH_TYPES.values(), ETH_TYPE_ARP, ETH_TYPE_PROBE)
]
_ARRIVING = openflow.pattern_of((("metadata", 0),))


class ForeignRule(NamedTuple):
    """Someone else's rule. ``text`` says enough to find it on the switch."""

    table: int
    priority: int
    pattern: Pattern
    text: str


def outranking(foreign: Iterable[Flow], ours: Collection[FlowKey], ports: Collection[int]) -> Steps[list[Flow]]:
    """Return the foreign rules that outrank one of ours. ``ports`` are those that the topology names."""
    lowest: dict[int, int] = {}
    for table, priority, _ in filter(_counts, ours):
        lowest[table] = min(priority, lowest.get(table, priority))
    by_table: dict[int, list[Flow]] = defaultdict(list)
    for count, flow in enumerate(foreign, 1):
        table, priority, _ = flow.key
        learnt = flow.cookie & COOKIE_MASK == LEARNT_COOKIE  # by Pathfold's own rules
        if not learnt and table in lowest and priority >= lowest[table] and _meets_our_frames(flow, ports):
            by_table[table].append(flow)
        if count % _SLICE == 0:
            yield YIELD
    found = []
    for table, flows in by_table.items():
        found += yield from _overlapping(flows, [key for key in ours if key[0] == table and _counts(key)])
    return sorted(found, key=lambda flow: (-flow.key[1], flow.key[0], flow.match))[:MOST_NAMED]


def _counts(key: FlowKey) -> bool:
    return key[0] != pipeline.ENTRY_TABLE or key[1] >= pipeline.ERROR_PRIORITIES.start


def _meets_our_frames(flow: Flow, ports: Collection[int]) -> bool:
    """Return whether a rule can match what Pathfold handles. One for LLDP, or for another port, cannot."""
    pattern, port = openflow.pattern(flow.key[2]), openflow.in_port(flow)
    if flow.key[0] == pipeline.ENTRY_TABLE and not pattern.overlaps(_ARRIVING):
        return False
    return (port is None or port in ports) and any(map(pattern.overlaps, _OUR_FRAMES))


def _overlapping(flows: Sequence[Flow], ours: Sequence[FlowKey]) -> Steps[list[Flow]]:
    """Compare the rules of one table. Those with the same mask share an index, so not every pair is tried."""
    by_mask: dict[int, list[tuple[int, Flow]]] = defaultdict(list)
    for flow in flows:
        value, mask = openflow.pattern(flow.key[2])
        by_mask[mask].append((value, flow))
    found = []
    for mask, alike in by_mask.items():
        lowest: dict[int, dict[int, int]] = defaultdict(dict)  # priorities, by the bits that both match and their value
        for count, (_, priority, fields) in enumerate(ours, 1):
            own = openflow.pattern(fields)
            values = lowest[own.mask & mask]
            values[own.value & mask] = min(priority, values.get(own.value & mask, priority))
            if count % _SLICE == 0:
                yield YIELD
        for value, flow in alike:
            priorities = (values.get(value & common) for common, values in lowest.items())
            if any(priority is not None and priority <= flow.key[1] for priority in priorities):
                found.append(flow)
        yield YIELD
    return found


def describe(flow: Flow, parser: Any) -> ForeignRule:
    """Put a rule into words. ``parser`` is the framework's, which knows the names of all fields."""
    table, priority, fields = flow.key
    try:
        match = ", ".join(_field_text(*field) for field in parser.OFPMatch.parser(flow.match, 0).items())
    except Exception:  # the library raises all sorts on a field that it misreads
        match = f"the match {flow.match.hex()}"
    text = f"table {table}, priority {priority}, cookie {flow.cookie:#x}, for {match or 'all packets'}"
    return ForeignRule(table, priority, openflow.pattern(fields), text)


def _field_text(name: str, value: Any) -> str:
    if isinstance(value, tuple):
        return f"{name}={'/'.join(hex(part) if isinstance(part, int) else part for part in value)}"
    return f"{name}={value:#06x}" if name == "eth_type" else f"{name}={value}"
