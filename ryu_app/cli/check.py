"""``pathfold check`` and ``pathfold schema``."""

from __future__ import annotations

import json
import os
import shlex
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from ryu_app.cli.text import count, say, say_json
from ryu_app.model.errors import InputError, some_of

if TYPE_CHECKING:  # the model is imported when a command runs, so that --help is quick
    from ryu_app.cli.check_requests import Checked
    from ryu_app.model.network import Network

Verdict = dict[str, Any]


@click.command("check")
@click.argument("topology")
@click.argument("paths", metavar="[FILE_OR_FOLDER]...", nargs=-1)
@click.option("--together", is_flag=True, help="Decide the requests of all the files as one set, as apply does.")
@click.option("--tokens", metavar="FILE", help="A token file. One among the other files is recognized too.")
@click.option("--resolved", is_flag=True, help="Print the topology with every derived dpid, port and address.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
def check_command(
    topology: str, paths: tuple[str, ...], together: bool, tokens: str | None, resolved: bool, as_json: bool
) -> None:
    """Check a topology, files of requests and a token file, with no controller running.

    Each file's requests are decided as an empty controller would, within the tenants' quotas if there is a token file.
    What that would refuse gets one line that names the field and the cause, and the exit status is 2. A request that
    would wait is named with its reason. What is legal but probably means something else gets a warning. Neither
    changes the exit status.

    \b
    Examples:
      pathfold check topologies/small.yaml request_specs/*.yaml
      pathfold check --together network.yaml requests/ tokens.yaml
      pathfold check topologies/small.yaml --resolved
    """
    network, verdict = _check_topology(topology)
    if not network and _is_token_file(topology):
        if paths or tokens or resolved:
            verdict = _verdict(topology, InputError(topology, "is a token file; name the topology first"))
        else:
            verdict = _check_tokens(topology, None)
    verdicts = [verdict]
    if network and (paths or tokens):
        verdicts += _check_files(paths, tokens, topology, network, together)
    waiting = [verdict["id"] for verdict in verdicts if verdict.get("reason")]
    valid = all(verdict["valid"] for verdict in verdicts)
    for verdict in verdicts:
        say(*(f"Warning: {verdict['file']}: {warning}" for warning in verdict["warnings"]), err=True)
        if not verdict["valid"]:
            say(f"Error: {verdict['detail']}", err=True)
        elif not (as_json or resolved):
            say(f"{verdict['file']}: {verdict['detail']}")
    if network and resolved and valid:
        _print_resolved(network.to_dict(), as_json)
    elif as_json:
        say_json({"valid": valid, "files": verdicts, "waiting": waiting})
    elif waiting and not resolved:
        say(f"{count(len(waiting), 'request')} would wait: {some_of(waiting)}")
    if not valid:
        raise click.exceptions.Exit(2)


def _verdict(path: str, outcome: str | InputError, warnings: Sequence[str] = ()) -> Verdict:
    if isinstance(outcome, InputError) and not f"{outcome.field}: ".startswith(f"{path}: "):
        outcome = outcome.within(path)
    return {"file": path, "valid": isinstance(outcome, str), "detail": str(outcome), "warnings": list(warnings)}


def _check_topology(path: str) -> tuple[Network | None, Verdict]:
    from ryu_app.lab.functions import check_functions, near_misses
    from ryu_app.model.topology import load_network
    from ryu_app.model.warnings import network_warnings

    try:
        network = load_network(path)
        check_functions(network)
    except InputError as error:
        return None, _verdict(path, _import_advice(path) or error)
    kinds = Counter(node.kind for node in network.nodes.values())
    parts = [count(kinds["switch"], "switch"), count(kinds["host"], "host"), count(kinds["server"], "server")]
    parts += [count(len(network.links), "link"), count(len(network.providers), "function")]
    return network, _verdict(path, f"ok ({', '.join(parts)})", network_warnings(network) + near_misses(network))


def _import_advice(path: str) -> InputError | None:
    from ryu_app.simulation.formats.detection import importable_format

    if not (kind := importable_format(path)):
        return None
    command = f"pathfold import {shlex.quote(path)} -o topology.yaml"
    return InputError(path, f"is {kind}, not a topology file; make one from it with: {command}")


def _is_token_file(path: str) -> bool:
    from ryu_app.model.documents import read_document

    try:
        return os.path.isfile(path) and _holds_tokens(read_document(path))
    except InputError:
        return False


def _holds_tokens(document: Any) -> bool:
    return isinstance(document, dict) and "tokens" in (key.strip().lower() for key in document)


def _check_tokens(path: str, network: Network | None) -> Verdict:
    from ryu_app.service.access.token_file import check_hosts, load_tokens

    try:
        tokens = load_tokens(path)
        if network:
            check_hosts(tokens, network)
    except InputError as error:
        return _verdict(path, error)
    return _verdict(path, f"ok ({count(len(tokens), 'token')})", tokens.warnings)


def _check_files(
    paths: Sequence[str], tokens: str | None, topology: str, network: Network, together: bool
) -> list[Verdict]:
    """Return the verdicts on token files, on files that cannot be read and on each request, in the files' order."""
    from ryu_app.cli.check_requests import check_requests
    from ryu_app.cli.request_files import files_in, items_in
    from ryu_app.model.documents import read_document
    from ryu_app.service.access.keyring import Keyring

    try:
        files = files_in([*filter(None, [tokens]), *paths])
    except InputError as error:
        return [_verdict(error.field, error)]
    files = [file for file in files if file in paths or os.path.realpath(file) != os.path.realpath(topology)]
    verdicts: dict[str, list[Verdict]] = {file: [] for file in files}
    requests, token_files = [], []
    for file in files:
        try:
            if file == tokens or _holds_tokens(document := read_document(file)):
                verdicts[file].append(verdict := _check_tokens(file, network))
                token_files += [file] if verdict["valid"] else []
            else:
                requests.append(items_in(document, file, may_be_empty=together))
        except InputError as error:
            verdicts[file].append(_verdict(file, error))
    for checked in check_requests(requests, network, Keyring(next(iter(token_files), None)), together):
        if checked.error or checked.state:
            verdicts[checked.item.file].append(_request_verdict(checked))
    return [verdict for each in verdicts.values() for verdict in each]


def _request_verdict(checked: Checked) -> Verdict:
    place, state = checked.item.place, checked.state
    if not state:
        return _verdict(place, InputError(place, checked.error or ""))
    outcome = "ok"
    if reason := state.get("reason"):
        outcome = f"ok, but it would wait{' even on an empty network' * checked.alone}: {reason['message']}"
    facts = {"id": state["id"] if checked.item.stated("id") else place, "reason": reason}
    return _verdict(place, outcome, checked.warnings) | facts


def _print_resolved(document: dict[str, Any], as_json: bool) -> None:
    import yaml

    if as_json:
        say_json(document)
    else:
        click.echo(
            yaml.safe_dump(document, sort_keys=False, allow_unicode=True, default_flow_style=None, width=120), nl=False
        )


@click.command("schema")
@click.argument("kind", type=click.Choice(["topology", "request", "trace", "tokens"], case_sensitive=False))
def schema_command(kind: str) -> None:
    """Print the JSON Schema of a topology file, a request, one line of a trace, or a token file, for an editor.

    \b
    Example:
      pathfold schema topology > topology.schema.json
    """
    from ryu_app.api.json_schemas import file_schema

    click.echo(json.dumps(file_schema(kind), indent=2))
