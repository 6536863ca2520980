"""The API's documents as lines for people."""

from __future__ import annotations

import time
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ryu_app.cli.text import Cell, figure, table

Document = Mapping[str, Any]


def _indented(lines: Sequence[str]) -> list[str]:
    return [f"  {line}" for line in lines]


def _some(ids: Sequence[str], total: int | None = None, shown: int = 10) -> str:
    rest = (len(ids) if total is None else total) - len(ids[:shown])
    return ", ".join(ids[:shown]) + (f" and {rest:,} more" if rest else "")


def _lists(document: Document, **labels: str) -> Iterator[str]:
    return (f"  {label}: {_some(document[key])}" for key, label in labels.items() if document[key])


def _stop(stop: Document) -> str:
    return f"{stop['function']}@{stop['node']}" if "function" in stop else str(stop["node"])


def _walk(realization: Document) -> list[str]:
    rows = []
    for start, end, segment in zip(
        realization["stops"], realization["stops"][1:], realization["segments"], strict=False
    ):
        links = ", ".join(segment["links"]) or "(same server)"
        rows.append([_stop(start), _stop(end), segment["demand"], " > ".join(segment["nodes"]), links])
    return _indented(table(rows, ["FROM", "TO", "MBIT/S", "NODES", "LINKS"]))


def _outcome(document: Document, accepted: str, waiting: str) -> Iterator[str]:
    benefit = f"benefit {figure(document['benefit'])}"
    if realization := document["realization"]:
        yield f"{document['id']}: {accepted} ({benefit}, price {figure(realization['weight'])})"
        yield from _walk(realization)
    else:
        yield f"{document['id']}: {waiting} ({benefit}, position {document['position']})"
        yield f"  {document['reason']['message']}"


def state(document: Document) -> Iterator[str]:
    """Describe a request: its walk and counters, or why it waits."""
    yield from _outcome(
        document, "accepted, installed" if document["installed"] else "accepted, not installed", "standby"
    )
    if counters := document.get("counters"):
        ways = {"forward": "", "replies": "reply_", "dropped over the demand": "dropped_"}
        rows = [[way, counters[f"{key}packets"], counters[f"{key}bytes"]] for way, key in ways.items()]
        yield from ["", *_indented(table(rows, ["TRAFFIC", "PACKETS", "BYTES"]))]


def quote(document: Document) -> Iterator[str]:
    """Describe the answer to a dry run."""
    return _outcome(document, "would be accepted", "would go on standby")


def departure(document: Document) -> Iterator[str]:
    """Describe the end of a request."""
    yield f"{document['departed']}: left"
    yield from _lists(document, accepted="accepted from standby")


def listing(document: Document) -> list[str]:
    """Describe requests, one a line."""
    rows = []
    for request in document["requests"]:
        if made := request["realization"]:
            facts = ["yes" if request["installed"] else "no", " > ".join(map(_stop, made["stops"]))]
        else:
            facts = ["-", request["reason"]["message"]]
        rows.append([request["id"], request["state"], request["benefit"], *facts])
    return table(rows, ["ID", "STATE", "BENEFIT", "INSTALLED", "STOPS OR REASON"]) or ["no requests"]


def trace(document: Document) -> Iterator[str]:
    """Describe the rules along a request's walk."""
    for way, title in (("forward", "forward"), ("reverse", "replies")):
        if hops := document[way]:
            yield f"{document['id']}, {title}:"
            rows = [row for hop in hops for row in _hop(hop)]
            yield from _indented(table(rows, ["SWITCH", "IN", "OUT", "TO", "PACKETS", "RULE"]))
    if document["shadowed_by"]:
        yield f"Some of its packets go to requests whose match wins: {_some(document['shadowed_by'])}"


def _hop(hop: Document) -> Iterator[list[Cell]]:
    packets = {True: hop["packets"], False: "MISSING", None: "-"}[hop["present"]]
    others = len(hop["matches"]) - 1
    match = (hop["match"] or "any") + (f" (+{others} more)" if others else "")
    yield [hop["switch"], str(hop["in_port"]), str(hop["out_port"]), hop["to"], packets, f"if {match}"]
    yield ["", "", "", "", "", f"   {hop['actions']}"]


