"""The answer about measured traffic. Rates are in Mbit/s, and null where nothing has been measured."""

from __future__ import annotations

from typing import Literal

from pydantic import Field

from ryu_app.api.responses.base import Answer

_BETWEEN = "Booked from one function to the next on the link's server. `used` counts that, and `reserved` does not."


class Rates(Answer):
    """What is reserved, beside what was measured."""

    reserved: float
    borrowed: float = Field(description="On loan. It is no part of `reserved`.")
    used: float | None = Field(description="Loans included. Null if it is not measured.")
    dropped: float | None = Field(description="Null if it is not measured.")


class RequestUsage(Rates):
    """A request, in both directions together: `used` was let in, and `dropped` by its meters or its rules."""

    id: str
    state: Literal["accepted", "standby"]
    description: str | None = None
    action: Literal["drop"] | None = None
    reply_reserved: float = Field(description="The part of `reserved` that is for replies alone.")
    reply_used: float | None = Field(description="The part of `used` that was replies.")


class DirectionUsage(Rates):
    """One way along a full-duplex link."""

    start: str = Field(alias="from")


class LinkUsage(Rates):
    """All that a link's switch ports count. In full duplex, each figure is the greater of its two `directions`."""

    id: str
    capacity: float
    directions: list[DirectionUsage] = []
    between_functions: float = Field(default=0, description=_BETWEEN)


class FunctionUsage(Rates):
    """A function instance: `used` was sent into it, and `dropped` did not come back."""

    id: str = Field(description="As in ids@m1.")


class Unmeasured(Answer):
    """Why some figures, or all, are null."""

    code: Literal["no_switches", "follower", "unanswered"]
    message: str


class UsageTotals(Answer):
    """How long each list would be without `limit`."""

    requests: int
    links: int
    functions: int


class Usage(Answer):
    """Measured traffic beside what is reserved, busiest first."""

    seconds: float | None = Field(description="The span that the rates cover.")
    unmeasured: Unmeasured | None
    unanswered: list[str] = Field(description="The switches that have no fresh reading.")
    total: UsageTotals
    requests: list[RequestUsage] = Field(description="Those that have rules: accepted, on loan, or dropping.")
    links: list[LinkUsage]
    functions: list[FunctionUsage]
