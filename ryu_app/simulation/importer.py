"""Makes a topology document from a published network, placing hosts and servers by seed."""

from __future__ import annotations

import math
import random
import statistics
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import chain, repeat
from typing import Any

from ryu_app.model.errors import InputError
from ryu_app.model.fields import tidy
from ryu_app.model.limits import MAX_RATE
from ryu_app.simulation.formats.detection import read_public_network
from ryu_app.simulation.formats.public_network import PublicNetwork, ReadOptions

FUNCTIONS = ("firewall", "ids", "dpi", "monitor", "nat")  # the lab runs these, and they may come in any order
DEFAULT_MAX_HOSTS, DEFAULT_MAX_SERVERS = 200, 32


def import_topology(
    source: str,
    *,
    seed: int = 1,
    hosts: int | None = None,
    servers: int | None = None,
    functions: Sequence[str] = FUNCTIONS,
    link_capacity: float | None = None,
    server_capacity: float | None = None,
    options: ReadOptions | None = None,
    note: Callable[[str], object] = lambda _: None,
) -> dict[str, Any]:
    """Return the topology document for a file or a topohub name. Raises InputError.

    Each function runs on half the servers. The links of hosts and servers are wide enough to stay out of the way.
    ``note`` is told of each guess and decision.
    """
    public = read_public_network(source, options)
    if not public.links:
        raise InputError(source, "has no links")
    stated = [speed for _, _, speed in public.links if speed]
    guess = "--link-capacity" if link_capacity else "the median of the others" if stated else "the default"
    link_capacity = link_capacity or (statistics.median_low(stated) if stated else 1000)
    links = [(tail, head, speed or link_capacity) for tail, head, speed in public.links]
    if not (options and options.ignore_speeds):
        if missing := len(links) - len(stated):
            note(f"guessed the speed of {missing:,} of {len(links):,} links: {link_capacity} Mbit/s, {guess}")
        for text in public.speed_notes:
            note(text)
    for text in public.notes:
        note(text)
    delays = _with_guesses(public.delays, note)
    server_capacity = server_capacity or min(2.5 * statistics.median_low(speed for _, _, speed in links), MAX_RATE)
    around: Counter[str] = Counter()
    for tail, head, speed in links:
        around.update({tail: speed, head: speed})

    rng, sites = random.Random(seed), _largest_part(public)
    if apart := len(public.switches) - len(sites):
        note(f"no host or server goes on the switches that are cut off from the rest ({apart:,} of them)")
    servers = min(max(2, len(sites) // 4), DEFAULT_MAX_SERVERS) if servers is None else servers
    server_sites = _choose_sites(sites, servers, rng)
    offers = _assign_functions(functions, servers, rng)
    host_sites = _choose_sites(sites, min(len(sites), DEFAULT_MAX_HOSTS) if hosts is None else hosts, rng)

    nodes: dict[str, Any] = {name: {"kind": "switch"} for name in public.switches}
    for number, site in enumerate(host_sites, 1):
        nodes[f"h{number}"] = {"kind": "host"}
        links.append((f"h{number}", site, around[site]))
    for number, (site, offered) in enumerate(zip(server_sites, offers, strict=True), 1):
        nodes[f"m{number}"] = {"kind": "server", "capacity": tidy(server_capacity), "functions": offered}
        links.append((f"m{number}", site, 2 * server_capacity))
    return {
        "nodes": nodes,
        "links": [
            {"ends": [tail, head], "capacity": tidy(min(speed, MAX_RATE))} | ({"delay": delay} if delay else {})
            for (tail, head, speed), delay in zip(links, chain(delays, repeat(0)), strict=False)
        ],
    }


def _with_guesses(delays: Sequence[float | None], note: Callable[[str], object]) -> list[float]:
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
