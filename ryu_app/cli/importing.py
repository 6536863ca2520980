"""``pathfold import``: another tool's network to a topology file."""

from __future__ import annotations

import json
import os
from typing import Any

import click
import yaml

from ryu_app.cli.study_options import output_option, print_note, seed_option
from ryu_app.cli.text import say
from ryu_app.model.output import write_file
from ryu_app.model.topology import parse_network
from ryu_app.simulation.importer import DEFAULT_MAX_HOSTS, DEFAULT_MAX_SERVERS, FUNCTIONS, import_topology


@click.command()
@click.argument("source")
@output_option
@seed_option
@click.option("--hosts", metavar="N", help=f"Default: one on each switch, up to {DEFAULT_MAX_HOSTS}.")
@click.option(
    "--servers",
    metavar="N",
    help=f"Default: as the nodes' capacities say, or else a quarter of the switches, 2 to {DEFAULT_MAX_SERVERS}.",
)
@click.option("--functions", metavar="NAMES", help=f"Each runs on half of the servers. Default: {','.join(FUNCTIONS)}.")
@click.option(
    "--link-capacity", metavar="RATE", help="For links with no speed. Default: the others' median, or 1000 Mbit/s."
)
@click.option("--server-capacity", metavar="RATE", help="Default: the node's, or else 2.5 times the median link.")
@click.option("--server-attribute", metavar="NAME", help="The attribute that holds nodes' capacities.")
@click.option("--ignore-speeds", is_flag=True, help="Give every link --link-capacity.")
@click.option("--speed-attribute", metavar="NAME", help="The attribute or column that holds links' speeds.")
@click.option("--speed-unit", metavar="UNIT", help="Of speeds that state none, such as Gbit/s.")
@click.option("--ignore-delays", is_flag=True, help="Give no link a delay, whatever the file says.")
@click.option("--delay-attribute", metavar="NAME", help="The attribute or column that holds links' delays or lengths.")
@click.option("--encoding", metavar="NAME", help="Of a file that is not Unicode, such as cp1251.")
def import_command(source: str, output: str, **options: Any) -> None:
    """Turn SOURCE into a topology file, with hosts and servers. Those that it does not state are placed by seed.

    SOURCE is GraphML, GML, an SNDlib file (native or XML), node-link JSON, an edge list in CSV, or a topohub name.
    Links get their delays from the file's delays, distances or coordinates.
    Notes on standard error say how many speeds were guessed, what was left out, and what else was decided.

    \b
    Examples:
      pathfold import sndlib/germany50 -o germany50.yaml
      pathfold import Geant2012.graphml --servers 6 --seed 2 -o geant.yaml
      pathfold import links.csv --speed-unit Gbit/s -o ours.yaml
      pathfold import gabriel/500/0 --hosts 50 -o large.json
    """
    notes: list[str] = []
    document = import_topology(source, note=notes.append, **options)
    network = parse_network(document)
    if output.lower().endswith(".json"):
        text = json.dumps(document, indent=1) + "\n"
    else:
        origin = json.dumps(os.path.basename(source) if os.path.isfile(source) else source)
        text = f"# Imported from {origin}, with seed {options['seed']}.\n"
        dumper = getattr(yaml, "CSafeDumper", yaml.SafeDumper)
        text += yaml.dump(document, Dumper=dumper, default_flow_style=None, sort_keys=False, width=200)
    write_file(output, text)
    for note in notes:
        print_note(note)
    if output != "-":
        hosts, servers = len(network.hosts), len(network.server_resource)
        switches = len(network.nodes) - hosts - servers
        say(f"{output}: {switches} switches, {hosts} hosts, {servers} servers, {len(network.links)} links")
