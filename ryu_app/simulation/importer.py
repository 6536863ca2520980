"""``import_topology``: a topology document from a published network. What the file does not place is placed by seed."""

from __future__ import annotations

import math
import os
import random
import statistics
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import chain, repeat
from typing import Any

from ryu_app.model.errors import InputError, show
from ryu_app.model.fields import tidy
from ryu_app.model.limits import MAX_RATE
from ryu_app.simulation.formats.detection import read_public_network
from ryu_app.simulation.formats.public_network import PublicNetwork, ReadOptions
from ryu_app.simulation.options import Note, checked, flag, function_names, no_notes, stated

FUNCTIONS = ("firewall", "ids", "dpi", "monitor", "nat")  # the lab runs these, and they may come in any order
DEFAULT_MAX_HOSTS, DEFAULT_MAX_SERVERS = 200, 32


def import_topology(
    source: str | os.PathLike[str],
    *,
    seed: int = 1,
    hosts: int | None = None,
    servers: int | None = None,
    functions: Sequence[str] | str | None = None,
    link_capacity: float | str | None = None,
    server_capacity: float | str | None = None,
    server_attribute: str | None = None,
    speed_attribute: str | None = None,
    speed_unit: str | None = None,
    ignore_speeds: bool = False,
    delay_attribute: str | None = None,
    ignore_delays: bool = False,
    encoding: str | None = None,
    note: Note = no_notes,
) -> dict[str, Any]:
    """Return the topology document for a file or a topohub name. The keywords are the options of ``pathfold import``.

    Each function runs on half the servers. The links of hosts and servers are wide enough to stay out of the way.
    ``note`` is told of each guess, of what is left out, and of an option that has no effect. Raises InputError.

    >>> nodes = import_topology("abilene", hosts=4, servers=2, functions=["ids"])["nodes"]
    >>> [name for name, node in nodes.items() if node["kind"] != "switch"]
    ['h1', 'h2', 'h3', 'h4', 'm1', 'm2']
    """
    given = stated(hosts=hosts, servers=servers, link_capacity=link_capacity, server_capacity=server_capacity)
    reading = stated(speed_attribute=speed_attribute, speed_unit=speed_unit, ignore_speeds=ignore_speeds)
    reading |= stated(delay_attribute=delay_attribute, ignore_delays=ignore_delays)
    reading |= stated(server_attribute=server_attribute, encoding=encoding)
    if functions is not None:
        given["functions"] = function_names(functions)
    public = read_public_network(os.fspath(source), ReadOptions(**reading))
    if not public.links:
        raise InputError(os.fspath(source), "has no links")
    links = _with_speeds(public, given.get("link_capacity"), ignore_speeds, note)
    for text in public.notes:
        note(text)
    _note_idle_options(given | reading, note)
    delays = _with_guesses(public.delays, note)
    around: Counter[str] = Counter()
    for tail, head, speed in links:
        around.update({tail: speed, head: speed})

    rng, sites = random.Random(checked("seed", seed)), _largest_part(public)
    if apart := len(public.switches) - len(sites):
        note(f"no host or server goes on the switches that are cut off from the rest ({apart:,} of them)")
    if placed := _stated_servers(public, sites, given, note):
        widths = [max(2 * capacity, around[site]) for site, capacity in placed]  # the file's unit may be any
    else:
        capacity = given.get("server_capacity") or min(2.5 * statistics.median_low(link[2] for link in links), MAX_RATE)
        count = given.get("servers", min(max(2, len(sites) // 4), DEFAULT_MAX_SERVERS))
        placed, widths = [(site, capacity) for site in _choose_sites(sites, count, rng)], [2 * capacity] * count
    offers = _assign_functions(given.get("functions", FUNCTIONS), len(placed), rng)
    host_sites = _choose_sites(sites, given.get("hosts", min(len(sites), DEFAULT_MAX_HOSTS)), rng)

    nodes: dict[str, Any] = {name: {"kind": "switch"} for name in public.switches}
    for number, site in enumerate(host_sites, 1):
        nodes[f"h{number}"] = {"kind": "host"}
        links.append((f"h{number}", site, around[site]))
    for number, ((site, capacity), width, offered) in enumerate(zip(placed, widths, offers, strict=True), 1):
        nodes[f"m{number}"] = {"kind": "server", "capacity": tidy(capacity), "functions": offered}
        links.append((f"m{number}", site, width))
    return {
        "nodes": nodes,
        "links": [
            {"ends": [tail, head], "capacity": tidy(min(speed, MAX_RATE))} | ({"delay": delay} if delay else {})
            for (tail, head, speed), delay in zip(links, chain(delays, repeat(0)), strict=False)
        ],
    }


def _with_speeds(
    public: PublicNetwork, link_capacity: float | None, ignore_speeds: bool, note: Note
) -> list[tuple[str, str, float]]:
    """Return the links, with ``link_capacity`` or a guess where the file shows no speed."""
    known = [speed for _, _, speed in public.links if speed]
    usual = link_capacity or (statistics.median_low(known) if known else 1000)
    if not ignore_speeds:
        if missing := len(public.links) - len(known):
            guess = "--link-capacity" if link_capacity else "the median of the others" if known else "the default"
            note(f"guessed the speed of {missing:,} of {len(public.links):,} links: {usual} Mbit/s, {guess}")
        elif link_capacity:
            note("--link-capacity has no effect, since every link has a speed; add --ignore-speeds")
        for text in public.speed_notes:
            note(text)
    return [(tail, head, speed or usual) for tail, head, speed in public.links]


def _note_idle_options(options: Mapping[str, Any], note: Note) -> None:
    """Tell of the options that another one leaves without effect."""
    overruled = {
        "--ignore-speeds": ["speed_attribute"] if "ignore_speeds" in options else [],
        "--ignore-delays": ["delay_attribute"] if "ignore_delays" in options else [],
        "--servers 0": ["server_capacity", "functions"] if options.get("servers") == 0 else [],
        "--servers": ["server_attribute"] if "servers" in options else [],
    }
    for cause, names in overruled.items():
        for name in filter(options.__contains__, names):
            note(f"{flag(name)} has no effect with {cause}")


def _stated_servers(
    public: PublicNetwork, sites: list[str], options: Mapping[str, Any], note: Note
) -> list[tuple[str, float]]:
    """Return the site and the capacity of each server that the file states, unless the options overrule it."""
    attribute, capacity = show(public.capacity_attribute), options.get("server_capacity")
    placed = [(site, capacity or public.capacities[site]) for site in sites if site in public.capacities]
    if not public.capacities:
        return []
    if "servers" in options or not placed:
        cause = "--servers places them by seed" if placed else "only switches that are cut off have any"
        note(f"left out: the nodes' {attribute}, which would give the servers; {cause}")
        return []
    size = "--server-capacity instead" if capacity else "that capacity; with no unit it is Mbit/s"
    note(f"each switch whose {attribute} is above 0 ({len(placed):,} of them) gets a server, with {size}")
    return placed


def _with_guesses(delays: Sequence[float | None], note: Note) -> list[float]:
    """Return the links' delays, with the median of the others where the file shows none."""
    known = [delay for delay in delays if delay is not None]
    usual = statistics.median_low(known) if known else 0
    if 0 < len(known) < len(delays):
        note(f"guessed the delay of {len(delays) - len(known):,} of {len(delays):,} links: {usual} ms, the median")
    return [usual if delay is None else delay for delay in delays]


def _largest_part(public: PublicNetwork) -> list[str]:
    """Return the switches of the largest connected part, so that every host can reach every server."""
    import networkx as nx

    part = max(nx.connected_components(nx.Graph([link[:2] for link in public.links])), key=len)
    return [name for name in public.switches if name in part]


def _choose_sites(sites: list[str], count: int, rng: random.Random) -> list[str]:
    """Return ``count`` sites, none of them twice before all have been used."""
    rounds, rest = divmod(count, len(sites))
    return sites * rounds + [sites[index] for index in sorted(rng.sample(range(len(sites)), rest))]


def _assign_functions(functions: Sequence[str], servers: int, rng: random.Random) -> list[list[str]]:
    """Give each function to the half of the servers that have the fewest so far."""
    offers: list[list[str]] = [[] for _ in range(servers)]
    for function in functions:
        for offered in sorted(offers, key=lambda each: (len(each), rng.random()))[: math.ceil(servers / 2)]:
            offered.append(function)
    return offers
