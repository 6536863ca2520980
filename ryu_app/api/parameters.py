"""The query parameters and bodies that the calls take, besides a request itself."""

from __future__ import annotations

import re
from typing import Annotated, Literal

from pydantic import Field, PlainValidator, SkipValidation, WithJsonSchema

from ryu_app.api.client_limits import DEFAULT_PAGE, MAX_PAGE
from ryu_app.model import fields
from ryu_app.model.errors import show
from ryu_app.model.fields import Flag, Schema, keyword
from ryu_app.model.request_schema import RequestSchema
from ryu_app.service.service import MAX_BATCH

_COUNTER = "[0-9]{1,18}"
_COUNTER_SCHEMA = {"type": "string", "pattern": f"^{_COUNTER}$"}


def _counter(meaning: str) -> PlainValidator:
    def parse(text: str) -> int:
        if not re.fullmatch(_COUNTER, text):
            raise ValueError(f"must be {meaning}, not {show(text)}")
        return int(text)

    return PlainValidator(parse)


def _limit(text: str) -> int:
    if (count := fields.number(text)) < 1 or count != int(count):
        raise ValueError(f"must be a whole number from 1, not {show(text)}")
    return min(int(count), MAX_PAGE)


_Switch = Annotated[Flag, WithJsonSchema({"type": "boolean"})]
_Limit = Annotated[int, PlainValidator(_limit), WithJsonSchema({"type": "integer", "minimum": 1})]
_Cursor = Annotated[int, _counter("the 'next' of an earlier page"), WithJsonSchema(_COUNTER_SCHEMA)]
_EventId = Annotated[int, _counter("an event's id"), WithJsonSchema(_COUNTER_SCHEMA)]


class SubmitQuery(Schema):
    dry_run: _Switch = Field(default=False, description="Quote the request, and change nothing.")


class StandbyQuery(Schema):
    limit: _Limit = Field(default=DEFAULT_PAGE, description=f"The most requests to return, up to {MAX_PAGE}.")


class ListQuery(StandbyQuery):
    state: Annotated[Literal["accepted", "standby"], keyword("state", "accepted", "standby")] | None = Field(
        default=None, description="Only requests in this state."
    )
    cursor: _Cursor | None = Field(default=None, description="The `next` of the page before.")


class EventsQuery(Schema):
    after: _EventId | None = Field(default=None, description="Start after this event. Default: now.")


class EventsHeaders(Schema):
    last_event_id: _EventId | None = Field(
        default=None, alias="Last-Event-ID", description="Resume after this event. It overrides `after`."
    )


class DrainQuery(Schema):
    dry_run: _Switch = Field(default=False, description="Say which requests this would affect, and change nothing.")


class ReloadQuery(Schema):
    force: _Switch = Field(default=False, description="Reload even if that moves accepted requests to standby.")


class BatchSchema(Schema):
    """Requests to decide in order."""

    requests: list[SkipValidation[RequestSchema]] = Field(max_length=MAX_BATCH)  # the service checks each
