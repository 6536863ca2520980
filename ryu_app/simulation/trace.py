"""Traces: JSON Lines of arrivals, updates, departures and failures, checked in full before anything is replayed."""

from __future__ import annotations

import heapq
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Annotated, Any, NamedTuple

from pydantic import Field, PlainValidator, SkipValidation, WithJsonSchema, model_validator

from ryu_app.admission.state.outages import parts_of
from ryu_app.model import fields
from ryu_app.model.documents import decode, parse_json, read_bytes
from ryu_app.model.empty_keys import Finding, as_lines, empty_keys
from ryu_app.model.errors import InputError, reading, show, unknown
from ryu_app.model.fields import Name, Names, Schema, validate
from ryu_app.model.network import Network
from ryu_app.model.patch import apply_patch, sets_ttl
from ryu_app.model.request import Request, parse_request
from ryu_app.model.request_schema import RequestSchema


class TraceLineSchema(Schema):
    """One line of a trace: a time, and an arrival, an update, a departure, a failure or a return."""

    t: Annotated[float, PlainValidator(fields.number), WithJsonSchema({"type": ["number", "string"]})] = Field(
        description="The time, in any unit; in seconds if there is a ttl. It never goes back."
    )
    arrive: SkipValidation[RequestSchema] | None = Field(default=None, description="A request, in either form.")
    update: dict[Any, Any] | None = Field(default=None, description="The id of an active request, and a merge patch.")
    depart: Name | None = Field(default=None, description="The id of an active request.")
    down: Names | None = Field(default=None, description="Links, nodes or function instances (as in ids@m1) that fail.")
    up: Names | None = Field(default=None, description="Those that return.")

    @model_validator(mode="after")
    def _one_event(self) -> TraceLineSchema:
        if [self.arrive, self.update, self.depart, self.down, self.up].count(None) != 4:
            raise ValueError("needs exactly one of 'arrive', 'update', 'depart', 'down' and 'up'")
        return self


class Event(NamedTuple):
    """A request's arrival, its departure or, with a ``patch``, its update.

    An update's ``request`` is the version that was wished for: the one that it has if no patch was ever refused.
    """

    t: float
    request: Request
    arrives: bool
    patch: dict[str, Any] | None = None
    expires: bool = False  # it departs since its ttl has run out

    @property
    def departs(self) -> bool:
        """Whether the request leaves."""
        return not self.arrives and self.patch is None


class Outage(NamedTuple):
    """Parts fail, or return. ``down`` is all that is down afterwards."""

    t: float
    names: tuple[str, ...]
    fails: bool
    down: frozenset[str]
    after: int  # how many events come before it


def load_trace(
    path: str | os.PathLike[str],
    network: Network,
    run_out: bool = False,
    outages: list[Outage] | None = None,
    empty: list[Finding] | None = None,
) -> list[Event]:
    """Return the events in a file (``-`` is standard input). Raises InputError naming the file, line and field."""
    data = read_bytes(path)
    with reading(os.fspath(path)):
        lines = (line[0] for line in re.finditer(r"^.*", decode(data), re.MULTILINE))
        return parse_trace(lines, network, run_out, outages, empty)


def read_timeline(
    trace: Any, network: Network, run_out: bool = False, note: Callable[[str], object] = lambda _: None
) -> list[Event | Outage]:
    """Return the events and outages, as they came, of a trace given as a file's path or as lines. Raises InputError.

    ``note`` is told of keys that have no value.
    """
    outages: list[Outage] = []
    empty: list[Finding] = []
    read = load_trace if isinstance(trace, (str, os.PathLike)) else parse_trace
    events = read(trace, network, run_out, outages, empty)
    for line in as_lines(empty):
        note(f"trace: {line}")
    return list(in_order(events, outages))


def parse_trace(
    lines: Iterable[Any],
    network: Network,
    run_out: bool = False,
    outages: list[Outage] | None = None,
    empty: list[Finding] | None = None,
) -> list[Event]:
    """Return the events in lines given as JSON text or as mappings. Raises InputError naming the line and field.

    A request with no id is called ``event-N``, so that a replay is the same every time. A ``ttl`` that runs out adds
    a departure before the lines of that time; with ``run_out``, also after the last line. Failures and returns are
    added to ``outages``, and are refused without it. Keys with no value are added to ``empty``.
    """
    reader = _Reader(network)
    events, last = reader.events, -math.inf
    for number, line in enumerate(lines, 1):
        # Files that were joined end to end have a byte-order mark at each joint.
        if isinstance(line, str) and not (line := line.lstrip("\ufeff").strip()):
            continue
        try:
            if isinstance(line, str) and (line == "{" or line.startswith("[")):
                raise InputError("", "a trace has one whole JSON object on each line, and no list around them")
            spec = validate(TraceLineSchema, document := parse_json(line) if isinstance(line, str) else line, "")
            if spec.t < last:
                raise InputError("t", f"{spec.t} is before the previous event's {last}; sort the trace by time")
            reader.expire(last := spec.t)
            if spec.down is None and spec.up is None:
                events.append(reader.read(spec))
            else:
                _add_outage(spec, network, outages, len(events))
        except InputError as error:
            raise error.within(f"line {number}") from None
        if empty is not None and spec.update is None:  # in a patch, no value is a deletion
            empty += [(f"line {number}: {field}", text) for field, text in empty_keys(document)]
    if run_out:
        reader.expire(math.inf)
    return events


