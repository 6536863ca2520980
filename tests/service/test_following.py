"""Services that share a real PostgreSQL: a follower has the leader's state, and goes on from it."""

import json
import random
import time
from contextlib import ExitStack, closing, suppress

import pytest

from ryu_app import InputError, parse_network
from ryu_app.lab.private_postgres import PrivatePostgres
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.cluster import following
from ryu_app.service.exceptions import NotLeaderError, UnavailableError
from ryu_app.service.records.entries import to_record
from ryu_app.service.service import Service
from ryu_app.store.base import EVENT_HISTORY
from ryu_app.store.postgres import PostgresStore
from tests.running import eventually
from tests.service.told import Told
from tests.switches.rig import TRIANGLE, wish

_FUNCTIONS = {"f": {}, "g": {"delay": 1}, "sensor": {"mode": "tap"}}
_SERVERS = {name: {"kind": "server", "capacity": 60, "functions": _FUNCTIONS} for name in ("m1", "m2")}
BUSY = {
    "nodes": TRIANGLE["nodes"] | _SERVERS,
    "links": [
        *({"ends": ends.split(), "capacity": 400} for ends in ("h1 s1", "h2 s2", "h3 s1", "m1 s3", "m2 s2")),
        *({"id": ends, "ends": ends.split("-"), "capacity": 80} for ends in ("s1-s2", "s1-s3", "s2-s3")),
    ],
    "admission": {"lend": True},
}
OPTIONS = {"protect": True, "fail_open": ["f"], "max_delay": 50, "ttl": 10**6, "borrow": False, "tenant": "red"}


@pytest.fixture
def start(database):
    with ExitStack() as services:

        def start_one(name, topology=TRIANGLE, url=database):
            store = PostgresStore(url, timeout=30)
            store.address = f"http://{name}"
            read = lambda previous: parse_network(topology, previous=previous)  # noqa: E731
            return services.enter_context(closing(Service(read, store, WireConstraints, Told())))

        yield start_one


def leads(service):
    return service.leadership.status()["role"] == "leader"


def everything(service):
    def look():
        state, engine = service._state, service._state.engine
        wired = {name: to_record(e) for name, e in service.switching.entries.items() if e.placed}
        return {
            "entries": [to_record(entry) for entry in engine.directory.arrived_after(0)],
            "standby": [entry.id for entry in engine.standby],
            "loads": list(engine.book.ledger.used),
            "room": list(engine.book.ledger.room),
            "prices": engine.prices,
            "benefit": engine.benefit,
            "out of use": (state.outages, engine.unavailable, state.observed),
            "deadlines": sorted(engine.directory.deadlines.due(time.time() + 1e9, 10**6)),
            "switches": wired,
            "events": (state.events.after(0, 0), state.events.of("red").after(0, 0)),
        }

    return service._writer.read(look) | {"network": service.network_state()}


def in_step(leader, follower):
    with suppress(AssertionError):
        eventually(lambda: everything(follower) == everything(leader), 20)
        return
    theirs = everything(leader)
    for key, value in everything(follower).items():
        assert value == theirs[key], key


def act(rng, service, number):
    """Make a random call, or report a failure."""
    ids, draw = [entry.id for entry in service.entries()[1]], rng.random()
    with suppress(InputError):
        if draw < 0.55 or not ids:
            more = {key: value for key, value in OPTIONS.items() if rng.random() < 0.15}
            more |= {"chain": rng.choice(["", "f", "f g", "f sensor"]), "benefit": rng.choice([2, 40, 1000])}
            service.submit(wish(f"r{rng.randrange(60)}", number + 1, bandwidth=rng.choice([1, 4, 9]), **more))
        elif draw < 0.7:
            service.depart(rng.choice(ids))
        elif draw < 0.85:
            service.update(rng.choice(ids), rng.choice([{"bandwidth": 2}, {"bandwidth": 12}, {"ttl": 5000}]))
        elif draw < 0.9:
            service.drain("node", "m1", rng.random() < 0.4)
        else:
            part = rng.choice([("link", "s1-s2"), ("link", "s1-s3"), ("function", "f@m2"), ("function", "sensor@m1")])
            service.switching.listener.report_health({part: rng.random() < 0.6})
            service.switching.listener.report_observed("seen", number)


@pytest.mark.parametrize("seed", range(2))
def test_a_follower_has_the_leaders_state_and_takes_over_without_loading(start, seed, monkeypatch):
    rng, services = random.Random(seed), [start(name, BUSY) for name in "abc"]
    monkeypatch.setattr(following.Follower, "_prepare_all", None)
    for term in range(4):
        leader = eventually(lambda: next(filter(leads, services), None))
        for number in range(70 * term, 70 * term + 70):
            act(rng, leader, number)
            time.sleep(0.06 * (rng.random() < 0.05))
        for follower in services:
            in_step(leader, follower)
        leader._store.resign("the test says so")
    ids = [number for number, _ in services[0].events.after(0, 0)]
    assert ids == [*range(1, len(ids) + 1)] and len(ids) > 200


def test_a_follower_refuses_every_change_and_answers_every_question(start):
    leader, follower = start("a"), start("b")
    leader.submit(wish("a", 1))
    in_step(leader, follower)
    for change in (
        lambda: follower.submit(wish("a", 1)),
        lambda: follower.submit_many([wish("b", 2)]),
        lambda: follower.update("a", {"bandwidth": 2}),
        lambda: follower.depart("unknown"),
        lambda: follower.drain("node", "m1", True),
        follower.reload,
    ):
        with pytest.raises(NotLeaderError, match="the leader is http://a"):
            change()
    assert follower.submit(wish("b", 2), dry_run=True).outcome == "accepted"
    assert follower.drain("node", "h1", True, dry_run=True)["standby"] == ["a"]
    assert [follower.status()[key] for key in ("role", "leader", "accepted")] == ["follower", "http://a", 1]
    in_step(leader, follower)


