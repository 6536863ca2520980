"""Every feature at once, under arrivals, updates, failures, reloads, full disks and restarts.

Try more seeds with MIXED_SEEDS="FIRST END".
"""

import copy
import json
import os
import random
from collections import Counter, defaultdict
from contextlib import closing, suppress

import pytest

from ryu_app import InputError, parse_network
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.background import lending, searcher
from ryu_app.service.cluster.following import Follower, _Loaded
from ryu_app.service.exceptions import UnavailableError
from ryu_app.service.records.entries import to_record
from ryu_app.service.service import Service
from ryu_app.service.state.live_engine import LiveEngine
from ryu_app.service.state.state import State
from ryu_app.service.switching import WITHOUT_FAILOVER
from ryu_app.store.pg_tables import News
from tests.rules.fake_table import Packet
from tests.service import mixed_calls as mixed
from tests.service.told import Told
from tests.switches import fake_switch
from tests.switches.rig import PACKETS, Rig, SimulatedRuntime, WatchedSwitching
from tests.switches.test_protected_requests import groups, wire

SEEDS = range(*map(int, os.environ.get("MIXED_SEEDS", "7 11").split()))


@pytest.fixture(autouse=True)
def no_real_time(monkeypatch, caplog):
    monkeypatch.setattr(lending.Lending, "_wait_for_a_gap", lambda self: None)
    monkeypatch.setattr(lending, "_TURN", 60)
    monkeypatch.setattr(searcher.Searcher, "_give_way", lambda self: None)
    monkeypatch.setattr(searcher, "_ROUND", 60)
    monkeypatch.setattr(searcher, "SEARCH_TIMEOUT", 0)
    yield
    assert not [record.exc_text for record in caplog.get_records("call") if record.exc_info]


class Controller:
    """A service whose threads are stepped by hand, and whose switches only listen."""

    def __init__(self, topology):
        self.topology, self.record, self.keyring = topology, mixed.Record(), mixed.OneTenant()
        self.now = self.date = 0.0
        self.start()

    def start(self):
        self.runtime = SimulatedRuntime(self)
        self.runtime.now, self.switching = lambda: self.date, self.make_switching()
        self.service = Service(
            self.read_network, self.record, WireConstraints, self.switching, self.runtime, True, keyring=self.keyring
        )

    def make_switching(self):
        return Told()

    def read_network(self, previous):
        return parse_network(self.topology, previous=previous)

    def close(self):
        self.service.close()

    @property
    def state(self):
        return self.service._state

    def settle(self):
        for _ in range(50):
            for job in self.runtime.repeating:
                if job.news:
                    job.news.clear()
                with suppress(UnavailableError):
                    job.step()
            if self.record.full or not any(job.news and job.news.is_set() for job in self.runtime.repeating):
                return
        raise AssertionError("its threads never come to rest")

    def set_up(self, part, up):
        self.switching.listener.report_health({part: up})

    def set_without_groups(self, switches):
        self.switching.listener.report_observed(WITHOUT_FAILOVER, list(switches))

    def make(self, call, dry_run=False):
        """Make a call, and return whether it was taken."""
        service, (kind, given), before = self.service, call, copy.deepcopy(self.topology)
        try:
            if kind in ("submit", "update"):
                getattr(service, kind)(*given, dry_run=dry_run)
            elif kind in ("drain", "undrain"):
                service.drain(*given, kind == "drain", dry_run)
            elif dry_run:
                return False
            elif kind == "depart":
                service.depart(*given)
            elif kind in ("fail", "return"):
                self.set_up(given, kind == "return")
            elif kind == "groups":
                self.set_without_groups(given)
            elif kind == "wait":
                self.date += 4
            elif kind == "quota":
                [self.keyring.most] = given
                service.reload()
            elif kind == "reload":
                mixed.change_topology(self.topology, *given)
                service.reload(force=True)
            else:
                self.close()
                self.start()
        except (InputError, UnavailableError):
            self.topology = before
            return False
        return True

    def loaded(self):
        """Return the state that a follower would start with."""
        store = _Loaded("record", self.record.load())
        state = State(self.read_network, store, WireConstraints, Told(), self.runtime, None, self.keyring)
        state.replace_by(state)
        return state

    def follow(self, follower):
        """Return a follower's state once it has taken in the commits that it has not seen."""
        batches, self.record.batches = self.record.batches, []
        if not follower or any("network" in batch.settings for batch in batches):
            return self.loaded()
        for batch in batches:
            Follower(self.record, follower, None, self.runtime)._prepare_changes(
                News(batch, batch.departed, False, None)
            )()
        return follower


