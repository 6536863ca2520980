import json
import random
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from ryu_app import InputError, Policy, Reason, parse_network
from ryu_app.admission.state.constraints import Conflict, Constraints, Limit
from ryu_app.admission.state.entry import Allocation
from ryu_app.model.documents import read_document
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.background import refusals
from ryu_app.service.bound.snapshot import Certificate
from ryu_app.service.calls import arrivals
from ryu_app.service.exceptions import ConflictError, NotFoundError, StandbyFullError, UnavailableError
from ryu_app.service.runtime import Runtime
from ryu_app.service.service import Service
from ryu_app.service.switching import Refusal, Switching
from ryu_app.store.base import StoreError
from ryu_app.store.sqlite import SqliteStore
from tests.running import eventually


class Disk(SqliteStore):
    full = False
    commits = refusals = 0

    def commit(self, batch):
        if self.full:
            self.refusals += 1
            raise StoreError("the disk is full")
        self.commits += 1
        super().commit(batch)


class Switches(Switching):
    def __init__(self):
        self.told = []

    def start(self, listener):
        self.listener = listener

    def apply(self, changes):
        self.told += changes
        return {}


class Rig:
    """A service on a topology that a test can edit."""

    def __init__(self, path):
        self.path = path
        self.topology = read_document("topologies/small.yaml") | {"admission": {"policy": "greedy"}}
        self.service = None

    def start(self, **options):
        if self.service:
            self.service.close()
        self.service, self.disk, self.switches = None, Disk(self.path), Switches()
        self.service = Service(
            lambda previous: parse_network(self.topology, previous=previous),
            self.disk,
            switching=self.switches,
            **options,
        )
        return self.service

    def link(self, name):
        return next(link for link in self.topology["links"] if link.get("id") == name)

    def everything(self):
        status = self.service.status() | {"time": 0, "commit_error": None, "reload_error": None}
        for broken in status["broken_conditions"]:
            broken["requests"].sort()
        service = self.service
        return status, service.requests(None, 1000), service.standby(1000), service.network_state(), self.events()

    def events(self, after=0):
        return [json.loads(body) for _, body in self.service.events.after(after, 0)]

    def route(self, request_id):
        made = self.service.request(request_id)["realization"]
        return made and made["segments"][0]["links"][1]


@pytest.fixture
def rig(tmp_path):
    rig = Rig(tmp_path / "state.db")
    rig.start()
    yield rig
    if rig.service:
        rig.service.close()


def wish(port, bandwidth, **more):
    match = {"protocol": "tcp", "dst_port": port}
    return {"id": f"r{port}", "benefit": 50, "from": "h1", "to": "h2", "bandwidth": bandwidth, "match": match} | more


until = partial(eventually, seconds=20)


def test_repeats_conflicts_and_quotes(rig):
    service = rig.service
    before = rig.everything()
    assert service.submit(wish(1, 10), dry_run=True).outcome == "accepted" and rig.everything() == before
    assert [service.submit(wish(1, rate)).outcome for rate in (10, "10M")] == ["accepted", "repeat"]
    with pytest.raises(ConflictError, match="id: 'r1' is active with another body"):
        service.submit(wish(1, 11))
    with pytest.raises(ConflictError, match="match: request 'r1' already has these endpoints"):
        service.submit(wish(1, 10, id="other"))
    with pytest.raises(InputError, match="to: 'h1' is the source too"):
        service.submit(wish(2, 10, to="h1"))
    with pytest.raises(NotFoundError):
        service.depart("r2")
    assert [event["type"] for event in rig.events()] == ["accepted"]


def test_a_batch_is_all_or_nothing_and_one_write(rig):
    before = rig.everything()
    with pytest.raises(ConflictError, match=r"requests\[2\]: id"):
        rig.service.submit_many([wish(1, 10), wish(2, 5000), wish(1, 11)])
    assert rig.everything() == before and not rig.switches.told
    commits = rig.disk.commits
    assert [each.outcome for each in rig.service.submit_many([wish(1, 10), wish(2, 5000)])] == ["accepted", "standby"]
    assert rig.disk.commits == commits + 1


