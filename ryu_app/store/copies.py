"""Backup and restore. Either puts a whole, checked copy in place, or changes nothing."""

from __future__ import annotations

import contextlib
import fcntl
import os
import sqlite3
import stat
import tempfile
from pathlib import Path

from ryu_app.store import tables
from ryu_app.store.base import Contents
from ryu_app.store.state_file import StateFile

_SQLITE_MAGIC, _APPLICATION_ID = b"SQLite format 3\0", slice(68, 72)  # in the file's header


def back_up(state: str | os.PathLike[str], copy: str | os.PathLike[str]) -> Contents:
    """Copy a state file, which a controller may be using, and return what the copy holds. Raises StoreError."""
    return _copy(StateFile(state), StateFile(copy, "backup"), restoring=False)


def restore(copy: str | os.PathLike[str], state: str | os.PathLike[str]) -> Contents:
    """Replace a state file that no controller is using, and return what it now holds. Raises StoreError."""
    return _copy(StateFile(copy, "backup"), StateFile(state), restoring=True)


def _copy(source: StateFile, target: StateFile, restoring: bool) -> Contents:
    if target.path in (source.path, *source.side_files) or source.path in target.side_files:
        raise target.error(f"would overwrite {source.title}; name another file")
    with contextlib.closing(source), contextlib.closing(target):
        source.open(os.O_RDONLY)
        with source.reading(at_rest=restoring) as db:
            if source.is_empty:
                raise source.error("is empty, so there is nothing to copy")
            contents = tables.read(db)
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
    return contents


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