def taken(pool):
    return {pool._first + at for at, used in enumerate(pool._used) if used}, pool._count


def paired(index):
    many = {
        pair: [e for each in groups.values() for e in each.entries.values()] for pair, groups in index._many.items()
    }
    return sorted((pair, e.seq, e.lease.priority) for pair, entries in (many | index._few).items() for e in entries)


def indexes(state):
    """Return all that is worked out from the entries."""
    engine = state.engine
    ledger, loans, ids = engine._ledger, engine.loans, engine.constraints._inner
    found = {
        "entries": [(entry, entry.request.expires_at) for entry in engine.arrived_after(0)],
        "by id": dict(engine.entries),
        "standby": engine.standby,
        "ledger": (ledger.used, ledger.room, ledger.price, ledger.down, ledger.spare.by_cut, ledger.spare.peak),
        "out of use": (state.outages, ledger.instances.failed, ledger.instances.lost, ledger.without_failover),
        "benefit": (engine.benefit, engine.offered.value, engine.borrowed_benefit),
        "traffic": engine._by_traffic,
        "deadlines": engine.deadlines.due(1e18),
        "conditions": {name: {*ids} for name, ids in engine._conditions._breakers.items()},
        "protected": ({*engine._protection.ids}, {*engine._protection.exposed}),
        "taps": ({*engine._taps._tapped}, {*engine.lacking_taps}),
        "skipping": {entry.id for entry in engine.skipping},
        "tenants": {name: (each.used, each.entries, each.waiting) for name, each in engine.quotas._accounts.items()},
        "tags": taken(ids.allocator._tags),
        "meters": {name: taken(pool) for name, pool in ids.allocator._meters.items() if pool._count},
        "pairs": paired(ids.pairs),
        "behind NATs": {address: hosts for address, hosts in ids._behind.items() if hosts},
    }
    if loans:
        lent = loans.constraints
        found["loans"] = (loans.borrowers, loans.applicants, loans.lent, loans._users, +loans._charged)
        found["loans' ids"] = (lent._allocator._high_tags.owners, paired(lent._lent.pairs))
        found["loans' meters"] = {name: ids.owners for name, ids in lent._allocator._high_meters.items() if ids.owners}
    return {name: frozen(value) for name, value in found.items()}


def frozen(value):
    if isinstance(value, dict):
        return {key: frozen(each) for key, each in value.items()}
    return [frozen(each) for each in value] if type(value) in (list, tuple) else copy.copy(value)


def assert_same(one, other):
    for name in one:
        assert one[name] == other[name], name


def check_nobody_need_wait(state, keyring):
    """An engine that remembers nothing finds nothing to improve."""
    network = state.engine.network
    fresh = LiveEngine(network, WireConstraints(network), lambda: None)
    fresh.quotas.limits = keyring.quotas
    fresh.set_without_failover(state.observed.get(WITHOUT_FAILOVER, ()))
    fresh.set_outages(state.outages)
    for entry in state.engine.arrived_after(0):
        fresh.restore(entry)
    fresh.retry()
    for _, before, after in fresh.journal:
        if before.request.protect and not before.accepted:
            return  # the search for a backup is a heuristic, which other prices lead along other walks
        if before.accepted and to_record(before)[2].split('"why"')[0] == to_record(after)[2].split('"why"')[0]:
            continue
        pytest.fail(f"{to_record(before)} could be {to_record(after)[2]}")


