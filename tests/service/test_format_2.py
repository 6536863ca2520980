"""Format 2 is pinned: what it first wrote opens whole, and is written again as it was."""

import json
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from ryu_app import parse_network
from ryu_app.admission.state.entry import Allocation, Entry, Loan, Reason
from ryu_app.admission.state.outages import Outages
from ryu_app.model.realization import Realization
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.records.entries import from_record, outages_from_record, outages_to_record, to_record
from ryu_app.service.service import Service
from ryu_app.service.switching import Switching
from ryu_app.store.base import Batch, StoreError
from ryu_app.store.sqlite import open_store
from tests.store.histories import sql


@pytest.fixture
def path(tmp_path):
    with closing(sqlite3.connect(path := tmp_path / "state.db")) as db:
        db.executescript(Path(__file__).with_name("format_2.sql").read_text())
    return path


def load(path):
    with closing(open_store(path)) as store:
        return store.load()


def rewrite(path, settings=(), requests=()):
    with closing(open_store(path)) as store:
        store.load()
        store.commit(Batch(dict(settings), requests, [], []))


def started(path):
    return closing(Service(lambda stored: stored, open_store(path), WireConstraints, Switching()))


def test_a_format_2_file_opens_whole(path):
    with started(path) as service:
        _, found, _, moment, *_ = service.snapshot()
        entries = {entry.id: entry for entry in found}
        assert list(entries) == ["private", "plain", "web", "backup", "größer", "natted", "refused"]
        assert [entry.id for entry in found if not entry.displaced] == ["größer", "natted"] and moment.event == 19
        assert entries["natted"].accepted and entries["natted"].allocation == Allocation(1, 43028, (1000,), (0, 1))
        web = entries["web"]
        assert (web.realization, web.allocation) == (None, Allocation(3, 49407, (1002, 1002)))
        assert web.cause == Reason("drained", "server m2 was drained")
        assert "north" in web.former.segments[1].links and "north" not in service.network.links
        assert entries["plain"].held == Reason("table_full", "the flow table of s2 is full")
        links = {link["id"]: link for link in service.network_state()["links"]}
        assert links["south"]["load"] == 0.5 and not links["m2-s2"]["up"]
        service.drain("node", "m2", False)
    assert json.loads(load(path).settings["observed"]) == {"probed": ["south"]}


def test_records_are_written_as_they_were(path):
    settings, requests, _ = load(path)
    network = parse_network(json.loads(settings["network"]))
    for record in requests:
        assert json.loads(to_record(from_record(record, network))[2]) == json.loads(record[2])
    assert outages_to_record(outages_from_record(settings["outages"])) == settings["outages"]


def test_a_new_file_has_the_same_tables(path):
    rewrite(new := path.with_name("new.db"))
    for question in ("SELECT name, sql FROM sqlite_master ORDER BY 1", "PRAGMA user_version", "PRAGMA application_id"):
        assert sql(new, question) == sql(path, question)


def test_every_field_of_an_entry_is_stored(path):
    settings, requests, _ = load(path)
    network = parse_network(json.loads(settings["network"]))
    plain, natted = (from_record(requests[index], network) for index in (1, 5))
    entry = plain._replace(realization=natted.realization, lease=natted.allocation, cause=Reason("x", '"\0é\ud800'))
    entry = entry._replace(loan=Loan(natted.realization, natted.allocation, recalled=True), over_price=True)
    walks = Realization.of([natted.realization, natted.realization._replace(until=1.5e9)])
    entry = entry._replace(realization=walks, lease=natted.allocation._replace(others=(natted.allocation,)))
    entry = entry._replace(stays_until=1.5e9)
    whole = entry._replace(previous=entry, retiring=entry.cause)  # those two are never stored
    assert all(whole[:]) and all(entry.allocation), "give the new field a value here, and a key in records/entries.py"
    assert from_record(to_record(entry), network) == entry
    assert from_record(to_record(bare := Entry(plain.request, 9)), network) == bare


@pytest.mark.parametrize(
    ("column", "after"),
    [(1, ""), (2, ""), (2, '"allocation":'), (2, '"former":'), (2, '"cause":'), (2, '"stops":['), (2, '"segments":[')],
)
def test_an_unknown_key_in_a_request_is_refused_not_lost(path, column, after):
    record = list(load(path).requests[2])
    record[column] = record[column].replace(after + "{", after + '{"novel":1,', 1)
    rewrite(path, requests=[record])
    with pytest.raises(StoreError, match=r"request 'web' was written by a newer Pathfold \(.*novel"):
        started(path)


@pytest.mark.parametrize("text", ['{"novel":[]}', '{"down":[{"kind":"novel","name":"x"}]}'])
def test_an_unknown_outage_is_refused_not_lost(path, text):
    rewrite(path, {"outages": text})
    with pytest.raises(StoreError, match=r"newer Pathfold \(.*novel"):
        started(path)


def test_half_of_a_surrogate_pair_is_kept_and_hides_no_unknown_key(path):
    outages = Outages(drained=frozenset({("link", "é\ud800")}))
    text = outages_to_record(outages)
    assert text.isascii() and outages_from_record(text) == outages
    with pytest.raises(StoreError, match="novel"):
        outages_from_record(text[:-1] + ',"novel":1}')


def test_an_unknown_setting_is_kept_and_a_cache_is_ignored(path):
    seq, document, _ = load(path).requests[4]
    rewrite(path, {"novel": "[1]"}, [(seq, document, '{"cache":{"novel":1}}')])
    with started(path) as service:
        service.depart("größer")
    assert load(path).settings["novel"] == "[1]"
