"""The tables of a state file, and reading and writing their rows. Callers begin and end the transactions."""

from __future__ import annotations

import sqlite3
import zlib
from collections.abc import Iterable, Sequence
from typing import Any

from ryu_app.store import format_1
from ryu_app.store.base import FORMAT_VERSION, Batch, Contents

APPLICATION_ID = int.from_bytes(b"PFLD")
_COLUMNS = {
    "settings": "key TEXT PRIMARY KEY, value TEXT NOT NULL, event INTEGER NOT NULL",
    "requests": "seq INTEGER PRIMARY KEY, document TEXT NOT NULL, standing TEXT NOT NULL, event INTEGER NOT NULL",
    "events": "id INTEGER PRIMARY KEY, body TEXT NOT NULL",
}
_ROWS_AT_ONCE = 200


class DamageError(Exception):
    """The file does not hold what was written to it."""


def pragma(db: sqlite3.Connection, name: str) -> Any:
    """Run a PRAGMA, and return its value."""
    return db.execute(f"PRAGMA {name}").fetchone()[0]


def create(db: sqlite3.Connection) -> None:
    """Make the tables that are missing, and mark the file as today's format."""
    for table, columns in _COLUMNS.items():
        db.execute(f"CREATE TABLE IF NOT EXISTS {table} ({columns}, crc INTEGER NOT NULL)")
    db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    db.execute(f"PRAGMA user_version = {FORMAT_VERSION}")


def read(db: sqlite3.Connection) -> Contents:
    """Return everything, in today's format whichever the file has. Raises DamageError."""
    contents = Contents(dict(_rows(db, "settings", 2)), _rows(db, "requests", 3), _rows(db, "events", 2))
    return format_1.upgraded(contents) if pragma(db, "user_version") == 1 else contents


def write(db: sqlite3.Connection, batch: Batch, last_event: int) -> None:
    """Apply a batch. ``last_event`` is the id of the newest event once it is applied."""
    _run(db, "REPLACE INTO settings VALUES {}", _sealed((*row, last_event) for row in batch.settings.items()))
    _run(db, "DELETE FROM requests WHERE seq IN ({})", [(seq,) for seq in batch.departed])
    _run(db, "REPLACE INTO requests VALUES {}", _sealed((*row, last_event) for row in batch.requests))
    _run(db, "INSERT INTO events VALUES {}", _sealed(batch.events))


def migrate(db: sqlite3.Connection) -> None:
    """Rewrite a file of an older format in today's."""
    contents = read(db)
    db.execute("DROP TABLE settings")
    db.execute("DROP TABLE requests")
    create(db)
    write(db, Batch(contents.settings, contents.requests, [], []), contents.last_event)


def _crc(row: tuple[Any, ...]) -> int:
    """Return a row's checksum. SQLite checks its own structure, but not the values in it."""
    return zlib.crc32("\n".join(map(str, row)).encode())


def _sealed(rows: Iterable[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
    return [(*row, _crc(row)) for row in rows]


def _rows(db: sqlite3.Connection, table: str, width: int) -> list[Any]:
    rows, found = [], db.execute(f"SELECT * FROM {table} ORDER BY 1")
    text = "\n".join(["%s"] * (len(found.description) - 1))  # as in ``_crc``
    for row in found:
        if zlib.crc32((text % row[:-1]).encode()) != row[-1]:
            raise DamageError(f"row {row[0]!r} of {table} fails its checksum")
        rows.append(row[:width])
    return rows


def _run(db: sqlite3.Connection, statement: str, rows: Sequence[tuple[Any, ...]]) -> None:
    """Run a statement on many rows at once. Row by row, each would give up the GIL and queue for it again."""
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        some = rows[start : start + _ROWS_AT_ONCE]
        marks = ",".join([f"({','.join('?' * len(some[0]))})"] * len(some))
        db.execute(statement.format(marks), [value for row in some for value in row])
