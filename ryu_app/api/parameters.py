"""The query parameters and bodies that the calls take, besides a request itself."""

from __future__ import annotations

import re
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, PlainValidator, SkipValidation, WithJsonSchema, create_model

from ryu_app.api.client_limits import DEFAULT_PAGE, MAX_PAGE, MAX_WATCH
from ryu_app.model import fields
from ryu_app.model.errors import show
from ryu_app.model.fields import Flag, Name, Schema, keyword
from ryu_app.model.limits import MAX_GRACE
from ryu_app.model.match_schema import parse_dscp, parse_ip_version, parse_port, parse_protocol
from ryu_app.model.request_schema import RequestSchema
from ryu_app.service.calls.applying import MAX_APPLIED
from ryu_app.service.service import MAX_BATCH

_COUNTER = "[0-9]{1,18}"
_COUNTER_SCHEMA = {"type": "string", "pattern": f"^{_COUNTER}$"}


def _counter(meaning: str) -> PlainValidator:
    def parse(text: str) -> int:
        if not re.fullmatch(_COUNTER, text):
            raise ValueError(f"must be {meaning}, not {show(text)}")
        return int(text)

    return PlainValidator(parse)


def _integers(low: int, high: int) -> dict[str, str | int]:
    return {"type": "integer", "minimum": low, "maximum": high}


def _limit(text: str) -> int:
    if (count := fields.number(text)) < 1 or count != int(count):
        raise ValueError(f"must be a whole number from 1, not {show(text)}")
    return min(int(count), MAX_PAGE)


def _seconds(text: str) -> float:
    if not 0 <= (seconds := fields.number(text)) <= MAX_WATCH:
        raise ValueError(f"must be from 0 to {MAX_WATCH}, not {show(text)}")
    return seconds


def _grace(text: str) -> float:
    try:
        if 0 <= (seconds := fields.number(text)) <= MAX_GRACE:
            return seconds
    except ValueError:
        pass
    raise ValueError(f"must be a number of seconds from 0 to {MAX_GRACE}, not {show(text)}")


_NAMED = {"type": "string", "pattern": "^[A-Za-z][A-Za-z0-9-]*$"}
_Grace = Annotated[float, PlainValidator(_grace), WithJsonSchema(_integers(0, MAX_GRACE) | {"type": "number"})]
_Port = Annotated[int, PlainValidator(parse_port), WithJsonSchema({"anyOf": [_integers(1, 65535), _NAMED]})]
_Dscp = Annotated[int, PlainValidator(parse_dscp), WithJsonSchema({"anyOf": [_integers(0, 63), _NAMED]})]
_Protocol = Annotated[int, PlainValidator(parse_protocol), WithJsonSchema({"type": "string"})]
_IpVersion = Annotated[int, PlainValidator(parse_ip_version), WithJsonSchema({"type": "integer", "enum": [4, 6]})]
_Seconds = Annotated[float, PlainValidator(_seconds), WithJsonSchema(_integers(0, MAX_WATCH) | {"type": "number"})]
_Switch = Annotated[Flag, WithJsonSchema({"type": "boolean"})]
_Limit = Annotated[int, PlainValidator(_limit), WithJsonSchema({"type": "integer", "minimum": 1})]
_Cursor = Annotated[int, _counter("the 'next' of an earlier page"), WithJsonSchema(_COUNTER_SCHEMA)]
_EventId = Annotated[int, _counter("an event's id"), WithJsonSchema(_COUNTER_SCHEMA)]


class SubmitQuery(Schema):
    dry_run: _Switch = Field(default=False, description="Quote the request, and change nothing.")


class BatchQuery(Schema):
    dry_run: _Switch = Field(default=False, description="Quote the requests as a whole, and change nothing.")


class ApplyQuery(Schema):
    prune: _Switch = Field(default=False, description="End the requests that are not listed; for a tenant, its own.")
    keep_tenants: _Switch = Field(default=False, description="Let `prune` end no request that has a tenant.")
    dry_run: _Switch = Field(default=False, description="Answer as the call would, and change nothing.")


class UpdateQuery(Schema):
    dry_run: _Switch = Field(default=False, description="Say what would become of the request, and change nothing.")


def _entity_tags(text: str) -> frozenset[str]:
    """Return the tags in an If-Match, or ``*``. A proxy may have marked ours as weak, or a shell unquoted it."""
    tags = [tag.strip().removeprefix("W/").strip('"') for tag in text.split(",")]
    return frozenset(["*"] if text.strip() == "*" else [f'"{tag}"' for tag in tags])


