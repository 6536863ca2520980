"""The store as one SQLite file. docs/operating.md describes the format."""

from __future__ import annotations

import contextlib
import fcntl
import os
import sqlite3
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ryu_app.store.base import EVENT_HISTORY, Batch, Contents, NoStore, Store, StoreError

FORMAT_VERSION = 1
_APPLICATION_ID = int.from_bytes(b"PFLD")
_SCHEMA = f"""
BEGIN;
PRAGMA application_id = {_APPLICATION_ID};
PRAGMA user_version = {FORMAT_VERSION};
CREATE TABLE settings (key TEXT PRIMARY KEY, value TEXT NOT NULL, crc INTEGER NOT NULL);
CREATE TABLE requests (seq INTEGER PRIMARY KEY, document TEXT NOT NULL, standing TEXT NOT NULL, crc INTEGER NOT NULL);
CREATE TABLE events (id INTEGER PRIMARY KEY, body TEXT NOT NULL, crc INTEGER NOT NULL);
COMMIT;
"""
_ROWS_AT_ONCE = 200
_TRIM_EVERY = 256  # events; trimming at every commit would write one more page each time


def open_store(path: str | os.PathLike[str]) -> Store:
    """Return the store at ``path``, or none for ``:memory:``. Raises StoreError."""
    return NoStore() if os.fspath(path) == NoStore.name else SqliteStore(Path(path))


def _crc(row: tuple[Any, ...]) -> int:
    """SQLite checks its own structure but not the values in it."""
    return zlib.crc32("\n".join(map(str, row)).encode())


def _run(db: sqlite3.Connection, statement: str, rows: Sequence[tuple[Any, ...]]) -> None:
    """Run a statement on many rows at once. Row by row, each would give up the GIL and queue for it again."""
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        some = rows[start : start + _ROWS_AT_ONCE]
        marks = ",".join([f"({','.join('?' * len(some[0]))})"] * len(some))
        db.execute(statement.format(marks), [value for row in some for value in row])


def _sealed(rows: Iterable[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
    return [(*row, _crc(row)) for row in rows]


class SqliteStore:
    """Holds a lock on the file from the start, and writes nothing before the first commit."""

    def __init__(self, path: Path) -> None:
        self.name = str(path)
        self._path = path.absolute()
        self._db: sqlite3.Connection | None = None
        self._trimmed = 0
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
        except (sqlite3.Error, UnicodeError) as error:
            raise self._damaged(error) from None

    def _read(self, db: sqlite3.Connection) -> Contents:
        pages, owner, version = (
            db.execute(f"PRAGMA {name}").fetchone()[0] for name in ("page_count", "application_id", "user_version")
        )
        if not self._path.stat().st_size:
            return Contents({}, [], [])
        if owner != _APPLICATION_ID or not pages:
            raise self._error("is not a Pathfold state file; name another")
        if version > FORMAT_VERSION:
            raise self._error(f"has format {version}, newer than this Pathfold's {FORMAT_VERSION}; upgrade Pathfold")
        if (verdict := db.execute("PRAGMA quick_check(1)").fetchone()[0]) != "ok":
            raise self._damaged(" ".join(verdict.split()))
        return Contents(dict(self._rows(db, "settings")), self._rows(db, "requests"), self._rows(db, "events"))

    def _rows(self, db: sqlite3.Connection, table: str) -> list[Any]:
        rows = []
        for row in db.execute(f"SELECT * FROM {table} ORDER BY 1"):
            if _crc(row[:-1]) != row[-1]:
                raise self._damaged(f"row {row[0]!r} of {table} fails its checksum")
            rows.append(row[:-1])
        return rows

    def _connect(self) -> sqlite3.Connection:
        db = sqlite3.connect(self._path, isolation_level=None, check_same_thread=False, timeout=1)
        try:
            db.execute("PRAGMA synchronous = FULL")
            if not db.execute("PRAGMA user_version").fetchone()[0]:
                db.executescript(_SCHEMA)
            db.execute("PRAGMA journal_mode = WAL")
            db.execute("PRAGMA journal_size_limit = 8388608")
        except sqlite3.Error:
            db.close()
            raise
        return db

    def commit(self, batch: Batch) -> None:
        newest = batch.events[-1][0] if batch.events else 0
        trim = newest >= self._trimmed + _TRIM_EVERY
        try:
            db = self._db = self._db or self._connect()
            db.execute("BEGIN IMMEDIATE")
            _run(db, "REPLACE INTO settings VALUES {}", _sealed(batch.settings.items()))
            _run(db, "DELETE FROM requests WHERE seq IN ({})", [(seq,) for seq in batch.departed])
            _run(db, "REPLACE INTO requests VALUES {}", _sealed(batch.requests))
            _run(db, "INSERT INTO events VALUES {}", _sealed(batch.events))
            if trim:
                db.execute("DELETE FROM events WHERE id <= ?", (newest - EVENT_HISTORY,))
            db.execute("COMMIT")
        except sqlite3.Error as error:
            if self._db and self._db.in_transaction:
                with contextlib.suppress(sqlite3.Error):
                    self._db.execute("ROLLBACK")
            raise self._error(f"cannot be written: {error}") from None
        if trim:
            self._trimmed = newest

    def close(self) -> None:
        if self._db:
            self._db.close()
        if self._lock is not None:
            os.close(self._lock)
        self._db = self._lock = None
