"""State that a release stored opens, whole, in every later one."""

import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from ryu_app import parse_network
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.exceptions import ConflictError
from ryu_app.service.service import Service
from ryu_app.store.base import Batch
from ryu_app.store.sqlite import open_store
from tests.store.histories import sql


@pytest.fixture
def path(tmp_path):
    with closing(sqlite3.connect(path := tmp_path / "state.db")) as db:
        db.executescript(Path(__file__).with_name("format_1.sql").read_text())
    return path


@pytest.mark.parametrize("migrated", [False, True])
def test_a_format_1_file_opens_whole(path, migrated):
    events = sql(path, "SELECT * FROM events")
    if migrated:
        with closing(open_store(path)) as store:
            store.load()
            store.commit(Batch({}, [], [], []))
    with closing(Service(lambda stored: stored, open_store(path), WireConstraints)) as service:
        _, entries, _, moment, *_ = service.snapshot()
        assert [entry.id for entry in entries if entry.accepted] == ["plain", "web", "backup", "natted"]
        assert [(entry.id, entry.displaced) for entry in entries if not entry.accepted] == [
            *[("private", True), ("größer", False), ("refused", True)]
        ]
        assert entries[-1].held.code == "table_full" and moment.event == 10
        assert [entries[2].allocation[:3], entries[5].allocation[:3]] == [(3, 49407, (1002, 1002)), (5, 43028, (1005,))]
        assert entries[5].request.match.src_port == (1000, 2000) and not entries[5].request.symmetric
        links = service.network_state()["links"]
        assert [link["load"] for link in links] == [30, 30.5, 0.5, 35, 34, 24.5, 0] and links[-1]["drained"]
        assert "private" in service.drain("link", "south", False)["accepted"]
    assert sql(path, "PRAGMA user_version") == [(2,)] and sql(path, "SELECT * FROM events WHERE id <= 10") == events


def test_a_refused_start_leaves_format_1(path):
    def without_m2(stored):
        document = stored.to_dict()
        del document["nodes"]["m2"]
        return parse_network(document | {"links": [link for link in document["links"] if "m2" not in link["ends"]]})

    before = path.read_bytes()
    with pytest.raises(ConflictError, match="would strand"):
        Service(without_m2, open_store(path), WireConstraints)
    assert path.read_bytes() == before
