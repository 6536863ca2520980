"""``pathfold submit``: sends the requests in files to a controller."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from functools import partial
from typing import Any

import click

from ryu_app.cli import render
from ryu_app.cli.api_client import ApiClient, Refused, client_options, prices_option
from ryu_app.cli.event_stream import await_accept
from ryu_app.cli.request_files import Item, blamed, read_items
from ryu_app.cli.text import safe, say
from ryu_app.model.errors import InputError, some_of
from ryu_app.model.warnings import request_warnings

_HEADERS = ("Authorization", "Host", "Origin")
_WARN = {"Prefer": "warnings"}


def _send_one(client: ApiClient, item: Item, dry_run: bool) -> Any:
    try:
        return client.call("POST", "/v1/requests", item.document, _WARN, dry_run="true" if dry_run else None)
    except Refused as refusal:
        if refusal.status in (401, 503) or refusal.problem.get("field") in _HEADERS:  # not the request's fault
            raise
        raise Refused(refusal.problem, item.locate(refusal.problem["detail"])) from None


def _send_batch(client: ApiClient, items: Sequence[Item], dry_run: bool) -> Any:
    body = {"requests": [item.document for item in items]}
    try:
        return client.call("POST", "/v1/batch", body, _WARN, dry_run="true" if dry_run else None)["requests"]
    except Refused as refusal:
        index, message = blamed(refusal.message, items)
        if index is not None:
            message = items[index].locate(message)
        elif refusal.status in (413, 422):
            message = f"the {len(items):,} requests are too much for one batch ({message}); send them in parts"
        if refusal.status != 500 and "outcome" not in refusal.problem:
            say("None of the requests was submitted.", err=True)
        raise Refused(refusal.problem, message) from None


def _await_all(client: ApiClient, states: Sequence[Any], timeout: float) -> list[Any]:
    deadline = time.monotonic() + timeout
    waiting = [state for state in states if state["state"] == "standby"]
    say(*(f"{state['id']}: waiting; {state['reason']['message']}" for state in waiting), err=True)
    awaited = {state["id"]: await_accept(client, state["id"], deadline) for state in waiting}
    return [awaited.get(state["id"], state) for state in states]


@click.command("submit")
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@click.option("--dry-run", is_flag=True, help="Only say what would happen to each request.")
@click.option("--description", metavar="TEXT", help="Describe each so, whatever its file says.")
@click.option("--split", metavar="N", help="Carry each in N equal shares, whatever its file says.")
@click.option("--stateful/--no-stateful", default=None, help="Let only replies come back, whatever the files say.")
@click.option("--wait", is_flag=True, help="Wait until those that go on standby are accepted.")
@click.option("--timeout", type=click.FloatRange(0), metavar="SECONDS", help="Wait at most this long, then exit 1.")
@prices_option
@client_options
def submit_command(
    client: ApiClient,
    files: tuple[str, ...],
    dry_run: bool,
    wait: bool,
    timeout: float | None,
    prices: bool,
    **keys: str | bool | None,
) -> None:
    """Send the requests in FILEs (YAML or JSON; - is standard input). Accepted and standby both exit 0.

    A file holds one request or a list. Several are decided in order, and if one is refused, none is submitted.

    \b
    Examples:
      pathfold submit web.yaml
      pathfold submit requests/*.yaml
      pathfold submit web.yaml --dry-run
      pathfold submit web.yaml --wait --timeout 60
      echo '{from: h1, to: h2, bandwidth: 10}' | pathfold submit -
    """
    if timeout is not None and math.isnan(timeout):
        raise InputError("--timeout", "must be a number of seconds")
    wait = wait or timeout is not None
    if wait and dry_run:
        raise InputError("--dry-run", "creates nothing to wait for; drop --wait and --timeout")
    given = {key: value for key, value in keys.items() if value is not None}
    items = [item.with_keys(given) for file in files for item in read_items(file)]
    said = dict.fromkeys(f"Warning: {item.locate(text)}" for item in items for text in request_warnings(item.document))
    say(*said, err=True)
    several = len(items) > 1 or items[0].index_in_list is not None  # a list of one is still answered as a list
    states = _send_batch(client, items, dry_run) if several else [_send_one(client, items[0], dry_run)]
    for item, state in zip(items, states, strict=True):
        lines = (f"Warning: {item.locate(text)}" for text in state.pop("warnings", ()))
        say(*(line for line in lines if line not in said), err=True)
    if wait:
        states = _await_all(client, states, math.inf if timeout is None else timeout)
    describe = partial(render.quote if dry_run else render.state, prices=prices)
    client.report({"requests": states} if several else states[0], lambda _: render.each(states, describe))
    if wait and (late := [state["id"] for state in states if state["state"] == "standby"]):
        were, stay = ("was", "stays") if len(late) == 1 else ("were", "stay")
        raise click.ClickException(f"{safe(some_of(late))} {were} not accepted in time, and {stay} on standby")
