"""The PostgreSQL recipe under faults, each on a real server: locks, refusals, replicas, poolers and passwords."""

import shutil
import socket
import subprocess
import time
from contextlib import ExitStack, closing, contextmanager

import psycopg
import pytest

from ryu_app import parse_network
from ryu_app.lab.private_postgres import PrivatePostgres
from ryu_app.lab.system import search_path
from ryu_app.service.exceptions import UnavailableError
from ryu_app.service.service import Service
from ryu_app.store import pg_connection
from ryu_app.store.base import StoreError
from ryu_app.store.postgres import PostgresStore
from tests.api.harness import TOPOLOGY, chain, unavailable
from tests.running import eventually
from tests.store.test_both_stores import pathfold

TIMEOUT = 1
BACKENDS = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'pathfold'"


@pytest.fixture
def start():
    with ExitStack() as services:

        def start_one(url, name):
            store = PostgresStore(url, TIMEOUT)
            store.address = f"http://{name}"
            service = Service(lambda previous: parse_network(TOPOLOGY, previous=previous), store)
            return services.enter_context(closing(service))

        yield start_one


def faults(service):
    status = service.status()
    return status["commit_error"] or status["database_error"] or ""


def leader_of(services):
    """Return the leader, once no controller reports a fault."""
    eventually(lambda: not any(map(faults, services)))
    return eventually(lambda: next((each for each in services if each.status()["role"] == "leader"), None))


@contextmanager
def locked(url, table):
    with psycopg.connect(url, application_name="migration") as holder:
        holder.execute(f"LOCK TABLE pathfold.{table}")
        yield holder.info.backend_pid


@pytest.mark.parametrize(("table", "has_check"), [("head", False), ("requests", True)])
def test_a_held_lock_is_named_and_leaks_no_backend(start, postgres, database, monkeypatch, caplog, table, has_check):
    if not has_check:  # a platform that lacks the check refuses the value with the same error
        monkeypatch.setattr(pg_connection, "_SESSION", pg_connection._SESSION.replace("= 1000;", "= -1;"))
    services = [start(database, name) for name in "ab"]
    leader = leader_of(services)
    with locked(database, table) as pid:
        with pytest.raises(UnavailableError):
            leader.submit(chain("web"))
        eventually(lambda: f"locked by process {pid} (migration)" in faults(leader))
        deadline = time.monotonic() + 3 * TIMEOUT
        while time.monotonic() < deadline:
            assert int(postgres.sql(BACKENDS)) <= len(services) + 1  # one may be on its way out
            assert faults(leader)
    assert leader_of(services).submit(chain("web")).outcome == "accepted"
    assert caplog.text.count("until that is over") <= len(services)


def test_a_backend_ends_with_its_client(postgres, database):
    with closing(pg_connection.Connection(database)) as connection, pytest.raises(StoreError, match="not answered"):
        connection.run("SELECT", 60)
        connection.run("SELECT pg_sleep(600)", 0.1)
    eventually(lambda: postgres.sql(BACKENDS) == "0")


def test_a_database_that_refuses_writes_shows_until_it_is_mended(start, postgres, database):
    service = start(database, "a")
    postgres.sql("ALTER TABLE pathfold.requests ADD CONSTRAINT no_room CHECK (false)")
    with pytest.raises(UnavailableError, match="nothing was changed"):
        service.submit(chain("it's \\ 100%"))
    time.sleep(1.5)  # in which it checks, and finds the fault still there
    assert "no_room" in service.status()["commit_error"] and service.status()["role"] == "leader"
    postgres.sql("ALTER TABLE pathfold.requests DROP CONSTRAINT no_room")
    eventually(lambda: not faults(service))
    assert postgres.sql("SELECT count(*) FROM pathfold.requests") == "0"
    assert service.submit(chain("web")).outcome == "accepted"


@pytest.fixture(scope="module")
def replicated():
    with PrivatePostgres(durable=False) as primary, primary.replica() as replica:
        yield primary, replica


