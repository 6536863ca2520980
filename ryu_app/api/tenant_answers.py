"""All that a tenant may be told. Every answer to a tenant is copied into one of these models, and the rest is dropped.

They share nothing with the models in responses/, so a new key, type of event or reason stays closed to tenants until
it is named here. Before naming one, ask whether it could change with another's requests: a total, a counter that all
share, a tag, a priority, or a message that quotes an id.
"""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field

from ryu_app.api.tenant_reasons import mismatch_for_tenant, reason_for_tenant, warnings_for_tenant
from ryu_app.service.access.caller import calling_tenant

_ASKED_FOR = ("accepted", "standby", "updated", "departed")  # their `by` is the tenant or an admin
_EVENTS = (
    *_ASKED_FOR,
    *("displaced", "rebalanced", "expired", "lent", "recalled"),
    *("tap_missing", "tap_restored", "rerouted", "protected", "unprotected"),
    *("share_lost", "share_restored"),
    *("closing", "closed", "stays"),
)


def full_id(request_id: str) -> str:
    """Return the id by which the controller knows a request of the calling tenant's."""
    return f"{calling_tenant()}/{request_id}"


def own_id(request_id: str) -> str:
    """Return a request's id as the calling tenant knows it. Raises ValueError if the request is another's."""
    if not request_id.startswith(prefix := full_id("")):
        raise ValueError("another's request was about to be shown to a tenant")
    return request_id.removeprefix(prefix)


def own_ids(request_ids: list[str]) -> list[str]:
    """Return the calling tenant's among some requests, by the ids that it knows."""
    prefix = full_id("")
    return [each.removeprefix(prefix) for each in request_ids if each.startswith(prefix)]


_Id = Annotated[str, AfterValidator(own_id)]
_Ids = Annotated[list[str], AfterValidator(own_ids)]
_Number = int | float


class TenantAnswer(BaseModel):
    """The body of an answer to a tenant."""

    model_config = ConfigDict(defer_build=True, extra="ignore")

    @classmethod
    def copy_of(cls, document: Any) -> dict[str, Any]:
        """Return what the calling tenant may see of a document."""
        return cls.model_validate(document).model_dump(exclude_unset=True, by_alias=True)


class TenantReason(TenantAnswer):
    """Why a request waits or was displaced, in words that name no other request."""

    code: str
    message: str


_Reason = Annotated[TenantReason, BeforeValidator(reason_for_tenant)]


class TenantStop(TenantAnswer):
    """A pr-vertex and the node that stands for it."""

    vertex: str
    node: str
    function: str | None = None
    demand: _Number | None = None


class TenantSegment(TenantAnswer):
    """The path from one stop to the next."""

    demand: _Number
    nodes: list[str]
    links: list[str]


class TenantTap(TenantAnswer):
    """A function that gets a copy of one segment's packets."""

    vertex: str
    function: str
    demand: _Number
    segment: int
    node: str | None
    branch: TenantSegment | None


class TenantRealization(TenantAnswer):
    """The walk that serves a request."""

    weight: _Number
    stops: list[TenantStop]
    segments: list[TenantSegment]
    delay: _Number | None = None
    taps: list[TenantTap] = []
    skipped: list[str] = []
    reply_bandwidth: _Number = 0


class TenantShare(TenantAnswer):
    """One of the equal parts of a split request."""

    bandwidth: _Number
    realization: TenantRealization


class TenantClosingWalk(TenantAnswer):
    """A walk that keeps its open connections, and gets no new ones."""

    until: _Number
    realization: TenantRealization


class TenantDetour(TenantAnswer):
    """A way round some links of one segment."""

    segment: int
    number: int
    protects: list[str]
    nodes: list[str]
    links: list[str]


class TenantBackup(TenantAnswer):
    """The detours that the switches change to by themselves."""

    weight: _Number
    detours: list[TenantDetour]


class TenantUnprotected(TenantAnswer):
    """The links of a served request that have no detour now, and why."""

    links: list[str]
    reason: _Reason


class TenantUnprotectedRequest(TenantUnprotected):
    """A request that is served without some of the protection that it asked for."""

    id: _Id


