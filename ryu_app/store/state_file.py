"""A state file or a backup of one: locking it, reading it, and naming what is wrong with it."""

from __future__ import annotations

import contextlib
import errno
import fcntl
import logging
import os
import sqlite3
import stat
import tempfile
from collections.abc import Iterator
from pathlib import Path

from ryu_app.store import tables, wal
from ryu_app.store.base import FORMAT_VERSION, StoreError

_LOG = logging.getLogger("pathfold")
_LOCK_TIMEOUT = 1.0  # seconds to wait for another program's lock
_SHM_BYTES = 2**15  # what SQLite needs beside a file, even to read it
_CAUSES = {
    errno.ENOSPC: "its disk is full; free some space",
    errno.EDQUOT: "its disk quota is full; free some space",
    errno.EROFS: "it is on a read-only file system",
}
_REMEDY = "restore a backup, or move it away to start empty"


class StateFile:
    """The file at ``path``. Errors are StoreErrors, which call it ``kind`` and give its name as the user did."""

    def __init__(self, path: str | os.PathLike[str], kind: str = "state file") -> None:
        self.title = f"{kind} {os.fspath(path)}"
        self.path = Path(os.path.realpath(path))  # SQLite follows links to place its side files
        self._descriptor: int | None = None

    @property
    def descriptor(self) -> int:
        """The open file."""
        assert self._descriptor is not None, f"{self.title} is not open"
        return self._descriptor

    @property
    def side_files(self) -> list[Path]:
        """The files that SQLite may keep beside it."""
        return [Path(f"{self.path}-{suffix}") for suffix in ("wal", "shm", "journal")]

    @property
    def is_empty(self) -> bool:
        """Whether nothing has been written to it."""
        return not os.fstat(self.descriptor).st_size

    def open(self, flags: int) -> None:
        """Open it, making it and its folder if ``flags`` has O_CREAT."""
        with self.explaining("opened"):
            if flags & os.O_CREAT:
                self.path.parent.mkdir(parents=True, exist_ok=True)
            self._descriptor = os.open(self.path, flags | os.O_NONBLOCK, 0o600)
        if not stat.S_ISREG(os.fstat(self._descriptor).st_mode):
            self.close()
            raise self.error("is not a regular file; name another")

    def try_lock(self) -> bool:
        """Take the lock that a controller holds while it runs, or return False if another has it."""
        with self.explaining("locked"):
            try:
                fcntl.flock(self.descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return False
            return os.path.samestat(os.fstat(self.descriptor), self.path.stat())  # a restore may have replaced it

    def close(self) -> None:
        """Let go of it, and of its lock."""
        if self._descriptor is not None:
            os.close(self._descriptor)
        self._descriptor = None

    def connect(self, options: str) -> sqlite3.Connection:
        """Return a connection with the options of an SQLite URI."""
        uri = f"{self.path.as_uri()}?{options}"
        return sqlite3.connect(uri, _LOCK_TIMEOUT, uri=True, isolation_level=None, check_same_thread=False)

    @contextlib.contextmanager
    def reading(self, at_rest: bool = False) -> Iterator[sqlite3.Connection]:
        """Yield a transaction on a sound file of a known format. ``at_rest`` says that nobody is writing to it."""
        with self.explaining("read"):
            # Beside a running controller the log is its own, and may move on while it is being judged.
            if (log := wal.foreign_log(self.path, self.descriptor)) and self.try_lock():
                raise self.error(
                    f"was replaced after a crash, and {log} is left from the file before it; "
                    f"delete {log.name} to use the file as it is now, or run pathfold restore"
                )
            with contextlib.closing(self._begin_reading(at_rest)) as db:
                self._check(db)
                yield db

    def _begin_reading(self, at_rest: bool) -> sqlite3.Connection:
        log, _, journal = self.side_files
        if journal.exists():  # left by a crash before the first commit; undoing that takes a write
            return self._begin("mode=rw")
        if at_rest and not log.exists():
            return self._begin("immutable=1")
        try:
            return self._begin("mode=ro")
        except sqlite3.OperationalError:
            if (log.exists() and log.stat().st_size) or not (cause := self.folder_fault()):
                raise
        _LOG.warning("%s cannot be written: %s", self.title, self._describe(cause))
        return self._begin("immutable=1")  # this needs no side files

    def _begin(self, options: str) -> sqlite3.Connection:
        db = self.connect(options)
        try:
            db.execute("BEGIN")
            tables.pragma(db, "page_count")
        except sqlite3.Error:
            db.close()
            raise
        return db

    def _check(self, db: sqlite3.Connection) -> None:
        if self.is_empty:
            return
        if tables.pragma(db, "application_id") != tables.APPLICATION_ID:
            raise self.error("is not a Pathfold state file; name another")
        if (version := tables.pragma(db, "user_version")) > FORMAT_VERSION:
            raise self.error(f"has format {version}, newer than this Pathfold's {FORMAT_VERSION}; upgrade Pathfold")
        if (verdict := tables.pragma(db, "quick_check(1)")) != "ok":
            raise tables.DamageError(" ".join(verdict.split()))

    def folder_fault(self, size: int = 0, offset: int = 0) -> OSError | None:
        """Return what keeps SQLite from making its side files, or writing ``size`` bytes more. It does not tell."""
        try:
            with tempfile.TemporaryFile(dir=self.path.parent) as trial:
                trial.seek(offset)
                trial.write(bytes(_SHM_BYTES + size))
        except OSError as error:
            return error
        return None

    def error(self, cause: str) -> StoreError:
        """Return an error that names the file."""
        return StoreError(f"{self.title} {cause}")

    @contextlib.contextmanager
    def explaining(self, action: str) -> Iterator[None]:
        """Turn what SQLite or the system raises into a StoreError. ``action`` completes "cannot be"."""
        try:
            yield
        except OSError as error:
            raise self.error(f"cannot be {action}: {self._describe(error)}") from None
        except (tables.DamageError, UnicodeError) as error:
            raise self.error(f"is damaged ({error}); {_REMEDY}") from None
        except sqlite3.Error as error:
            raise self.error(self._diagnose(error, action)) from None

    def _diagnose(self, error: sqlite3.Error, action: str) -> str:
        # Without a code, it is Python's complaint about text that is not UTF-8. A plain error is a missing table.
        code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_ERROR) & 0xFF
        if code == sqlite3.SQLITE_CORRUPT or (code == sqlite3.SQLITE_ERROR and action == "read"):
            return f"is damaged ({str(error)[:100]}); {_REMEDY}"
        if code == sqlite3.SQLITE_NOTADB:
            return f"is damaged, or is not a Pathfold state file; name another, {_REMEDY}"
        if code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED, sqlite3.SQLITE_PROTOCOL):
            return "is locked by another program, such as an sqlite3 shell; end that one"
        if code == sqlite3.SQLITE_FULL:
            return f"cannot be {action}: {_CAUSES[errno.ENOSPC]}"
        for side_file in self.side_files:
            if side_file.exists() and not os.access(side_file, os.R_OK | os.W_OK):
                return f"cannot be {action}: {self._describe(PermissionError(errno.EACCES, '', str(side_file)))}"
        fault = self.folder_fault()
        return f"cannot be {action}: {self._describe(fault) if fault else error}"

    def _describe(self, error: OSError) -> str:
        if error.errno not in (errno.EACCES, errno.EPERM):
            return _CAUSES.get(error.errno or 0) or error.strerror or str(error)
        named = Path(error.filename or self.path)
        blocked = next(path for path in (named, *named.parents) if os.path.exists(path))
        if os.statvfs(blocked).f_flag & os.ST_RDONLY and os.access(blocked, os.R_OK):
            return _CAUSES[errno.EROFS]
        what = f"the folder {blocked}" if blocked.is_dir() else "it" if blocked == self.path else str(blocked)
        return (
            f"{what} is {'read-only for' if os.access(blocked, os.R_OK) else 'closed to'} this user (permission denied)"
        )
