"""``pathfold update``: changes an active request in place."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

import click

from ryu_app.cli import render
from ryu_app.cli.api_client import ApiClient, client_options, url_segment
from ryu_app.model.documents import parse_text, read_document
from ryu_app.model.errors import InputError, show


def _value(key: str, text: str) -> Any:
    """Return a value from the command line. Text stays text, which the controller reads as it would in a file."""
    if key.lower() == "description":
        return text or None
    if (text := text.strip()) in ("", "null"):
        return None
    try:
        return parse_text(text) if text[0] in "[{" else text
    except InputError as error:
        raise InputError(key, error.cause) from None


def _put(patch: dict[str, Any], path: list[str], value: Any, above: str = "") -> None:
    """Add one value to a patch. Raises InputError if the patch already says otherwise."""
    key, *rest = path
    if rest and isinstance(patch.setdefault(key, {}), dict):
        _put(patch[key], rest, value, f"{above}{key}.")
    elif isinstance(value, dict) and isinstance(patch.get(key), dict):
        for inner, each in value.items():
            _put(patch[key], [inner], each, f"{above}{key}.")
    elif key in patch:
        raise InputError(f"{above}{key}", "is given twice")
    else:
        patch[key] = value


def _read_patch(changes: tuple[str, ...], options: dict[str, str | bool | None]) -> dict[str, Any]:
    patch: dict[str, Any] = {}
    for change in changes:
        key, is_setting, text = change.partition("=")
        if is_setting and not os.path.exists(change):
            _put(patch, key.split("."), _value(key, text))
        elif isinstance(document := read_document(change), dict):
            for key, value in document.items():
                _put(patch, [key], value)
        else:
            raise InputError(change, f"must be a mapping of the keys to change, not {show(document)}")
    for key, given in options.items():
        if given is not None:
            _put(patch, [key], _value(key, given) if isinstance(given, str) else given)
    if not patch:
        raise InputError("", "nothing to change; give an option, KEY=VALUE or a file, as in --bandwidth 200")
    return patch


def _describe(document: render.Document) -> Iterator[str]:
    yield from render.state(document)
    if accepted := document["accepted"]:
        yield f"  accepted from standby: {', '.join(accepted)}"


@click.command("update")
@click.argument("request_id", metavar="ID")
@click.argument("changes", metavar="[KEY=VALUE | FILE]...", nargs=-1)
@click.option("--bandwidth", metavar="RATE", help="Mbit/s, or with a unit.")
@click.option("--benefit", metavar="B", help="A lower one has to pay the price again. '' is any price.")
@click.option("--chain", metavar="CHAIN", help="The functions. '' is plain routing.")
@click.option("--description", metavar="TEXT", help="Free text. '' removes it.")
@click.option("--split", metavar="N", help="Carry it in N equal shares. 1 is no split.")
@click.option("--stateful/--no-stateful", default=None, help="Let only replies come back, or all that matches.")
@click.option("--ttl", metavar="SECONDS", help="Depart this long from now. '' lets it stay.")
@click.option("--if-match", metavar="ETAG", help="Only if the request still has this etag, from 'show --json'.")
@click.option("--dry-run", is_flag=True, help="Only say what would happen.")
@client_options
def update_command(
    client: ApiClient,
    request_id: str,
    changes: tuple[str, ...],
    if_match: str | None,
    dry_run: bool,
    **options: str | bool | None,
) -> None:
    """Change a request in place. If it is accepted and could not be served that way, nothing changes: exit 1.

    KEY=VALUE sets any key but the id, with dots for nested keys; an empty VALUE removes the key. A FILE holds a merge
    patch in YAML or JSON, and - is standard input.

    \b
    Examples:
      pathfold update web --bandwidth 200
      pathfold update web --chain 'firewall ids' --dry-run
      pathfold update web match.dst_port=80,443 protect=true avoid=
      pathfold update web --ttl 60
    """
    if if_match is not None and not (if_match.strip() and if_match.isascii() and if_match.isprintable()):
        raise InputError("--if-match", f"must be an etag, not {show(if_match)}")
    path, headers = f"/v1/requests/{url_segment(request_id)}", {"If-Match": if_match} if if_match else {}
    state = client.call("PATCH", path, _read_patch(changes, options), headers, dry_run="true" if dry_run else None)
    client.report(state, render.quote if dry_run else _describe)
