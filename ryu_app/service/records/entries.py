"""Entries and outages as the JSON text that the store keeps. docs/state.md describes it.

The structs here are the format. A key is written only when it differs from its default, and a key that is not known
here is refused, since rewriting the record would lose it. So a new feature adds a field with a default, and needs no
new format.
"""

from __future__ import annotations

from typing import Any, TypeVar

import msgspec

from ryu_app.admission.state.entry import Allocation, Entry, Loan, Reason
from ryu_app.admission.state.outages import KINDS, Outages
from ryu_app.model.backup import Backup, Detour
from ryu_app.model.errors import InputError, printable, show
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization, Segment, Tap, shared_segment, shared_stop
from ryu_app.model.request import reread_request
from ryu_app.store.base import StoreError, dumps, loads

_Number = int | float  # ``float`` alone would read 10 as 10.0, and the API would show that
_Names = tuple[str, ...]


class _Record(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    """A JSON object in the store. Its keys are written in the order of the fields."""


class _Stop(_Record):
    vertex: str
    node: str
    function: str | None = None
    demand: _Number | None = None  # stated with a function, even if it is 0


class _Segment(_Record):
    demand: _Number
    nodes: _Names
    links: _Names


class _Tap(_Record):
    vertex: str
    function: str
    demand: _Number
    segment: int
    node: str | None
    branch: _Segment | None


class _Realization(_Record):
    weight: _Number
    stops: list[_Stop]
    segments: list[_Segment]
    delay: _Number = 0
    taps: list[_Tap] = []
    skipped: _Names = ()
    reply_bandwidth: _Number = 0
    others: list[_Realization] = []
    until: _Number | None = None


class _Detour(_Record):
    segment: int
    number: int
    protects: _Names
    nodes: _Names
    links: _Names


class _Backup(_Record):
    weight: _Number
    detours: list[_Detour]
    unprotected: _Names = ()
    why: str = ""


class _Allocation(_Record):
    tag: int
    priority: int
    meters: tuple[int, ...]
    generations: tuple[int, ...] = ()
    others: list[_Allocation] = []


class _Loan(_Record):
    realization: _Realization
    allocation: _Allocation | None = None
    recalled: bool = False


class _Reason(_Record):
    code: str
    message: str


class _Standing(_Record):
    realization: _Realization | None = None
    backup: _Backup | None = None
    displaced: bool = False
    allocation: _Allocation | None = None
    loan: _Loan | None = None
    held: _Reason | None = None
    former: _Realization | None = None
    cause: _Reason | None = None
    expires_at: _Number | None = None
    over_price: bool = False
    stays_until: _Number | None = None
    cache: Any = None  # for what a newer release can work out again: ignored, and never written


class _Part(_Record):
    kind: str
    name: str
    until: _Number | None = None  # the end of a drain's grace

    def __post_init__(self) -> None:
        if self.kind not in KINDS:
            raise ValueError(f"unknown kind {show(self.kind)}")


class _Outages(_Record, omit_defaults=False):
    down: list[_Part] = []
    drained: list[_Part] = []


def to_record(entry: Entry) -> tuple[int, str, str]:
    """Return (seq, the request's document, its standing)."""
    realization = entry.realization
    standing = _Standing(
        realization=_write_realization(realization) if realization else None,
        backup=_write_backup(realization.backup) if realization and realization.backup else None,
        displaced=entry.displaced,
        allocation=_write_allocation(entry.allocation) if entry.allocation else None,
        loan=_write_loan(entry.loan) if entry.loan else None,
        held=_Reason(*entry.held) if entry.held else None,
        former=_write_realization(entry.former) if entry.former else None,
        cause=_Reason(*entry.cause) if entry.cause else None,
        expires_at=entry.request.expires_at,
        over_price=entry.over_price,
        stays_until=entry.stays_until,
    )
    return entry.seq, entry.request.document, _encode(standing)


def from_record(record: tuple[int, str, str], network: Network) -> Entry:
    """Return the entry that ``to_record`` wrote. Raises StoreError if it holds more than this release knows."""
    seq, document, text = record
    try:
        standing = _decode(text, _Standing)
        request = reread_request(document, network, standing.expires_at)
    except (InputError, msgspec.ValidationError) as error:
        raise _newer(f"request {show(loads(document).get('id'))}", error) from None
    backup = _read_backup(standing.backup, request.symmetric) if standing.backup else None
    return Entry(
        request,
        seq,
        _read_realization(standing.realization, backup) if standing.realization else None,
        _read_allocation(standing.allocation) if standing.allocation else None,
        displaced=standing.displaced,
        held=Reason(standing.held.code, standing.held.message) if standing.held else None,
        former=_read_realization(standing.former) if standing.former else None,
        cause=Reason(standing.cause.code, standing.cause.message) if standing.cause else None,
        loan=_read_loan(standing.loan) if standing.loan else None,
        over_price=standing.over_price,
        stays_until=standing.stays_until,
    )


def outages_to_record(outages: Outages) -> str:
    """Return what is down and drained, as text."""
    graces = dict(outages.graces)
    drained = [_Part(*part, graces.get(part)) for part in sorted(outages.drained)]
    return _encode(_Outages([_Part(*part) for part in sorted(outages.down)], drained))


def outages_from_record(text: str | None) -> Outages:
    """Return the outages that ``outages_to_record`` wrote; none without a record. Raises StoreError."""
    try:
        record = _decode(text or "{}", _Outages)
    except msgspec.ValidationError as error:
        raise _newer("list of outages", error) from None
    down, drained = (frozenset((part.kind, part.name) for part in parts) for parts in (record.down, record.drained))
    return Outages(
        down, drained, frozenset(((each.kind, each.name), each.until) for each in record.drained if each.until)
    )


def _write_realization(realization: Realization) -> _Realization:
    stops = [
        _Stop(vertex, node, function, demand) if function else _Stop(vertex, node)
        for vertex, node, function, demand in realization.stops
    ]
    segments = [_Segment(*segment) for segment in realization.segments]
    taps = [_write_tap(tap) for tap in realization.taps]
    delay = realization.delay or 0  # 0.0 would not pass for the default
    reply, others = realization.reply or 0, list(map(_write_realization, realization.others))
    return _Realization(
        realization.weight, stops, segments, delay, taps, realization.skipped, reply, others, realization.until
    )


def _read_realization(record: _Realization, backup: Backup | None = None) -> Realization:
    stops = tuple([shared_stop(stop.vertex, stop.node, stop.function, stop.demand or 0) for stop in record.stops])
    segments = tuple(map(_read_segment, record.segments))
    taps = tuple(map(_read_tap, record.taps))
    backup = backup._replace(reply=record.reply_bandwidth) if backup else None
    reply, others = record.reply_bandwidth, tuple(map(_read_realization, record.others))
    return Realization(
        record.weight, stops, segments, record.delay, taps, record.skipped, backup, reply, others, record.until
    )


def _read_segment(record: _Segment) -> Segment:
    return shared_segment(record.demand, record.nodes, record.links)


def _write_tap(tap: Tap) -> _Tap:
    branch = _Segment(*tap.branch) if tap.branch else None
    return _Tap(tap.vertex, tap.function, tap.demand, tap.segment, tap.node, branch)


def _read_tap(record: _Tap) -> Tap:
    branch = _read_segment(record.branch) if record.branch else None
    return Tap(record.vertex, record.function, record.demand, record.segment, record.node, branch)


def _write_backup(backup: Backup) -> _Backup:
    detours = [_Detour(*detour) for detour in backup.detours]
    return _Backup(backup.weight, detours, backup.unprotected, backup.why if backup.unprotected else "")


def _read_backup(record: _Backup, symmetric: bool) -> Backup:
    detours = tuple(Detour(*msgspec.structs.astuple(detour)) for detour in record.detours)
    return Backup(record.weight, detours, symmetric, record.unprotected, record.why)


def _write_loan(loan: Loan) -> _Loan:
    allocation = _write_allocation(loan.allocation) if loan.allocation else None
    return _Loan(_write_realization(loan.realization), allocation, loan.recalled)


def _read_loan(record: _Loan) -> Loan:
    allocation = _read_allocation(record.allocation) if record.allocation else None
    return Loan(_read_realization(record.realization), allocation, record.recalled)


def _write_allocation(allocation: Allocation) -> _Allocation:
    return _Allocation(*allocation[:4], others=list(map(_write_allocation, allocation.others)))


def _read_allocation(record: _Allocation) -> Allocation:
    others = tuple(map(_read_allocation, record.others))
    return Allocation(record.tag, record.priority, record.meters, record.generations, others)


_R = TypeVar("_R", bound=_Record)


def _encode(record: _Record) -> str:
    return dumps(msgspec.to_builtins(record))  # the store holds ASCII, and msgspec's own encoder writes UTF-8


def _decode(text: str, kind: type[_R]) -> _R:
    try:
        return msgspec.json.decode(text, type=kind)
    except msgspec.DecodeError:  # msgspec's parser refuses half of a surrogate pair, which ``dumps`` can write
        return msgspec.convert(loads(text), kind)


def _newer(what: str, error: Exception) -> StoreError:
    return StoreError(f"the stored {what} was written by a newer Pathfold ({printable(str(error))}); upgrade Pathfold")
