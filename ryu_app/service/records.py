"""Entries as the text that the store keeps. A change to this format needs a new format version."""

from __future__ import annotations

import json
from typing import Any

from ryu_app.admission.entry import Allocation, Entry, Reason
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization
from ryu_app.model.request import reread_request
from ryu_app.service.outages import Outages

dumps = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


def to_record(entry: Entry) -> tuple[int, str, str]:
    """Return (seq, the request's document, its standing)."""
    if entry.realization:
        standing = {"realization": entry.realization.to_dict(), "lease": entry.lease and entry.lease[:3]}
    else:
        standing = {"displaced": entry.displaced, "held": entry.held}
    return entry.seq, entry.request.document, dumps(standing)


def from_record(record: tuple[int, str, str], network: Network) -> Entry:
    """Return the entry that ``to_record`` wrote."""
    seq, document, text = record
    request, standing = reread_request(document, network), json.loads(text)
    if "realization" in standing:
        allocation = standing["lease"] and Allocation(*_frozen(standing["lease"]))
        return Entry(request, seq, Realization.from_dict(standing["realization"]), allocation)
    held = standing["held"]
    return Entry(request, seq, displaced=standing["displaced"], held=held and Reason(*held))


def _frozen(value: Any) -> Any:
    """JSON has turned a lease's tuples into lists; turn them back."""
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def outages_to_record(outages: Outages) -> str:
    """Return what is down and drained, as text."""
    return dumps([sorted(parts) for parts in outages])


def outages_from_record(text: str | None) -> Outages:
    """Return the outages that ``outages_to_record`` wrote; none without a record."""
    return Outages(*(frozenset((kind, name) for kind, name in some) for some in json.loads(text or "[]")))
