"""The commands that end requests, and show what a controller holds."""

from __future__ import annotations

import contextlib
from functools import partial
from itertools import islice
from typing import Any

import click

from ryu_app.cli import render
from ryu_app.cli.api_client import ApiClient, client_options, prices_option, url_segment
from ryu_app.cli.event_stream import follow
from ryu_app.cli.text import safe

_PAGE = 1000
_PLANNED = ("Drained", "Grace", "Closing", "Staying", "Starting")  # titles of the status's rows that are no fault


@click.command("leave")
@click.argument("ids", metavar="ID...", nargs=-1, required=True)
@client_options
def leave_command(client: ApiClient, ids: tuple[str, ...]) -> None:
    """End requests, accepted or waiting, and say which were accepted in their place.

    \b
    Example:
      pathfold leave web mail
    """
    for request_id in ids:
        client.report(client.call("DELETE", f"/v1/requests/{url_segment(request_id)}"), render.departure)


@click.command("list")
@click.option("--state", type=click.Choice(["accepted", "standby"], case_sensitive=False), help="Only these.")
@click.option("--limit", type=click.IntRange(1), metavar="N", help="Only the first N. Default: all.")
@prices_option
@client_options
def list_command(client: ApiClient, state: str | None, limit: int | None, prices: bool) -> None:
    """List the active requests, in order of arrival.

    \b
    Examples:
      pathfold list --state standby
      pathfold list --json | jq -r '.requests[].id'
    """
    found: list[dict[str, Any]] = []
    cursor = None
    while size := min(_PAGE, limit - len(found)) if limit else _PAGE:
        page = client.call("GET", "/v1/requests", state=state, limit=size, cursor=cursor)
        found += page["requests"]
        if not (cursor := page["next"]):
            break
    client.report({"requests": found, "next": cursor}, partial(render.listing, prices=prices))


@click.command("show")
@click.argument("request_id", metavar="ID")
@prices_option
@client_options
def show_command(client: ApiClient, request_id: str, prices: bool) -> None:
    """Show a request: its match, and its walk and counters, or why it waits.

    \b
    Example:
      pathfold show web
    """
    client.report(client.call("GET", f"/v1/requests/{url_segment(request_id)}"), partial(render.state, prices=prices))


@click.command("trace")
@click.argument("request_id", metavar="ID")
@client_options
def trace_command(client: ApiClient, request_id: str) -> None:
    """Show, hop by hop, which rule takes the packets of an accepted request, or of a loan, where.

    \b
    Example:
      pathfold trace web
    """
    client.report(client.call("GET", f"/v1/traces/{url_segment(request_id)}"), render.trace)


@click.command("status")
@click.option("--check", is_flag=True, help="Exit with 1 if something is wrong. A drain by itself is not.")
@prices_option
@client_options
def status_command(client: ApiClient, check: bool, prices: bool) -> None:
    """Show what is down, drained or displaced; then the benefit, the theorem's conditions and the switches.

    \b
    Examples:
      pathfold status --json | jq .ratio
      pathfold status --check > /dev/null
    """
    status = client.call("GET", "/v1/status")
    client.report(status, partial(render.status, prices=prices))
    if check and (faults := _faults(status)):
        raise click.ClickException(safe("; ".join(faults)))


def _faults(status: render.Document) -> list[str]:
    """Return the first line of each of the status's problems, but for those of planned work."""
    rows = [*render.problems(status), ["Policy", status.get("policy_error") or ""]]
    return [f"{title}: {text}" for title, text in rows if title and text and title not in _PLANNED]


@click.command("network")
@client_options
def network_command(client: ApiClient) -> None:
    """Show the load, unit price and health of each link and server. Rates are in Mbit/s.

    \b
    Example:
      pathfold network
    """
    client.report(client.call("GET", "/v1/network"), render.network)


@click.command("watch")
@click.option("--after", type=click.IntRange(0), metavar="ID", help="Start after this event. Default: now.")
@click.option("--count", type=click.IntRange(1, 10**18), metavar="N", help="Stop after N events. Default: at Ctrl-C.")
@client_options
def watch_command(client: ApiClient, after: int | None, count: int | None) -> None:
    """Print events as they happen, one a line. None is missed over a restart or a takeover.

    \b
    Examples:
      pathfold watch
      pathfold watch --after 0 --count 10 --json
    """
    with contextlib.suppress(KeyboardInterrupt):
        for event in islice(follow(client, after), count):
            client.report(event, render.event)
