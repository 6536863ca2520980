"""Answers to drains, rebalances and reloads."""

from __future__ import annotations

from pydantic import Field

from ryu_app.api.responses.base import Answer
from ryu_app.service.views.effects import Effect

_EFFECTS = "Every change in a request's service, in order of arrival. A request may have several, the gravest last."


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
    warnings: list[str] = Field(default=[], description="Likely slips in the two files, such as keys with no value.")
