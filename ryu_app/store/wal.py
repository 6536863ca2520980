"""Tells whether the write-ahead log beside a state file is that file's own.

After a crash the newest changes are in FILE-wal, and SQLite applies them to whatever is then called FILE. Nothing in
its format ties the two together, so we do: the first commit of each log adds one to a *stamp* in the file's header.
The file has the stamp of its last checkpoint, which is either one of the log's stamps or the one just before them.

The stamp is the header's schema cookie, since that is the one number that SQLite's own ways of copying do not keep.
SQLite's pages "Database File Format" and "WAL-mode File Format" have the layouts that are read here.
"""

from __future__ import annotations

import contextlib
import os
import re
import secrets
import sqlite3
import struct
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import BinaryIO

Transaction = dict[int, bytes]  # the pages that it wrote, by number

_LOG_HEADER = struct.Struct(">4I8s2I")  # magic, version, page size, checkpoints, salt, checksum
_FRAME_HEADER = struct.Struct(">2I8s2I")  # page, size of the file if this commits, salt, checksum
_INDEX_HEADER = struct.Struct("=16xI76xI")  # in FILE-shm: the frames in the log, and those checkpointed
_BYTE_ORDER = {0x377F0682: "<", 0x377F0683: ">"}  # of the checksums, by magic
_STAMP, _FORMAT = slice(40, 44), slice(60, 64)  # in page 1
_JOURNAL_MAGIC, _JOURNAL_PAGES = bytes.fromhex("d9d505f920a163d7"), slice(16, 20)
_AUTO_CHECKPOINT = 1000  # frames
_STAMP_OF_A_COPY = 1
_EVENT = re.compile(rb'"id":(\d+),"time":([\d.]+)\}')


def starts_anew(index: int) -> bool:
    """Return whether the transaction under way may be the first of a new log. ``index`` has FILE-shm open."""
    frames, checkpointed = _INDEX_HEADER.unpack(os.pread(index, _INDEX_HEADER.size, 0))
    return bool(frames == checkpointed)


def next_stamp(stamp: int) -> int:
    """Return the stamp that follows ``stamp``."""
    return (stamp + 1) % 2**31


def fresh_stamp() -> int:
    """Return a stamp that no copy of any file is likely to have."""
    return 2**20 + secrets.randbelow(2**30)


def foreign_log(path: Path, descriptor: int) -> Path | None:
    """Return the log or journal beside ``path`` that was written for another file, if there is one.

    ``descriptor`` has the file open: closing a second one would drop the locks that SQLite holds in this process.
    """
    with contextlib.suppress(FileNotFoundError), (name := Path(f"{path}-wal")).open("rb") as log:
        if not _continues(path, descriptor, _transactions(log)):
            return name
    with contextlib.suppress(FileNotFoundError), (name := Path(f"{path}-journal")).open("rb") as journal:
        head = journal.read(_JOURNAL_PAGES.stop)
        # Left by a crash while the empty tables were made. Undoing that would empty a copy that took their place.
        if head.startswith(_JOURNAL_MAGIC) and not any(head[_JOURNAL_PAGES]) and _newest_event(path)[0]:
            return name
    return None


def _continues(path: Path, descriptor: int, log: Iterator[Transaction]) -> bool:
    if not (first := next(log, None)):
        return True
    stamp = _stamp(os.pread(descriptor, _STAMP.stop, 0))
    if not _is_stamped(first):
        return _continues_unstamped(path, descriptor, stamp, [first, *log])
    if _stamp(first[1]) == next_stamp(stamp):
        return True
    return any(_stamp(pages[1]) == stamp for pages in chain([first], log) if 1 in pages)


def _continues_unstamped(path: Path, descriptor: int, stamp: int, log: list[Transaction]) -> bool:
    """Judge a log that began under format 1, which had no stamps: its events must follow the file's."""
    if any(_is_stamped(pages) and _stamp(pages[1]) == stamp for pages in log):
        return True
    final = {number: page for pages in log for number, page in pages.items()}
    if 1 in final and next(_stamp(pages[1]) for pages in log if 1 in pages) not in (stamp, next_stamp(stamp)):
        return False
    number, page = min(final.items())  # a checkpoint starts with this one, and may have been cut short
    if stamp != _STAMP_OF_A_COPY and os.pread(descriptor, len(page), (number - 1) * len(page)) == page:
        return True
    times = [found for pages in log if (found := _event_times(b"".join(pages.values())))]
    if not times:
        return True
    newest, time = _newest_event(path)
    if any(found.get(newest, time) != time for found in times):
        return False
    first, last = max(times[0]), max(times[-1])
    began = min(number for number, at in times[0].items() if at == times[0][first])  # one commit, one time
    if began - 1 <= newest < first or newest == last:
        return True
    return sum(map(len, log)) >= _AUTO_CHECKPOINT and (first <= newest < last or not newest)


def _stamp(page: bytes) -> int:
    return int.from_bytes(page[_STAMP])


def _is_stamped(pages: Transaction) -> bool:
    return 1 in pages and int.from_bytes(pages[1][_FORMAT]) > 1


def _event_times(data: bytes) -> dict[int, bytes]:
    return {int(number): time for number, time in _EVENT.findall(data)}


def _newest_event(path: Path) -> tuple[int, bytes]:
    """Return the id and time of the newest event in the file itself, without its log. The id is 0 if none is read."""
    with (
        contextlib.suppress(sqlite3.Error),
        contextlib.closing(sqlite3.connect(f"{path.as_uri()}?immutable=1", uri=True)) as db,
    ):
        for number, body in db.execute("SELECT id, CAST(body AS BLOB) FROM events ORDER BY id DESC LIMIT 1"):
            return number, _event_times(body).get(number, b"")
    return 0, b""


def _transactions(log: BinaryIO) -> Iterator[Transaction]:
    """Yield the transactions that SQLite would recover."""
    if len(head := log.read(_LOG_HEADER.size)) < _LOG_HEADER.size:
        return
    magic, _, size, _, salt, *stated = _LOG_HEADER.unpack(head)
    order = _BYTE_ORDER.get(magic)
    if not order or (running := _checksum(order, head[:-8], [0, 0])) != stated:
        return
    pages: Transaction = {}
    while len(frame := log.read(_FRAME_HEADER.size + size)) == _FRAME_HEADER.size + size:
        number, commits, frame_salt, *stated = _FRAME_HEADER.unpack_from(frame)
        pages[number] = frame[_FRAME_HEADER.size :]
        if frame_salt != salt or (running := _checksum(order, frame[:8] + pages[number], running)) != stated:
            return
        if commits:
            yield pages
            pages = {}


def _checksum(order: str, data: bytes, start: list[int]) -> list[int]:
    first, second = start
    for even, odd in struct.iter_unpack(f"{order}2I", data):
        first = (first + even + second) & 0xFFFFFFFF
        second = (second + odd + first) & 0xFFFFFFFF
    return [first, second]
