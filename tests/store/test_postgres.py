"""The lock, the epoch, commits without an answer, and what can be wrong with a URL or a schema."""

import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path

import pytest

from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.service import Service
from ryu_app.store import pg_tables
from ryu_app.store.base import Batch, StoreError, UnknownOutcomeError
from ryu_app.store.pg_connection import names_a_database
from ryu_app.store.postgres import PostgresStore
from tests.faulty_relay import FaultyRelay
from tests.running import eventually
from tests.store.test_both_stores import pathfold, stored


@pytest.fixture
def opened(database):
    with ExitStack() as stores:

        def open_one(url=database, timeout=60, leading=False):
            store = stores.enter_context(closing(PostgresStore(url, timeout)))
            store.load()
            assert not leading or eventually(store.campaign)
            return store

        yield open_one


@pytest.fixture
def relay(postgres):
    with closing(FaultyRelay(postgres.port)) as relay:
        relay.url = postgres.url_of("postgres", relay.port)
        yield relay


def request(seq, text="document"):
    return Batch({}, [(seq, text, "{}")], [], [])


def seqs(database):
    return [row[0] for row in stored(database).requests]


def test_of_many_that_start_together_one_leads(opened):
    with ThreadPoolExecutor(5) as pool:
        stores = list(pool.map(lambda _: opened(), range(5)))
        assert sorted(pool.map(PostgresStore.campaign, stores)) == [False] * 4 + [True]
    with pytest.raises(StoreError, match="takes changes only from the leader"):
        next(store for store in stores if not store.leads()).commit(request(1))


def test_a_silent_leader_knows_that_it_has_lost_before_another_wins(opened):
    old, new = opened(timeout=1, leading=True), opened()
    eventually(new.campaign)
    assert not old.leads() and new.epoch > old.epoch
    old.renew()
    assert not old.leads()


def test_a_leader_that_stalls_in_a_statement_is_deposed(opened):
    old, new = opened(leading=True), opened(timeout=0.5)
    old._db._connection.pgconn.send_query(b"SELECT repeat('x', 1000) FROM generate_series(1, 100000)")
    assert eventually(new.campaign)


def test_the_epoch_fences_a_leader_that_thinks_it_has_the_lock(opened, postgres, database):
    old = opened(leading=True)
    old._db.run("SELECT pg_advisory_unlock_all()", 60)
    new = opened(leading=True)
    with pytest.raises(StoreError, match="has another leader now"):
        old.commit(Batch({"k": "v"}, [(1, "d", "s")], [], [(1, "e")]))
    assert not old.leads() and not any(stored(database)) and new.news() is None


def test_epochs_rise_though_the_stored_one_has_gone_back(opened, postgres):
    (first := opened(leading=True)).close()
    postgres.sql("UPDATE pathfold.head SET epoch = 0")
    (second := opened(leading=True)).close()
    assert second.epoch > first.epoch
    assert eventually(lambda: second.campaign(above=2**64)) and second.epoch == 2**64 + 1


def test_a_commit_whose_answer_is_lost_is_read_back(opened, relay, database):
    store = opened(relay.url, leading=True)
    relay.break_at("marked", "delivered")
    store.commit(request(1, "marked"))
    assert seqs(database) == [1] and not store.leads() and store.news() is None


@pytest.mark.parametrize("fate", ["lost", "late"])
def test_a_commit_that_is_reported_as_failed_never_lands(opened, relay, postgres, database, fate):
    store = opened(relay.url, leading=True)
    relay.break_at("marked", fate)
    with pytest.raises(StoreError, match="cannot be reached") as caught:
        store.commit(request(1, "marked"))
    if fate == "late":
        relay.deliver_late()
    opened(leading=True)  # so the old session has ended
    assert not isinstance(caught.value, UnknownOutcomeError) and seqs(database) == []


def test_a_commit_that_cannot_be_read_back_is_called_unknown_and_is_then_news(opened, relay):
    store = opened(relay.url, leading=True)
    store.timeout, relay.on_break = 0.5, relay.open.clear
    relay.break_at("marked", "delivered")
    with pytest.raises(UnknownOutcomeError):
        store.commit(request(1, "marked"))
    store.timeout = 60
    relay.open.set()
    assert store.news().rows.requests == [(1, "marked", "{}")]


