"""The optional keys of format 2 are pinned: they open whole in both stores, and are written again as they were."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from ryu_app import parse_network
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.access.keyring import Keyring
from ryu_app.service.records import entries as records
from ryu_app.service.service import Service
from ryu_app.store.copies import back_up, restore
from ryu_app.store.postgres import PostgresStore
from ryu_app.store.sqlite import open_store
from tests.service.test_changes_on_record import Shifted
from tests.service.test_format_2 import load
from tests.service.test_service import Switches, until


@pytest.fixture
def path(tmp_path):
    with closing(sqlite3.connect(path := tmp_path / "state.db")) as db:
        db.executescript(Path(__file__).with_name("format_2_optional.sql").read_text())
    return path


def test_records_are_written_as_they_were(path):
    settings, requests, _ = load(path)
    network = parse_network(json.loads(settings["network"]))
    assert network.to_dict() == json.loads(settings["network"])
    entries = [records.from_record(record, network) for record in requests]
    assert [records.to_record(entry) for entry in entries] == list(requests)
    assert records.outages_to_record(records.outages_from_record(settings["outages"])) == settings["outages"]


@pytest.mark.parametrize("in_postgres", [False, True], ids=["sqlite", "postgres"])
def test_they_open_whole(path, tmp_path, request, in_postgres, monkeypatch):
    before = load(path)
    if in_postgres:
        restore(path, url := request.getfixturevalue("database"))
        assert back_up(url, tmp_path / "copy.db") == before
    (tokens := tmp_path / "tokens.yaml").write_text(
        json.dumps({"tokens": [{"name": "red", "role": "tenant", "sha256": "a" * 64, "hosts": ["h1", "h2"]}]})
    )
    store, clock = PostgresStore(url, 60) if in_postgres else open_store(path), Shifted()
    clock.ahead = json.loads(before.events[-1][1])["time"] - clock.now()
    service = Service(lambda stored: stored, store, WireConstraints, Switches(), clock, keyring=Keyring(str(tokens)))
    with closing(service):
        entries = {entry.id: entry for entry in service.entries()[1]}
        assert [records.to_record(entry) for entry in entries.values()] == list(before.requests)
        states = {name: service.request(name) for name in entries}
        assert states["protected"]["protected"] and states["protected"]["realization"]["delay"] == 7
        assert states["exposed"]["unprotected"]["links"] and states["tapped"]["missing_taps"] == ["monitor"]
        assert states["open"]["realization"]["skipped"] == ["ids"] and states["closed"]["former"]["taps"]
        assert states["recalled"]["recalled"] and states["borrower"]["borrowed"]
        assert not entries["modest"].request.borrow and entries["protected"].request.max_delay == 20
        assert states["red/web"]["tenant"] == "red" and service.events.of("red").last_id == 2
        status = service.status()
        assert status["down"] == ["dpi@m1", "ids@m1", "monitor@m1", "west"] and status["silent"] == ["ids@m1", "west"]
        assert (status["role"], status["borrowed_benefit"]) == ("leader", 0.001)
        monkeypatch.setattr("ryu_app.service.background.expiry._PAUSE", 2e9)
        clock.ahead += 1e9
        until(lambda: service.expired == 1)
