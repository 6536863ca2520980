"""What holds for SQLite and PostgreSQL alike, and moving state between them."""

import random
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from click.testing import CliRunner

from ryu_app.cli import main
from ryu_app.store.base import EVENT_HISTORY, Batch, Contents, StoreError, dumps
from ryu_app.store.pg_connection import names_a_database
from ryu_app.store.postgres import PostgresStore
from ryu_app.store.sqlite import open_store
from tests.running import eventually

ODD = ["'; DROP TABLE requests; --", '"\\', "%s $1 {a,b} NULL", "\0\n\t", "größer \U0001f600", "\ud800", ""]


@pytest.fixture(params=["sqlite", "postgres"])
def state(request, tmp_path):
    return request.getfixturevalue("database") if request.param == "postgres" else str(tmp_path / "state.db")


def writing(state):
    """Return the store, ready for commits, and what it holds."""
    store = PostgresStore(state, timeout=60) if names_a_database(state) else open_store(state)
    contents = store.load()
    if names_a_database(state):
        eventually(store.campaign)
    return store, contents


def stored(state):
    with closing(PostgresStore(state) if names_a_database(state) else open_store(state)) as store:
        return store.load()


def pathfold(*words):
    done = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    return done.exit_code, done.output.strip()


def test_it_holds_what_was_committed_whatever_the_text(state):
    rng, settings, requests, events = random.Random(0), {}, {}, []
    for _ in range(4):
        store, contents = writing(state)
        assert contents == Contents(settings, [(seq, *row) for seq, row in sorted(requests.items())], events)
        for _ in range(25):
            texts = (dumps({"text": rng.choice(ODD)}) for _ in range(100))
            seqs = rng.sample([*range(1, 12), 2**40], 8)
            batch = Batch(
                {f"key/{dumps(rng.choice(ODD))}": next(texts) for _ in range(rng.randrange(3))},
                [(seq, next(texts), next(texts)) for seq in seqs[: rng.randrange(5)]],
                seqs[3 : rng.randrange(3, 8)],  # one that leaves and is written stays
                [(len(events) + n, next(texts)) for n in range(1, rng.randrange(4))],
            )
            store.commit(batch)
            settings, events = settings | batch.settings, events + batch.events
            requests = {seq: row for seq, row in requests.items() if seq not in batch.departed}
            requests |= {seq: tuple(row) for seq, *row in batch.requests}
        store.close()


def test_a_failed_commit_keeps_nothing_and_the_next_one_works(state):
    store, _ = writing(state)
    with closing(store):
        store.commit(Batch({"k": "v"}, [(1, "d", "s")], [], [(1, "e")]))
        with pytest.raises(StoreError, match=r"cannot be written|refuses: duplicate key"):
            store.commit(Batch({"k": "other"}, [(2, "d", "s")], [1], [(1, "an id that is taken")]))
        store.commit(Batch({}, [], [], [(2, "f")]))
    assert stored(state) == Contents({"k": "v"}, [(1, "d", "s")], [(1, "e"), (2, "f")])


def test_only_the_recent_events_are_kept(state):
    store, last = writing(state)[0], 0
    with closing(store):
        for count in (3, EVENT_HISTORY + 500, 700, 1):
            store.commit(Batch({}, [], [], [(last + n, "e") for n in range(1, count + 1)]))
            last += count
    ids = [number for number, _ in stored(state).events]
    assert ids == [*range(ids[0], last + 1)] and EVENT_HISTORY <= len(ids) <= EVENT_HISTORY + 256


@pytest.mark.parametrize("pinned", ["format_1.sql", "format_2.sql"])
def test_a_state_goes_in_and_comes_out_whole(state, tmp_path, pinned):
    with closing(sqlite3.connect(old := tmp_path / "old.db")) as db:
        db.executescript((Path(__file__).parent.parent / "service" / pinned).read_text())
    store, _ = writing(state)
    store.commit(Batch({"replaced": "v"}, [(99, "d", "s")], [], [(1, "e")]))
    status, said = pathfold("restore", old, "--state", state)
    assert status == 1 and "is in use by a running controller" in said
    assert pathfold("backup", tmp_path / "beside.db", "--state", state)[1].startswith("backed up 1 request, up to")
    store.close()
    said = eventually(lambda: (done := pathfold("restore", old, "--state", state))[0] == 0 and done[1])
    assert said.endswith(f"to {store.name}") and stored(state) == stored(old)
    assert pathfold("backup", tmp_path / "copy.db", "--state", state)[0] == 0
    assert stored(tmp_path / "copy.db") == stored(old)


def test_there_is_no_backup_of_nothing(state, tmp_path):
    stored(state)
    status, said = pathfold("backup", tmp_path / "copy.db", "--state", state)
    assert status == 1 and "is empty, so there is nothing to copy" in said and not (tmp_path / "copy.db").exists()