class TenantState(TenantAnswer):
    """One of the tenant's active requests."""

    id: _Id
    tenant: str
    description: str | None = None
    state: Literal["accepted", "standby"]
    installed: bool
    benefit: _Number
    priced: bool = True
    price: _Number | None = None
    action: str = "carry"
    dropping: bool = False
    warnings: list[str] = []
    match: dict[str, Any]
    expires_at: _Number | None = None
    realization: TenantRealization | None
    stateful: bool = False
    split: int = 1
    shares: list[TenantShare] = []
    closing: list[TenantClosingWalk] = []
    stays_until: _Number | None = None
    missing_shares: int = 0
    missing_taps: list[str] = []
    reason: _Reason | None = None
    position: int | None = Field(default=None, description="Its place among the tenant's own that wait, from 1.")
    displaced: bool | None = None
    cause: _Reason | None = None
    former: TenantRealization | None = None
    backup: TenantBackup | None = None
    protected: bool | None = None
    unprotected: TenantUnprotected | None = None
    borrowed: TenantRealization | None = None
    recalled: bool = False


class TenantAsked(TenantState):
    """One of the tenant's active requests, with what was asked."""

    request: dict[str, Any]
    graph: dict[str, Any]
    etag: str


class TenantUpdated(TenantAsked):
    """One of the tenant's requests has changed."""

    accepted: _Ids = Field(default=[], description="The tenant's own that were accepted in the room that it left.")


class TenantReplaced(TenantUpdated):
    """One of the tenant's requests was created, or got a new body."""

    etag: str | None  # type: ignore[assignment]


class TenantDifference(TenantAnswer):
    """The keys of one of the tenant's requests that have changed."""

    id: _Id
    changed: list[str]
    before: dict[str, Any]
    after: dict[str, Any]


class TenantWaiting(TenantAnswer):
    """Why one of the tenant's requests waits."""

    id: _Id
    reason: _Reason


class TenantWarned(TenantAnswer):
    """The likely slips in one of the tenant's requests."""

    id: _Id
    warnings: list[str]


class TenantApplied(TenantAnswer):
    """What a list of requests has done to the tenant's own."""

    created: _Ids
    changed: _Ids
    unchanged: _Ids
    ended: _Ids
    waiting: _Ids
    accepted: _Ids
    differences: list[TenantDifference]
    reasons: list[TenantWaiting]
    warnings: list[TenantWarned] = []


class TenantExport(TenantAnswer):
    """The tenant's active requests, as they were asked."""

    requests: list[dict[str, Any]]


class TenantDetail(TenantAsked):
    """One of the tenant's active requests, with what was asked and what the switches have counted for it."""

    counters: dict[str, int] | None


class TenantStates(TenantAnswer):
    """Requests' states."""

    requests: list[TenantState]


class TenantPage(TenantStates):
    """The tenant's requests in order of arrival."""

    next: str | None


class TenantStandby(TenantStates):
    """The tenant's first waiting requests, in the order of retry."""

    total: int


class TenantDeparture(TenantAnswer):
    """A request has ended."""

    departed: _Id
    accepted: _Ids = Field(description="The tenant's own that were promoted from standby.")


class TenantHop(TenantAnswer):
    """A switch on a request's walk. Its rule is left out, since tags and priorities would count other requests."""

    switch: str
    segment: int
    in_port: int
    out_port: int
    in_port_name: str | None = None
    out_port_name: str | None = None
    to: str
    present: bool | None
    packets: int | None
    bytes: int | None
    shared: bool = Field(default=False, description="Beyond a NAT with one address. It then has no counts.")
    reply: bool | None = None
    recent: int | None = None


class TenantTracedTap(TenantAnswer):
    """Where a tap's copies are made, and their hops after that switch."""

    function: str
    node: str | None
    segment: int
    switch: str | None
    forward: list[TenantHop]
    reverse: list[TenantHop]


class TenantTracedBackup(TenantAnswer):
    """The hops of a request's detours."""

    forward: list[TenantHop]
    reverse: list[TenantHop]


class TenantTracedWalk(TenantAnswer):
    """The hops of a further share, or of a closing walk."""

    closing: bool = False
    forward: list[TenantHop]
    reverse: list[TenantHop]
    taps: list[TenantTracedTap] = []


class TenantTrace(TenantAnswer):
    """Where a request's packets go."""

    id: _Id
    state: Literal["accepted", "standby"]
    forward: list[TenantHop]
    reverse: list[TenantHop]
    shadowed_by: _Ids
    action: str = "carry"
    backup: TenantTracedBackup | None = None
    taps: list[TenantTracedTap] = []
    others: list[TenantTracedWalk] = []


class TenantCandidate(TenantAnswer):
    """One of the tenant's requests that matches a packet, or nearly."""

    id: _Id
    state: Literal["accepted", "standby"]
    reply: bool
    differences: list[str]


class TenantCounterStop(TenantAnswer):
    """Where a request's own counters stop."""

    code: str
    hop: int
    message: str


