"""``pathfold history``: recent events, of one request or of all."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import click

from ryu_app.cli import render
from ryu_app.cli.api_client import ApiClient, client_options, url_segment

_PAGE = 1000


@click.command("history")
@click.argument("request_id", metavar="[ID]", required=False)
@click.option("--limit", type=click.IntRange(1), default=100, metavar="N", help="Only the last N.  [100]")
@client_options
def history_command(client: ApiClient, request_id: str | None, limit: int) -> None:
    """Show what happened to a request and who asked, also after it has left. Without ID, show all recent events.

    \b
    Examples:
      pathfold history web
      pathfold history --limit 20
    """
    path = "/v1/history" if request_id is None else f"/v1/history/{url_segment(request_id)}"
    found: list[dict[str, Any]] = []
    before = None
    while len(found) < limit:
        page = client.call("GET", path, limit=min(_PAGE, limit - len(found)), before=before)
        found = page["events"] + found
        if not (before := page["next"]):
            break
    client.report({"events": found, "next": before}, _history)


def _history(document: render.Document) -> Iterator[str]:
    if document["next"]:
        yield "there are older events; raise --limit to see them"
    elif not document["events"]:
        yield "no recent events"
    for event in document["events"]:
        yield from render.event(event, dated=True)
