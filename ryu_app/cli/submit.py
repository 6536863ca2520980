"""``pathfold submit``: sends the requests in files to a controller."""

from __future__ import annotations

import math

import click

from ryu_app.cli import render
from ryu_app.cli.api_client import ApiClient, Refused, client_options
from ryu_app.cli.event_stream import await_accept
from ryu_app.cli.text import safe, say
from ryu_app.model.errors import InputError


@click.command("submit")
@click.argument("file")
@click.option("--dry-run", is_flag=True, help="Only say what would happen.")
@click.option("--wait", is_flag=True, help="If the request goes on standby, wait until it is accepted.")
@click.option("--timeout", type=click.FloatRange(0), metavar="SECONDS", help="Wait at most this long, then exit 1.")
@client_options
def submit_command(client: ApiClient, file: str, dry_run: bool, wait: bool, timeout: float | None) -> None:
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
        state = client.call("POST", "/v1/requests", document, dry_run="true" if dry_run else None)
    except Refused as refusal:
        raise Refused(refusal.problem, None if file == "-" else file) from None
    if wait and state["state"] == "standby":
        say(f"{state['id']}: waiting; {state['reason']['message']}", err=True)
        state = await_accept(client, state["id"], timeout)
    client.report(state, render.quote if dry_run else render.state)
    if wait and state["state"] == "standby":
        raise click.ClickException(f"{safe(state['id'])} was not accepted in time, and stays on standby")
