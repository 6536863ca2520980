"""The paper's retry, taken literally: every waiting request goes to the oracle."""

from ryu_app import Engine


class PlainEngine(Engine):
    def _try_waiting(self, in_place):
        accepted = []
        for waiting, query in list(zip(self._queue.entries, self._queue.queries, strict=True)):
            if (waiting.displaced or not in_place) and (entry := self._route(waiting, query, in_place)).realization:
                self._set(entry.id, entry)
                accepted.append(entry)
        return accepted
