"""``pathfold apply`` and ``pathfold export``: the active requests, kept as files."""

from __future__ import annotations

import json
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import click

from ryu_app.cli.api_client import ApiClient, Refused, client_options
from ryu_app.cli.export_text import file_text
from ryu_app.cli.request_files import Item, blamed, files_in, read_items
from ryu_app.cli.request_text import as_written, changed_values, one_line
from ryu_app.cli.text import say
from ryu_app.model.documents import without
from ryu_app.model.errors import InputError, show, some_of
from ryu_app.model.output import write_file
from ryu_app.model.warnings import request_warnings


def _by_id(items: Sequence[Item]) -> dict[str, Item]:
    """Return the items by the ids in an answer. Only an admin's have a tenant's name before them."""
    own = {item.stated("id") or "": item for item in items}
    full = {"/".join(filter(None, (item.stated("tenant"), item.stated("id")))): item for item in items}
    return {unicodedata.normalize("NFC", name): item for name, item in (own | full).items()}


def _about(item: Item, message: str) -> str:
    """Return a message with the file and the request that it is about."""
    name = item.stated("id")
    return item.locate(f"request {show(name)}: {message.removeprefix('request: ')}" if name else message)


def _send(client: ApiClient, items: Sequence[Item], **query: bool) -> Any:
    body, switches = {"requests": [item.document for item in items]}, {key: "true" for key in query if query[key]}
    try:
        return client.call("PUT", "/v1/requests", body, {"Prefer": "warnings"}, **switches)
    except Refused as refusal:
        index, message = blamed(refusal.message, items)
        if index is not None:
            message = _about(items[index], message)
        elif refusal.status in (413, 422):
            message = f"the {len(items):,} requests are too much for one call ({message}); apply them in parts"
        if "reason" in refusal.problem and (others := refusal.problem.get("requests", [])[1:]):
            message += f". Nor could these be served as changed: {some_of(others)}"
        if refusal.status != 500 and "outcome" not in refusal.problem:
            say("Nothing was changed.", err=True)
        raise Refused(refusal.problem, message) from None


def _diff(answer: Mapping[str, Any], items: Mapping[str, Item], dry_run: bool) -> Iterator[str]:
    for request_id in answer["ended"]:
        yield f"- {request_id}"
    for each in answer["differences"]:
        yield f"~ {each['id']}"
        yield from (f"    {line}" for line in changed_values(as_written(each["before"]), as_written(each["after"])))
    for request_id in answer["created"]:
        yield f"+ {request_id}  {one_line(without(items[request_id].document, 'id'))}"
    for each in answer["reasons"]:
        yield f"! {each['id']} {'would wait' if dry_run else 'waits'}: {each['reason']['message']}"
    if answer["accepted"]:
        yield f"{'would be ' * dry_run}accepted from standby: {some_of(answer['accepted'])}"
    totals = ", ".join(f"{len(answer[key]):,} {key}" for key in ("created", "changed", "ended", "unchanged", "waiting"))
    yield f"would be: {totals}; nothing has changed" if dry_run else totals


@click.command("apply")
@click.argument("paths", metavar="FILE_OR_FOLDER...", nargs=-1, required=True)
@click.option("--prune", is_flag=True, help="End the active requests that the files lack. A tenant ends only its own.")
@click.option("--keep-tenants", is_flag=True, help="With --prune: leave the requests that have a tenant.")
@click.option("--dry-run", is_flag=True, help="Only show the diff, or the refusal.")
@client_options
def apply_command(client: ApiClient, paths: tuple[str, ...], prune: bool, keep_tenants: bool, dry_run: bool) -> None:
    """Make the active requests as the files say, all or nothing, and show the diff. Each request needs an id.

    A folder stands for the YAML and JSON files in and under it. If an accepted request could not be served as
    changed, nothing changes: exit 1. A new one that has to wait is no failure.

    \b
    Examples:
      pathfold apply requests/ --prune --dry-run
      pathfold apply requests/ --prune
      pathfold apply web.yaml
    """
    if keep_tenants and not prune:
        raise InputError("--keep-tenants", "only limits --prune; without that, no request is ended")
    items = [item for file in files_in(paths) for item in read_items(file, may_be_empty=True)]
    said = dict.fromkeys(f"Warning: {_about(item, text)}" for item in items for text in request_warnings(item.document))
    say(*said, err=True)
    answer, by_id = _send(client, items, prune=prune, keep_tenants=keep_tenants, dry_run=dry_run), _by_id(items)
    for each in answer.pop("warnings", ()):
        lines = (f"Warning: {_about(by_id[each['id']], text)}" for text in each["warnings"])
        say(*(line for line in lines if line not in said), err=True)
    client.report(answer, lambda _: _diff(answer, by_id, dry_run))


@click.command("export")
@click.option("-o", "--output", metavar="FILE", default="-", help="Write this file, not standard output.")
@click.option("--no-tenants", is_flag=True, help="Leave out the requests that have a tenant.")
@client_options
def export_command(client: ApiClient, output: str, no_tenants: bool) -> None:
    """Print the active requests as a file that 'apply' finds unchanged. It is YAML, unless its name ends in .json.

    \b
    Examples:
      pathfold export > requests.yaml
      pathfold export --no-tenants -o requests/all.yaml
    """
    asked = client.call("GET", "/v1/export")["requests"]
    documents = [as_written(document) for document in asked if not (no_tenants and "tenant" in document)]
    as_json = client.as_json or output.lower().endswith(".json")
    write_file(output, f"{json.dumps({'requests': documents})}\n" if as_json else file_text(documents))
