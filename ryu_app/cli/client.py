"""The commands that send requests to a controller and look at it."""

from __future__ import annotations

import contextlib
import math
from itertools import islice
from typing import Any

import click

from ryu_app.cli import render
from ryu_app.cli.remote import Controller, Refused, client_options, segment
from ryu_app.cli.text import safe, say
from ryu_app.cli.waiting import await_accept, follow
from ryu_app.model.errors import InputError

_PAGE = 1000


@click.command("submit")
@click.argument("file")
@click.option("--dry-run", is_flag=True, help="Only say what would happen.")
@click.option("--wait", is_flag=True, help="If the request goes on standby, wait until it is accepted.")
@click.option("--timeout", type=click.FloatRange(0), metavar="SECONDS", help="Wait at most this long, then exit 1.")
@client_options
def submit_command(controller: Controller, file: str, dry_run: bool, wait: bool, timeout: float | None) -> None:
    """Send the request in FILE (YAML or JSON; - is standard input). Accepted and standby both exit 0.

    \b
    Examples:
      pathfold submit web.yaml
      pathfold submit web.yaml --dry-run
      pathfold submit web.yaml --wait --timeout 60
      echo '{benefit: 50, from: h1, to: h2, bandwidth: 10}' | pathfold submit -
    """
    from ryu_app.model.documents import read_document  # YAML is slow to import, and only this command needs it

    if timeout is not None and math.isnan(timeout):
        raise InputError("--timeout", "must be a number of seconds")
    wait = wait or timeout is not None
    if wait and dry_run:
        raise InputError("--dry-run", "creates nothing to wait for; drop --wait and --timeout")
    if (document := read_document(file)) is None:
        raise InputError(file, "holds no request")
    try:
        state = controller.call("POST", "/v1/requests", document, dry_run="true" if dry_run else None)
    except Refused as refusal:
        raise Refused(refusal.problem, None if file == "-" else file) from None
    if wait and state["state"] == "standby":
        say(f"{state['id']}: waiting; {state['reason']['message']}", err=True)
        state = await_accept(controller, state["id"], timeout)
    controller.report(state, render.quote if dry_run else render.state)
    if wait and state["state"] == "standby":
        raise click.ClickException(f"{safe(state['id'])} was not accepted in time, and stays on standby")


@click.command("leave")
@click.argument("ids", metavar="ID...", nargs=-1, required=True)
@client_options
def leave_command(controller: Controller, ids: tuple[str, ...]) -> None:
    """End requests, accepted or waiting, and say which were accepted in their place.

    \b
    Example:
      pathfold leave web backup
    """
    for request_id in ids:
        controller.report(controller.call("DELETE", f"/v1/requests/{segment(request_id)}"), render.departure)


@click.command("list")
@click.option("--state", type=click.Choice(["accepted", "standby"], case_sensitive=False), help="Only these.")
@click.option("--limit", type=click.IntRange(1), metavar="N", help="Only the first N. Default: all.")
@client_options
def list_command(controller: Controller, state: str | None, limit: int | None) -> None:
    """List the active requests, in order of arrival.

    \b
    Examples:
      pathfold list --state standby
      pathfold list --json | jq -r '.requests[].id'
    """
    found: list[dict[str, Any]] = []
    cursor = None
    while size := min(_PAGE, limit - len(found)) if limit else _PAGE:
        page = controller.call("GET", "/v1/requests", state=state, limit=size, cursor=cursor)
        found += page["requests"]
        if not (cursor := page["next"]):
            break
    controller.report({"requests": found, "next": cursor}, render.listing)


@click.command("show")
@click.argument("request_id", metavar="ID")
@client_options
def show_command(controller: Controller, request_id: str) -> None:
    """Show a request: its walk and counters, or why it waits.

    \b
    Example:
      pathfold show web
    """
    controller.report(controller.call("GET", f"/v1/requests/{segment(request_id)}"), render.state)


@click.command("trace")
@click.argument("request_id", metavar="ID")
@client_options
def trace_command(controller: Controller, request_id: str) -> None:
    """Show, hop by hop, which rule takes an accepted request's packets where.

    \b
    Example:
      pathfold trace web
    """
    controller.report(controller.call("GET", f"/v1/traces/{segment(request_id)}"), render.trace)


@click.command("status")
@client_options
def status_command(controller: Controller) -> None:
    """Show the benefit, its upper bound, the theorem's conditions and the switches.

    \b
    Example:
      pathfold status --json | jq .ratio
    """
    controller.report(controller.call("GET", "/v1/status"), render.status)


@click.command("network")
@client_options
def network_command(controller: Controller) -> None:
    """Show the load, price and health of each link and server. Rates are in Mbit/s.

    \b
    Example:
      pathfold network
    """
    controller.report(controller.call("GET", "/v1/network"), render.network)


@click.command("watch")
@click.option("--after", type=click.IntRange(0), metavar="ID", help="Start after this event. Default: now.")
@click.option("--count", type=click.IntRange(1, 10**18), metavar="N", help="Stop after N events. Default: at Ctrl-C.")
@client_options
def watch_command(controller: Controller, after: int | None, count: int | None) -> None:
    """Print events as they happen, one a line. None is missed when the controller restarts.

    \b
    Examples:
      pathfold watch
      pathfold watch --after 0 --count 10 --json
    """
    with contextlib.suppress(KeyboardInterrupt):
        for event in islice(follow(controller, after), count):
            controller.report(event, render.event)
