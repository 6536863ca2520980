"""The states of plain entries as JSON text, for long listings: what ``views.request_view`` gives, but put together from
the text of stops and paths, which many entries share.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

from ryu_app.admission.state.entry import Entry
from ryu_app.model.realization import Realization, Stop
from ryu_app.service.views.documents import UNUSED_KEYS, match_view
from ryu_app.store.base import dumps

_UNUSED = dumps(UNUSED_KEYS)[1:-1]


@lru_cache(maxsize=1 << 12)
def _stop(stop: Stop) -> str:
    return dumps(Realization(0, (stop,), ()).to_dict()["stops"][0])


@lru_cache(maxsize=1 << 13)
def _path(nodes: tuple[str, ...], links: tuple[str, ...]) -> str:
    return f'"nodes":{dumps(nodes)},"links":{dumps(links)}'


def plain_state(entry: Entry, installed: Callable[[str], bool]) -> str:
    """Return the state of a plain entry (see admission/bulk.py)."""
    request, made = entry.request, entry.realization
    assert made
    segments = ",".join([f'{{"demand":{demand},{_path(nodes, links)}}}' for demand, nodes, links in made.segments])
    own = dumps(
        {
            "id": request.id,
            "state": "accepted",
            "benefit": request.benefit,
            "installed": installed(request.id),
            "match": match_view(request.match),
            "realization": {"weight": made.weight},
        }
    )
    stops = ",".join(map(_stop, made.stops))
    return f'{own[:-2]},"stops":[{stops}],"segments":[{segments}],"delay":{made.delay}}},{_UNUSED}}}'
