"""What probes have shown, as keys of ``observed``: the parts that have passed one, and those that are now silent."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, Literal

from ryu_app.admission.state.outages import Part

Finding = Literal["probed", "silent"]
FINDINGS: tuple[Finding, ...] = ("probed", "silent")
_KINDS = ("link", "function", "node")


def recorded_parts(finding: Finding, observed: Callable[[str], Any]) -> set[Part]:
    """Return the parts that are on record with a finding. ``observed`` gives a key's value, or None."""
    return {(kind, name) for kind in _KINDS for name in observed(f"{finding}_{kind}s") or ()}


def changed_records(finding: Finding, parts: Iterable[Part], observed: Callable[[str], Any]) -> dict[str, list[str]]:
    """Return the keys and values to write, so that the record has just these parts with a finding."""
    ordered = sorted(parts)
    records = {f"{finding}_{kind}s": [name for each, name in ordered if each == kind] for kind in _KINDS}
    return {key: names for key, names in records.items() if names != (observed(key) or [])}
