"""Answers that follow packets through the rules."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from ryu_app.api.responses.base import Answer
from ryu_app.api.responses.requests import (
    RequestState,
)


class Hop(Answer):
    """The rule that takes a request's packets through one switch."""

    switch: str
    segment: int
    in_port: int
    priority: int
    cookie: str
    match: str = Field(description="The first of `matches`.")
    matches: list[str] = Field(description="Classifying takes a rule for each IP version and block of ports.")
    actions: str
    out_port: int
    in_port_name: str | None = Field(default=None, description="If the topology gives the port by name, or as LOCAL.")
    out_port_name: str | None = None
    dropped_at_other_legs: int = Field(
        default=0, description="Packets that a bonded host sent to another switch. In an explanation, the recent ones."
    )
    to: str
    present: bool | None = Field(description="Whether the switch holds the rule. Null if it did not answer.")
    packets: int | None
    bytes: int | None
    shared: bool = Field(
        default=False, description="Beyond a NAT with one address. Its counts, if any, are of all who share that."
    )


class TracedTap(Answer):
    """Where a tap's copies are made, and their hops after that switch."""

    function: str
    node: str | None = Field(description="Its server; null while the tap is missing.")
    segment: int
    switch: str | None
    forward: list[Hop]
    reverse: list[Hop]


class TracedBackup(Answer):
    """The rules of a request's detours, in the order of its `backup`. They count packets only while a link is cut."""

    forward: list[Hop]
    reverse: list[Hop]


class TracedWalk(Answer):
    """The rules of a further share, or of a closing walk."""

    closing: bool = False
    forward: list[Hop]
    reverse: list[Hop]
    taps: list[TracedTap] = []


class Trace(Answer):
    """Which rule takes a request's packets where."""

    id: str
    state: Literal["accepted", "standby"] = Field(description="On standby, the hops are those of its loan.")
    forward: list[Hop]
    reverse: list[Hop]
    shadowed_by: list[str] = Field(description="Requests whose match wins some of its packets.")
    action: Literal["carry", "drop"] = Field(default="carry", description="A request that drops has no hops.")
    taps: list[TracedTap] = []
    backup: TracedBackup | None = None
    others: list[TracedWalk] = Field(default=[], description="Its other walks. The keys above are the first's.")


class Packet(Answer):
    """The packet that was asked about, with the defaults filled in."""

    sender: str | None = Field(alias="from", description="The host that has the source address, if any.")
    to: str | None = Field(description="The host that has the destination address. Null for a NAT's address.")
    src_ip: str
    dst_ip: str
    protocol: str | int
    src_port: int | None
    dst_port: int | None
    dscp: int


class CountedHop(Hop):
    """A hop of a packet or of its reply. The counts are of all the request's packets."""

    reply: bool
    recent: int | None = Field(description="The packets counted during the call. Null if they were read once.")


class CounterStop(Answer):
    """Where the counters stop, or fall by over half; or where someone else's rule gets the packet first."""

    code: Literal[
        "nothing_sent", "function", "link", "no_reply", "rule_missing", "no_answer", "foreign_rule", "other_leg"
    ]
    hop: int = Field(description="The index in `hops` of the first that the packets do not reach.")
    message: str


class Candidate(Answer):
    """A request that matches a packet, or nearly."""

    id: str
    state: Literal["accepted", "standby"]
    reply: bool = Field(description="Whether the packet was compared with its replies.")
    differences: list[str] = Field(description="How the packet misses it, in words.")


class Explanation(Answer):
    """What happens to a packet, and why."""

    packet: Packet
    verdict: Literal["carried", "dropped", "displaced", "recalled", "standby", "unmatched"]
    summary: str
    request: RequestState | None = Field(description="The request that it matches.")
    reply: bool = Field(description="Whether it matches as one of that request's replies.")
    hops: list[CountedHop]
    stop: CounterStop | None
    also_matching: list[Candidate] = Field(description="Up to five that match too, but lose to `request` or wait.")
    nearest: list[Candidate] = Field(description="If none matches, the five nearest that miss in one or two ways.")
    notes: list[str]
