"""State files with a past, written as today's release does or as format 1's did."""

import shutil
import sqlite3
import time
import zlib
from contextlib import closing
from pathlib import Path

from ryu_app.store.base import Batch
from ryu_app.store.sqlite import open_store

FORMAT_1 = (Path(__file__).parent.parent / "service" / "format_1.sql").read_text()


def _rows(number):
    event = f'{{"type":"standby","request":"r{number}","id":{number},"time":{time.time_ns() / 1e9}}}'
    return (number, f"request {number} " + "x" * 600, '{"displaced":false,"held":null}'), (number, event)


class Run:
    """One controller's time with a file. Each request is a commit with one event."""

    def __init__(self, path):
        self.path, self._store = path, open_store(path)
        self.count = self._store.load().last_event

    def add(self, count):
        for _ in range(count):
            self.count += 1
            self._commit(*_rows(self.count))
        return self

    def _commit(self, request, event):
        self._store.commit(Batch({}, [request], [], [event]))

    def stop(self):
        self._store.close()

    def crash(self):
        """Leave the file and its log as a kill would."""
        names = [self.path, Path(f"{self.path}-wal")]
        for name in names:
            shutil.copy(name, f"{name}.kept")
        self.stop()
        for name in names:
            Path(f"{name}.kept").replace(name)


class Format1Run(Run):
    def __init__(self, path):
        self.path, self._store = path, sqlite3.connect(path, isolation_level=None)
        if not path.stat().st_size:
            kept = [line for line in FORMAT_1.splitlines() if not line.startswith("INSERT")]
            self._store.executescript("\n".join(kept))
        self._store.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = OFF")
        self.count = self._store.execute("SELECT count(*) FROM events").fetchone()[0]

    def _commit(self, request, event):
        with self._store:
            self._store.execute("BEGIN")
            for table, row in (("requests", request), ("events", event)):
                sealed = *row, zlib.crc32("\n".join(map(str, row)).encode())
                self._store.execute(f"INSERT INTO {table} VALUES ({','.join('?' * len(sealed))})", sealed)


def stored(path):
    """Return how many requests a controller would start with."""
    with closing(open_store(path)) as store:
        contents = store.load()
    assert [row[0] for row in contents.requests] == [*range(1, contents.last_event + 1)]
    return len(contents.requests)


def sql(path, statement):
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        return db.execute(statement).fetchall()
