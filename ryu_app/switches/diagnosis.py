"""Reads two traces of a request, taken a moment apart, and says where its packets stop."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import pairwise
from typing import Any, NamedTuple

Hop = dict[str, Any]
_ENOUGH = 10  # packets, below which a fall may be just the moments at which two switches were read


class Stop(NamedTuple):
    """Where packets stop. ``hop`` is the index of the first hop that they do not reach, or that lacks its rule."""

    code: str
    hop: int
    message: str


def counted_hops(before: Mapping[str, Any], after: Mapping[str, Any], reply: bool) -> list[Hop]:
    """Return the hops of a packet, and unless it is a reply, those of its reply.

    ``recent`` is what a hop counted between the traces.
    """
    found = []
    for way in ("reverse",) if reply else ("forward", "reverse"):
        for old, new in zip(before[way], after[way], strict=True):
            known = before is not after and None not in (old["packets"], new["packets"])
            recent = max(0, new["packets"] - old["packets"]) if known else None
            found.append(new | {"reply": way == "reverse", "recent": recent})
    return found


def find_stop(hops: list[Hop], sender: str, protocol: str | int | None) -> Stop | None:
    """Return the first place where the counters stop, or else where they fall by over half.

    The recent counts decide if there are any, since the totals may be from before a fault.
    """
    for index, hop in enumerate(hops):
        if hop["present"] is None:
            return Stop("no_answer", index, f"{hop['switch']} does not answer, so its counters are unknown")
        if not hop["present"]:
            return Stop("rule_missing", index, f"{hop['switch']} lacks the rule for port {hop['in_port']}")
    first = next((hop for hop in hops if hop["packets"] is not None), hops[0])
    key = "recent" if first["recent"] else "packets"
    if not first[key]:
        place = f"{hops[0]['switch']} port {hops[0]['in_port']}"
        return Stop("nothing_sent", 0, f"no such packet has come from {sender} into {place}")
    counted = [index for index, hop in enumerate(hops) if hop[key] is not None]
    steps = [(far, hops[near], hops[far]) for near, far in pairwise(counted)]
    for index, near, far in steps:
        if not far[key]:
            return _lost(index, near, far, key, protocol)
    for index, near, far in steps:
        if near[key] >= _ENOUGH and far[key] < near[key] / 2 and near["reply"] == far["reply"] and "shared" not in near:
            return _lost(index, near, far, key, protocol)
    return None


def _lost(index: int, near: Hop, far: Hop, key: str, protocol: str | int | None) -> Stop:
    noun = (("packet", "packets"), ("reply", "replies"))[near["reply"]][near[key] != 1]
    counts = f"{near['switch']} sent {near[key]:,} {noun} out of port {near['out_port']} to {near['to']}, and "
    counts += f"only {far[key]:,}" if far[key] else "none"
    meter = "; or they exceed the request's bandwidth" if far[key] and near["actions"].startswith("meter") else ""
    if near["reply"] != far["reply"]:
        checksums = ", and 'pathfold doctor' for checksum offload" if protocol in ("tcp", "udp") else ""
        advice = f"If one is due, check the host's MAC address, routes and firewall{checksums}"
        return Stop("no_reply", index, f"{counts} was answered. {advice}")
    if "shared" in near and "shared" not in far:
        cause = "They may all be for others who share the NAT's address; or else the NAT drops them"
        return Stop("no_reply", index, f"{counts} came back by port {far['in_port']} for this request. {cause}")
    if near["segment"] != far["segment"]:
        cause = "The function drops them, is not running, or changes their headers"
        return Stop("function", index, f"{counts} came back by port {far['in_port']}. {cause}{meter}")
    cause = "The link loses them, or is cabled to another port"
    return Stop("link", index, f"{counts} came in by its port {far['in_port']}. {cause}{meter}")
