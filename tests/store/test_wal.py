"""A crashed file is always recovered with its own log, and a file that took its place never is."""

import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from ryu_app.store.base import StoreError
from ryu_app.store.copies import back_up
from tests.store.histories import Format1Run, Run, sql, stored

formats = pytest.mark.parametrize("run", [Run, Format1Run])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state.db"


def sqlite_backup(path, copy):
    with closing(sqlite3.connect(path)) as source, closing(sqlite3.connect(copy)) as target:
        source.backup(target)


def vacuum_into(path, copy):
    sql(path, f"VACUUM INTO '{copy}'")


def check_refused(copy, path, count):
    shutil.copy(copy, path)
    log = Path(f"{path}-wal")
    before = path.read_bytes(), log.read_bytes()
    for attempt in (stored, lambda path: back_up(path, path.with_name("merged.db"))):
        with pytest.raises(StoreError, match=r"was replaced after a crash.*delete state\.db-wal"):
            attempt(path)
    assert (path.read_bytes(), log.read_bytes()) == before
    log.unlink()
    assert stored(path) == count


@formats
@pytest.mark.parametrize("take", [back_up, sqlite_backup, vacuum_into])
@pytest.mark.parametrize(("restart", "more"), [(False, 1), (False, 57), (True, 1), (True, 30)])
def test_a_backup_copied_over_a_crashed_file_is_refused(path, run, take, restart, more):
    running = run(path).add(3)
    take(path, copy := path.with_name("copy.db"))
    if restart:
        running.add(20).stop()
        running = run(path).add(1)
    running.add(more).crash()
    check_refused(copy, path, 3)


@pytest.mark.parametrize("first", [Run, Format1Run])
def test_a_plain_copy_from_just_before_the_run_is_refused(path, first):
    first(path).add(3).stop()
    shutil.copy(path, copy := path.with_name("copy.db"))
    Run(path).add(2).crash()
    check_refused(copy, path, 3)


@formats
def test_a_plain_copy_from_an_earlier_log_is_refused(path, run):
    running = run(path).add(3)
    sql(path, "PRAGMA wal_checkpoint")
    shutil.copy(path, copy := path.with_name("copy.db"))
    running.add(2)
    sql(path, "PRAGMA wal_checkpoint")
    running.add(2).crash()
    check_refused(copy, path, 3)


@formats
@pytest.mark.parametrize("other", [Run, Format1Run])
def test_another_controllers_file_is_refused(path, run, other):
    other(copy := path.with_name("copy.db")).add(3).stop()
    run(path).add(3).stop()
    run(path).add(2).crash()
    check_refused(copy, path, 3)


@formats
def test_a_crash_after_any_number_of_commits_is_recovered(path, run):
    running = run(path)
    for count in (1, 1, 1, 5, 40, 250, 100, 150, 400):  # past several of SQLite's own checkpoints
        running.add(count).crash()
        assert stored(path) == running.count
        running = run(path)
    running.stop()


@formats
def test_a_crash_in_the_middle_of_a_checkpoint_is_recovered(path, run):
    run(path).add(20).stop()
    run(path).add(30).crash()
    log = Path(f"{path}-wal")
    old, frames = path.read_bytes(), log.read_bytes()
    sql(path, "PRAGMA wal_checkpoint")
    new = path.read_bytes()
    for written in range(0, len(new) + 1, 4096):
        path.write_bytes(new[:written] + old[written:])
        log.write_bytes(frames)
        assert stored(path) == 50


@formats
def test_a_crash_while_a_reader_holds_checkpoints_back_is_recovered(path, run):
    running = run(path).add(30)
    with closing(sqlite3.connect(path)) as reader:
        reader.execute("BEGIN").execute("SELECT count(*) FROM events").fetchall()
        running.add(450).crash()
    assert stored(path) == 480


@formats
def test_a_log_that_was_cut_short_gives_its_whole_commits(path, run):
    run(path).add(5).crash()
    os.truncate(log := Path(f"{path}-wal"), log.stat().st_size - 100)
    assert stored(path) == 4


def test_a_crashed_format_1_file_is_migrated_with_its_log(path):
    Format1Run(path).add(30).crash()
    Run(path).add(2).crash()
    assert stored(path) == 32 and sql(path, "PRAGMA user_version") == [(2,)]


def test_a_crash_while_the_file_was_made_starts_empty_but_empties_no_copy(path):
    Run(copy := path.with_name("copy.db")).add(3).stop()
    journal = Path(f"{path}-journal")
    with closing(sqlite3.connect(path)) as db:
        db.executescript("PRAGMA cache_size = 1; BEGIN; CREATE TABLE t AS SELECT zeroblob(100000)")
        half_made, undo = path.read_bytes(), journal.read_bytes()
    journal.write_bytes(undo)
    shutil.copy(copy, path)
    with pytest.raises(StoreError, match=r"delete state\.db-journal"):
        stored(path)
    path.write_bytes(half_made)
    assert half_made and stored(path) == 0