def test_a_follower_reads_only_what_has_changed_unless_it_is_too_far_behind(opened, postgres):
    leader = opened(leading=True)
    leader.commit(Batch({"a": "1", "b": "1"}, [(n, "d", "s") for n in (1, 2, 3)], [], [(1, "e")]))
    follower = opened()
    leader.commit(Batch({"b": "2"}, [(2, "new", "s"), (4, "d", "s")], [3], [(2, "f")]))
    leader.commit(Batch({}, [], [4], []))
    news = follower.news()
    assert news[:3] == (({"b": "2"}, [(2, "new", "s")], [(2, "f")]), [3, 4], False)
    postgres.sql("DELETE FROM pathfold.commits WHERE number < 2")
    assert follower.news().whole
    follower.advance(news)
    assert follower.news() is None


def test_the_list_of_commits_stops_growing(opened, postgres, monkeypatch):
    shorter = pg_tables.PREPARE_WRITE.replace(f"$2 - {pg_tables.COMMIT_HISTORY}", "$2 - 5")
    monkeypatch.setattr(pg_tables, "PREPARE_WRITE", shorter)
    leader = opened(leading=True)
    for seq in range(20):
        leader.commit(request(seq))
    assert postgres.sql("SELECT count(*) FROM pathfold.commits") == "6"


def test_a_server_that_goes_silent_is_given_up_on(opened, relay):
    store = opened(relay.url, timeout=0.5)
    relay.open.clear()
    with pytest.raises(StoreError, match=r"cannot be reached: it has not answered for 0\.5 s"):
        store.news()


@pytest.mark.parametrize(
    ("url", "message"),
    [
        ("postgresql://pathfold:s3cret@HOST/postgres", 'password authentication failed for user "pathfold"'),
        ("postgres://pathfold@HOST/postgres?password=s3cret", "password authentication failed"),
        ("postgresql://pathfold:PASSWORD@HOST/nothing", 'database "nothing" does not exist'),
        ("postgresql://pathfold:s3cret@CLOSED/postgres", "cannot be reached: Connection refused"),
        ("postgresql://pathfold:s3cret@CLOSED,HOST/postgres", "password authentication failed"),
        ("postgresql://pathfold:PASSWORD@HOST/postgres?sslmode=maybe", "invalid sslmode"),
        ("postgresql://pathfold:PASSWORD@HOST/postgres?connect_timeout=soon", "connect_timeout"),
        ("postgresql://pathfold:a@s3cret@HOST/postgres", "write @ as %40"),
        ("postgresql://pathfold:1/s3cret@HOST/postgres", "/ as %2F"),
        ("postgresql://pathfold:s3cret%zz@HOST/postgres", "write % as %25"),
        ("postgresql://pathfold:s3cret%ff@HOST/postgres", "is not of the form"),
        ("postgresql://pathfold:s3cret/postgres", "a port must be a number"),
        ("postgresql://pathfold:s3cret@127.0.0.1:99999/postgres", "a port must be a number"),
        ("postgresql://pathfold:s3cret@[::1/postgres", "is not of the form"),
        ("postgresql://HOST/postgres?password=a&s3cret", "option number 2 is not one of libpq's"),
        ("postgresql://HOST/postgres&password=s3cret", "options follow a ?"),
        ("postgresql+psycopg://pathfold:s3cret@HOST/postgres", "a URL of the form postgresql://USER@"),
        ("POSTGRESQL://pathfold:s3cret@HOST/postgres", "a URL of the form"),
        ("postgresql:/pathfold:s3cret@HOST/postgres", "a URL of the form"),
        ("mysql://pathfold:s3cret@HOST/postgres", "a URL of the form"),
        ("host=127.0.0.1 password=s3cret", "a URL of the form"),
        ('"postgresql://pathfold:s3cret@HOST/postgres"', "a URL of the form"),
        ("'postgresql://HOST/postgres?password=s3cret'", "a URL of the form"),
        ("postgresql//pathfold:s3cret@HOST/postgres", "a URL of the form"),
        ("postgres;//HOST/postgres?password=s3cret", "a URL of the form"),
        ("pathfold:s3cret@HOST/postgres", "a URL of the form"),
        ("PATHFOLD_STATE=postgresql://pathfold:s3cret@HOST", "a URL of the form"),
    ],
)
def test_a_wrong_url_is_one_line_without_the_password(postgres, tmp_path, url, message):
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        url = url.replace("HOST", f"127.0.0.1:{postgres.port}").replace("PASSWORD", postgres.password)
        url = url.replace("CLOSED", f"127.0.0.1:{closed.getsockname()[1]}")
        with pytest.raises(StoreError) as caught:
            PostgresStore(url)
    said = str(caught.value)
    assert names_a_database(url) and message in said and "\n" not in said
    said += pathfold("backup", url, "--state", tmp_path / "state.db")[1]
    assert "s3cret" not in said and postgres.password not in said and "COPY must name a file" in said