def test_a_lost_synchronous_replica_is_named_until_it_returns(start, replicated):
    primary, replica = replicated
    url = primary.new_database()
    primary.sql("ALTER SYSTEM SET synchronous_standby_names = '*'")
    primary.sql("SELECT pg_reload_conf()")
    services = [start(url, name) for name in "ab"]
    leader = leader_of(services)
    leader.submit(chain("before"))
    replica.stop()
    try:
        with pytest.raises(UnavailableError, match="may have been made"):
            leader.submit(chain("during", 81))
        services.append(start(url, "restarted"))
        for each in services:
            eventually(lambda each=each: "waits for a synchronous replica" in (each.status()["database_error"] or ""))
            assert each.status()["leader"] is None
    finally:
        replica.start()
    assert [entry.id for entry in leader_of(services).entries()[1]] == ["before", "during"]


def test_a_host_that_the_password_file_lacks_is_named_at_the_start(replicated, tmp_path, monkeypatch, caplog):
    primary, replica = replicated
    url = primary.url_of("postgres", primary.port, replica.port).replace(f":{primary.password}", "")
    lines = [f"127.0.0.1:{server.port}:postgres:pathfold:{primary.password}\n" for server in replicated]
    monkeypatch.setenv("PGPASSFILE", str(passfile := tmp_path / "pgpass"))
    passfile.touch(0o600)
    for text in ("".join(lines), f"*:*:postgres:pathfold:{primary.password}\n"):
        passfile.write_text(text)
        PostgresStore(url, 60).close()
    assert not caplog.records
    passfile.write_text(lines[0])
    PostgresStore(url, 60).close()
    [warning] = caplog.messages
    assert warning.startswith(f"a failover would fail: database postgresql://pathfold@127.0.0.1:{replica.port}/")
    assert "no password supplied" in warning


@contextmanager
def pgbouncer(postgres, **settings):
    """Yield the URL of a PgBouncer on loopback, which runs as the server's user."""
    if not (program := shutil.which("pgbouncer", path=search_path())):
        unavailable("PgBouncer is not installed")
    with socket.create_server(("127.0.0.1", 0)) as trial:
        port = trial.getsockname()[1]
    target = f"host=127.0.0.1 port={postgres.port} user=pathfold password={postgres.password}"
    settings |= {"listen_addr": "127.0.0.1", "listen_port": port, "unix_socket_dir": "", "auth_type": "any"}
    lines = ["[databases]", f"postgres = {target}", "[pgbouncer]", *(f"{k} = {v}" for k, v in settings.items())]
    (config := postgres.folder / "pgbouncer.ini").write_text("\n".join(lines))
    with subprocess.Popen([*postgres._prefix, program, "-q", config], **postgres._options()) as process:
        try:
            eventually(lambda: is_listening(port))
            yield postgres.url_of("postgres", port)
        finally:
            process.terminate()


def is_listening(port):
    with socket.socket() as trial:
        return not trial.connect_ex(("127.0.0.1", port))


@pytest.mark.parametrize(("mode", "in_turn"), [("transaction", 0), ("transaction", 1), ("statement", 0)])
def test_a_pooler_that_shares_sessions_is_named_at_the_start(postgres, database, mode, in_turn):
    with pgbouncer(postgres, pool_mode=mode, server_round_robin=in_turn, min_pool_size=2 * in_turn) as url:
        with pytest.raises(StoreError, match="such as PgBouncer in transaction mode"):
            PostgresStore(url, 60)
        assert postgres.sql("SELECT count(*) FROM pg_namespace WHERE nspname = 'pathfold'") == "0"


def test_a_pooler_that_keeps_sessions_will_do(start, postgres, database, tmp_path):
    with pgbouncer(postgres, pool_mode="session") as url:
        first, second = start(url, "a"), start(url, "b")
        leader_of([first, second]).submit(chain("web"))
        first.close()
        assert leader_of([second]).request("web")["state"] == "accepted"
    with pgbouncer(postgres, pool_mode="transaction") as url:
        assert pathfold("backup", tmp_path / "copy.db", "--state", url)[0] == 0
