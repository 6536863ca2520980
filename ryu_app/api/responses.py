"""The shapes of the answers, for the OpenAPI document. The tests hold real answers to them."""

from __future__ import annotations

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from ryu_app.service.views.effects import Effect

_BACKUP_LOAD = "The part of `load` that is set aside for backups, and idle until a link is cut."
_BORROWED = "With lending, the Mbit/s on loan. They are no part of `load`."
_UNIT_PRICE = "The unit price: what each Mbit/s here adds to the price of a realization."
_PORT_NAMES = "If the topology names a port: the name, or LOCAL, of each. Its number is then the one last seen."
_EFFECTS = "Every change in a request's service, in order of arrival. A request may have several, the gravest last."


class Answer(BaseModel):
    """The body of an answer. Later versions may add keys."""

    model_config = ConfigDict(defer_build=True, strict=True)


class Reason(Answer):
    """Why a request waits and what would change that, or why it was displaced."""

    code: str
    message: str


class ProblemDocument(Answer):
    """An RFC 9457 problem document."""

    type: str
    title: str
    status: int
    detail: str = Field(description="The field and the cause, in one line.")
    field: str = Field(description="What is at fault: a key's path, a parameter or a header. May be empty.")
    requests: list[str] = Field(default=[], description="In a 409, the ids of the requests in the way.")
    reason: Reason | None = Field(default=None, description="In a PATCH's 409, why the new version is not served.")
    switches: list[str] = Field(default=[], description="From /healthz, the switches that are not ready.")
    threads: list[str] = Field(default=[], description="From /healthz, the controller's threads that have died.")
    leader: str | None = Field(default=None, description="In a 503 from one of several controllers: the leader's URL.")
    outcome: Literal["unknown"] | None = Field(default=None, description="In a 503: it may be done, or partly done.")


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
    src_ip: str | None = Field(default=None, description="An address or prefix of the source.")
    dst_ip: str | None = Field(default=None, description="An address or prefix of the sink.")
    protocol: str | int | None = Field(default=None, description="Its name, or its number if it has none.")
    src_port: int | str | None = Field(default=None, description="As `dst_port`.")
    dst_port: int | str | None = Field(default=None, description="One port, or several as in '80,443,8000-8099'.")
    dscp: int | None = None


class RequestState(Answer):
    """An active request."""

    id: str
    tenant: str | None = Field(default=None, description="Its owner, if any. The id then starts with that and a slash.")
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


class Direction(Answer):
    """One way along a full-duplex link."""

    start: str = Field(alias="from")
    borrowed: float = Field(default=0, description=_BORROWED)
    backup_load: float = Field(default=0, description=_BACKUP_LOAD)
    capacity: float
    load: float
    utilization: float
    price: float = Field(description=_UNIT_PRICE)


class Link(Answer):
    """A link. In full duplex the figures are those of its busier direction."""

    id: str
    ends: list[str]
    ports: list[int | None]
    port_names: list[str | None] = Field(default=[], description=_PORT_NAMES)
    capacity: float
    load: float = Field(description="Mbit/s reserved.")
    borrowed: float = Field(default=0, description=_BORROWED)
    utilization: float
    price: float = Field(description=_UNIT_PRICE)
    up: bool
    drained: bool
    standby: bool = Field(default=False, description="A leg of a bond that is up, and that its host does not use now.")
    backup_load: float = Field(default=0, description=_BACKUP_LOAD)
    directions: list[Direction] = []
    delay: float = Field(default=0, description="ms, one way.")
    shared_with: list[str] = Field(default=[], description="The links on the same port. They have one load.")


