"""Updates and ttl in the service: through restarts, reloads and a full disk, and beside every other feature."""

import math
import random
import time
from collections import Counter

import pytest

from ryu_app import parse_network
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.background import expiry
from ryu_app.service.bound.snapshot import Certificate
from ryu_app.service.exceptions import ConflictError, NotServableError, UnavailableError
from ryu_app.service.runtime import Runtime
from tests.service.test_bounded_work import A_TURN, on_the_writer, ring, searches, start  # noqa: F401
from tests.service.test_service import rig, until, wish  # noqa: F401

# ruff: noqa: F811


class Shifted(Runtime):
    ahead = 0

    def now(self):
        return time.time() + self.ahead


@pytest.fixture(autouse=True)
def jumps_are_no_pauses(monkeypatch):
    monkeypatch.setattr(expiry, "_PAUSE", math.inf)


def kinds(rig, after):
    return [(event["type"], event.get("request")) for event in rig.events(after)]


def test_a_change_and_its_deadline_outlive_a_reload_and_a_restart(rig):
    service = rig.start(runtime=(clock := Shifted()))
    service.submit_many([wish(1, 900, ttl=100), wish(2, 900), wish(3, 1, ttl=100)])
    clock.ahead = 50
    state = service.update("r3", {"ttl": 100, "bandwidth": 2})
    rig.link("south")["capacity"] = 101
    assert service.reload()["changed"]
    before = rig.everything()
    service = rig.start(runtime=clock)
    assert rig.everything() == before and service.request("r3", detail=True)["etag"] == state["etag"]
    last = service.events.last_id
    service.close()
    rig.service, clock.ahead = None, 120
    service = rig.start(runtime=clock)
    until(lambda: kinds(rig, last) == [("expired", "r1"), ("departed", "r1"), ("accepted", "r2")])
    assert service.request("r3")["expires_at"] == state["expires_at"]
    clock.ahead = 150
    until(lambda: service.expired == 2)
    assert [entry.id for entry in service.entries()[1]] == ["r2"]


def test_a_full_disk_takes_a_change_back_and_only_puts_an_expiry_off(rig):
    service = rig.start(runtime=(clock := Shifted()))
    service.submit_many([wish(1, 900, ttl=100), wish(2, 900)])
    before, rig.disk.full = rig.everything(), True
    with pytest.raises(UnavailableError):
        service.update("r1", {"bandwidth": 1, "benefit": 70, "ttl": None, "match": {"dst_port": 3}})
    assert rig.everything() == before
    with pytest.raises(ConflictError):
        service.submit(wish(1, 1) | {"id": "twin"}, dry_run=True)
    clock.ahead, refusals = 101, rig.disk.refusals
    until(lambda: rig.disk.refusals > refusals)
    rig.disk.full = False
    until(lambda: not service._state.failing)
    assert service.request("r1")["state"] == "accepted"
    clock.ahead = 202
    until(lambda: service.request("r2")["state"] == "accepted")


def test_with_lending_an_expiry_has_the_totals_of_its_departure(rig):
    rig.topology["admission"]["lend"] = True
    service = rig.start(runtime=(clock := Shifted()))
    service.submit(wish(1, 10, ttl=100))
    clock.ahead = 101
    until(lambda: service.expired)
    totals = [(event["type"], event["benefit"], event["borrowed_benefit"]) for event in rig.events()[-2:]]
    assert totals == [("expired", 0, 0), ("departed", 0, 0)]


def test_an_id_that_is_used_again_after_a_restart_has_another_etag(rig):
    tags = set()
    for _ in range(3):
        tags.add(rig.service.submit(wish(1, 10)).etag)
        rig.service.depart("r1")
        rig.start()
    assert len(tags) == 3


@pytest.mark.parametrize(("patch", "bound"), [({"benefit": 80}, 55), ({"bandwidth": 1}, 50), ({"ttl": 900}, 25)])
def test_the_live_bound_allows_for_what_an_update_may_add(rig, patch, bound):
    rig.service.submit(wish(1, 2200))
    rig.service.certificate = Certificate(25, rig.service.snapshot().moment)
    rig.service.update("r1", patch)
    assert rig.service.status()["upper_bound"] == bound


