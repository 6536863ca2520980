"""The paper's retry, taken literally: every waiting request goes to the oracle."""

from ryu_app import Engine


class PlainEngine(Engine):
    def _retry(self):
        accepted = []
        for waiting, query in list(zip(self._queue.entries, self._queue.queries, strict=True)):
            if (entry := self._route(waiting, query)).realization:
                self._set(entry.id, entry)
                accepted.append(entry)
        return accepted