class Instance(Answer):
    """A function on a server."""

    function: str
    mode: Literal["wire", "routed", "tap"]
    ports: list[int] | None
    port_names: list[str | None] = Field(default=[], description=_PORT_NAMES)
    switches: list[str] = Field(default=[], description="Those of its in and out port, if it has a leg on each of two.")
    snat: str | None
    snat6: str | None
    name: str = Field(description="As in ids@m1.")
    health: Literal["up", "down", "unchecked", "stopped", "starting"] = Field(
        description="Unchecked: in use, but it has passed no probe. Stopped and starting: only on demand."
    )
    drained: bool = Field(description="Whether this instance is drained by itself, whatever its server is.")
    delay: float = Field(default=0, description="ms.")
    on_demand: bool = False
    idle_timeout: float | None = Field(default=None, description="Seconds, if it is on demand.")
    start_cost: float | None = None


class Node(Answer):
    """A switch, a host with its addresses, or a server with its functions and load."""

    id: str
    kind: Literal["switch", "host", "server"]
    up: bool
    drained: bool
    dpid: str | None = None
    ip: str | None = None
    ip6: str | None = None
    routes: list[str] | None = Field(default=None, description="The prefixes behind a host, if any.")
    vlan: int | None = Field(default=None, description="The tag of a host's frames, if any.")
    mac: str | None = None
    bond: bool = Field(default=False, description="Whether a host's links are one bond.")
    functions: list[str] = []
    instances: list[Instance] = []
    capacity: float | None = None
    load: float | None = None
    borrowed: float = Field(default=0, description=_BORROWED)
    utilization: float | None = None
    price: float | None = Field(default=None, description=_UNIT_PRICE)


class NetworkState(Answer):
    """The nodes and links."""

    duplex: Literal["shared", "full"]
    nodes: list[Node]
    links: list[Link]


class BrokenCondition(Answer):
    """A condition of the theorem that does not hold."""

    condition: str = Field(description="Its name, such as `price`: a request was placed at a price above its benefit.")
    requires: str
    count: int = Field(description="How many requests break it.")
    requests: list[str] = Field(description="The first of them.")


class Certificate(Answer):
    """The last bound on the fractional optimum that was worked out, and the moment it refers to."""

    upper_bound: float
    event: int
    time: float


class SwitchWarning(Answer):
    """Why a switch may not do to packets what was promised, although it is in step."""

    code: str = Field(description="`foreign_rule`, `no_meters` or `other_leg`.")
    message: str


class Switch(Answer):
    """A switch, or the virtual switch of a host or server."""

    name: str
    dpid: str
    connected: bool
    in_step: bool = Field(description="Whether it holds the rules that it should.")
    policed: bool = Field(description="Whether meters hold requests to their demand there.")
    requests: int = Field(description="How many requests have rules on it.")
    problem: str | None
    fast_failover: bool | None = Field(default=None, description="Whether it can repair a cut. Null if not connected.")
    answers_neighbours: bool = Field(
        default=False, description="Whether it answers ARP and IPv6 solicitations by itself, with no controller."
    )
    pipeline: bool | None = Field(
        default=None, description="False if it has all its rules in table 0, which takes more. Null if not connected."
    )
    notes: list[str] = Field(default=[], description="What it lacks, in words.")
    warnings: list[SwitchWarning] = []


class Mismatch(Answer):
    """A place where the real network contradicts the topology file."""

    link: str | None = None
    node: str | None = None
    problem: str = Field(
        description="""\
- Ports: `missing_port`, `renamed_port`, `ambiguous_port`, `blocked_port`.
- Links and gateways: `miswired`, `silent`.
- Switches: `unknown_switch`, `changed_dpid`, `duplicate_dpid`.
- Hosts: `wrong_mac`, `duplicate_mac`, `wrong_address`, `wrong_vlan`.
- Routed functions: `wrong_mac`, `unknown_mac`.

Later versions may add problems."""
    )
    message: str


class UnmatchedPort(Answer):
    """The frames that came in by one port and matched no request, since the switch got its base rules."""

    switch: str
    port: int
    port_name: str | None = Field(default=None, description="If the topology gives the port by name, or as LOCAL.")
    attached: list[str] = Field(description="The hosts, function or link on the port.")
    packets: int
    bytes: int
    dropped: bool = Field(description="False if `dataplane.unmatched` hands them over.")


