"""Keeps a follower's state the same as the record that the leader writes."""

from __future__ import annotations

import logging
from collections.abc import Callable

from ryu_app.service.records.entries import from_record
from ryu_app.service.records.settings import Settings
from ryu_app.service.runtime import Runtime
from ryu_app.service.state.state import State
from ryu_app.store.base import Contents, NoStore, Store, StoreError
from ryu_app.store.pg_tables import News
from ryu_app.store.postgres import PostgresStore

_LOG = logging.getLogger("pathfold")


class _Loaded(NoStore):
    """Contents that have been read already."""

    def __init__(self, name: str, contents: Contents) -> None:
        self.name, self._contents = name, contents

    def load(self) -> Contents:
        return self._contents


class Follower:
    """Reads on its caller's thread, and changes the state through ``between_commits``. It decides nothing."""

    def __init__(
        self, store: PostgresStore, state: State, make_state: Callable[[Store], State], runtime: Runtime
    ) -> None:
        self._store = store
        self._state = state
        self._make_state = make_state
        self._runtime = runtime
        self._sound = True  # unless a change to the state was left half made
        self.between_commits: Callable[[Callable[[], None]], None] = lambda work: work()

    def start(self) -> None:
        """Take the state as it was loaded."""
        self._state.replace_by(self._state)

    def catch_up(self) -> None:
        """Take in what has been written since. Raises StoreError, also for a record that only a newer release reads."""
        news = self._store.news() if self._sound else self._store.everything()
        if news and not news.whole and "network" in news.rows.settings:
            news = self._store.everything()
        if not news:
            return
        apply = self._prepare_all(news) if news.whole else self._prepare_changes(news)

        def work() -> None:
            self._sound = False
            apply()
            self._state.events.follow(news.rows.events, news.rows.settings, news.whole)
            self._store.advance(news)
            self._sound = True

        self.between_commits(work)

    def _prepare_all(self, news: News) -> Callable[[], None]:
        state = self._state
        if news.position.last_event < state.events.last_id:
            text = "the record has gone back from event %d to %d, as after a restore or a replica's promotion"
            _LOG.warning(text, state.events.last_id, news.position.last_event)
        fresh = self._make_state(_Loaded(self._store.name, news.rows))
        return lambda: state.replace_by(fresh)

    def _prepare_changes(self, news: News) -> Callable[[], None]:
        state, settings, entries = self._state, news.rows.settings, []
        try:
            for record in news.rows.requests:
                self._runtime.pause()
                entries.append(from_record(record, state.engine.network))
            Settings().updated(settings)  # so that what cannot be read stops it before anything has changed
        except StoreError as error:
            raise StoreError(f"database {self._store.name}: {error}") from None
        return lambda: state.follow(entries, news.departed, settings)