def test_standby_has_a_limit(rig, monkeypatch):
    monkeypatch.setattr(arrivals, "MAX_STANDBY", 1)
    rig.service.submit(wish(1, 5000))
    with pytest.raises(StandbyFullError):
        rig.service.submit(wish(2, 5000))
    assert rig.service.submit(wish(3, 1)).outcome == "accepted" and rig.service.status()["standby"] == 1


def test_pages_cover_every_request_once(rig):
    rig.service.submit_many([wish(port, 5000 if port % 3 else 1) for port in range(1, 20)])
    page, seen = {"next": 0}, []
    while page["next"] is not None:
        page = rig.service.requests("standby", 4, int(page["next"]))
        seen += [state["id"] for state in page["requests"]]
        rig.service.depart(seen[-1])
    assert seen == [f"r{port}" for port in range(1, 20) if port % 3]


def _random_step(rng, service, step):
    active = [state["id"] for state in service.requests(None, 1000)["requests"]]
    dice = rng.random()
    if dice < 0.55 or not active:
        service.submit(wish(step, rng.choice([50, 200, 400]), chain=rng.choice(["", "firewall", "ids | nat"])))
    elif dice < 0.8:
        service.depart(rng.choice(active))
    else:
        service.drain(*rng.choice([("link", "north"), ("node", "m1")]), rng.random() < 0.4)


@pytest.mark.parametrize("seed", range(3))
def test_a_restart_restores_everything_and_a_full_disk_changes_nothing(rig, seed):
    rng, failed = random.Random(seed), 0
    for step in range(1, 70):
        before, told = rig.everything(), len(rig.switches.told)
        rig.disk.full = rng.random() < 0.3
        try:
            _random_step(rng, rig.service, step)
        except UnavailableError:
            assert rig.everything() == before and len(rig.switches.told) == told
            failed += 1
        if step % 10 == 0:
            before = rig.everything()
            rig.start()
            assert rig.everything() == before
    assert failed and [event["id"] for event in rig.events()] == list(range(1, len(rig.events()) + 1))


def test_concurrent_clients_share_commits_and_lose_nothing(rig):
    def client(first):
        for port in range(first, first + 20):
            rig.service.submit(wish(port, 30))
            if port % 2:
                rig.service.depart(f"r{port}")
                rig.service.submit(wish(port, 20))

    with ThreadPoolExecutor(8) as pool:
        list(pool.map(client, range(1, 160, 20)))
    assert rig.disk.commits < 320
    before = rig.everything()[1:]
    rig.start()
    assert rig.everything()[1:] == before and len(before[0]["requests"]) == 160


def test_a_failure_moves_only_its_users_and_recovery_retries(rig):
    service = rig.service
    service.submit_many([wish(1, 60), wish(2, 60), wish(3, 60, to="h3")])
    untouched, seen = service.request("r3"), service.events.last_id
    rig.switches.listener.report_health({("link", "north"): False})
    until(lambda: rig.route("r1") == "south")
    assert service.request("r2")["displaced"] and service.request("r3") == untouched
    events = rig.events(seen)
    assert [(e["type"], e.get("request") or e["link"]) for e in events] == [
        *[("down", "north"), ("displaced", "r1"), ("displaced", "r2"), ("accepted", "r1")]
    ]
    assert events[1]["reason"] == {"code": "down", "message": "link north went down"}
    rig.start()
    assert rig.route("r2") is None
    rig.disk.full = True
    rig.switches.listener.report_health({("link", "north"): True})
    time.sleep(0.1)
    rig.disk.full = False
    until(lambda: rig.route("r2") == "north")
    assert rig.route("r1") == "south"


def test_a_refused_request_waits_and_is_tried_again(rig, monkeypatch):
    monkeypatch.setattr(refusals, "FIRST_DELAY", 1.0)
    service = rig.start(make_constraints=WireConstraints)
    service.submit_many([wish(1, 900), wish(2, 900)])
    refusal = Refusal(service.entry("r1")[1], Reason("refused", "s1 will not"), Limit("s1", "request", "r1"), 0, 1)
    rig.switches.listener.report_refusal(refusal)
    until(lambda: rig.route("r2"))
    assert rig.events()[2]["reason"]["code"] == "refused"
    assert service.status()["broken_conditions"][-1]["requests"] == ["r1"]
    service.depart("r2")
    until(lambda: rig.route("r1"))


