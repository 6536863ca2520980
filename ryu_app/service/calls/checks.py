"""The checks that a request passes before it arrives or changes, by whichever call."""

from __future__ import annotations

import json
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

from ryu_app.admission.search.failed_searches import is_small
from ryu_app.admission.state.book import Book
from ryu_app.admission.state.entry import Entry
from ryu_app.model.bypasses import bypass_warnings
from ryu_app.model.errors import InputError, show
from ryu_app.model.network import Network
from ryu_app.model.request import Request, is_counted, parse_request
from ryu_app.model.warnings import request_warnings
from ryu_app.service.access.caller import check_allowed, id_for_caller
from ryu_app.service.background.searcher import rest_after_reading
from ryu_app.service.exceptions import ConflictError
from ryu_app.service.runtime import pacer
from ryu_app.service.state.directory import TrafficIndex, same_traffic


def read_request(document: Any, network: Network, active: Mapping[str, Entry] | None = None) -> Request:
    """Return the request in a document. Raises InputError.

    The very document of an ``active`` request passes, even if a reload has removed something that it names.
    """
    try:
        request = parse_request(document, network)
        check_carriable(request)
        return request
    except InputError:
        with suppress(InputError):
            known = parse_request(document, network, lenient=True) if active else None
            if active and known and (old := active.get(known.id)) and same_document(old.request, known):
                return old.request
        raise


def read_requests(
    documents: Sequence[Any],
    places: Sequence[str],
    network: Network,
    active: Mapping[str, Entry] | None = None,
    rest: bool = True,
) -> list[Request]:
    """As ``read_request``, for documents that ``places`` name in errors. It may ``rest`` after a large one."""
    requests, pause = [], pacer()
    for document, place in zip(documents, places, strict=True):
        pause()
        started = time.perf_counter()
        try:
            requests.append(request := read_request(document, network, active))
        except InputError as error:
            raise error.within(place) if place else error from None
        if rest and not is_small(request):
            rest_after_reading(time.perf_counter() - started)
    return requests


def same_document(one: Request, other: Request) -> bool:
    """Return whether two requests state the same keys and values. A generated id comes last in the text."""
    return one.document == other.document or json.loads(one.document) == json.loads(other.document)


def check_carriable(request: Request) -> None:
    """Raise InputError for a request that the paper's model allows but that no packet could use."""
    if len({*request.sources, *request.sinks}) == 1 and request.sources and request.sinks:
        raise InputError("to", f"{request.sinks[0]!r} is the source too; a host's own traffic never reaches a switch")


def check_beside_others(book: Book, others: TrafficIndex, request: Request, prefix: str = "", more: int = 0) -> None:
    """Raise InputError unless a request may arrive, or replace the active one with its id.

    ``prefix`` goes before the field in errors. By then its tenant will have ``more`` requests than the book has.
    """
    check_allowed(book, request, prefix, more)
    old = book.entries.get(request.id)
    if old and old.request.tenant != request.tenant:
        raise InputError(f"{prefix}tenant", f"cannot change; end {show(request.id)}, and submit another request")
    if not (old and same_traffic(old.request, request)):  # a reload can leave twins, and each may still change
        _check_no_twin(others.twin(request), prefix)
    _check_no_opposite(request, others.opposite(request), prefix)
    if old:
        _check_tracking_can_begin(old, request, prefix)


def _check_no_twin(twin: Request | None, prefix: str) -> None:
    """Raise ConflictError if another request has the same endpoints and match."""
    if twin:
        cause = f"request {show(twin.id)} already has these endpoints and this match; narrow one of them"
        raise ConflictError(f"{prefix}match", cause, [twin.id])


def _check_no_opposite(request: Request, opposite: Request | None, prefix: str) -> None:
    """Raise ConflictError if one of two opposite requests is stateful. The earlier would take all the packets."""
    if opposite and (request.stateful or opposite.stateful) and request.action == opposite.action:
        cause = (
            f"request {show(opposite.id)} has the same packets in the opposite direction, and one of the two is "
            "stateful, so only the earlier could open connections; give one of them a destination port"
        )
        raise ConflictError(f"{prefix}match", cause, [opposite.id])


def _check_tracking_can_begin(old: Entry, request: Request, prefix: str) -> None:
    """Raise ConflictError if a closing walk would lose its connections, which have no marks that lead them there."""
    if old.closing and is_counted(request) and not is_counted(old.request):
        cause = "would break the connections on its closing walk; wait for that to end, or drain again without grace"
        raise ConflictError(prefix + ("stateful" if request.stateful else "split"), cause, [old.id])


def warnings_of(documents: Sequence[Any], requests: Sequence[Request], active: Sequence[Entry]) -> list[list[str]]:
    """Return each request's likely slips, and the chains that are bypassed among these and the ``active`` requests."""
    pause = pacer()

    def label(request: Request) -> str:
        return f"request {id_for_caller(request.id)!r}"

    new = {label(request): request for request in requests}
    others = {name: entry.request for entry in active if (name := label(entry.request)) not in new}
    bypasses, warnings = bypass_warnings(new, others, pause), []
    for document, request in zip(documents, requests, strict=True):
        pause()
        warnings.append(request_warnings(document) + bypasses.get(label(request), []))
    return warnings