class Unmatched(Answer):
    """The ports that have counted unmatched frames, with the most first."""

    ports: list[UnmatchedPort]
    unanswered: list[str] = Field(description="The switches that did not answer. Any counts of theirs are older.")


class DisplacedRequest(Answer):
    """A request that waits because it lost its realization."""

    id: str
    cause: Reason | None


class SkippingRequest(Answer):
    """An accepted request that leaves functions out, under fail_open."""

    id: str
    skipped: list[str]


class HeldPart(Answer):
    """A part that works again, but has flapped and so is not yet used."""

    kind: Literal["link", "node", "function"]
    name: str
    seconds: float = Field(description="How much longer it must stay up.")


class OnDemandInstance(Answer):
    """A function instance that the launcher starts and stops."""

    name: str = Field(description="As in ids@m1.")
    state: Literal["stopped", "starting", "running", "stopping", "failed"]
    requests: int = Field(description="How many requests are placed on it, firmly or on loan.")
    reason: str | None = Field(description="Why it is down. It stays while the instance is tried again.")


class Grace(Answer):
    """A drained part that may keep its open connections for a time."""

    kind: Literal["link", "node", "function"]
    name: str
    until: float = Field(description="The Unix time at which the grace ends.")
    requests: int = Field(description="How many requests are closing or staying on it. With none, it is free.")


class RequestInGrace(Answer):
    """A request that has a closing walk, or stays on what is drained."""

    id: str
    until: float = Field(description="The Unix time at which that ends, at the latest.")


class Status(Answer):
    """What is out of use, the totals, the bound and the switches."""

    down: list[str] = Field(description="The links, nodes and function instances (as in ids@m1) that have failed.")
    drained: list[str] = Field(description="Those that an operator has taken out of use.")
    graces: list[Grace] = Field(description="Those of them whose grace has not ended.")
    closing: int = Field(default=0, description="How many requests have a closing walk.")
    closing_requests: list[RequestInGrace] = Field(default=[], description="The first 20 of them.")
    staying: int = Field(default=0, description="How many requests stay on what is drained with grace.")
    staying_requests: list[RequestInGrace] = Field(default=[], description="The first 20 of them.")
    silent: list[str] = Field(description="Those that are down because they stopped passing probes.")
    held_down: list[HeldPart]
    standby_links: list[str] = Field(
        default=[], description="The legs of bonds that are up and idle. They are no fault."
    )
    unchecked: list[str] = Field(
        description="The function instances that have passed no probe, and so cannot fail one."
    )
    on_demand: list[OnDemandInstance]
    skipping: int = Field(description="How many accepted requests skip a function.")
    skipping_requests: list[SkippingRequest] = Field(description="The first 20 of them.")
    displaced: int = Field(description="How many of the waiting requests have lost a realization.")
    displaced_requests: list[DisplacedRequest] = Field(description="The first 20 of them, in the order of retry.")
    policy: str
    missing_taps: int = Field(default=0, description="How many accepted requests have a tap that gets no copy.")
    missing_tap_requests: list[str] = Field(default=[], description="The first 20 of them.")
    missing_shares: int = Field(default=0, description="How many accepted requests have lost some of their shares.")
    missing_share_requests: list[str] = Field(default=[], description="The first 20 of them.")
    unprotected: int = Field(default=0, description="How many accepted requests lack protection that they asked for.")
    unprotected_requests: list[UnprotectedRequest] = Field(default=[], description="The first 20 of them.")
    policy_error: str | None = Field(description="The last fault of a policy of your own, since a start or reload.")
    priced: bool = Field(description="Whether any active request states a benefit.")
    benefit: float
    accepted: int
    standby: int
    phi: float
    upper_bound: float = Field(description="No allocation of the active requests earns more at `time`.")
    ratio: float = Field(description="benefit / upper_bound. An outage lowers both, so this is no measure of health.")
    lend: bool = Field(description="Whether idle capacity is lent to the requests on standby.")
    borrowers: int = Field(description="How many of those have a loan.")
    borrowed_benefit: float = Field(description="Their total benefit. It is no part of `benefit`.")
    ratio_with_loans: float = Field(description="(benefit + borrowed_benefit) / upper_bound.")
    time: float = Field(description="Seconds since 1970.")
    certificate: Certificate | None
    conditions_hold: bool
    broken_conditions: list[BrokenCondition]
    guaranteed_ratio: float | None = Field(description="1 / (3 Phi), while the conditions hold.")
    last_event: int
    role: Literal["leader", "follower"] = Field(description="A controller with a state file always leads.")
    leader: str | None = Field(description="The leader's URL. Null while none is known.")
    epoch: int | None = Field(description="It rises at each takeover. Null with a state file.")
    topology_differs: bool = Field(description="This controller's topology file is not the network in force.")
    database_error: str | None = Field(description="Why this controller cannot follow the record, while it cannot.")
    ready: bool
    switches: list[Switch]
    cabling: list[Mismatch]
    unmatched: list[UnmatchedPort] = Field(description="As in /v1/unmatched, but as each switch was last read.")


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
    nearest: list[Candidate] = Field(description="If none matches, up to five that miss it in one or two ways.")
    notes: list[str]


