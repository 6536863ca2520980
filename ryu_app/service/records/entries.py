"""Entries and outages as the JSON text that the store keeps. docs/state.md describes it.

A key is written only when it has something to say, and a key that is not known here is refused, since rewriting the
record would lose it. So a new feature adds an optional key, and needs no new format.
"""

from __future__ import annotations

from collections.abc import Set as AbstractSet
from dataclasses import replace
from typing import Any

from ryu_app.admission.state.entry import Allocation, Entry, Loan, Reason
from ryu_app.admission.state.outages import KINDS, Outages
from ryu_app.model.backup import Backup, Detour
from ryu_app.model.errors import InputError, show
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request, reread_request
from ryu_app.store.base import StoreError, dumps, loads

__all__ = ["dumps", "from_record", "outages_from_record", "outages_to_record", "to_record"]

_STANDING = frozenset(
    {"expires_at", "realization", "allocation", "displaced", "held", "former", "cause", "backup", "cache"}
)
_STANDING |= {"loan"}
_LOAN = frozenset({"realization", "allocation", "recalled"})
_ALLOCATION = frozenset({"tag", "priority", "meters", "generations"})
_BACKUP = frozenset({"weight", "detours", "unprotected", "why"})
_DETOUR = frozenset(Detour._fields)
_REASON = frozenset({"code", "message"})
_REALIZATION = frozenset({"weight", "stops", "segments", "delay", "taps", "skipped"})
_TAP = frozenset({"vertex", "function", "demand", "segment", "node", "branch"})
_STOP_OR_SEGMENT = frozenset({"vertex", "node", "function", "demand", "nodes", "links"})


def to_record(entry: Entry) -> tuple[int, str, str]:
    """Return (seq, the request's document, its standing)."""
    standing: dict[str, Any] = {}
    if entry.realization:
        standing["realization"] = _walk_record(entry.realization)
        if backup := entry.realization.backup:
            lacks = {"unprotected": backup.unprotected, "why": backup.why} if backup.unprotected else {}
            standing["backup"] = backup.to_dict() | lacks
    if entry.displaced:
        standing["displaced"] = True
    if entry.allocation:
        standing["allocation"] = _allocation_record(entry.allocation)
    if loan := entry.loan:
        standing["loan"] = {"realization": _walk_record(loan.realization)}
        standing["loan"] |= {"allocation": _allocation_record(loan.allocation)} if loan.allocation else {}
        standing["loan"] |= {"recalled": True} if loan.recalled else {}
    if entry.held:
        standing["held"] = {"code": entry.held.code, "message": entry.held.message}
    if entry.former:
        standing["former"] = _walk_record(entry.former)
    if entry.cause:
        standing["cause"] = {"code": entry.cause.code, "message": entry.cause.message}
    if entry.request.expires_at is not None:
        standing["expires_at"] = entry.request.expires_at
    return entry.seq, entry.request.document, dumps(standing)


def _walk_record(realization: Realization) -> dict[str, Any]:
    record = realization.to_dict()
    if not realization.delay:
        del record["delay"]
    return record


def from_record(record: tuple[int, str, str], network: Network, request: Request | None = None) -> Entry:
    """Return the entry that ``to_record`` wrote. Raises StoreError if it holds more than this release knows.

    ``request`` is the record's document, if that has been read already.
    """
    seq, document, text = record
    try:
        get = _known(loads(text), _STANDING).get
        request, expires_at = request or reread_request(document, network), get("expires_at")
        entry = Entry(
            request if expires_at is None else replace(request, expires_at=expires_at),
            seq,
            realization_from_record(get("realization")),
            _allocation(get("allocation")),
            displaced=get("displaced", False),
            held=_reason(get("held")),
            former=realization_from_record(get("former")),
            cause=_reason(get("cause")),
            loan=_loan(get("loan")),
        )
        if entry.realization and (backup := get("backup")):
            _known(set().union(*_known(backup, _BACKUP)["detours"]), _DETOUR)
            made = entry.realization._replace(backup=Backup.from_dict(backup, entry.request.symmetric))
            entry = entry._replace(realization=made)
        return entry
    except InputError as error:
        raise _newer(f"request {show(loads(document).get('id'))}", error) from None


def outages_to_record(outages: Outages) -> str:
    """Return what is down and drained, as text."""
    down, drained = ([{"kind": kind, "name": name} for kind, name in sorted(parts)] for parts in outages)
    return dumps({"down": down, "drained": drained})


def outages_from_record(text: str | None) -> Outages:
    """Return the outages that ``outages_to_record`` wrote; none without a record. Raises StoreError."""
    try:
        record = _known(loads(text or "{}"), {"down", "drained"})
        return Outages(*(frozenset(map(_part, record.get(key, ()))) for key in ("down", "drained")))
    except InputError as error:
        raise _newer("list of outages", error) from None


def _part(record: dict[str, Any]) -> tuple[str, str]:
    _known(record, {"kind", "name"})
    _known({record["kind"]}, set(KINDS))
    return record["kind"], record["name"]


def realization_from_record(record: dict[str, Any] | None) -> Realization | None:
    """Return a stored realization. Raises InputError for a key that is not known."""
    if record is None:
        return None
    _known(record, _REALIZATION)
    _known(set().union(*record["stops"], *record["segments"]), _STOP_OR_SEGMENT)
    for tap in record.get("taps", ()):
        _known(_known(tap, _TAP)["branch"] or {}, _STOP_OR_SEGMENT)
    return Realization.from_dict(record)


def _loan(record: dict[str, Any] | None) -> Loan | None:
    if record is None:
        return None
    get = _known(record, _LOAN).get
    made = realization_from_record(get("realization"))
    return made and Loan(made, _allocation(get("allocation")), get("recalled", False))


def _allocation_record(given: Allocation) -> dict[str, Any]:
    record = {"tag": given.tag, "priority": given.priority, "meters": given.meters}
    return record | {"generations": given.generations} if given.generations else record


def _allocation(record: dict[str, Any] | None) -> Allocation | None:
    if record is None:
        return None
    _known(record, _ALLOCATION)
    return Allocation(record["tag"], record["priority"], tuple(record["meters"]), tuple(record.get("generations", ())))


def _reason(record: dict[str, Any] | None) -> Reason | None:
    return None if record is None else Reason(**_known(record, _REASON))


def _known(record: Any, keys: AbstractSet[str]) -> Any:
    """Return ``record`` if it has no keys but these."""
    if not keys >= (record.keys() if isinstance(record, dict) else record):
        raise InputError(min(set(record) - keys), "is not known to this release")
    return record


def _newer(what: str, error: InputError) -> StoreError:
    return StoreError(f"the stored {what} was written by a newer Pathfold ({error}); upgrade Pathfold")