def _add_outage(spec: TraceLineSchema, network: Network, outages: list[Outage] | None, after: int) -> None:
    fails, names = spec.up is None, spec.down or spec.up or ()
    key = "down" if fails else "up"
    if outages is None:
        raise InputError(key, "failures cannot be replayed here; remove these lines")
    if not names:
        raise InputError(key, "must name at least one link, node or function instance")
    known, down = parts_of(network).values(), outages[-1].down if outages else frozenset()
    for name in names:
        if not any(name in each for each in known):
            raise InputError(key, unknown("part", name, [other for each in known for other in each]))
        if not (fails or name in down):
            raise InputError(key, f"{show(name)} is not down")
    outages.append(Outage(spec.t, names, fails, down.union(names) if fails else down.difference(names), after))


def in_order(events: list[Event], outages: list[Outage]) -> Iterator[Event | Outage]:
    """Yield a trace's events and outages as they came."""
    done = 0
    for outage in outages:
        yield from events[done : outage.after]
        yield outage
        done = outage.after
    yield from events[done:]


class _Reader:
    """Follows which requests are active in a trace, and until when."""

    def __init__(self, network: Network) -> None:
        self.events: list[Event] = []
        self._network = network
        self._lines = 0
        self._active: dict[str, Request] = {}
        self._deadlines: dict[str, float] = {}  # also of those that have expired, until their id is used again
        self._queue: list[tuple[float, int, str]] = []  # every deadline that was ever set

    def expire(self, now: float) -> None:
        """Add the departures that are due."""
        while self._queue and self._queue[0][0] <= now:
            deadline, _, request_id = heapq.heappop(self._queue)
            if self._deadlines.get(request_id) == deadline and request_id in self._active:
                self.events.append(Event(deadline, self._active.pop(request_id), False, expires=True))

    def read(self, spec: TraceLineSchema) -> Event:
        """Return a line's event. Raises InputError."""
        self._lines += 1
        if spec.depart is not None:
            request = self._find(spec.depart, "depart")
            self._deadlines.pop(request.id, None)
            return Event(spec.t, self._active.pop(request.id), False)
        if spec.update is not None:
            return self._update(spec.t, spec.update)
        with _under("arrive"):
            request = parse_request(_with_id(spec.arrive, f"event-{self._lines}"), self._network)
        if request.id in self._active:
            raise InputError("arrive.id", f"{show(request.id)} is already active")
        self._take(request, spec.t, renewed=True)
        return Event(spec.t, request, True)

    def _update(self, now: float, line: dict[Any, Any]) -> Event:
        key = _id_key(line)
        if line.get(key) is None:
            raise InputError("update.id", "is required")
        try:
            request_id = fields.name(line[key])
        except ValueError as error:
            raise InputError("update.id", str(error)) from None
        old, patch = self._find(request_id, "update.id"), {each: value for each, value in line.items() if each != key}
        with _under("update"):
            self._take(request := apply_patch(old, patch, self._network), now, sets_ttl(patch))
        return Event(now, request, False, patch)

    def _find(self, request_id: str, field: str) -> Request:
        if request_id in self._active:
            return self._active[request_id]
        if request_id in self._deadlines:
            raise InputError(field, f"{show(request_id)} expired at t = {self._deadlines[request_id]}, by its ttl")
        raise InputError(field, unknown("active request", request_id, self._active))

    def _take(self, request: Request, now: float, renewed: bool) -> None:
        self._active[request.id] = request
        if request.ttl is None:
            self._deadlines.pop(request.id, None)
        elif renewed:
            self._deadlines[request.id] = deadline = fields.tidy(max(now, round(now + request.ttl, 9)))
            heapq.heappush(self._queue, (deadline, self._lines, request.id))


@contextmanager
def _under(key: str) -> Iterator[None]:
    """Name the fields of the InputErrors within by their path from the line."""
    try:
        yield
    except InputError as error:
        whole = error.field in ("request", "patch")
        raise type(error)(key if whole else f"{key}.{error.field}", error.cause) from None


def _id_key(document: dict[Any, Any]) -> Any:
    return next((key for key in document if str(key).strip().lower() == "id"), "id")


def _with_id(document: Any, default_id: str) -> Any:
    if not isinstance(document, dict):
        return document
    key = _id_key(document)
    return document | {key: default_id} if document.get(key) is None else document
