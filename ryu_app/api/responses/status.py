"""Answers about the controller, its switches and its caller."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from ryu_app.api.responses.base import Answer, Reason
from ryu_app.api.responses.requests import (
    UnprotectedRequest,
)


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
    database_error: str | None = Field(description="Why this controller can neither follow nor lead, while that lasts.")
    commit_error: str | None = Field(default=None, description="Why changes cannot be recorded, while they cannot.")
    reload_error: str | None = Field(default=None, description="Why the last reload failed, until one works.")
    dead_threads: list[str] = Field(default=[], description="If there are any, the controller must be restarted.")
    ready: bool
    switches: list[Switch]
    cabling: list[Mismatch]
    unmatched: list[UnmatchedPort] = Field(description="As in /v1/unmatched, but as each switch was last read.")


class TokenState(Answer):
    """Who is calling. Without tokens, everyone is an admin with no name."""

    name: str | None
    role: Literal["admin", "viewer", "tenant"]


class Health(Answer):
    """The controller leads, and its threads run."""

    ready: bool = Field(description="Whether every switch is connected and in step. False only with `switches=false`.")