class RequestEffect(Answer):
    """One change in the service of one request. Later versions may add effects."""

    id: str
    effect: Effect = Field(
        description="""\
- `displaced`: it lost its realization, and waits.
- `recalled`: it waits, and lost its loan.
- `share_lost`: it is split, and is served on fewer shares.
- `disconnected`: it is served, but by other stateful function instances, so its open connections may break.
- `stays`: no new walk fits beside its old one, so it stays on what is drained until one does, or the grace ends.
- `skips`: it is served without a function, under `fail_open`.
- `unprotected`: it is served, but more of its links have no detour.
- `untapped`: it is served, but a tap gets no copy.
- `tapped`: a missing tap gets its copy again.
- `protected`: it got detours that it lacked, or others that protect it fully.
- `unskipped`: it passes through a function that it skipped.
- `share_restored`: it got shares back that it had lost.
- `closing`: its old walk keeps the open connections during the grace.
- `moved`: it has another walk, or a tap's copy has.
- `accepted`: it got in from standby."""
    )


class Drain(Answer):
    """What a drain, or its end, did; in a dry run, what it would do."""

    link: str | None = None
    node: str | None = None
    function: str | None = Field(default=None, description="An instance, as in ids@m1.")
    drained: bool
    effects: list[RequestEffect] = Field(description=_EFFECTS)
    accepted: list[str] = Field(description="The requests in `effects` that are now accepted, with no tap missing.")
    standby: list[str] = Field(description="Those that are `displaced`.")
    missing_taps: list[str] = Field(default=[], description="Those that are now accepted, with a tap missing.")


class Rebalance(Answer):
    """What a rebalance did; in a dry run, what it would do."""

    moved: list[str] = Field(description="The accepted requests that got a better walk.")
    effects: list[RequestEffect] = Field(description=_EFFECTS)


class Reload(Answer):
    """What a reload did; in a dry run, what it would do."""

    changed: bool = Field(description="Whether the topology file differs from the network that was in force.")
    effects: list[RequestEffect] = Field(description=_EFFECTS)
    displaced: list[str] = Field(
        description="Requests that lost their realization or a share, even if they then got another."
    )
    accepted: list[str] = Field(description="Requests that got one.")
    tokens_changed: bool | None = Field(default=None, description="With a token file: whether that has changed.")
    not_allowed: list[str] = Field(default=[], description="Active requests that their tenants may no longer ask for.")


class History(Answer):
    """Recent events, oldest first."""

    events: list[dict[str, Any]] = Field(description="Each is as in /v1/events.")
    next: int | None = Field(description="The `before` of the page of older events.")


class TokenState(Answer):
    """Who is calling. Without tokens, everyone is an admin with no name."""

    name: str | None
    role: Literal["admin", "viewer", "tenant"]


class Health(Answer):
    """The controller leads, and its threads run."""

    ready: bool = Field(description="Whether every switch is connected and in step. False only with `switches=false`.")
