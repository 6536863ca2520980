"""The part of ``pathfold check`` that decides requests, by the dry runs of a controller that has none."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from ryu_app.cli.request_files import Item, blamed
from ryu_app.model.bypasses import bypass_warnings
from ryu_app.model.errors import InputError
from ryu_app.model.network import Network
from ryu_app.model.request import Request
from ryu_app.model.warnings import request_warnings
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.access.keyring import Keyring
from ryu_app.service.calls.checks import read_request
from ryu_app.service.service import MAX_BATCH, Service
from ryu_app.store.base import NoStore

_MOST_REFUSALS = 20  # in one set, which is decided again after each
_MADE_UP_ID = re.compile(r"request '(?:[^'/]*/)?r-[0-9a-f]{12}'")


@dataclass
class Checked:
    """What became of one request. It has an ``error``, a ``state``, or after too many errors neither."""

    item: Item
    request: Request | None = None
    error: str | None = None
    state: dict[str, Any] | None = None
    alone: bool = False  # its set has no other request
    warnings: list[str] = field(default_factory=list)


def check_requests(
    files: Sequence[Sequence[Item]], network: Network, keyring: Keyring, together: bool
) -> list[Checked]:
    """Decide each file's requests on an empty network, or with ``together`` all of them as one set."""
    sets = [_read(items, network) for items in files]
    everything = [each for one in sets for each in one]
    service = Service(lambda _: network, NoStore(), WireConstraints, keyring=keyring)
    try:
        for one in [everything] if together else sets:
            _decide([each for each in one if each.request], service)
    finally:
        service.close()
    requests = {each.item.place: each.request for each in everything if each.request and not each.error}
    bypasses = bypass_warnings(requests, {})
    for each in everything:
        each.warnings += bypasses.get(each.item.place, [])
        if together and each.state and each.item.stated("id") is None:
            each.warnings.append("id: is missing; submit makes one up, but apply needs it")
    return everything


def _read(items: Sequence[Item], network: Network) -> list[Checked]:
    """Parse a file's requests, up to the first that is bad."""
    checked = []
    for item in items:
        try:
            checked.append(
                Checked(item, read_request(item.document, network), warnings=request_warnings(item.document))
            )
        except InputError as error:
            return [*checked, Checked(item, error=str(error))]
    return checked


def _decide(left: list[Checked], service: Service) -> None:
    """Give each request of a set its state, or its error."""
    for _ in range(_MOST_REFUSALS):
        items = [each.item for each in left]
        try:
            quotes = service.submit_many([item.document for item in items], dry_run=True)
        except InputError as error:
            index, message = blamed(str(error), items)
            assert index is not None
            refused = left.pop(index)
            refused.error = _offline(refused, message, left)
            continue
        for position, (each, quote) in enumerate(zip(left, quotes, strict=True)):
            each.state, each.alone = quote.state, len(left) == 1
            if quote.outcome == "repeat":
                each.warnings.append("id: repeats an earlier request, which submit allows and apply does not")
            if position == MAX_BATCH:
                each.warnings.append(f"one submit takes only {MAX_BATCH:,} requests; use apply for these")
        return


def _offline(refused: Checked, message: str, others: Sequence[Checked]) -> str:
    """Return a refusal in terms of files, where the controller's speaks of an active request."""
    assert refused.request
    same = (each for each in others if each.request and each.request.id == refused.request.id)
    if message.startswith("id: ") and (first := next(same, None)):
        return f"id: {refused.request.id!r} is also the id of {first.item.place}, which has another body"
    return _MADE_UP_ID.sub("an earlier request with no id", message)
