"""``pathfold discover``: the topology file of whatever connects."""

from __future__ import annotations

import json
import os
import socket
from collections import Counter
from functools import partial

import click

from ryu_app.cli.text import count, say
from ryu_app.model.errors import InputError
from ryu_app.model.output import write_file

_MAX_SECONDS = 86400


def _check_writable(output: str) -> None:
    """Refuse now what would fail after the wait."""
    folder = os.path.dirname(os.path.realpath(output))
    if output != "-" and (os.path.isdir(output) or not os.path.isdir(folder)):
        raise InputError(output, f"cannot be written: {'it is a' if os.path.isdir(output) else 'no such'} folder")


def _listen(host: str, port: int | None) -> list[socket.socket]:
    from ryu_app.listening import openflow_sockets
    from ryu_app.settings import OPENFLOW_PORT

    try:
        return openflow_sockets(host, OPENFLOW_PORT if port is None else port, port is None, partial(say, err=True))
    except InputError as error:
        advice = "stop the controller that is there, or give another --openflow-port or --openflow-host"
        raise InputError(error.field, f"{error.cause}; {advice}") from None


def _failed_bridges() -> list[str]:
    """Return why bridges on this machine cannot connect to any controller."""
    from ryu_app.lab.doctor import failed_bridges

    return [f"Open vSwitch on this machine lacks {needs}: {remedy}." for needs, remedy in failed_bridges()]


def _nothing_connected(address: str, seconds: float, failed_handshakes: int) -> str:
    start = f"no switch connected to {address} in {seconds:g} s, so nothing was written. "
    if failed_handshakes:
        return start + (
            f"{count(failed_handshakes, 'connection')} came but did not speak OpenFlow 1.3 over plain TCP. "
            "In Mininet give the switches protocols='OpenFlow13'."
        )
    if causes := _failed_bridges():
        return start + " ".join(causes)
    return start + (
        "Start the network with that address as its controller: RemoteController in Mininet, or "
        f"'ovs-vsctl set-controller BRIDGE tcp:{address}'. Switches on other machines need --openflow-host. "
        "Open vSwitch may take 8 s to try again."
    )


@click.command("discover")
@click.option("-o", "--output", metavar="FILE", default="-", help="YAML, or JSON by its name.  [standard output]")
@click.option("--hosts", metavar="PREFIX", multiple=True, help="Ask this prefix for its hosts. May be repeated.")
@click.option("--vlan", type=click.IntRange(1, 4094), metavar="N", multiple=True, help="Ask in this VLAN too.")
@click.option("--seconds", type=float, metavar="N", help="How long to listen.  [until no more switches come]")
@click.option("--openflow-host", metavar="ADDRESS", default="127.0.0.1", help="Where to listen.  [127.0.0.1]")
@click.option("--openflow-port", type=click.IntRange(0, 65535), metavar="N", help="The port.  [6653 and 6633]")
def discover_command(
    output: str,
    hosts: tuple[str, ...],
    vlan: tuple[int, ...],
    seconds: float | None,
    openflow_host: str,
    openflow_port: int | None,
) -> None:
    """Listen as a controller, and write the topology file of the switches that connect.

    It finds links, hosts and the ports that could be a function's. Notes on standard error, and at the top of the
    file, say what was guessed. It leaves no rule behind.

    \b
    Examples:
      pathfold discover -o network.yaml --hosts 10.0.0.0/24
      pathfold discover -o network.yaml --hosts 192.168.1.0/24 --openflow-host 192.0.2.10 --seconds 30
    """
    if seconds is not None and not 0 < seconds <= _MAX_SECONDS:
        raise InputError("--seconds", f"must be above 0 and at most {_MAX_SECONDS}, not {seconds:g}")
    if vlan and not hosts:
        raise InputError("--vlan", "needs --hosts, the prefix to ask in it")
    _check_writable(output)
    from ryu_app import framework  # noqa: F401 (it patches the sockets, so it comes first, and --help does without)
    from ryu_app.discovery.discovery_app import FIRST_SWITCH_TIMEOUT, Run
    from ryu_app.discovery.frames import parse_prefixes
    from ryu_app.discovery.inference import infer_topology
    from ryu_app.listening import address_text, listening_text
    from ryu_app.model.topology import parse_network

    prefixes = parse_prefixes(hosts)
    listeners = _listen(openflow_host, openflow_port)
    address = address_text(openflow_host, listeners[0].getsockname()[1])
    say(f"Listening for switches on {listening_text(openflow_host, listeners)}", err=True)
    run = Run(listeners, prefixes, sorted(set(vlan)), seconds)
    run.complete()
    draft = infer_topology(run.survey.seen)
    if run.stopped_by:
        troubles = sorted(run.survey.seen.troubles.items())
        say("Stopped, and nothing was written.", *(f"Switch {dpid:#x} {text}." for dpid, text in troubles), err=True)
        raise SystemExit(128 + run.stopped_by)
    if not run.survey.seen.switches:
        waited = seconds or FIRST_SWITCH_TIMEOUT
        raise click.ClickException(_nothing_connected(address, waited, run.survey.failed_handshakes))
    draft.notes += _failed_bridges()
    if not hosts:
        draft.notes.append("Only hosts that spoke were found. To ask for them, add --hosts, as in --hosts 10.0.0.0/24.")
    document = draft.document()
    try:
        parse_network(document)
    except InputError as error:  # what was seen is worth keeping all the same
        draft.notes.append(f"Pathfold will refuse this file until you mend it: {error}")
    write_file(output, json.dumps(document, indent=1) + "\n" if output.lower().endswith(".json") else draft.text())
    say(*(f"Note: {note}" for note in draft.notes), err=True)
    if output != "-":
        kinds = Counter(node["kind"] for node in document["nodes"].values())
        totals = [count(kinds[kind], kind) for kind in ("switch", "host", "server")]
        say(f"{output}: {', '.join(totals)}, {count(len(document['links']), 'link')}")
