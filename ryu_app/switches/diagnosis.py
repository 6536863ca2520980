"""Reads two traces of a request, taken a moment apart, and says where its packets stop."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

from ryu_app.model.match import ICMP, ICMPV6, Match
from ryu_app.rules import pipeline
from ryu_app.rules.claims import TRANSPORTS
from ryu_app.rules.flows import IP_ETH_TYPES, Fields
from ryu_app.switches import openflow
from ryu_app.switches.foreign_rules import ForeignRule

Hop = dict[str, Any]
_OTHER_LEGS = "dropped_at_other_legs"
_ENOUGH = 10  # packets, below which a fall may be just the moments at which two switches were read


class Stop(NamedTuple):
    """Where packets stop. ``hop`` is the index of the first hop that they do not reach, or that lacks its rule."""

    code: str
    hop: int
    message: str


def counted_hops(before: Mapping[str, Any], after: Mapping[str, Any], reply: bool) -> list[Hop]:
    """Return the hops of a packet, and unless it is a reply, those of its reply.

    ``recent`` is what a hop counted between the traces, and so is ``dropped_at_other_legs``.
    """
    found = []
    for way in ("reverse",) if reply else ("forward", "reverse"):
        for old, new in zip(before[way], after[way], strict=True):
            known = before is not after and None not in (old["packets"], new["packets"])
            recent = max(0, new["packets"] - old["packets"]) if known else None
            found.append(new | {"reply": way == "reverse", "recent": recent})
            if _OTHER_LEGS in new and before is not after:
                found[-1][_OTHER_LEGS] = max(0, new[_OTHER_LEGS] - old.get(_OTHER_LEGS, new[_OTHER_LEGS]))
    return found


def port_of(hop: Mapping[str, Any], side: str) -> str:
    """Return a hop's ``in`` or ``out`` port as the topology gives it: by name, or else by number."""
    return str(hop.get(f"{side}_port_name", hop[f"{side}_port"]))


def telling_walk(walks: list[list[Hop]], sender: str, protocol: str | int | None) -> tuple[list[Hop], Stop | None]:
    """Return the hops of the walk that says most, and where its packets stop: one with a fault, or else one in use."""

    def rank(found: tuple[list[Hop], Stop | None]) -> tuple[bool, bool, bool]:
        hops, stop = found
        return not hops[0]["recent"], bool(stop and stop.code == "nothing_sent"), not stop

    return min(((hops, find_stop(hops, sender, protocol)) for hops in walks), key=rank)


def find_stop(hops: list[Hop], sender: str, protocol: str | int | None) -> Stop | None:
    """Return the first place where the counters stop, or else where they fall by over half.

    The recent counts decide if there are any, since the totals may be from before a fault.
    """
    for index, hop in enumerate(hops):
        if hop["present"] is None:
            return Stop("no_answer", index, f"{hop['switch']} does not answer, so its counters are unknown")
        if not hop["present"]:
            return Stop("rule_missing", index, f"{hop['switch']} lacks the rule for port {port_of(hop, 'in')}")
        if dropped := hop.get(_OTHER_LEGS):
            text = f"a bonded host sent {dropped:,} by a leg on another switch than {hop['switch']}, which drops them"
            return Stop("other_leg", index, f"{text}. A bond across switches must be active-backup")
    first = next((hop for hop in hops if hop["packets"] is not None), hops[0])
    key = "recent" if first["recent"] else "packets"
    if not first[key]:
        place = f"{hops[0]['switch']} port {port_of(hops[0], 'in')}"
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


def packet_fields(header: Match, translated: bool = False) -> Fields:
    """Return a packet's fields, as far as they are known. A NAT may have ``translated`` its addresses and ports."""
    version, [protocol] = header.ip_version or 4, header.protocols
    fields: Fields = (("eth_type", IP_ETH_TYPES[version]), ("ip_dscp", header.dscp or 0))
    fields += (("ip_proto", ICMPV6 if (version, protocol) == (6, ICMP) else protocol),)
    if translated:
        return fields
    fields += (f"ipv{version}_src", header.src_ip), (f"ipv{version}_dst", header.dst_ip)
    if (transport := TRANSPORTS.get(protocol)) and header.src_port and header.dst_port:
        fields += (f"{transport}_src", header.src_port[0]), (f"{transport}_dst", header.dst_port[0])
    return fields


def rule_in_the_way(rules: Iterable[ForeignRule], port: int, fields: Fields, priority: int) -> ForeignRule | None:
    """Return a foreign rule that gets a packet at a port before a label rule or a claim of this priority does."""
    packet, labelled = openflow.pattern_of((("in_port", port), *fields)), priority == pipeline.LABEL_PRIORITY
    to_beat = {pipeline.ENTRY_TABLE: priority}
    if not labelled:
        to_beat |= {pipeline.SOURCE_TABLE: 0, pipeline.DESTINATION_TABLE: 0}
        to_beat |= {pipeline.CLAIM_TABLE: priority, pipeline.PLACEMENT_TABLE: priority}
    above = (rule for rule in rules if rule.table in to_beat and rule.priority >= to_beat[rule.table])
    return next((rule for rule in above if rule.pattern.overlaps(packet)), None)


def _lost(index: int, near: Hop, far: Hop, key: str, protocol: str | int | None) -> Stop:
    noun = (("packet", "packets"), ("reply", "replies"))[near["reply"]][near[key] != 1]
    counts = f"{near['switch']} sent {near[key]:,} {noun} out of port {port_of(near, 'out')} to {near['to']}, and "
    counts += f"only {far[key]:,}" if far[key] else "none"
    meter = "; or they exceed the request's bandwidth" if far[key] and near["actions"].startswith("meter") else ""
    if near["reply"] != far["reply"]:
        checksums = ", and 'pathfold doctor' for checksum offload" if protocol in ("tcp", "udp") else ""
        advice = f"If one is due, check the host's MAC address, routes and firewall{checksums}"
        return Stop("no_reply", index, f"{counts} was answered. {advice}")
    if "shared" in near and "shared" not in far:
        cause = "They may all be for others who share the NAT's address; or else the NAT drops them"
        return Stop("no_reply", index, f"{counts} came back by port {port_of(far, 'in')} for this request. {cause}")
    if near["segment"] != far["segment"]:
        cause = "The function drops them, is not running, or changes their headers"
        return Stop("function", index, f"{counts} came back by port {port_of(far, 'in')}. {cause}{meter}")
    cause = "The link loses them, or is cabled to another port"
    return Stop("link", index, f"{counts} came in by its port {port_of(far, 'in')}. {cause}{meter}")
