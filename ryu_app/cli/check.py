"""``pathfold check`` and ``pathfold schema``."""

from __future__ import annotations

import json
import shlex
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from ryu_app.cli.text import count, say, say_json
from ryu_app.model.errors import InputError

if TYPE_CHECKING:  # the model is imported when a command runs, so that --help is quick
    from ryu_app.admission.engine import Engine
    from ryu_app.model.network import Network
    from ryu_app.model.request import Request


@click.command("check")
@click.argument("topology")
@click.argument("requests", metavar="[REQUEST]...", nargs=-1)
@click.option("--resolved", is_flag=True, help="Print the topology with every derived dpid, port and address.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON, for scripts.")
def check_command(topology: str, requests: tuple[str, ...], resolved: bool, as_json: bool) -> None:
    """Validate a topology, and requests against it, with the controller's own parser.

    Each bad file gets one line that names the field and the cause, and the exit status is 2. What is legal but
    probably means something else gets a warning, which leaves the exit status alone.

    \b
    Examples:
      pathfold check topologies/small.yaml request_specs/*.yaml
      pathfold check topologies/small.yaml --resolved
    """
    network, verdict = _check_topology(topology)
    verdicts = [verdict]
    if network and requests:
        from ryu_app.admission.engine import Engine
        from ryu_app.model.bypasses import bypass_warnings

        engine = Engine(network)
        parsed: dict[str, Request] = {}
        checked = [verdict for path in requests for verdict in _check_requests(path, engine, parsed)]
        bypasses = bypass_warnings(parsed, {})
        verdicts += [each | {"warnings": each["warnings"] + bypasses.get(each["file"], [])} for each in checked]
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
        say_json({"valid": valid, "files": verdicts})
    if not valid:
        raise click.exceptions.Exit(2)


def _verdict(path: str, outcome: str | InputError, warnings: Sequence[str] = ()) -> dict[str, Any]:
    if isinstance(outcome, InputError) and not f"{outcome.field}: ".startswith(f"{path}: "):
        outcome = outcome.within(path)
    return {"file": path, "valid": isinstance(outcome, str), "detail": str(outcome), "warnings": list(warnings)}


def _check_topology(path: str) -> tuple[Network | None, dict[str, Any]]:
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


def _check_requests(path: str, engine: Engine, parsed: dict[str, Request]) -> list[dict[str, Any]]:
    """Return a verdict on the request in a file, or on each one of a list. Add the valid ones to ``parsed``."""
    from ryu_app.model.documents import read_document

    try:
        document = read_document(path)
    except InputError as error:
        return [_verdict(path, error)]
    if isinstance(document, dict) and list(document) == ["requests"]:  # the body of a batch
        document = document["requests"]
    if not (isinstance(document, list) and document and all(isinstance(item, dict) for item in document)):
        return [_check_request(path, document, engine, parsed)]
    verdicts = []
    for index, item in enumerate(document):
        verdicts.append(_check_request(f"{path}[{index}]", item, engine, parsed))
        if not verdicts[-1]["valid"]:
            break
    return verdicts


def _check_request(place: str, document: Any, engine: Engine, parsed: dict[str, Request]) -> dict[str, Any]:
    from ryu_app.model.request import parse_request
    from ryu_app.model.warnings import request_warnings
    from ryu_app.service.calls.updates import check_carriable

    try:
        request = parse_request(document, engine.network)
        check_carriable(request)
    except InputError as error:
        return _verdict(place, error.within(place))
    parsed[place] = request
    reason = engine.reason(engine.quote(request))
    outcome = f"ok, but it would wait even on an empty network: {reason.message}" if reason else "ok"
    return _verdict(place, outcome, request_warnings(document))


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
