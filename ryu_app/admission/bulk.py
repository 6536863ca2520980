"""Sums over many entries at once, for a cold start.

They cover only plain entries: accepted ones that use no optional feature. Any field that is added to an entry, a
request or a realization makes it not plain where it is set, so such entries are taken one by one, in the usual way.
"""

from __future__ import annotations

import gc
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from itertools import chain
from operator import attrgetter

from ryu_app.admission.state.entry import Entry
from ryu_app.admission.state.ledger import to_units
from ryu_app.model.memo import Memo
from ryu_app.model.network import Network
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request

_MANY = 2000  # entries
_ENTRY_REST = tuple(Entry._field_defaults.values())[2:]  # after its realization and allocation
_REALIZATION_REST = Realization(0, (), ())[4:]  # after its delay
_OPTIONAL = fields(Request)[7:]  # after its share of addresses
_options, _NO_OPTIONS = attrgetter(*(each.name for each in _OPTIONAL)), tuple(each.default for each in _OPTIONAL)
_SEGMENTS, _STOPS = attrgetter("realization.segments"), attrgetter("realization.stops")


@contextmanager
def many_objects(entries: int) -> Iterator[None]:
    """Keep the cycle collector from walking again and again over what is made for many entries, now and later."""
    if entries < _MANY or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
        gc.freeze()
    finally:
        gc.enable()


def is_plain(entry: Entry) -> bool:
    """Return whether an entry is accepted, and uses no optional feature."""
    made = entry.realization
    usual = made is not None and made[4:] == _REALIZATION_REST and entry[4:] == _ENTRY_REST
    return usual and _options(entry.request) == _NO_OPTIONS


def split_plain(entries: Iterable[Entry]) -> tuple[list[Entry], list[Entry]]:
    """Return the plain entries, and the others."""
    plain: list[Entry] = []
    others: list[Entry] = []
    for entry in entries:
        (plain if is_plain(entry) else others).append(entry)
    return plain, others


def total_load(plain: Sequence[Entry], network: Network) -> dict[int, int]:
    """Return the sum of plain entries' ``uses`` of each resource, in the ledger's units."""
    units, load = Memo(to_units), defaultdict[int, int](int)
    on_path = defaultdict[tuple[tuple[str, ...], tuple[str, ...]], int](int)
    for (demand, nodes, links), count in Counter(chain.from_iterable(map(_SEGMENTS, plain))).items():
        on_path[links, nodes] += count * units[demand]
    for path, total in on_path.items():
        for crossing in zip(*path, strict=False):
            load[network.link_resource[crossing]] += total
    for stop, count in Counter(chain.from_iterable(map(_STOPS, plain))).items():
        if stop.function:
            load[network.server_resource[stop.node]] += count * units[stop.demand]
    return load