def check_entries(controller, bodies):
    state = controller.state
    engine, out = state.engine, state.outages.down | state.outages.drained
    for entry in engine.entries.values():
        assert not (entry.accepted and entry.loan)
        if made := entry.realization or entry.borrowed:
            mixed.check_walk(engine.network, entry, made, out, bodies[entry.id])
    return mixed.check_loads(engine, controller.keyring.most)


def remember(bodies, call):
    """Keep what each request asks for, by the calls that were taken."""
    if call.kind == "submit":
        bodies[call.given[0].get("tenant", "") + "/" * ("tenant" in call.given[0]) + call.given[0]["id"]] = call.given[
            0
        ]
    elif call.kind == "update":
        name, patch = call.given
        bodies[name] = {key: value for key, value in (bodies[name] | patch).items() if value is not None}


def check_nobody_preempted(call, before, after):
    for name, old in before.items():
        if old.accepted and (new := after.get(name)) and not new.accepted:
            assert call.kind == "reload" or call.given in mixed.parts_of(old.realization), (call, old, new)


def firm(controller):
    return [(e.request, e.realization, e.displaced, e.former) for e in controller.state.engine.arrived_after(0)]


def draw(rng, number, state):
    return mixed.draw_call(rng, number, [entry.id for entry in state.engine.arrived_after(0)], *state.outages)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_state_stays_sound_and_can_be_rebuilt(seed):
    """Only the controller that lends has dry runs and a full disk, so the other shows that they leave no trace."""
    rng, bodies, tally, follower, held = random.Random(seed), {}, Counter(), None, 0
    plain, lends = (Controller(mixed.topology(random.Random(seed), lend)) for lend in (False, True))
    with closing(plain), closing(lends):
        for number in range(130):
            call, before, had = draw(rng, number, lends.state), dict(lends.state.engine.entries), indexes(lends.state)
            print(number, call)
            if rng.random() < 0.4 and call.kind not in ("restart", "quota"):
                lends.make(call, dry_run=True)
                lends.record.full, date = True, lends.date
                lends.make(call)
                lends.settle()
                lends.record.full, lends.date = False, date
                assert_same(had, indexes(lends.state))
            outcomes = {controller.make(call) for controller in (plain, lends)}
            assert len(outcomes) == 1
            if True in outcomes:
                remember(bodies, call)
            check_entries(lends, bodies)
            plain.settle()
            lends.now += rng.choice((0, 0, 0, 90))  # after a pause, whoever fits gets a loan
            lends.settle()
            entries, was_held, held = lends.state.engine.entries, held, check_entries(lends, bodies)
            assert held <= max(was_held, lends.keyring.most)
            check_nobody_preempted(call, before, entries)
            check_nobody_need_wait(lends.state, lends.keyring)
            assert firm(plain) == firm(lends)
            follower = lends.follow(follower)
            for state in (follower, lends.loaded()) if number % 4 == 0 else (follower,):
                assert_same(indexes(lends.state), indexes(state))
            wired = {entry.id: entry.on_wire for entry in entries.values() if entry.on_wire}
            assert lends.switching.entries == wired == follower._switching.entries
            tally.update(json.loads(body)["type"] for _, body in lends.record.events[tally.total() :])
        for name in list(lends.state.engine.entries):
            lends.service.depart(name)
        empty = Controller(lends.topology)
        with closing(empty):
            empty.state.follow([], (), lends.state.outages, lends.state.observed)
            assert_same(indexes(empty.state), indexes(lends.state))
        assert not (lends.record.rows or lends.switching.entries)
        assert tally.keys() >= {"accepted", "standby", "displaced", "updated", "lent"}, tally


