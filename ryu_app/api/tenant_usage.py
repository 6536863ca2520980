"""What a tenant may be told of measured traffic. As in tenant_answers.py, whatever is not named here is dropped."""

from __future__ import annotations

from typing import Annotated, Any

from pydantic import AfterValidator, Field

from ryu_app.api.tenant_answers import TenantAnswer, own_id

_Number = int | float


class TenantRequestTraffic(TenantAnswer):
    """A request's measured traffic beside what it has reserved or on loan, in Mbit/s. Null is not measured."""

    id: Annotated[str, AfterValidator(own_id)]
    state: str
    description: str | None = None
    action: str | None = None
    reserved: _Number
    borrowed: _Number
    used: _Number | None
    dropped: _Number | None
    reply_reserved: _Number
    reply_used: _Number | None


class TenantUnmeasured(TenantAnswer):
    """Why some figures are null."""

    code: str
    message: str


class TenantTrafficTotals(TenantAnswer):
    """How many of the tenant's requests there would be without `limit`."""

    requests: int


class TenantTraffic(TenantAnswer):
    """The tenant's requests, busiest first. Links and functions carry others' traffic, so those lists are empty."""

    unmeasured: TenantUnmeasured | None
    total: TenantTrafficTotals
    requests: list[TenantRequestTraffic]
    links: list[Any] = Field(max_length=0)
    functions: list[Any] = Field(max_length=0)