class TenantExplanation(TenantAnswer):
    """What the tenant's requests do with a packet."""

    packet: dict[str, Any]
    verdict: str
    summary: str
    request: TenantState | None
    reply: bool
    hops: list[TenantHop]
    stop: TenantCounterStop | None
    also_matching: list[TenantCandidate]
    nearest: list[TenantCandidate]
    notes: list[str]


class TenantUsage(TenantAnswer):
    """What the tenant's own requests have reserved of a link or server."""

    capacity: _Number | None = None
    load: _Number | None = None
    utilization: _Number | None = None


class TenantDirection(TenantUsage):
    """One way along a full-duplex link."""

    start: str = Field(alias="from")


class TenantLink(TenantUsage):
    """A link, with the tenant's own load."""

    id: str
    ends: list[str]
    up: bool
    drained: bool
    standby: bool = False
    directions: list[TenantDirection] = []
    delay: _Number = 0


class TenantNode(TenantUsage):
    """A switch, one of the tenant's hosts, or a server with the tenant's own load."""

    id: str
    kind: str
    up: bool
    drained: bool
    ip: str | None = None
    ip6: str | None = None
    mac: str | None = None
    routes: list[str] | None = None
    vlan: int | None = None
    bond: bool = False
    functions: list[str] = []


class TenantNetwork(TenantAnswer):
    """The network without others' hosts, loads and prices."""

    duplex: str
    nodes: list[TenantNode]
    links: list[TenantLink]


class TenantSwitch(TenantAnswer):
    """A switch."""

    name: str
    connected: bool
    in_step: bool
    warnings: Annotated[list[TenantReason], BeforeValidator(warnings_for_tenant)] = []


class TenantMismatch(TenantAnswer):
    """A place that the tenant can see, where the real network contradicts the topology."""

    link: str | None = None
    node: str | None = None
    problem: str
    message: str


class TenantDisplaced(TenantAnswer):
    """A request that waits because it lost its realization."""

    id: _Id
    cause: _Reason | None


class TenantSkipping(TenantAnswer):
    """A request that skips functions, under fail_open."""

    id: _Id
    skipped: list[str]


class TenantInGrace(TenantAnswer):
    """A request that has a closing walk, or stays on what is drained."""

    id: _Id
    until: _Number


class TenantStatus(TenantAnswer):
    """What is out of use, and the totals of the tenant's own requests."""

    tenant: str
    down: list[str]
    drained: list[str]
    displaced: int
    displaced_requests: list[TenantDisplaced]
    skipping: int
    skipping_requests: list[TenantSkipping]
    missing_taps: int
    missing_tap_requests: _Ids
    missing_shares: int = 0
    missing_share_requests: _Ids = []
    closing: int = 0
    closing_requests: list[TenantInGrace] = []
    staying: int = 0
    staying_requests: list[TenantInGrace] = []
    unprotected: int
    unprotected_requests: list[TenantUnprotectedRequest]
    policy: str
    priced: bool
    benefit: _Number
    accepted: int
    standby: int
    lend: bool
    borrowers: int
    borrowed_benefit: _Number
    time: float
    last_event: int
    role: str
    leader: str | None
    ready: bool
    switches: list[TenantSwitch]
    cabling: list[Annotated[TenantMismatch, BeforeValidator(mismatch_for_tenant)]] = []
    standby_links: list[str] = []


class TenantEvent(TenantAnswer):
    """Something that happened to one of the tenant's requests."""

    type: str
    request: _Id
    tenant: str
    description: str | None = None
    benefit: _Number | None = Field(default=None, description="The tenant's own total after the whole call.")
    reason: _Reason | None = None
    function: str | None = None
    node: str | None = None
    changed: list[str] = []
    before: dict[str, Any] = {}
    after: dict[str, Any] = {}
    links: list[str] = []
    skipped: list[str] = []
    split: int = 1
    missing_shares: int = 0
    until: _Number | None = None
    by: str | None = None
    id: int = Field(description="It counts the tenant's own events.")
    time: float


def events_for_tenant(events: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return those of the calling tenant's events that it may see, in its own terms, ready to be copied."""
    told = []
    for event in events:
        if event["type"] in _EVENTS:
            told.append(event := event | {"id": event["tenant_event"], "benefit": event["tenant_benefit"]})
            if event["type"] not in _ASKED_FOR:
                event.pop("by", None)
    return told


class TenantHistory(TenantAnswer):
    """The tenant's recent events, oldest first."""

    events: Annotated[list[TenantEvent], BeforeValidator(events_for_tenant)]
    next: int | None


class TenantToken(TenantAnswer):
    """The tenant's own token."""

    name: str
    role: Literal["tenant"]
    hosts: list[str]
    max_bandwidth: _Number | None
    max_density: _Number | None
    max_requests: int
    bandwidth: _Number
    requests: int
