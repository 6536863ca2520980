"""The commands for an operator: drain, undrain, rebalance and reload."""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import click

from ryu_app.cli import render
from ryu_app.cli.api_client import ApiClient, Refused, client_options, url_segment
from ryu_app.cli.text import safe, say
from ryu_app.model.errors import InputError, show, unknown
from ryu_app.model.limits import MAX_GRACE

_kind_option = click.option(
    "--kind", type=click.Choice(["link", "node", "function"]), help="Which is meant, if two parts share the name."
)
_dry_run_option = click.option("--dry-run", is_flag=True, help="Only say what this would do to each request.")


def _check_grace(context: click.Context, option: click.Parameter, text: str | None) -> str | None:
    with suppress(ValueError):
        if text is None or 0 <= float(text) <= MAX_GRACE:
            return text and f"{float(text):.3f}"
    raise click.BadParameter(f"must be a number of seconds from 0 to {MAX_GRACE}, not {show(text)}")


_grace_option = click.option(
    "--grace",
    metavar="SECONDS",
    callback=_check_grace,
    help=f"Let open connections stay on their old walks this long, up to {MAX_GRACE}.",
)


def _set_drain(
    client: ApiClient, method: str, name: str, kind: str | None, dry_run: bool, grace: str | None = None
) -> None:
    if not kind:
        network = client.call("GET", "/v1/network")
        names = {each: [part["id"] for part in network[f"{each}s"]] for each in ("link", "node")}
        names["function"] = [each["name"] for node in network["nodes"] for each in node.get("instances", ())]
        kinds = [each for each in names if name in names[each]]
        if not kinds:
            what = "function instance" if "@" in name else "link or node"
            raise click.ClickException(safe(unknown(what, name, [other for each in names.values() for other in each])))
        if len(kinds) > 1:
            raise InputError("--kind", f"is required, since {show(name)} is both a {kinds[0]} and a {kinds[1]}")
        kind = kinds[0]
    answer = client.call(
        method, f"/v1/drains/{kind}s/{url_segment(name)}", dry_run="true" if dry_run else None, grace=grace
    )
    client.report(answer, partial(render.drain, dry_run=dry_run))


@click.command("drain")
@click.argument("name")
@_kind_option
@_grace_option
@_dry_run_option
@client_options
def drain_command(client: ApiClient, name: str, kind: str | None, grace: str | None, dry_run: bool) -> None:
    """Take a link, server, switch or function instance out of use.

    Its requests get another walk, or wait at the front of standby.

    \b
    Examples:
      pathfold drain north
      pathfold drain m1 --dry-run
      pathfold drain ids@m1 --grace 300
    """
    _set_drain(client, "PUT", name, kind, dry_run, grace)


@click.command("undrain")
@click.argument("name")
@_kind_option
@_dry_run_option
@client_options
def undrain_command(client: ApiClient, name: str, kind: str | None, dry_run: bool) -> None:
    """Give back what was drained, and retry the requests that wait.

    \b
    Example:
      pathfold undrain north
    """
    _set_drain(client, "DELETE", name, kind, dry_run)


@click.command("rebalance")
@_grace_option
@_dry_run_option
@client_options
def rebalance_command(client: ApiClient, grace: str | None, dry_run: bool) -> None:
    """Move the requests that would gain: off a last resort, or to a clearly cheaper or a shorter walk.

    Nobody is displaced, and without --grace each keeps its stateful function instances.

    \b
    Example:
      pathfold undrain north && pathfold rebalance
    """
    answer = client.call("POST", "/v1/rebalance", dry_run="true" if dry_run else None, grace=grace)
    client.report(answer, partial(render.rebalance, dry_run=dry_run))


@click.command("reload")
@click.option("--force", is_flag=True, help="Reload even if accepted requests lose their walk.")
@click.option("--here", is_flag=True, help="Reload the controller at --url even if it is a follower, as SIGHUP does.")
@_dry_run_option
@client_options
def reload_command(client: ApiClient, force: bool, here: bool, dry_run: bool) -> None:
    """Make the controller read its topology and tokens again. It refuses a change that strands accepted requests.

    \b
    Examples:
      pathfold check network.yaml && pathfold reload
      pathfold reload --force --dry-run
    """
    call = client.call_here if here else client.call
    try:
        answer = call("POST", "/v1/reload", force="true" if force else None, dry_run="true" if dry_run else None)
    except Refused as refusal:
        if not (here and refusal.status == 503 and _is_reloaded_follower(client.call_here("GET", "/v1/status"))):
            raise
        client.report({"role": "follower"}, lambda _: ["the follower has read its files; the leader's topology holds"])
    else:
        say(*(f"Warning: {warning}" for warning in answer.get("warnings", ())), err=True)
        client.report(answer, partial(render.reload, dry_run=dry_run))


def _is_reloaded_follower(status: render.Document) -> bool:
    return status["role"] == "follower" and not status.get("reload_error")