_EntityTags = Annotated[frozenset[str], PlainValidator(_entity_tags), WithJsonSchema({"type": "string"})]


class Preconditions(Schema):
    if_match: _EntityTags | None = Field(
        default=None, alias="If-Match", description="Act only if the request still has this ETag."
    )


class StandbyQuery(Schema):
    limit: _Limit = Field(default=DEFAULT_PAGE, description=f"The most requests to return, up to {MAX_PAGE}.")


class ListQuery(StandbyQuery):
    state: Annotated[Literal["accepted", "standby"], keyword("state", "accepted", "standby")] | None = Field(
        default=None, description="Only requests in this state."
    )
    cursor: _Cursor | None = Field(default=None, description="The `next` of the page before.")


class UsageQuery(Schema):
    limit: _Limit = Field(default=DEFAULT_PAGE, description=f"The most rows of each list, up to {MAX_PAGE}.")
    request: str | None = Field(default=None, description="Of the requests, only the one with this id.")


class EventsQuery(Schema):
    after: _EventId | None = Field(default=None, description="Start after this event. Default: now.")


def _prefers_warnings(header: str | None) -> bool:
    return "warnings" in (each.strip().lower() for each in (header or "").split(","))


class Preferences(Schema):
    warn: Annotated[bool | None, PlainValidator(_prefers_warnings, json_schema_input_type=str)] = Field(
        default=None, alias="Prefer", description="`warnings` adds that key: likely slips, and bypassed chains."
    )


class PutHeaders(Preconditions, Preferences):
    pass


class EventsHeaders(Schema):
    last_event_id: Annotated[_EventId | None, BeforeValidator(lambda text: text or None)] = Field(
        default=None, alias="Last-Event-ID", description="Resume after this event. It overrides `after`."
    )


class HistoryQuery(Schema):
    limit: _Limit = Field(default=DEFAULT_PAGE, description=f"The most events to return, up to {MAX_PAGE}.")
    before: _EventId | None = Field(default=None, description="Only events before this one: the `next` of a page.")


class DrainQuery(Schema):
    dry_run: _Switch = Field(default=False, description="Say which requests this would affect, and change nothing.")


class GraceQuery(DrainQuery):
    grace: _Grace = Field(default=0, description="Seconds for which open connections may stay on their old walks.")


class HealthQuery(Schema):
    switches: _Switch = Field(default=True, description="False for a load balancer: ask only whether it takes changes.")


class ReloadQuery(DrainQuery):
    force: _Switch = Field(default=False, description="Reload even if that moves accepted requests to standby.")


class ExplainQuery(Schema):
    source: Name = Field(description="A host's name, or an IP address.")
    destination: Name = Field(description="A host's name, or an IP address.")
    protocol: _Protocol | None = Field(
        default=None, description="A name or number. Default: tcp with a port, else icmp."
    )
    src_port: _Port | None = Field(default=None, description="Default: 49152, an ephemeral port.")
    dst_port: _Port | None = Field(default=None, description="A number, or a name such as https. Default: 49152.")
    dscp: _Dscp = Field(default=0, description="The packet's DSCP value: a number, or a name such as EF.")
    ip_version: _IpVersion | None = Field(default=None, description="Default: that of the addresses; 4 between names.")
    seconds: _Seconds = Field(default=1, description="How long to watch the counters. With 0 they are read once.")


def _patch_schema() -> type[Schema]:
    """Return the model that describes a merge patch: any of a request's keys, each of which may be null."""
    keys: dict[str, Any] = {
        name: (info.rebuild_annotation() | None, Field(default=None, alias=info.alias, description=info.description))
        for name, info in RequestSchema.model_fields.items()
    }
    keys["id"] = keys["id"][0], Field(default=None, description="It cannot change.")
    keys["graph"] = dict[str, Any] | None, Field(default=None, description="Merged into the graph, or a whole one.")
    keys["load"] = fields.Rate | dict[str, fields.Rate | None] | None, keys["load"][1]
    text = "A JSON merge patch of a request: mappings are merged, other values replaced, and null removes a key."
    return create_model("PatchSchema", __base__=Schema, __doc__=text, **keys)


PatchSchema = _patch_schema()


class BatchSchema(Schema):
    """Requests to decide in order."""

    requests: list[SkipValidation[RequestSchema]] = Field(max_length=MAX_BATCH)  # the service checks each


class ApplySchema(Schema):
    """The requests as they should be. Each needs an id."""

    requests: list[SkipValidation[RequestSchema]] = Field(description=f"At most {MAX_APPLIED:,}.")