def status(document: Document) -> Iterator[str]:
    """Describe the totals, the theorem's conditions and the switches."""
    guarantee = document["guaranteed_ratio"]
    switches = document["switches"]
    ready = sum(switch["in_step"] for switch in switches)
    yield from table(
        [
            ["Policy", f"{document['policy']} (Phi {figure(document['phi'])})"],
            ["Requests", f"{document['accepted']:,} accepted, {document['standby']:,} on standby"],
            ["Benefit", figure(document["benefit"])],
            ["Upper bound", f"{figure(document['upper_bound'])} (the benefit is {document['ratio']:.1%} of it)"],
            ["Switches", f"{ready} of {len(switches)} ready" if switches else "none are programmed"],
            ["Theorem", f"guarantees {guarantee:.1%} of the optimum" if guarantee else "does not apply; it needs that"],
        ]
    )
    for broken in document["broken_conditions"]:
        who = f"; not so for {_some(broken['requests'], broken['count'], 5)}" if broken["count"] else ""
        yield f"  - {broken['requires']}{who}"
    for title, names in (
        ("Not connected", [s["name"] for s in switches if not s["connected"]]),
        ("Not in step", [s["name"] for s in switches if s["connected"] and not s["in_step"]]),
        ("Unpoliced", [s["name"] for s in switches if s["in_step"] and not s["policed"]]),
    ):
        if names:
            yield f"{title}: {_some(names)}"
    yield from (f"Switch {switch['name']}: {switch['problem']}" for switch in switches if switch["problem"])
    yield from (f"Cabling: {mismatch['message']}" for mismatch in document["cabling"])


def _usage(name: str, place: str, usage: Document, health: Document) -> list[Cell]:
    condition = ", ".join(word for word, so in (("down", not health["up"]), ("drained", health["drained"])) if so)
    used = round(100 * usage["utilization"], 1)
    return [name, place, usage["load"], usage["capacity"], used, usage["price"], condition or "up"]


def network(document: Document) -> Iterator[str]:
    """Describe the links, servers and hosts, and any other node that is out of use."""
    links = []
    for link in document["links"]:
        ends = link["ends"]
        if "directions" in link:
            for way, pair in zip(link["directions"], (ends, ends[::-1]), strict=True):
                links.append(_usage(link["id"], " > ".join(pair), way, link))
        else:
            links.append(_usage(link["id"], " - ".join(ends), link, link))
    columns = ["LOAD", "CAPACITY", "USED %", "PRICE", "STATE"]
    yield from table(links, ["LINK", "ENDS", *columns])
    servers = [_usage(n["id"], " ".join(n["functions"]), n, n) for n in document["nodes"] if n["kind"] == "server"]
    if servers:
        yield from ["", *table(servers, ["SERVER", "FUNCTIONS", *columns])]
    if hosts := [[n["id"], n["ip"], n["ip6"], n["mac"]] for n in document["nodes"] if n["kind"] == "host"]:
        yield from ["", *table(hosts, ["HOST", "IPV4", "IPV6", "MAC"])]
    for node in document["nodes"]:
        if node["kind"] != "server" and (node["drained"] or not node["up"]):
            yield f"{node['kind']} {node['id']} is {'drained' if node['up'] else 'down'}"


def event(document: Document) -> Iterator[str]:
    """Describe an event in one line."""
    words = [time.strftime("%H:%M:%S", time.localtime(document["time"])), f"#{document['id']}"]
    words.append(f"{document['type']:<9}")
    words += [f"{kind} {document[kind]}" for kind in ("link", "node") if kind in document]
    if "request" in document:
        words.append(f"{document['request']}  (total benefit {figure(document['benefit'])})")
    if document.get("reason"):
        words.append(document["reason"]["message"])
    if document["type"] == "reset":
        words.append("the history does not hold the events asked for; going on from now")
    yield "  ".join(words).rstrip()


def drain(document: Document) -> Iterator[str]:
    """Describe a drain, or its end."""
    kind = "link" if "link" in document else "node"
    yield f"{kind} {document[kind]}: {'drained' if document['drained'] else 'no longer drained'}"
    moved = "moved to another walk" if document["drained"] else "accepted from standby"
    yield from _lists(document, accepted=moved, standby="now on standby")


def reload(document: Document) -> Iterator[str]:
    """Describe a reload."""
    yield "topology reloaded" if document["changed"] else "the topology has not changed"
    yield from _lists(document, displaced="lost their walk", accepted="accepted")
