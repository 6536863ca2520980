"""Backup and restore. Either puts a whole, checked copy in place, or changes nothing.

A backup is an SQLite state file, whichever store it is from, so the two commands move state between the stores.
"""

from __future__ import annotations

import contextlib
import fcntl
import os
import sqlite3
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path

from ryu_app.store import pg_tables, tables
from ryu_app.store.base import Batch, Contents, StoreError
from ryu_app.store.pg_connection import Connection, names_a_database
from ryu_app.store.state_file import StateFile

_SQLITE_MAGIC, _APPLICATION_ID = b"SQLite format 3\0", slice(68, 72)  # in the file's header


def back_up(state: str | os.PathLike[str], copy: str | os.PathLike[str]) -> Contents:
    """Copy a state file or a database, which may be in use, to a file, and return what it holds. Raises StoreError."""
    target = _backup_file(copy)
    if not names_a_database(state):
        return _copy(StateFile(state), target, restoring=False)
    with contextlib.closing(Connection(str(state))) as database:
        if not pg_tables.exists(database) or not any(contents := pg_tables.read_all(database).rows):
            raise database.error("is empty, so there is nothing to copy")
    with contextlib.closing(sqlite3.connect(":memory:", isolation_level=None)) as db, contextlib.closing(target):
        tables.create(db)
        tables.write(db, Batch(contents.settings, contents.requests, [], contents.events), contents.last_event)
        _put_in_place(db, target, restoring=False)
    return contents


def restore(copy: str | os.PathLike[str], state: str | os.PathLike[str]) -> Contents:
    """Replace a state that no controller is using by a file's, and return what it now holds. Raises StoreError."""
    source = _backup_file(copy)
    if not names_a_database(state):
        return _copy(source, StateFile(state), restoring=True)
    with contextlib.closing(Connection(str(state))) as database:
        with _reading(source, at_rest=True) as db:
            contents = tables.read(db)
        pg_tables.replace_all(database, contents)
    return contents


def shown(state: str) -> str:
    """Return a state's name as it may be shown, which is without a password."""
    return Connection(state).name if names_a_database(state) else state


def _backup_file(copy: str | os.PathLike[str]) -> StateFile:
    if names_a_database(copy):
        raise StoreError("COPY must name a file; a database goes after --state")
    return StateFile(copy, "backup")


def _copy(source: StateFile, target: StateFile, restoring: bool) -> Contents:
    if target.path in (source.path, *source.side_files) or source.path in target.side_files:
        raise target.error(f"would overwrite {source.title}; name another file")
    with contextlib.closing(target), _reading(source, at_rest=restoring) as db:
        contents = tables.read(db)
        _put_in_place(db, target, restoring)
    return contents


@contextlib.contextmanager
def _reading(source: StateFile, at_rest: bool) -> Iterator[sqlite3.Connection]:
    with contextlib.closing(source):
        source.open(os.O_RDONLY)
        with source.reading(at_rest) as db:
            if source.is_empty:
                raise source.error("is empty, so there is nothing to copy")
            yield db


def _put_in_place(db: sqlite3.Connection, target: StateFile, restoring: bool) -> None:
    is_new = not os.path.exists(target.path)
    target.open(os.O_RDWR | os.O_CREAT)
    if not target.try_lock():
        raise target.error("is in use by a running controller; stop that one first")
    try:
        _check_replaceable(target, restoring)
        with target.explaining("written"):
            _replace(db, target)
    finally:
        if is_new and os.path.samestat(os.fstat(target.descriptor), target.path.stat()):
            target.path.unlink()  # it is still the empty one that held the lock


def _check_replaceable(target: StateFile, restoring: bool) -> None:
    """Refuse to overwrite what is not ours. A state file that needs restoring may be damaged past recognition."""
    header = os.pread(target.descriptor, _APPLICATION_ID.stop, 0)
    ours = not header or int.from_bytes(header[_APPLICATION_ID]) == tables.APPLICATION_ID
    another_database = header.startswith(_SQLITE_MAGIC) and len(header) == _APPLICATION_ID.stop
    if not ours and (another_database or not restoring):
        raise target.error("exists, and is not a Pathfold state file; name another, or delete it first")


def _replace(db: sqlite3.Connection, target: StateFile) -> None:
    """Write beside the target, and rename. Its old log goes last: until then the pair is refused, never misread."""
    descriptor, name = tempfile.mkstemp(".partial", f".{target.path.name[:100]}.", target.path.parent)
    try:
        with contextlib.closing(sqlite3.connect(name, isolation_level=None)) as new:
            new.execute("PRAGMA journal_mode = OFF")
            db.backup(new)
        with contextlib.closing(sqlite3.connect(name, isolation_level=None)) as new:
            new.execute("PRAGMA journal_mode = DELETE")  # so it is one file, which can be read anywhere
        old = os.fstat(target.descriptor)
        with contextlib.suppress(PermissionError):  # root may be restoring for the controller's user
            os.fchown(descriptor, old.st_uid, old.st_gid)
        os.fchmod(descriptor, stat.S_IMODE(old.st_mode))
        os.fsync(descriptor)
        fcntl.flock(descriptor, fcntl.LOCK_EX)  # no controller may start on it while the old log is there
        os.replace(name, target.path)
        for side_file in target.side_files:
            side_file.unlink(missing_ok=True)
    finally:
        os.close(descriptor)
        for leftover in (Path(name), *StateFile(name).side_files):
            leftover.unlink(missing_ok=True)
    folder = os.open(target.path.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
