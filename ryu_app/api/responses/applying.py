"""Answers to the calls that take whole requests in place of the active ones, and to the export."""

from __future__ import annotations

from typing import Any

from pydantic import Field

from ryu_app.api.responses.base import Answer, Reason
from ryu_app.api.responses.requests import Updated


class Replaced(Updated):
    """A request was created, or got a new body. After a dry run, `etag` is still the present one."""

    etag: str | None = Field(description="The ETag header's value. Null after a dry run that would create it.")  # type: ignore[assignment]


class Difference(Answer):
    """The keys of a request that have changed, as in an `updated` event."""

    id: str
    changed: list[str]
    before: dict[str, Any] = Field(description="Their old values; null for a key that was absent.")
    after: dict[str, Any] = Field(description="Their new values; null for a key that is removed.")


class Waiting(Answer):
    """Why a request is on standby."""

    id: str
    reason: Reason


class Warned(Answer):
    """The likely slips in a request, and the chains that are bypassed."""

    id: str
    warnings: list[str]


class Applied(Answer):
    """What a list has done to the active requests, or in a dry run would do."""

    created: list[str]
    changed: list[str]
    unchanged: list[str]
    ended: list[str] = Field(description="Those that were pruned.")
    waiting: list[str] = Field(description="The listed ones that are on standby afterwards, changed or not.")
    accepted: list[str] = Field(description="Those that got in from standby, listed or not.")
    differences: list[Difference] = Field(description="One for each of `changed`.")
    reasons: list[Waiting] = Field(description="One for each of `waiting`.")
    warnings: list[Warned] = Field(default=[], description="After `Prefer: warnings`: of those created or changed.")


class Export(Answer):
    """The active requests as they were asked, in order of arrival. `PUT /v1/requests` finds this body unchanged."""

    requests: list[dict[str, Any]]