@pytest.mark.parametrize("name", ["state.db", ":memory:", "a:b@c.db", "/srv/pathfold@1/12:00.db", "postgres/state.db"])
def test_an_odd_file_name_is_not_taken_for_a_url(name):
    assert not names_a_database(name)


def test_a_password_comes_the_libpq_ways(postgres, database, tmp_path, monkeypatch):
    url = database.replace(f":{postgres.password}", "")
    monkeypatch.setenv("PGPASSFILE", str(passfile := tmp_path / "passfile"))
    with pytest.raises(StoreError, match="no password supplied"):
        stored(url)
    passfile.touch(0o600)
    passfile.write_text(f"*:*:*:pathfold:{postgres.password}\n")
    assert not any(stored(url))
    passfile.unlink()
    monkeypatch.setenv("PGPASSWORD", postgres.password)
    assert not any(stored(url))


def test_a_user_needs_only_a_schema_of_its_own(postgres, database):
    postgres.sql("CREATE ROLE modest LOGIN PASSWORD 'modest'")
    url = f"postgresql://modest:modest@127.0.0.1:{postgres.port}/postgres"
    with pytest.raises(StoreError, match="refuses: permission denied for database postgres"):
        stored(url)
    postgres.sql("CREATE SCHEMA pathfold AUTHORIZATION modest")
    with closing(PostgresStore(url, 60)) as leader, closing(PostgresStore(url, 60)) as follower:
        assert leader.campaign() and not follower.campaign()
        leader.commit(request(1))
    assert seqs(url) == [1]


def test_a_missing_driver_names_the_extra(database, monkeypatch):
    monkeypatch.setitem(sys.modules, "psycopg", None)
    with pytest.raises(StoreError, match=r"run pip install 'pathfold\[postgres\]'"):
        PostgresStore(database)


def test_a_newer_schema_is_refused_at_a_start_and_later(opened, postgres, database, tmp_path):
    running = opened()
    postgres.sql("UPDATE pathfold.head SET format = 3; ALTER TABLE pathfold.requests RENAME TO others")
    for attempt in (opened, running.news):
        with pytest.raises(StoreError, match="has format 3, newer than this Pathfold's 2; upgrade Pathfold"):
            attempt()
    assert "has format 3" in pathfold("backup", tmp_path / "copy.db", "--state", database)[1]


def test_the_pinned_schema_opens_whole_and_is_the_one_that_is_made(postgres, database):
    columns = """SELECT table_name, column_name, udt_name, is_nullable FROM information_schema.columns
        WHERE table_schema = 'pathfold' ORDER BY table_name, ordinal_position"""
    stored(database)
    made = postgres.sql(columns)
    postgres.sql("DROP SCHEMA pathfold CASCADE;" + Path(__file__).with_name("postgres_format_2.sql").read_text())
    assert postgres.sql(columns) == made
    with closing(Service(lambda stored: stored, PostgresStore(database, 60), WireConstraints)) as service:
        ids = [entry.id for entry in service.entries()[1]]
        assert ids == ["private", "plain", "web", "backup", "größer", "natted", "refused"]
        assert service.depart("natted")["departed"] == "natted" and service.status()["epoch"] > 1000 * time.time() - 1e6