class Wired(Controller, Rig):
    """The same on simulated switches, which report the failures themselves."""

    def __init__(self, topology, rng):
        self.record, self.keyring, self.date, self.hung = mixed.Record(), mixed.OneTenant(), 0.0, {}
        Rig.__init__(self, audit_interval=5, rng=rng, **topology)

    def start(self):
        super().start()
        for name in self.switches:
            self.plug_in(name)

    def make_switching(self):
        return WatchedSwitching(self.runtime, PACKETS, self._audit_interval)

    def set_without_groups(self, switches):
        """These all have groups. The ones that are named get a table that is all but full instead."""
        for name, switch in self.switches.items():
            switch.capacity = len(switch.rules()) + 3 if name in switches else 10**9

    def set_up(self, part, up):
        kind, name = part
        if kind == "link":
            self.set_link(name, up)
        elif name in self.service.network.instances:
            server, function = self.service.network.instances[name]
            node = self.service.network.nodes[server]
            self.switches[node.datapath].set_port(node.functions[function].ports[0], up)


class Packets:
    """Sends each request's packets. Once it has been served, they pass functions that it has had, or are dropped."""

    def __init__(self, rig):
        self.rig, self.chains, self.guarded, self.delivered = rig, defaultdict(set), {}, 0

    def look(self):
        switching = self.rig.switching
        entries = switching.committed.entries
        flows = {name: (e.request.sources, e.request.match) for name, e in entries.items()}
        self.guarded = {name: flow for name, flow in self.guarded.items() if flows.get(name) == flow}
        for name, entry in entries.items():
            self.chains[name].add(tuple(stop.function for stop in (entry.realization or entry.former).stops[1:-1]))
            ports = entry.request.match.dst_port
            if entry.accepted and ports and ports[0] == ports[-1] and switching.installed(name):
                self.guarded[name] = flows[name]

    def send(self, fake, flow):
        [source], match = flow
        ends = (fake.network.nodes[name].ip for name in (source, "h2"))
        return fake.send(source, Packet(*ends, 17, 999, match.dst_port[0]))

    def check(self, kind):
        if kind != fake_switch.FLOW_MOD or self.rig.rng.random() < 0.7:
            return
        self.look()
        fake, load = wire(self.rig), Counter()
        by_dpid = {switch.dpid: switch for switch in self.rig.switches.values()}
        for name, flow in self.guarded.items():
            fake.crossed = []
            if (journey := self.send(fake, flow)).host:
                assert journey.host == "h2" and tuple(journey.functions) in self.chains[name], (name, journey)
                self.delivered += 1
                dpid, meter = journey.meters[0]
                for resource in {fake.network.link_resource[crossing] for crossing in fake.crossed}:
                    load[resource] += int.from_bytes(by_dpid[dpid].meters[meter][1][4:8]) / 1000
        assert len(fake.cut) > 1 or max(load.values(), default=0) <= mixed.CAPACITY, load


@pytest.mark.parametrize("seed", SEEDS[::2])
def test_packets_follow_their_chains_and_no_rule_is_left(seed):
    rng, bodies = random.Random(seed), {}
    with closing(Wired(mixed.topology(rng, True), rng)) as rig:
        packets = Packets(rig)
        rig.eventually(rig.at_rest)
        rig.after_message = packets.check
        for number in range(80):
            call = draw(rng, number, rig.state)
            print(number, call)
            if not (call.kind == "reload" and call.given[1] in ("copy", "b")) and rig.make(call):  # no recabling
                remember(bodies, call)
            packets.look()
            rig.run(rng.choice((0, 0.0007, 0.002, 0.06, 0.06, 0.3)))
            check_entries(rig, bodies)
        for part in mixed.PARTS:
            rig.set_up(part, True)
        rig.set_without_groups(())
        rig.run(3)
        assert rig.run(200, lambda: rig.at_rest() and not rig.state.outages.down and rig.exact()), rig.difference
        packets.look()
        for name, flow in packets.guarded.items():
            made, journey = rig.switching.committed.entries[name].realization, packets.send(wire(rig), flow)
            assert (journey.host, journey.functions) == (
                ("h2", [s.function for s in made.stops[1:-1]]) if made else (None, [])
            )
        for name in list(rig.state.engine.entries):
            rig.service.depart(name)
        assert rig.run(30, lambda: rig.at_rest() and rig.exact() and not groups(rig)), rig.difference
        assert packets.delivered > 100
