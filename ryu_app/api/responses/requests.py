"""Answers about requests: their states, walks and history."""

from __future__ import annotations

from typing import Any, Literal

from pydantic import Field

from ryu_app.api.responses.base import Answer, Reason


class Stop(Answer):
    """A pr-vertex and the node that stands for it."""

    vertex: str
    node: str
    function: str | None = None
    demand: float | None = None


class Segment(Answer):
    """The path from one stop to the next."""

    demand: float
    nodes: list[str]
    links: list[str]


class Tap(Answer):
    """A function that gets a copy of one segment's packets, in both directions."""

    vertex: str
    function: str
    demand: float
    segment: int = Field(description="The index of the segment that is copied.")
    node: str | None = Field(description="Its server; null while the tap is missing.")
    branch: Segment | None = Field(description="The copy's path, from a node of that segment to the server.")


class Realization(Answer):
    """The walk that serves a request."""

    weight: float = Field(description="Its price when it was chosen: the sum of each demand times its unit price.")
    stops: list[Stop]
    segments: list[Segment]
    delay: float = Field(description="ms from source to sink.")
    taps: list[Tap] = []
    skipped: list[str] = Field(default=[], description="The functions that it leaves out, under fail_open.")
    reply_bandwidth: float = Field(default=0, description="Mbit/s reserved for replies, beside each segment's demand.")


class Share(Answer):
    """One of the equal parts of a split request."""

    bandwidth: float = Field(description="The Mbit/s that it takes from the source.")
    realization: Realization


class ClosingWalk(Answer):
    """A walk that keeps its open connections, and gets no new ones."""

    until: float = Field(description="The Unix time at which it ends, unless it is found empty before.")
    realization: Realization


class Detour(Answer):
    """A way round some links of one segment. It starts and ends at nodes of that segment."""

    segment: int = Field(description="The index of the segment.")
    number: int = Field(description="What tells its frames from those of the segment's other detours.")
    protects: list[str] = Field(description="The links whose cut sends the traffic this way.")
    nodes: list[str]
    links: list[str]


class Backup(Answer):
    """The detours that the switches change to by themselves."""

    weight: float = Field(description="Its price when it was chosen, for the room that it added to the backups'.")
    detours: list[Detour]


class Unprotected(Answer):
    """The links of a served request that have no detour now, and why."""

    links: list[str]
    reason: Reason


class UnprotectedRequest(Unprotected):
    """A request that asked for protection, and is served without some of it."""

    id: str


class TrafficMatch(Answer):
    """Which IP traffic between the hosts a request carries, as a request may state it. An absent key is free."""

    ip_version: int | None = None
    src_ip: str | list[str] | None = Field(default=None, description="An address or prefix of the source, or several.")
    dst_ip: str | list[str] | None = Field(default=None, description="An address or prefix of the sink, or several.")
    protocol: str | int | list[str | int] | None = Field(
        default=None, description="Its name, or its number if it has none; or several."
    )
    src_port: int | str | None = Field(default=None, description="As `dst_port`.")
    dst_port: int | str | None = Field(default=None, description="One port, or several as in '80,443,8000-8099'.")
    dscp: int | None = None


class RequestState(Answer):
    """An active request."""

    id: str
    tenant: str | None = Field(default=None, description="Its owner, if any. The id then starts with that and a slash.")
    description: str | None = Field(default=None, description="Its free text, if it has any.")
    state: Literal["accepted", "standby"]
    installed: bool = Field(description="Whether every switch has confirmed the rules, also those of a loan.")
    benefit: float = Field(description="As stated; otherwise max_density times the bandwidth. 0 for a drop.")
    priced: bool = Field(default=True, description="False if it states no benefit, so that no price keeps it out.")
    price: float | None = Field(default=None, description="That of its walks and backup. Null on standby.")
    action: Literal["carry", "drop"] = Field(default="carry", description="A drop's realization has no segments.")
    dropping: bool = Field(default=False, description="With `while_waiting: drop`: whether it drops its packets now.")
    warnings: list[str] = Field(default=[], description="After `Prefer: warnings`: the chains that are bypassed.")
    match: TrafficMatch
    expires_at: float | None = Field(default=None, description="With a ttl, the Unix time at which it departs.")
    realization: Realization | None = Field(description="For a split request, that of its first share.")
    stateful: bool = Field(default=False, description="Whether only the replies to its source's connections come back.")
    split: int = Field(default=1, description="How many shares it asks for.")
    shares: list[Share] = Field(default=[], description="With `split`: those that it has. None on standby.")
    missing_shares: int = Field(default=0, description="How many shares it has lost. It is served on the others.")
    closing: list[ClosingWalk] = Field(default=[], description="The walks that it has left with grace, oldest first.")
    stays_until: float | None = Field(default=None, description="It stays on what is drained, at most until this time.")
    backup: Backup | None = Field(default=None, description="With `protect`. Null on standby, or if nothing is left.")
    protected: bool | None = Field(default=None, description="With `protect`: whether any one cut would be repaired.")
    unprotected: Unprotected | None = None
    missing_taps: list[str] = Field(default=[], description="The taps that get no copy now. The flow goes on.")
    reason: Reason | None = None
    position: int | None = Field(default=None, description="A waiting request's place in the order of retry, from 1.")
    displaced: bool | None = Field(default=None, description="Whether it waits because it lost its realization.")
    cause: Reason | None = Field(default=None, description="Why a displaced request lost it.")
    former: Realization | None = Field(default=None, description="The realization that it lost.")
    borrowed: Realization | None = Field(default=None, description="With lending, what it has on loan while it waits.")
    recalled: bool = Field(default=False, description="Whether its loan was taken back, so its packets are dropped.")


class Counters(Answer):
    """What the switches have counted for a request. Dropped packets were over its demand."""

    packets: int
    bytes: int
    reply_packets: int
    reply_bytes: int
    dropped_packets: int
    dropped_bytes: int


class RequestAsked(RequestState):
    """An active request, with what was asked."""

    request: dict[str, Any] = Field(description="The request as it was understood.")
    graph: dict[str, Any] = Field(description="Its pr-graph, in the full form.")
    etag: str = Field(description="The ETag header's value. It changes with `request`, and not with the state.")


class Updated(RequestAsked):
    """A request has changed. After a dry run, `etag` is still the present one."""

    accepted: list[str] = Field(default=[], description="Those accepted in the room that it left. Not in a dry run.")


class RequestDetail(RequestAsked):
    """An active request, with what was asked and what the switches have counted."""

    counters: Counters | None = Field(description="Null if it waits with no loan, or if no switch answers.")


class States(Answer):
    """Requests' states."""

    requests: list[RequestState]


class Page(States):
    """Requests in order of arrival."""

    next: str | None = Field(description="The cursor of the following page.")


class Standby(States):
    """The first waiting requests, in the order of retry."""

    total: int


class Departure(Answer):
    """A request has ended."""

    departed: str
    accepted: list[str] = Field(description="The requests promoted from standby.")


class History(Answer):
    """Recent events, oldest first."""

    events: list[dict[str, Any]] = Field(description="Each is as in /v1/events.")
    next: int | None = Field(description="The `before` of the page of older events.")