def test_a_writer_that_cannot_take_a_change_back_stops_and_is_known_to_have(rig, monkeypatch):
    runtime = Runtime()
    service = rig.start(runtime=runtime)
    service.submit(wish(1, 10))
    monkeypatch.setattr(service._state, "roll_back", lambda mark: 1 / 0)
    for _ in range(2):
        with pytest.raises(UnavailableError, match="restart it"):
            service.submit(wish(1, 11))
    assert until(runtime.dead_threads) == ["writer"]
    assert rig.start().request("r1")["state"] == "accepted"


def test_a_reload_keeps_what_it_can_and_refuses_to_strand(rig):
    service = rig.service
    service.submit_many([wish(1, 600, avoid="south"), wish(2, 300), wish(3, 100), wish(4, 50, to="h3")])
    assert service.reload() == {"changed": False, "displaced": [], "accepted": [], "effects": []}
    rig.topology["links"].remove(rig.link("south"))
    rig.topology["links"][0]["capacity"] = 2000
    effects = [{"id": "r4", "effect": "accepted"}]
    assert service.reload() == {"changed": True, "displaced": [], "accepted": ["r4"], "effects": effects}
    rig.link("north")["capacity"] = 700
    del rig.topology["nodes"]["h3"], rig.topology["links"][2]
    before = rig.everything()
    with pytest.raises(ConflictError, match="would strand accepted requests: r2, r4") as caught:
        service.reload()
    rig.disk.full = True
    with pytest.raises(UnavailableError):
        service.reload(force=True)
    assert caught.value.requests == ["r2", "r4"] and rig.everything() == before
    with pytest.raises(ConflictError, match="r2, r4"):
        rig.start()
    service = rig.start(force=True)
    assert [rig.route(f"r{port}") for port in (1, 2, 3, 4)] == ["north", None, "north", None]
    assert "no longer has the request's sink host" in service.request("r4")["reason"]["message"]
    rig.topology["nodes"]["h3"] = {"kind": "host"}
    rig.topology["links"].append({"ends": ["h3", "s1"], "capacity": 100})
    assert service.reload()["accepted"] == ["r4"]


def test_the_search_goes_round_a_veto(rig):
    class NotM1(Constraints):
        def check(self, request, seq, realization, former):
            stops = tuple(i for i, stop in enumerate(realization.stops) if stop.node == "m1")
            return Conflict("ambiguous", "m1 cannot tell", stops) if stops else Allocation(seq, 2, (3,))

    service = rig.start(make_constraints=lambda network: NotM1())
    assert service.submit(wish(1, 1, chain="nat | ids")).state["realization"]["stops"][1]["node"] == "m2"
    assert service.submit(wish(2, 1, chain="nat")).state["reason"] == {"code": "ambiguous", "message": "m1 cannot tell"}
    assert rig.start(make_constraints=lambda network: NotM1()).entry("r1")[1].allocation == Allocation(1, 2, (3,))


def test_the_bound_stays_valid_between_certificates(rig):
    service = rig.service
    service.submit_many([wish(port, 1000) for port in (1, 2, 3)])
    assert service.status()["upper_bound"] == 150
    service.drain("link", "south", True)
    service.certificate = Certificate(50, service.snapshot().moment)
    service.submit(wish(4, 1, benefit=7))
    assert service.status()["upper_bound"] == 57
    service.drain("link", "south", False)
    assert service.status()["upper_bound"] == 157


def test_a_drain_names_what_was_drained(rig):
    rig.service.submit(wish(1, 1, chain="ids"))
    lost = {"accepted": [], "standby": ["r1"], "effects": [{"id": "r1", "effect": "displaced"}]}
    assert rig.service.drain("node", "m2", True) == {"node": "m2", "drained": True} | lost
    assert rig.events()[-1]["reason"] == {"code": "drained", "message": "server m2 was drained"}
    assert rig.service.drain("node", "m2", False)["accepted"] == ["r1"]


