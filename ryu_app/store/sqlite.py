"""The store as one SQLite file. docs/state.md describes the format."""

from __future__ import annotations

import contextlib
import fcntl
import os
import sqlite3
from pathlib import Path

from ryu_app.store import tables
from ryu_app.store.base import EVENT_HISTORY, FORMAT_VERSION, Batch, Contents, NoStore, Store, StoreError

_TRIM_EVERY = 256  # events; trimming at every commit would write one more page each time


def open_store(path: str | os.PathLike[str]) -> Store:
    """Return the store at ``path``, or none for ``:memory:``. Raises StoreError."""
    return NoStore() if os.fspath(path) == NoStore.name else SqliteStore(Path(path))


class SqliteStore:
    """Holds a lock on the file from the start, and writes nothing before the first commit."""

    def __init__(self, path: Path) -> None:
        self.name = str(path)
        self._path = path.absolute()
        self._db: sqlite3.Connection | None = None
        self._trimmed = self._last_event = 0
        self._version = FORMAT_VERSION
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            self._lock: int | None = os.open(path, os.O_RDWR | os.O_CREAT | os.O_CLOEXEC, 0o600)
        except OSError as error:
            raise self._error(f"cannot be opened: {error.strerror}") from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            self.close()
            raise self._error("is in use by another controller; stop that one, or name another file") from None

    def _error(self, cause: str) -> StoreError:
        return StoreError(f"state file {self.name} {cause}")

    def _damaged(self, detail: object) -> StoreError:
        return self._error(f"is damaged ({detail}); restore a backup, or move it away to start empty")

    def load(self) -> Contents:
        if not self._path.stat().st_size:
            return Contents({}, [], [])
        # A journal is left only by a crash while the empty tables were made; undoing that takes a write.
        mode = "rw" if Path(f"{self._path}-journal").exists() else "ro"
        try:
            with contextlib.closing(sqlite3.connect(f"{self._path.as_uri()}?mode={mode}", uri=True)) as db:
                return self._read(db)
        except (sqlite3.Error, UnicodeError, tables.DamageError) as error:
            raise self._damaged(error) from None

    def _read(self, db: sqlite3.Connection) -> Contents:
        pages, owner, version = (
            db.execute(f"PRAGMA {name}").fetchone()[0] for name in ("page_count", "application_id", "user_version")
        )
        if not self._path.stat().st_size:
            return Contents({}, [], [])
        if owner != tables.APPLICATION_ID or not pages:
            raise self._error("is not a Pathfold state file; name another")
        if version > FORMAT_VERSION:
            raise self._error(f"has format {version}, newer than this Pathfold's {FORMAT_VERSION}; upgrade Pathfold")
        if (verdict := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise self._damaged(" ".join(verdict.split()))
        contents = tables.read(db)
        self._version, self._last_event = version, contents.last_event
        return contents

    def _connect(self) -> sqlite3.Connection:
        db = sqlite3.connect(self._path, isolation_level=None, check_same_thread=False, timeout=1)
        try:
            db.execute("PRAGMA synchronous = FULL")
            if not db.execute("PRAGMA user_version").fetchone()[0]:
                db.execute("BEGIN IMMEDIATE")
                tables.create(db)
                db.execute("COMMIT")
            db.execute("PRAGMA journal_mode = WAL")
            db.execute("PRAGMA journal_size_limit = 8388608")
        except sqlite3.Error:
            db.close()
            raise
        return db

    def commit(self, batch: Batch) -> None:
        newest = batch.events[-1][0] if batch.events else self._last_event
        trim = newest >= self._trimmed + _TRIM_EVERY
        try:
            db = self._db = self._db or self._connect()
            db.execute("BEGIN IMMEDIATE")
            if self._version < FORMAT_VERSION:
                tables.migrate(db)
            tables.write(db, batch, newest)
            if trim:
                db.execute("DELETE FROM events WHERE id <= ?", (newest - EVENT_HISTORY,))
            db.execute("COMMIT")
        except (sqlite3.Error, tables.DamageError) as error:
            if self._db and self._db.in_transaction:
                with contextlib.suppress(sqlite3.Error):
                    self._db.execute("ROLLBACK")
            raise self._error(f"cannot be written: {error}") from None
        self._version, self._last_event = FORMAT_VERSION, newest
        if trim:
            self._trimmed = newest

    def close(self) -> None:
        if self._db:
            self._db.close()
        if self._lock is not None:
            os.close(self._lock)
        self._db = self._lock = None
