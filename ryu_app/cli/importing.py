"""``pathfold import``: a published network to a topology file."""

from __future__ import annotations

import json
import os
from typing import Any

import click
import yaml

from ryu_app.cli.study_options import RATE, Parsed, output_option, seed_option, write_output
from ryu_app.model import fields
from ryu_app.model.topology import parse_network
from ryu_app.simulation.importer import FUNCTIONS, MOST_HOSTS, MOST_SERVERS, import_topology


def _functions(text: str) -> list[str]:
    return list(dict.fromkeys(fields.name(word) for word in text.replace(",", " ").split()))


@click.command()
@click.argument("source")
@output_option
@seed_option
@click.option(
    "--hosts", type=click.IntRange(0, 4000), metavar="N", help=f"Default: one on each switch, up to {MOST_HOSTS}."
)
@click.option(
    "--servers",
    type=click.IntRange(0, 1000),
    metavar="N",
    help=f"Default: a quarter of the switches, 2 to {MOST_SERVERS}.",
)
@click.option(
    "--functions",
    type=Parsed("names", _functions),
    default=",".join(FUNCTIONS),
    show_default=True,
    help="Each runs on half of the servers.",
)
@click.option(
    "--link-capacity", type=RATE, help="For links with no speed. Default: the others' median, or 1000 Mbit/s."
)
@click.option("--server-capacity", type=RATE, help="Default: 2.5 times the median link.")
@click.option("--ignore-speeds", is_flag=True, help="Give every link --link-capacity.")
def import_command(source: str, output: str, ignore_speeds: bool, **options: Any) -> None:
    """Turn SOURCE into a topology file, with hosts and servers placed by seed.

    SOURCE is a Topology Zoo file (GraphML or GML), an SNDlib file (native or XML) or a topohub name.

    \b
    Examples:
      pathfold import sndlib/germany50 -o germany50.yaml
      pathfold import Geant2012.graphml --servers 6 --seed 2 -o geant.yaml
      pathfold import gabriel/500/0 --hosts 50 -o large.json
    """
    document = import_topology(source, keep_speeds=not ignore_speeds, **options)
    network = parse_network(document)
    if output.lower().endswith(".json"):
        text = json.dumps(document, indent=1) + "\n"
    else:
        origin = json.dumps(os.path.basename(source) if os.path.isfile(source) else source)
        text = f"# Imported from {origin}, with seed {options['seed']}.\n"
        text += yaml.safe_dump(document, default_flow_style=None, sort_keys=False, width=200)
    write_output(output, text)
    if output != "-":
        hosts, servers = len(network.hosts), len(network.server_resource)
        switches = len(network.nodes) - hosts - servers
        click.echo(f"{output}: {switches} switches, {hosts} hosts, {servers} servers, {len(network.links)} links")
