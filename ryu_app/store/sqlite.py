"""The store as one SQLite file. docs/state.md describes the format."""

from __future__ import annotations

import contextlib
import errno
import os
import sqlite3

from ryu_app.store import tables, wal
from ryu_app.store.base import EVENT_HISTORY, FORMAT_VERSION, Batch, Contents, NoStore, Store, dumps
from ryu_app.store.state_file import StateFile

_TRIM_EVERY = 256  # events; trimming at every commit would write one more page each time


def open_store(path: str | os.PathLike[str]) -> Store:
    """Return the store at ``path``, or none for ``:memory:``. Raises StoreError."""
    return NoStore() if os.fspath(path) == NoStore.name else SqliteStore(path)


class SqliteStore:
    """The state in a file. Holds a lock on it from the start, and writes nothing before the first commit."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.name = os.fspath(path)
        self._file = file = StateFile(path)
        self._db: sqlite3.Connection | None = None
        self._trimmed = self._last_event = 0
        self._index = -1  # FILE-shm, open for as long as the connection
        self._version = FORMAT_VERSION
        self._has_committed = False
        file.open(os.O_RDWR | os.O_CREAT)
        try:
            if not file.try_lock():
                raise file.error("is in use by another controller; stop that one, or name another file")
            # A full disk may pass, and meanwhile the controller can serve what it has. A closed folder will not.
            if (fault := file.folder_fault()) and fault.errno not in (errno.ENOSPC, errno.EDQUOT):
                with file.explaining("written"):
                    raise fault
        except BaseException:
            file.close()
            raise

    def load(self) -> Contents:
        contents = Contents({}, [], [])
        if not self._file.is_empty:
            with self._file.reading() as db:
                if not self._file.is_empty:  # it is once a crash in its making has been undone
                    contents, self._version = tables.read(db), tables.pragma(db, "user_version")
        self._last_event = contents.last_event
        return contents

    def commit(self, batch: Batch) -> None:
        newest = batch.events[-1][0] if batch.events else self._last_event
        trim = newest >= self._trimmed + _TRIM_EVERY
        with self._file.explaining("written"):
            db = self._db = self._db or self._connect()
            with db:
                db.execute("BEGIN IMMEDIATE")
                if (is_old := self._version < FORMAT_VERSION) or wal.starts_anew(self._index):
                    stamp = wal.next_stamp(tables.pragma(db, "schema_version"))
                    if is_old:
                        tables.migrate(db)
                    db.execute(f"PRAGMA schema_version = {stamp}")  # last, since making tables changes it
                tables.write(db, batch, newest)
                if trim:
                    db.execute("DELETE FROM events WHERE id <= ?", (newest - EVENT_HISTORY,))
        self._version, self._last_event = FORMAT_VERSION, newest
        if trim:
            self._trimmed = newest
        if not self._has_committed:
            self._has_committed = True
            self._stamp_afresh(db)

    def check(self, batch: Batch) -> None:
        self.commit(Batch({}, [], [], []))  # this needs the locks, but no room
        with self._file.explaining("written"):
            log_end = self._file.side_files[0].stat().st_size
            if fault := self._file.folder_fault(len(dumps(batch)), log_end):
                raise fault

    def close(self) -> None:
        if self._db:
            self._db.close()
            os.close(self._index)
        self._db = None
        self._file.close()

    def _connect(self) -> sqlite3.Connection:
        db = self._file.connect("mode=rw")
        try:
            db.execute("PRAGMA synchronous = FULL")
            if not tables.pragma(db, "user_version"):
                db.execute("BEGIN IMMEDIATE")
                tables.create(db)
                db.execute("COMMIT")
            db.execute("PRAGMA journal_mode = WAL")
            db.execute("PRAGMA journal_size_limit = 8388608")
            tables.pragma(db, "schema_version")  # the first read makes the side files
            self._index = os.open(f"{self._file.path}-shm", os.O_RDONLY)
        except (sqlite3.Error, OSError):
            db.close()
            raise
        return db

    def _stamp_afresh(self, db: sqlite3.Connection) -> None:
        """Make the file itself differ from every copy taken before this run. The commit stands even if this fails."""
        with contextlib.suppress(sqlite3.Error, OSError):
            for _ in range(2):  # a new log must begin with the next stamp, so that may take a commit of its own
                with db:
                    db.execute("BEGIN IMMEDIATE")
                    following = wal.next_stamp(tables.pragma(db, "schema_version"))
                    stamp = following if wal.starts_anew(self._index) else wal.fresh_stamp()
                    db.execute(f"PRAGMA schema_version = {stamp}")
                if stamp != following:
                    break
            db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
