"""Taps as lines for people."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

from ryu_app.cli.text import Cell

_MISSING = "is missing, and gets no copy; the traffic flows on"


def tap_name(tap: Mapping[str, Any]) -> str:
    """Return a tap and its server, or that it has none."""
    return f"tap {tap['function']}@{tap['node']}" if tap["node"] else f"tap {tap['function']} (missing)"


def branch_rows(realization: Mapping[str, Any]) -> Iterator[list[Cell]]:
    """Yield a row like a segment's for each copy."""
    for tap in realization.get("taps", ()):
        if branch := tap["branch"]:
            nodes, links = branch["nodes"], ", ".join(branch["links"]) or "(same server)"
            yield [f"copy at {nodes[0]}", tap_name(tap), branch["demand"], " > ".join(nodes), links]


def missing_lines(realization: Mapping[str, Any]) -> list[str]:
    """Return a line for each tap that is missing."""
    return [f"  tap {tap['function']} {_MISSING}" for tap in realization.get("taps", ()) if not tap["node"]]


def traced_line(tap: Mapping[str, Any]) -> str:
    """Return where a tap of a trace gets its copy."""
    if not tap["node"]:
        return f"tap {tap['function']} {_MISSING}"
    return f"{tap['switch']} makes the copies for {tap_name(tap)}" + (", which go on:" if tap["forward"] else "")
