"""Every feature at once, under arrivals, updates, failures, drains, previews, reloads, full disks and restarts.

Try more seeds with MIXED_SEEDS="FIRST END".
"""

import copy
import json
import logging
import math
import os
import random
from collections import Counter, defaultdict
from contextlib import closing, suppress

import pytest

from ryu_app import InputError, parse_network
from ryu_app.admission.policies.least_loaded import LeastLoaded
from ryu_app.admission.tasks import Allowance
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.background import expiry, lending, searcher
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
from tests.service.logged import check_log
from tests.service.told import Told
from tests.switches import fake_switch
from tests.switches.rig import PACKETS, Rig, SimulatedRuntime, WatchedSwitching
from tests.switches.test_protected_requests import groups, wire
from tests.switches.traffic import SteadyTraffic

SEEDS = range(*map(int, os.environ.get("MIXED_SEEDS", "7 11").split()))
HARMLESS = {"moved", "unskipped", "protected", "tapped", "closing", "share_restored"}


@pytest.fixture(autouse=True)
def no_real_time(monkeypatch, caplog):
    monkeypatch.setattr(lending.Lending, "_wait_for_a_gap", lambda self: None)
    monkeypatch.setattr(lending, "_TURN", 60)
    monkeypatch.setattr(searcher, "SEARCH_TIMEOUT", 0)
    monkeypatch.setattr(expiry, "_PAUSE", math.inf)
    usual = LiveEngine.allowance
    monkeypatch.setattr(LiveEngine, "allowance", lambda e: Allowance(1, 0, True) if is_hurried(e) else usual(e))
    yield
    assert not [record.exc_text for record in caplog.get_records("call") if record.exc_info]


class Hurried(WireConstraints):
    """Marks the engines that have the smallest budget: one item in a turn, and no search at all on the writer."""


def is_hurried(engine):
    return isinstance(engine.constraints._inner, Hurried)