def test_a_shrink_succeeds_after_a_reload_that_would_refuse_the_request(rig):
    service = rig.service
    service.submit(wish(1, 500, avoid="south"))
    rig.topology["links"].remove(rig.link("south"))
    rig.topology["admission"] = {"small_demands_only": True}
    service.reload()
    assert service.update("r1", {"bandwidth": 400})["state"] == "accepted"
    with pytest.raises(NotServableError, match="small_demands_only"):
        service.update("r1", {"bandwidth": 401})


def test_a_long_search_for_an_update_is_made_beside_the_writer(start, searches):
    service = start(ring())
    first = service.submit(wish(1, 10, chain="f")).state["realization"]["stops"][1]["node"]
    searches.clear()
    stops = service.update("r1", {"chain": "f " * 6})["realization"]["stops"]
    assert len(stops) == 8 and first in [stop["node"] for stop in stops]
    assert on_the_writer(searches) < A_TURN < sum(steps for _, _, steps in searches)
    searches.clear()
    with pytest.raises(NotServableError):
        service.update("r1", {"chain": "f " * 7})
    assert on_the_writer(searches) < A_TURN and service.request("r1")["realization"]["stops"] == stops


def _square():
    functions = {"a": {"delay": 1}, "b": {}, "eye": {"mode": "tap"}}
    nodes = {f"s{n}": {"kind": "switch"} for n in range(1, 5)} | {name: {"kind": "host"} for name in ("h1", "h2")}
    nodes |= {name: {"kind": "server", "capacity": 60, "functions": functions} for name in ("m1", "m2")}
    links = [{"ends": ends.split("-"), "capacity": 40, "delay": 1} for ends in _TRUNKS]
    links += [{"ends": ends.split(), "capacity": 300} for ends in ("h1 s1", "h2 s3", "m1 s2", "m2 s4")]
    return parse_network({"nodes": nodes, "links": links, "admission": {"lend": True}})


_TRUNKS = ("s1-s2", "s2-s3", "s3-s4", "s4-s1", "s1-s3")
_OPTIONS = {
    "bandwidth": range(2, 20),
    "benefit": (30, 300, 1e6),
    "chain": ("a", "eye a", "a b", "b eye a", "a eye eye"),
    "protect": (True, False),
    "fail_open": (["a"], None),
    "max_delay": (3, 6, None),
    "borrow": (True, False),
    "symmetric": (True, False),
    "avoid": (*_TRUNKS, None),
}


@pytest.mark.parametrize("seed", range(4))
def test_every_option_can_change_and_a_shrink_never_fails(start, seed):
    rng, service, tally = random.Random(seed), start(_square(), WireConstraints), Counter()

    def some(count):
        return {key: rng.choice(_OPTIONS[key]) for key in rng.sample(list(_OPTIONS), count)}

    def check():
        engine = service._state.engine
        loads = zip(engine.loads, engine.borrowed_loads, engine.network.resources, strict=True)
        assert all(0 <= firm + lent <= resource.capacity for firm, lent, resource in loads)
        for request, _, made, *_ in engine.entries.values():
            if made:
                assert request.max_delay is None or made.delay <= request.max_delay
                assert bool(made.backup) == request.protect and set(made.skipped) <= set(request.fail_open)
                assert {segment.demand for segment in made.segments} == {request.graph.edges[0].demand}
                detours = made.backup.detours if made.backup else ()
                used = {link for each in (*made.paths, *detours) for link in each.links}
                assert used.isdisjoint(request.graph.edges[0].avoid)

    for port in range(1, 7):
        service.submit(wish(port, 8, chain="a", benefit=1e6) | some(3))
    for _ in range(70):
        name, dice = f"r{rng.randint(1, 6)}", rng.random()
        old = service.entry(name)[1]
        if dice < 0.15:
            part = rng.choice([("node", "m1"), ("node", "m2"), *(("link", link) for link in _TRUNKS)])
            service.drain(*part, rng.random() < 0.4)
        elif dice < 0.4:
            state = service.update(name, {"bandwidth": max(1, old.request.graph.edges[0].demand - 1)})
            if old.realization and not old.realization.skipped:
                walks = (state["realization"], old.realization.to_dict())
                assert len({str([segment["links"] for segment in walk["segments"]]) for walk in walks}) == 1
        else:
            try:
                tally[service.update(name, some(2))["state"]] += 1
            except NotServableError:
                tally["refused"] += 1
                assert service.entry(name)[1].request is old.request
        service._writer.read(check)
    for port in range(1, 7):
        service.depart(f"r{port}")
    assert not any(service._state.engine.loads) and tally["accepted"] and tally["refused"], tally