def test_an_optional_function_is_used_where_it_tells_two_visits_apart(rig):
    rig.topology["nodes"]["m1"]["functions"] = {"r": {"mode": "routed"}, "nat": None}
    state = rig.start(make_constraints=WireConstraints).submit(wish(1, 1, chain="r nat? r")).state
    assert [stop.get("function") for stop in state["realization"]["stops"]] == [None, "r", "nat", "r", None]


def test_without_switches_nothing_stays_down(rig):
    rig.switches.listener.report_health({("link", "north"): False})
    until(lambda: rig.events())
    assert rig.service.submit(wish(1, 500)).outcome == "standby"
    rig.service.close()
    rig.service = Service(lambda stored: stored, Disk(rig.path))
    assert rig.route("r1") == "north"


def test_prices_that_fall_while_the_disk_is_full_still_promote(rig, monkeypatch):
    class Sale(Policy):
        toll, due = 1000, False

        def price(self, resource, load):
            return self.toll

        def study(self, engine):
            return (lambda: 0) if self.due and self.toll else None

        def adopt(self, result):
            self.toll = result

    monkeypatch.setattr("ryu_app.admission.engine.built_in_policy", lambda name: Sale)
    assert rig.start().submit(wish(1, 1)).outcome == "standby"
    rig.disk.full = Sale.due = True
    until(lambda: rig.disk.refusals >= 2)
    rig.disk.full = False
    until(lambda: rig.route("r1"))


def test_a_reload_strands_only_those_whose_ids_are_out_of_range(rig):
    service = rig.start(make_constraints=WireConstraints)
    service.submit_many([wish(port, 1) for port in (1, 2, 3)])
    for limits in ({"max_meters": 3}, {"max_meters": 5000, "max_tags": 3}):
        rig.topology["dataplane"] = limits
        assert service.reload() == {"changed": True, "displaced": [], "accepted": [], "effects": []}
    rig.topology["dataplane"] = {"max_tags": 2}
    with pytest.raises(ConflictError, match="accepted requests: r3;"):
        service.reload()
    rig.topology["dataplane"] = {"policing": False}
    assert service.reload(force=True)["accepted"] == ["r1", "r2", "r3"]


def test_a_forced_reload_keeps_the_instance_and_outlives_its_removal(rig):
    service = rig.start(make_constraints=WireConstraints)
    service.drain("node", "m1", True)
    service.submit(wish(1, 1, chain="nat | ids"))
    service.drain("node", "m1", False)
    rig.link("north")["ports"] = [41, 42]
    assert service.reload(force=True).items() >= {"changed": True, "displaced": ["r1"], "accepted": ["r1"]}.items()
    assert service.request("r1")["realization"]["stops"][1]["node"] == "m2"
    for name in ("m2", "h2"):
        del rig.topology["nodes"][name]
        rig.topology["links"] = [link for link in rig.topology["links"] if name not in link["ends"]]
    assert service.reload(force=True)["accepted"] == []
    service = rig.start(make_constraints=WireConstraints)
    assert service.entry("r1")[1].former.stops[1].node == "m2" and service.request("r1")["reason"]["code"] == "no_route"
    service.depart("r1")


def test_a_part_that_a_reload_recables_is_no_longer_down(rig):
    rig.switches.listener.report_health({("link", "north"): False, ("link", "south"): False})
    until(lambda: rig.service.status()["down"] == ["north", "south"])
    rig.start()
    rig.link("north")["ports"] = [41, 42]
    rig.link("south")["capacity"] = 7
    rig.service.reload()
    assert rig.service.status()["down"] == ["south"]


def test_after_a_fault_the_switches_are_told_everything(rig):
    loaded = []
    rig.service.submit(wish(1, 1, chain="ids"))
    rig.switches.apply, rig.switches.load = lambda changes: 1 / 0, lambda network, entries: loaded.extend(entries) or {}
    rig.service.drain("node", "m2", True)
    assert [(entry.id, entry.displaced) for entry in until(lambda: loaded)] == [("r1", True)]