class Controller:
    """A service whose threads are stepped by hand, and whose switches only listen."""

    constraints = WireConstraints
    launcher = None
    measures = False

    def __init__(self, topology, constraints=WireConstraints, policy=None):
        self.topology, self.record, self.keyring = topology, mixed.Record(), mixed.OneTenant()
        self.constraints, self.policy = constraints, policy
        self.now = self.date = 0.0
        self.start()

    def start(self):
        self.runtime = SimulatedRuntime(self, self.measures)
        self.runtime.now, self.switching = lambda: self.date, self.make_switching()
        self.service = Service(
            self.read_network,
            self.record,
            self.constraints,
            self.switching,
            self.runtime,
            True,
            self.policy,
            keyring=self.keyring,
            launcher=self.launcher,
        )
        if not self.launcher:  # with no switches to show that an instance is up, only its start cost is of interest
            self.service._launching.close()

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
        for _ in range(2000):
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
        """Make a call. Return its answer, or True if it has none; False if it was refused."""
        before = copy.deepcopy(self.topology), self.keyring.most
        try:
            answer = self._make(*call, dry_run) or True
        except (InputError, UnavailableError):
            answer = False
        if dry_run or not answer:
            self.topology, self.keyring.most = before
        return answer

    def _make(self, kind, given, dry_run):
        service = self.service
        if kind in ("submit", "update", "put", "apply"):
            return getattr(service, kind)(*given, dry_run=dry_run)
        if kind in ("drain", "undrain"):
            return service.drain(*given, kind == "drain", dry_run)
        if kind == "rebalance":
            return service.rebalance(dry_run, *given)
        if kind == "grace":
            return service.drain(*given[:2], True, dry_run, given[2])
        if kind == "quota":
            [self.keyring.most] = given
            return service.reload(dry_run=dry_run)
        if kind == "reload":
            mixed.change_topology(self.topology, *given)
            return service.reload(True, dry_run)
        if kind == "batch":
            return service.submit_many(given, dry_run=dry_run)
        if kind == "depart":
            return service.depart(*given)
        if kind in ("fail", "return"):
            self.set_up(given, kind == "return")
        elif kind == "groups":
            self.set_without_groups(given)
        elif kind == "wait":
            self.date += 4
        else:
            self.close()
            self.start()
        return None

    def loaded(self):
        """Return the state that a follower would start with."""
        store = _Loaded("record", self.record.load())
        state = State(self.read_network, store, WireConstraints, Told(), self.runtime, self.policy, self.keyring)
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
    book, queue, directory, ledger = engine.book, engine.queue, engine.directory, engine.book.ledger
    loans, ids = engine.loans, engine.constraints._inner
    found = {
        "entries": [(entry, entry.request.expires_at) for entry in engine.directory.arrived_after(0)],
        "by id": dict(engine.entries),
        "standby": engine.standby,
        "ledger": (ledger.used, ledger.room, ledger.price, ledger.down, ledger.spare.by_cut, ledger.spare.peak),
        "out of use": (state.outages, ledger.instances.failed, ledger.instances.lost, ledger.without_failover),
        "benefit": (engine.benefit, directory.offered.value, engine.borrowed_benefit),
        "traffic": {key: sorted(each.id for each in some) for key, some in directory.traffic._requests.items()},
        "deadlines": sorted(directory.deadlines.due(1e18, 10**6)),
        "conditions": {name: {*ids} for name, ids in book.conditions._breakers.items()},
        "lacking": [need.line.entries for need in (queue.rerouting, queue.skipping, queue.taps, queue.protection)],
        "short of shares": queue.lost_shares.line.entries,
        "grace": (queue.closing.line.entries, +queue.closing.load, +queue.closing.users, queue.staying.line.entries),
        "unclaimed": queue.claims.line.entries,
        "priced": directory.priced,
        "on demand": (ledger.users, directory.users),
        "backups": queue.protection._sharers,
        "tenants": {name: (a.used, a.entries, a.standby.entries) for name, a in engine.quotas._accounts.items()},
        "held back": engine.quotas.broken_conditions(),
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


def improvements(state, keyring, without=()):
    """Return what an engine that remembers nothing would change, if it had all the entries but some."""
    network = state.engine.network
    fresh = LiveEngine(network, WireConstraints(network), state._policy)
    fresh.quotas.limits = keyring.quotas
    fresh.queue.set_without_failover(state.observed.get(WITHOUT_FAILOVER, ()))
    fresh.queue.set_outages(state.outages)
    for entry in state.engine.directory.arrived_after(0):
        if entry.id not in without:
            fresh.restore(entry)
    fresh.queue.work(Allowance())
    return fresh.book.journal


def check_nobody_need_wait(state, keyring):
    engine = state.engine
    assert engine.queue.idle and not (engine.queue.lanes or engine.queue.standby.undecided or state.awaited)
    for entry in engine.standby:
        assert entry.request.priced or engine.reason(entry).code != "price", entry
        assert entry.displaced or not entry.former or entry.request.while_waiting == "drop", entry
    for name, before, after, _ in improvements(state, keyring):
        if before.request.protect and not before.route and engine.queue.standby.standing(engine.entries[name]):
            return  # nothing has been freed since, but higher prices lead the heuristic for backups along other walks
        if engine.finder.choose and not before.route and (before.request.protect or before.request.split > 1):
            return  # likewise: other loads lead the policy to other walks, which leave room for a backup or a share
        if before.accepted and to_record(before)[2].split('"why"')[0] == to_record(after)[2].split('"why"')[0]:
            continue
        pytest.fail(f"{to_record(before)} could be {to_record(after)[2]}")


def check_nobody_lost_its_place(call, before, controller):
    """Whoever is displaced has lost part of its walk, and would have no other even if nobody else had got in."""
    after = controller.state.engine.entries
    lost = {name for name, old in before.items() if old.accepted and name in after and not after[name].accepted}
    for name in lost:
        assert before[name].route
        assert (
            call.kind == "reload"
            or before[name].stays_until
            or all(call.given in mixed.parts_of(walk) for walk in before[name].realization.shares)
        ), (call, before[name])
    got_in = {name for name, old in before.items() if not old.route and name in after and after[name].accepted}
    if lost and got_in:
        assert lost.isdisjoint(each.id for each in improvements(controller.state, controller.keyring, got_in))


def check_preview(call, preview, answer, controller):
    assert bool(preview) == bool(answer)
    if answer and call.kind in ("submit", "put", "update", "batch"):
        for quote in preview if call.kind == "batch" else [preview]:
            check_quote(quote if call.kind == "update" else quote.state, controller)
    else:
        assert preview == answer


def check_quote(quoted, controller):
    made = controller.state.engine.entries[quoted["id"]].realization
    if quoted.get("missing_taps") and not made.missing_taps:
        return  # the room that an update has freed went to its own tap afterwards
    assert quoted["realization"] == (made and made.to_dict())
    shares = [share["realization"] for share in quoted.get("shares", ())]  # lost ones may have come back since
    assert not shares or shares == [share.to_dict() for share in made.shares[: len(shares)]]


def check_applied(call, answer, before, controller):
    """The requests are as listed, and neither the list nor an export has anything left to change."""
    service, after, commits = controller.service, controller.state.engine.entries, len(controller.record.batches)
    (bodies, prune), listed = call.given, [mixed.full_id(body) for body in call.given[0]]
    assert after.keys() == {*listed, *(() if prune else before)}
    assert all(after[name].seq == before[name].seq for name in after.keys() & before.keys())
    assert answer["waiting"] == [name for name in listed if not after[name].accepted]
    assert service.apply(bodies, prune)["unchanged"] == listed
    assert len(service.apply(list(map(json.loads, service.export())), True)["unchanged"]) == len(after)
    assert len(controller.record.batches) == commits


def check_effects(effects, before, after):
    """Every change of service is named, and nothing else."""
    told = {(each["id"], each["effect"]) for each in effects}
    for name, old in before.items():
        was, now = old.realization, after[name].realization
        assert ((name, "displaced") in told) == bool(was and not now)
        assert ((name, "accepted") in told) == bool(now and not was)
        if old.borrowed and not after[name].placements:
            assert (name, "recalled") in told
        if was and now:
            assert ((name, "skips") in told) == bool({*now.skipped} - {*was.skipped})
            assert ((name, "untapped") in told) == bool(now.untapped - was.untapped)
            assert ((name, "share_lost") in told) == (len(now.shares) < len(was.shares))
            assert ((name, "share_restored") in told) == (len(now.shares) > len(was.shares))
            had, has = (Counter(walk.segments for walk in made.shares) for made in (was, now))
            assert ((name, "moved") in told) >= bool(was.skipped == now.skipped and had - has and has - had)
            if was.backup and not was.backup.unprotected:
                assert ((name, "unprotected") in told) == bool(now.backup.unprotected)
            assert ((name, "stays") in told) == (after[name].stays_until not in (None, old.stays_until))
            assert was != now or name not in dict(told) or after[name].stays_until


def check_connections_are_kept(effects, before):
    """Only a request with no replies, or one that must follow others beyond a NAT, may lose them under grace."""
    for each in effects:
        entry = before[each["id"]]
        if each["effect"] in ("disconnected", "displaced", "share_lost") and entry.accepted:
            passes_a_nat = "nat" in dict(map(reversed, entry.realization.instances))
            assert passes_a_nat or entry.realization.skipped or not entry.request.symmetric, entry


def check_entries(controller, bodies):
    state = controller.state
    engine, out = state.engine, state.outages.down | state.outages.drained
    at_once = state.outages.down | (state.outages.drained - dict(state.outages.graces).keys())
    for entry in engine.entries.values():
        assert not (entry.accepted and entry.loan)
        if made := entry.realization or entry.borrowed:
            mixed.check_walk(engine.network, entry, made, at_once if entry.stays_until else out, bodies[entry.id])
            assert not entry.stays_until or any(mixed.parts_of(walk) & out for walk in made.shares), entry
            for walk in made.closing:
                assert entry.request.symmetric and not (walk.backup or mixed.parts_of(walk) & at_once), entry
    return mixed.check_loads(engine, controller.keyring.most)


def remember(bodies, call):
    """Keep what each request asks for, by the calls that were taken."""
    if call.kind in ("submit", "batch", "apply"):
        bodies |= {mixed.full_id(body): body for body in (call.given[0] if call.kind == "apply" else call.given)}
    elif call.kind == "put":
        bodies.update([call.given])
    elif call.kind == "update":
        name, patch = call.given
        bodies[name] = {key: value for key, value in (bodies[name] | patch).items() if value is not None}


def firm(controller):
    """Return the decisions, less the wording of why a backup is short: that depends on when it was last tried."""

    def decided(made):
        return made._replace(backup=made.backup._replace(why="")) if made and made.backup else made

    entries = controller.state.engine.directory.arrived_after(0)
    return [(e.request, decided(e.realization), e.displaced, e.former, e.over_price, e.stays_until) for e in entries]


def has_legs(seed):
    return seed % 4 == 1


def policy_of(seed):
    return LeastLoaded if seed % 5 == 4 else None  # it chooses its walks itself


def has_launcher(seed):
    return seed % 3 != 2


def draw(rng, number, state, bodies):
    active = {entry.id: bodies[entry.id] for entry in state.engine.directory.arrived_after(0)}
    return mixed.draw_call(rng, number, state.engine.network, active, state.outages.down, state.outages.drained)


def traces(controller):
    """Return all that a dry run or a failed commit could disturb."""
    loans = controller.state.engine.loans
    return indexes(controller.state) | {"counts": (loans.events, loans.recalls, controller.state.events.last_id)}


@pytest.mark.parametrize("seed", SEEDS)
def test_the_state_stays_sound_and_can_be_rebuilt(seed, caplog):
    """Only the controller that lends has dry runs, a full disk and, on even seeds, the smallest budget.

    The two must decide alike.
    """
    caplog.set_level(logging.INFO, "pathfold.events")
    rng, bodies, tally, follower, held = random.Random(seed), {}, Counter(), None, 0
    plain = Controller(
        mixed.topology(random.Random(seed), False, has_legs(seed), has_launcher(seed)), policy=policy_of(seed)
    )
    lends = Controller(
        mixed.topology(random.Random(seed), True, has_legs(seed), has_launcher(seed)),
        WireConstraints if seed % 2 else Hurried,
        policy_of(seed),
    )
    lends.record.before_commit = lambda: mixed.check_loads(lends.state.engine, math.inf)
    with closing(plain), closing(lends):
        for number in range(120):
            call, before, had = draw(rng, number, lends.state, bodies), dict(lends.state.engine.entries), traces(lends)
            print(number, call)
            if rng.random() < 0.25 and call.kind not in ("restart", "quota"):
                lends.record.full, date, refusals = True, lends.date, lends.record.refusals
                lends.make(call)
                lends.settle()
                assert lends.record.refusals == refusals or lends.state.recorder.error == "the disk is full"
                lends.record.full, lends.date = False, date
                assert_same(had, traces(lends))
                if call.kind not in ("fail", "return", "groups"):  # those reports are kept
                    lends.settle()
                    before, had = dict(lends.state.engine.entries), traces(lends)
            previewed = call.kind not in ("depart", "fail", "return", "groups", "wait", "restart")
            preview = previewed and lends.make(call, dry_run=True)
            assert_same(had, traces(lends))
            taken, answer = plain.make(call), lends.make(call)
            assert bool(taken) == bool(answer)
            if answer:
                remember(bodies, call)
            if answer and call.kind == "apply":
                check_applied(call, answer, before, lends)
            if isinstance(answer, dict) and "effects" in answer:
                check_effects(answer["effects"], before, lends.state.engine.entries)
                check_entries(lends, bodies)
                if call.kind == "rebalance":
                    settled = {name for name, old in before.items() if old.accepted and not old.stays_until}
                    assert {each["effect"] for each in answer["effects"] if each["id"] in settled} <= HARMLESS
                    assert not lends.make(call, dry_run=True)["moved"]
                if call.kind == "grace":
                    check_connections_are_kept(answer["effects"], before)
                tally.update(f"effect {each['effect']}" for each in answer["effects"])
            plain.settle()
            lends.now += rng.choice((0, 0, 0, 90))  # after a pause, whoever fits gets a loan
            lends.settle()
            entries, was_held, held = lends.state.engine.entries, held, check_entries(lends, bodies)
            assert all(walk.until > lends.date for entry in entries.values() for walk in entry.closing)
            assert held <= max(was_held, lends.keyring.most)
            may_move_on = call.kind in ("update", "put") and call.given[0] in before
            may_move_on = may_move_on and before[call.given[0]].stays_until  # once it has changed
            if previewed and not may_move_on:
                check_preview(call, preview, answer, lends)
            check_nobody_lost_its_place(call, before, lends)
            check_nobody_need_wait(lends.state, lends.keyring)
            assert firm(plain) == firm(lends)
            if answer and call.kind in ("submit", "depart", "reload"):
                status = lends.service.status()
                assert not status["reload_error" if call.kind == "reload" else "commit_error"], status
            follower = lends.follow(follower)
            for state in (follower, lends.loaded()) if number % 4 == 0 else (follower,):
                assert_same(indexes(lends.state), indexes(state))
            wired = {entry.id: entry.on_wire for entry in entries.values() if entry.on_wire}
            assert lends.switching.entries == wired == follower._switching.entries
        tally.update(json.loads(body)["type"] for _, body in lends.record.events)
        for name in list(lends.state.engine.entries):
            lends.service.depart(name)
            lends.settle()
        empty = Controller(lends.topology, policy=lends.policy)
        with closing(empty):
            empty.state.follow([], (), lends.record.settings)
            assert_same(indexes(empty.state), indexes(lends.state))
        assert not (lends.record.rows or lends.switching.entries)
        seen = tally.keys() >= {"accepted", "standby", "displaced", "updated", "effect moved"}
        seen = seen and (tally["lent"] or policy_of(seed))  # that policy has no prices, so whoever fits is accepted
        assert seen or "MIXED_SEEDS" in os.environ, tally
    check_log(caplog, [json.loads(body) for _, body in plain.record.events + lends.record.events])


class Wired(Controller, Rig):
    """The same on simulated switches, which report the failures themselves."""

    def __init__(self, topology, rng, policy):
        self.record, self.keyring, self.date, self.hung = mixed.Record(), mixed.OneTenant(), 0.0, {}
        Rig.__init__(self, audit_interval=5, rng=rng, measures=True, policy=policy, **topology)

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
        self.holders = {}  # by flow: who had it at the last look

    def look(self):
        switching = self.rig.switching
        entries = switching.committed.entries
        flows = {name: (e.request.sources, e.request.match) for name, e in entries.items()}
        self.guarded = {name: flow for name, flow in self.guarded.items() if flows.get(name) == flow}
        for name, flow in flows.items():  # one that takes over a flow may be installed before the other has let go
            self.chains[name] |= self.chains[self.holders.get(flow, name)]
        self.holders = {flow: name for name, flow in flows.items()}
        for name, entry in entries.items():
            if entry.route:
                self.chains[name].add(tuple(stop.function for stop in entry.route.stops[1:-1]))
            ports = entry.request.match.dst_port
            if entry.accepted and ports and ports[0] == ports[-1] and switching.installed(name):
                self.guarded[name] = flows[name]

    def send(self, fake, flow):
        [source], match = flow
        ends = (fake.network.nodes[name].ip for name in (source, "h2"))
        host = fake.network.nodes[source]
        idle = self.rig.switching.status()["standby_links"] if host.bond else ()
        legs = [at for at, link in enumerate(fake.network.legs.get(source, ())) if link.id not in idle]
        return fake.send(source, Packet(*ends, 17, 999, match.dst_port[0]), self.rig.rng.choice(legs) if legs else 0)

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
    with closing(Wired(mixed.topology(rng, True, has_legs(seed), has_launcher(seed)), rng, policy_of(seed))) as rig:
        packets, traffic = Packets(rig), SteadyTraffic(rig)
        rig.eventually(rig.at_rest)
        rig.after_message = lambda kind: (traffic.after_message(kind), packets.check(kind))
        for number in range(80):
            call = draw(rng, number, rig.state, bodies)
            print(number, call)
            if not (call.kind == "reload" and call.given[1] in ("copy", "b")) and rig.make(call):  # no recabling
                remember(bodies, call)
            packets.look()
            rig.run(rng.choice((0, 0.0007, 0.002, 0.06, 0.06, 0.3)))
            traffic.check()
            check_entries(rig, bodies)
        for part in mixed.fallible_parts(rig.service.network):
            rig.set_up(part, True)
        rig.set_without_groups(())
        rig.run(3)
        assert rig.run(200, lambda: rig.at_rest() and not rig.service.status()["down"] and rig.exact()), rig.difference
        traffic.check_at_rest()
        packets.look()
        for name, flow in packets.guarded.items():
            made, journey = rig.switching.committed.entries[name].realization, packets.send(wire(rig), flow)
            assert (journey.host, journey.functions) == (
                ("h2", [s.function for s in made.stops[1:-1]]) if made and made.segments else (None, [])
            )
        for name in list(rig.state.engine.entries):
            rig.service.depart(name)
        assert rig.run(30, lambda: rig.at_rest() and rig.exact() and not groups(rig)), rig.difference
        assert packets.delivered > 100