def test_the_new_leader_ends_what_expires_and_forgets_what_it_saw_before(start):
    first, second = start("a"), start("b")
    second.switching.listener.report_health({("node", "h1"): False})
    first.submit_many([wish("brief", 1, ttl=1), wish("stays", 2)])
    first.leadership.close()
    eventually(lambda: leads(second) and second.status()["last_event"] == 4)
    assert [json.loads(body)["type"] for _, body in second.events.after(2, 0)] == ["expired", "departed"]
    assert second.status()["down"] == [] and second.request("stays")["state"] == "accepted"


def test_the_record_has_the_network_and_a_file_that_differs_is_named(start, caplog):
    own, other = dict(TRIANGLE), TRIANGLE | {"admission": {"max_stages": 9}}
    first = start("a", own)
    first.submit(wish("a", 1))
    second = start("b", other)
    assert second.status()["topology_differs"] and "the topology file differs" in caplog.text
    first.leadership.close()
    eventually(lambda: leads(second))
    third = start("c", own)
    assert second.network.to_dict() == first.network.to_dict() and not third.status()["topology_differs"]
    assert second.reload()["changed"]
    in_step(second, third)
    eventually(lambda: third.status()["topology_differs"] and not second.status()["topology_differs"])
    own.update(other)
    with pytest.raises(NotLeaderError):
        third.reload()
    eventually(lambda: not third.status()["topology_differs"])


def test_a_follower_judges_no_change_by_its_own_copy(start):
    first, second = start("a"), start("b")
    first.submit(wish(1, 10))
    in_step(first, second)
    for change in (
        lambda: second.update("not-seen-yet", {"bandwidth": 1}),
        lambda: second.update("1", {"bandwidth": 1}, if_match={'"not-seen-yet"'}),
        lambda: second.update("1", {"chain": "not-seen-yet"}),
        lambda: second.submit(wish(2, 10, to="not-seen-yet")),
        lambda: second.submit_many([wish(2, 10, to="not-seen-yet")]),
        lambda: second.depart("not-seen-yet"),
        lambda: second.drain("link", "not-seen-yet", True),
    ):
        with pytest.raises(NotLeaderError):
            change()
    assert second.update("1", {"bandwidth": 1}, dry_run=True)["state"] == "accepted"


def test_a_follower_that_cannot_read_the_record_never_leads(start, postgres):
    first, second = start("a"), start("b")
    eventually(lambda: second.status()["leader"])
    postgres.sql("""UPDATE pathfold.head SET commit = 900; INSERT INTO pathfold.commits VALUES (900, 1, '{}', '{1}');
        INSERT INTO pathfold.requests VALUES (1, '{"id":"new"}', '{"unheard_of":1}')""")
    first.leadership.close()
    eventually(lambda: "written by a newer Pathfold" in (second.status()["database_error"] or ""))
    assert not leads(second)
    postgres.sql("DELETE FROM pathfold.requests")
    eventually(lambda: leads(second))


def test_a_leader_that_has_lost_a_thread_gives_way(start):
    first, second = start("a"), start("b")
    first._runtime.keep_running("vital", lambda: 1 / 0)
    eventually(lambda: leads(second))
    second.leadership.close()
    eventually(lambda: "one of its threads has died" in (first.status()["database_error"] or ""))
    assert not leads(first)


def test_more_events_at_once_than_are_kept(start):
    leader, follower = start("a"), start("b")
    leader.submit(wish("a", 1, tenant="red"))
    in_step(leader, follower)
    leader._writer.write(lambda: [leader._state.announce("reloaded") for _ in range(EVENT_HISTORY + 5)])
    assert len(leader.events.after(1, 0)) == EVENT_HISTORY + 5  # one who was following along misses nothing
    for port in range(2, 12):
        leader.submit(wish(f"b{port}", port))
    in_step(leader, follower)


def test_a_promoted_replica_is_followed_and_what_it_lacks_is_lost_everywhere(start, caplog):
    with PrivatePostgres(durable=False) as primary, primary.replica() as replica:
        url = primary.url_of("postgres", replica.port, primary.port)
        services = leader, follower = start("a", url=url), start("b", url=url)
        leader.submit(wish("kept", 1))
        eventually(lambda: replica.sql("SELECT count(*) FROM pg_tables WHERE schemaname = 'pathfold'") != "0")
        eventually(lambda: replica.sql("SELECT count(*) FROM pathfold.requests") == "1")
        replica.stop()
        leader.submit(wish("lost", 2))
        in_step(leader, follower)
        epoch = leader.status()["epoch"]

        primary.stop()
        with pytest.raises(UnavailableError, match=r"nothing was changed|does not lead|is a follower"):
            leader.submit(wish("refused", 3))
        replica.start()
        eventually(lambda: all(each.status()["database_error"] for each in services))
        assert [(each.status()["leader"], each.status()["accepted"]) for each in services] == [(None, 2)] * 2

        replica.promote()
        new = eventually(lambda: next(filter(leads, services), None))
        new.submit(wish("new", 2))
        in_step(*services)
        assert [entry.id for entry in new.entries()[1]] == ["kept", "new"] and new.status()["epoch"] > epoch
        assert "the record has gone back from event 2 to 1" in caplog.text and primary.password not in caplog.text
