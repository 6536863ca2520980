"""``pathfold top``: measured traffic beside what is reserved, once or as a table that keeps itself up to date."""

from __future__ import annotations

import contextlib
import sys
import time
from collections.abc import Iterator, Mapping
from typing import Any

import click
from rich.console import Console
from rich.text import Text

from ryu_app.cli.api_client import ApiClient, Unreachable, client_options
from ryu_app.cli.text import Cell, figure, safe, table

Document = Mapping[str, Any]

_LISTS = {"requests": "REQUEST", "links": "LINK", "functions": "FUNCTION"}
_PERIOD = 2.0  # seconds between two calls, at least. The controller reads the switches no more often.
_ROWS = 20
_OTHER_LINES = 11  # on a screen: headings, gaps, and the lines that say how many rows are left out


@click.command("top")
@click.option(
    "--limit", type=click.IntRange(1), metavar="N", help=f"The N busiest of each. Default: a screenful, or {_ROWS}."
)
@click.option("--once", is_flag=True, help="Print one report and end, as it does into a pipe or with --json.")
@client_options
def top_command(client: ApiClient, limit: int | None, once: bool) -> None:
    """Show the measured traffic of requests, links and functions beside what is reserved, busiest first.

    On a terminal the table is kept up to date until Ctrl-C. Rates are in Mbit/s; a dash means not measured.

    \b
    Examples:
      pathfold top
      pathfold top --json | jq -r '.requests[] | select(.dropped > 0) | .id'
    """
    if once or client.as_json or not sys.stdout.isatty():
        client.report(client.call("GET", "/v1/usage", limit=limit or _ROWS), usage_lines)
        return
    with contextlib.suppress(KeyboardInterrupt):
        _keep_up_to_date(client, limit)


def _keep_up_to_date(client: ApiClient, limit: int | None) -> None:
    """Redraw the screen for ever. While the controller is away, that is shown in place of the old figures."""
    console = Console()

    def read() -> tuple[list[str], float]:
        usage = client.call("GET", "/v1/usage", limit=limit or console.height)
        lines = usage_lines(usage if limit else _fitted(usage, console.height - _OTHER_LINES))
        return list(lines), max(_PERIOD, (usage.get("seconds") or 0) / 2)

    lines, period = read()
    with console.screen() as screen:
        while True:
            lines[0] = f"{time.strftime('%H:%M:%S')}  {lines[0]}"
            screen.update(Text("\n".join(map(safe, lines)), no_wrap=True))
            time.sleep(period)
            try:
                lines, period = read()
            except Unreachable as error:
                lines = [error.message]


def _fitted(usage: Document, room: int) -> Document:
    """Return the answer with its lists cut to equal length, so that their rows fit into so many lines."""

    def lines(limit: int) -> int:
        return sum(len(row.get("directions", [row])) for name in _LISTS for row in usage[name][:limit])

    limit = next((limit for limit in range(room, 1, -1) if lines(limit) <= room), 1)
    return {**usage, **{name: usage[name][:limit] for name in _LISTS}}


def usage_lines(usage: Document) -> Iterator[str]:
    """Yield a heading, and a table for each list that has rows."""
    span = f"the last {figure(usage['seconds'])} s" if usage.get("seconds") else "the last seconds"
    if not (unmeasured := usage["unmeasured"]):
        yield f"Mbit/s over {span}."
    elif any(row["used"] is not None for name in _LISTS for row in usage[name]):
        yield f"Mbit/s over {span}. A dash is not measured: {unmeasured['message']}."
    else:
        yield f"Mbit/s reserved. Nothing is measured: {unmeasured['message']}."
    if not usage["requests"]:
        yield from ("", "No request is accepted or has a loan.")
    for name, heading in _LISTS.items():
        if rows := usage[name]:
            yield ""
            yield from _table(heading, [part for row in rows for part in _each_direction(row)])
            if more := usage["total"][name] - len(rows):
                yield f"and {more:,} more"


def _each_direction(row: Document) -> list[Document]:
    return [{**row, **way, "id": f"{row['id']} from {way['from']}"} for way in row.get("directions", ())] or [row]


def _table(heading: str, rows: list[Document]) -> list[str]:
    columns = {"used": "USED", "dropped": "DROPPED", "reserved": "RESERVED"}
    if any(row["borrowed"] for row in rows):
        columns["borrowed"] = "ON LOAN"
    if "capacity" in rows[0]:
        columns["capacity"] = "CAPACITY"
    cells = [[row["id"], *(_cell(row[key]) for key in columns), _remarks(row)] for row in rows]
    return table(cells, [heading, *columns.values(), ""])


def _cell(rate: float | None) -> Cell:
    return "-" if rate is None else round(rate, 3)


def _remarks(row: Document) -> str:
    remarks = []
    if row.get("action") == "drop":
        remarks.append("drops what it matches")
    elif row.get("state") == "standby" and not row["borrowed"]:
        remarks.append("waits")
    if row.get("reply_reserved"):
        remarks.append(f"replies use {_cell(row['reply_used'])} of {figure(row['reply_reserved'])}")
    if "capacity" in row and row["used"] is not None and row["dropped"] is None:
        remarks.append("its ports do not say what it drops")
    if row.get("between_functions"):
        remarks.append(f"also carries up to {figure(row['between_functions'])} between functions")
    return "; ".join([*remarks, *row.get("description", "").splitlines()[:1]])
