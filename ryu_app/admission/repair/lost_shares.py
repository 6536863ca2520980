"""``split``: a request that has lost some of its shares gets them back, beside those that it has."""

from __future__ import annotations

from ryu_app.admission.repair.needs import Need
from ryu_app.admission.repair.rerouting import Move
from ryu_app.admission.state.entry import Entry
from ryu_app.admission.tasks import Task
from ryu_app.model.realization import Realization
from ryu_app.model.request import Request


class LostShares(Need):
    """The accepted requests with fewer shares than they ask for."""

    def lacks(self, request: Request, walk: Realization) -> bool:
        return request.split > 1 and 1 + len(walk.others) - len(walk.closing) < request.split

    def tasks(self, entry: Entry) -> list[Task]:
        assert entry.realization
        return [Move(entry, least=len(entry.realization.shares) + 1)]
