"""Writes the state's commits to the store, and knows why that fails for as long as it does."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from ryu_app.service.exceptions import UnavailableError, UncertainError
from ryu_app.service.runtime import Runtime
from ryu_app.store.base import Batch, Store, StoreError, UnknownOutcomeError
from ryu_app.store.postgres import PostgresStore

_LOG = logging.getLogger("pathfold")
_CHECK_INTERVAL = 1.0  # seconds
_CHECKED_ROWS = 100  # of each kind, so that a check adds little to a disk that is nearly full


class Recorder:
    """Only the writer may commit or check. ``error`` stays until a commit works, or a check shows that one would."""

    def __init__(self, store: Store, runtime: Runtime) -> None:
        self._store = store
        self._runtime = runtime
        self.error: str | None = None
        self._sample = Batch({}, [], [], [])  # of the batch that failed
        self._failed_at = 0.0

    def commit(self, batch: Batch) -> None:
        """Return once a batch is durable. Raises UnavailableError."""
        self._attempt(self._store.commit, batch)

    def is_check_due(self) -> bool:
        """Return whether there is an error that has not been confirmed lately. Only a leader can check."""
        return bool(self.error) and self._runtime.leading and time.monotonic() > self._failed_at + _CHECK_INTERVAL

    def check(self) -> None:
        """Clear the error if its cause has gone, though nobody asks for a change."""
        if self.error:
            with suppress(UnavailableError):
                self._attempt(self._store.check, self._sample)

    def forget_error(self) -> None:
        """Drop the error of a term that has ended."""
        self.error = None

    def _attempt(self, write: Callable[[Batch], None], batch: Batch) -> None:
        try:
            if isinstance(self._store, PostgresStore):  # it waits on a socket, which holds up no thread
                write(batch)
            else:
                self._runtime.offload(partial(write, batch))
        except StoreError as error:
            if str(error) != self.error:
                _LOG.error("changes cannot be recorded: %s", error)
            self.error, self._failed_at = str(error), time.monotonic()
            settings, requests, departed, events = batch
            self._sample = Batch(settings, requests[:_CHECKED_ROWS], departed[:_CHECKED_ROWS], events[:_CHECKED_ROWS])
            raise (UncertainError if isinstance(error, UnknownOutcomeError) else UnavailableError)(str(error)) from None
        if self.error:
            _LOG.info("changes can be recorded again")
            self.error = None
