"""What is closing or staying after a drain with grace, and until when, as words for people."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from ryu_app.cli.text import count

Document = Mapping[str, Any]


def until(moment: float) -> str:
    """Return the words for a deadline."""
    return time.strftime("until %Y-%m-%d %H:%M:%S", time.localtime(moment))


def state_lines(state: Document, stops_text: Callable[[Document], str]) -> Iterator[str]:
    """Yield a line for each closing walk of a request, and one if it is staying."""
    for walk in state.get("closing", ()):
        yield f"closing {until(walk['until'])}: {stops_text(walk['realization'])}"
    if state.get("stays_until"):
        yield f"stays on what is drained {until(state['stays_until'])}, or until a new walk fits beside this one"


def status_rows(status: Document) -> Iterator[list[str]]:
    """Yield the status's rows on which drained parts are free, and on who is closing or staying."""
    parts = [
        f"{part['name']} is in use by {count(part['requests'], 'request')}, at most {until(part['until'])}"
        if part["requests"]
        else f"{part['name']} is free"
        for part in status.get("graces", ())
    ]
    yield from (["" if index else "Grace", line] for index, line in enumerate(parts))
    for key in ("closing", "staying"):
        named, by_deadline = status.get(f"{key}_requests", ()), dict[str, list[str]]()
        for request in named:
            by_deadline.setdefault(until(request["until"]), []).append(request["id"])
        lines = [f"{', '.join(ids)} {deadline}" for deadline, ids in by_deadline.items()]
        if rest := status.get(key, 0) - len(named):
            lines.append(f"and {rest:,} more")
        yield from (["" if index else key.title(), line] for index, line in enumerate(lines))
