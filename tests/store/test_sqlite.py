import os
import sqlite3
from contextlib import closing

import pytest

from ryu_app.store import state_file
from ryu_app.store.base import EVENT_HISTORY, Batch, Contents, StoreError
from ryu_app.store.sqlite import open_store


@pytest.fixture
def path(tmp_path):
    path = tmp_path / "odd ?#% name" / "state.db"
    store = open_store(path)
    assert store.load() == Contents({}, [], [])
    store.commit(Batch({"k": "v"}, [(n, f"document {n}'; --", "x" * 500) for n in range(1, 50)], [], [(1, "e")]))
    store.close()
    return path


def test_what_is_committed_is_loaded(path):
    store = open_store(path)
    store.load()
    store.commit(Batch({}, [(2, "new", "y")], list(range(3, 50)), [(2, "f")]))
    store.close()
    assert open_store(path).load() == Contents(
        {"k": "v"}, [(1, "document 1'; --", "x" * 500), (2, "new", "y")], [(1, "e"), (2, "f")]
    )


def test_a_failed_commit_keeps_nothing(path):
    store = open_store(path)
    before = store.load()
    with pytest.raises(StoreError, match="cannot be written"):
        store.commit(Batch({"k": "other"}, [], [1], [(1, "an id that is taken")]))
    store.close()
    assert open_store(path).load() == before


def test_a_second_controller_is_refused_by_name(path):
    first = open_store(path)
    with pytest.raises(StoreError, match=r"state\.db is in use by another controller"):
        open_store(path)
    first.close()
    open_store(path).close()


def _pragma(text):
    def spoil(path):
        db = sqlite3.connect(path)
        db.execute(f"PRAGMA {text}")
        db.close()

    return spoil


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (_pragma("user_version = 3"), "has format 3, newer than"),
        (_pragma("application_id = 7"), "is not a Pathfold state file"),
        (lambda p: p.write_text("nodes: {}\n" * 50), "is damaged, or is not a Pathfold state file"),
        (lambda p: p.write_bytes(p.read_bytes().replace(b"document 17", b"document \xff7")), "is damaged"),
        (lambda p: p.write_text("x"), "is not a Pathfold state file"),
        (lambda p: p.write_bytes(p.read_bytes()[:9000]), "is damaged"),
        (lambda p: p.write_bytes(p.read_bytes().replace(b"document 17", b"document 71")), "row 17 of requests fails"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused_and_left_untouched(path, spoil, message):
    spoil(path)
    before = path.read_bytes()
    store = open_store(path)
    with pytest.raises(StoreError, match=message) as caught:
        store.load()
    store.close()
    assert str(path) in str(caught.value) and path.read_bytes() == before


def test_storage_stops_growing(path):
    sizes, number = [], 1
    for _ in range(3):
        store = open_store(path)
        assert len(store.load().events) <= EVENT_HISTORY + 500
        for _ in range(30):
            new = range(number + 1, number + 501)
            rows = [(n + 1000, "d" * 100, "s" * 300) for n in new]
            store.commit(Batch({}, rows, [n + 500 for n in new], [(n, "e" * 80) for n in new]))
            number += 500
        store.close()
        sizes.append(path.stat().st_size)
    assert sizes[2] <= sizes[0] * 1.05


def test_each_row_says_up_to_which_event_it_was_written(path):
    with closing(open_store(path)) as store:
        store.load()
        store.commit(Batch({}, [(2, "new", "y")], [], [(2, "f"), (3, "g")]))
        store.commit(Batch({"other": "v"}, [(7, "new", "y")], [], []))
    with closing(sqlite3.connect(path)) as db:
        assert db.execute("SELECT seq, event FROM requests WHERE event > 1").fetchall() == [(2, 3), (7, 3)]
        assert dict(db.execute("SELECT key, event FROM settings")) == {"k": 1, "other": 3}


def test_another_programs_lock_is_called_a_lock_and_passes(path, monkeypatch):
    monkeypatch.setattr(state_file, "_LOCK_TIMEOUT", 0.01)
    with closing(open_store(path)) as store:
        with closing(sqlite3.connect(path)) as shell:
            shell.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE")
            with pytest.raises(StoreError, match=r"state\.db is locked by another program"):
                store.load()
        store.load()
        with closing(sqlite3.connect(path)) as shell:
            shell.execute("BEGIN IMMEDIATE")
            with pytest.raises(StoreError, match=r"state\.db is locked by another program"):
                store.commit(Batch({}, [], [], [(2, "f")]))
        store.commit(Batch({}, [], [], [(2, "f")]))


@pytest.mark.parametrize(("make", "message"), [(os.mkdir, "Is a directory"), (os.mkfifo, "is not a regular file")])
def test_what_is_no_file_is_refused(tmp_path, make, message):
    make(tmp_path / "odd")
    with pytest.raises(StoreError, match=message):
        open_store(tmp_path / "odd")
