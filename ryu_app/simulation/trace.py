"""Traces: JSON Lines of arrivals and departures, checked in full before anything is replayed."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable
from typing import Annotated, Any, NamedTuple

from pydantic import Field, PlainValidator, SkipValidation, WithJsonSchema, model_validator

from ryu_app.model import fields
from ryu_app.model.documents import decode, parse_json, read_bytes
from ryu_app.model.errors import InputError, reading, show, unknown
from ryu_app.model.fields import Name, Schema, validate
from ryu_app.model.network import Network
from ryu_app.model.request import Request, parse_request
from ryu_app.model.request_schema import RequestSchema


class TraceLineSchema(Schema):
    """One line of a trace: a time, and either an arrival or a departure."""

    t: Annotated[float, PlainValidator(fields.number), WithJsonSchema({"type": ["number", "string"]})] = Field(
        description="The time, in any unit. It never goes back."
    )
    arrive: SkipValidation[RequestSchema] | None = Field(default=None, description="A request, in either form.")
    depart: Name | None = Field(default=None, description="The id of an active request.")

    @model_validator(mode="after")
    def _one_event(self) -> TraceLineSchema:
        if (self.arrive is None) == (self.depart is None):
            raise ValueError("needs exactly one of 'arrive' and 'depart'")
        return self


class Event(NamedTuple):
    """A request's arrival or its departure."""

    t: float
    request: Request
    arrives: bool


def load_trace(path: str | os.PathLike[str], network: Network) -> list[Event]:
    """Return the events in a file (``-`` is standard input). Raises InputError naming the file, line and field."""
    data = read_bytes(path)
    with reading(os.fspath(path)):
        return parse_trace((line[0] for line in re.finditer(r"^.*", decode(data), re.MULTILINE)), network)


def parse_trace(lines: Iterable[Any], network: Network) -> list[Event]:
    """Return the events in lines given as JSON text or as mappings. Raises InputError naming the line and field.

    A request with no id is called ``event-N``, so that a replay is the same every time.
    """
    events: list[Event] = []
    active: dict[str, Request] = {}
    for number, line in enumerate(lines, 1):
        # Files that were joined end to end have a byte-order mark at each joint.
        if isinstance(line, str) and not (line := line.lstrip("\ufeff").strip()):
            continue
        try:
            if isinstance(line, str) and (line == "{" or line.startswith("[")):
                raise InputError("", "a trace has one whole JSON object on each line, and no list around them")
            spec = validate(TraceLineSchema, parse_json(line) if isinstance(line, str) else line, "")
            if events and spec.t < events[-1].t:
                raise InputError("t", f"{spec.t} is before the previous event's {events[-1].t}; sort the trace by time")
            events.append(_event(spec, f"event-{len(events) + 1}", active, network))
        except InputError as error:
            raise error.within(f"line {number}") from None
    return events


def _event(spec: TraceLineSchema, default_id: str, active: dict[str, Request], network: Network) -> Event:
    if spec.depart is not None:
        if spec.depart not in active:
            raise InputError("depart", unknown("active request", spec.depart, active))
        return Event(spec.t, active.pop(spec.depart), False)
    try:
        request = parse_request(_with_id(spec.arrive, default_id), network)
    except InputError as error:
        raise type(error)("arrive" if error.field == "request" else f"arrive.{error.field}", error.cause) from None
    if request.id in active:
        raise InputError("arrive.id", f"{show(request.id)} is already active")
    active[request.id] = request
    return Event(spec.t, request, True)


def _with_id(document: Any, default_id: str) -> Any:
    if not isinstance(document, dict):
        return document
    key = next((key for key in document if str(key).strip().lower() == "id"), "id")
    return document | {key: default_id} if document.get(key) is None else document
