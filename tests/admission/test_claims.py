"""Requests that drop, that drop while they wait, and that state no benefit, in the library's engine."""

import pytest

from ryu_app import Engine, InputError, Policy, fractional_optimum, parse_network, parse_request
from ryu_app.admission.policies.place_first import PlaceFirst
from tests.api.harness import TOPOLOGY, chain

NETWORK = parse_network(TOPOLOGY)
DENY = {"id": "deny", "action": "drop", "from": "h1", "to": "h2", "match": {"protocol": "tcp", "dst_port": 23}}
POLICIES = ["accstdby", "greedy", "adaptive", PlaceFirst]


class Dear(Policy):
    def price(self, resource, load):
        return 1e12


@pytest.mark.parametrize(
    "extra",
    [
        *({key: 0} for key in ("bandwidth", "reply_bandwidth", "load")),
        *({"chain": "firewall"}, {"avoid": "north"}, {"protect": True}, {"max_delay": 5}, {"fail_open": "ids"}),
        {"graph": {"vertices": {}, "edges": []}},
        {"to": None},
    ],
    ids=str,
)
def test_a_drop_names_the_key_that_it_cannot_take(extra):
    with pytest.raises(InputError) as refusal:
        parse_request(DENY | extra, NETWORK)
    assert [refusal.value.field] == list(extra)


@pytest.mark.parametrize("policy", [*POLICIES, Dear])
def test_a_drop_takes_nothing_and_outlasts_every_failure(policy):
    engine = Engine(NETWORK, policy, lend=True)
    engine.set_down(["north", "south"])
    entry = engine.arrive(DENY | {"benefit": 5})
    assert entry.realization.places == [("h1", None), ("h2", None)] and not entry.realization.segments
    assert engine.set_down(["h1", "s2"]) == engine.set_down([]) == []
    assert engine.entries["deny"] is entry
    assert not (engine.benefit or any(engine.loads) or engine.broken_conditions())
    assert engine.arrive(chain("web")).accepted == (policy is not Dear)
    assert fractional_optimum(NETWORK, [DENY]).upper_bound == 0
    assert fractional_optimum(NETWORK, [DENY, chain("web")]).upper_bound == pytest.approx(1000)


def test_a_request_changes_between_carrying_and_dropping():
    engine = Engine(NETWORK)
    engine.arrive(chain("first", 1, 300))
    engine.arrive(chain("second", 2, 300))
    with pytest.raises(InputError, match=r"bandwidth: .* remove bandwidth, chain"):
        engine.update("first", {"action": "drop"})
    update = engine.update("first", {"action": "drop", "bandwidth": None, "chain": None})
    assert not update.entry.realization.segments and [entry.id for entry in update.accepted] == ["second"]
    back = {"action": None, "bandwidth": 300, "chain": "firewall"}
    assert engine.update("first", back).reason.code == "capacity"
    assert engine.entries["first"] == update.entry
    engine.depart("second")
    assert len(engine.update("first", back).entry.realization.segments) == 2


def test_one_that_drops_while_it_waits_keeps_its_place_and_faces_the_price():
    engine = Engine(NETWORK)
    engine.arrive(chain("first", 1, 300))
    engine.arrive(chain("better", 2, 300, benefit=2000))
    guarded = chain("guarded", 3, 300, while_waiting="drop")
    assert engine.quote(guarded) == (entry := engine.arrive(guarded))
    assert entry.on_wire.former == entry.request.bare_walk and not entry.displaced
    assert [each.id for each in engine.standby] == ["better", "guarded"]
    assert [each.id for each in engine.depart("first")] == ["better"]
    cheap = engine.update("guarded", {"bandwidth": 1, "benefit": 1e-6, "match": {"dst_port": 4}}).entry
    assert cheap.placed and engine.reason(cheap).code == "price"
    assert not engine.update("guarded", {"while_waiting": None}).entry.placed
    assert engine.update("guarded", {"while_waiting": "drop"}).entry.placed
    assert engine.update("guarded", {"benefit": None}).entry.accepted


def test_a_recalled_loan_goes_on_dropping():
    engine = Engine(NETWORK, lend=True)
    engine.arrive(chain("first", 1, 100))
    assert engine.arrive(chain("guarded", 2, 200, benefit=1e-6, while_waiting="drop")).on_wire.accepted
    engine.arrive(chain("third", 3, 200, benefit=None))
    entry = engine.entries["guarded"]
    assert entry.loan.recalled and entry.on_wire.former == entry.request.bare_walk and engine.state(entry)["dropping"]


@pytest.mark.parametrize("policy", [*POLICIES, Dear])
def test_without_a_benefit_only_room_counts(policy):
    engine = Engine(NETWORK, policy)
    entries = [engine.arrive(chain(f"r{n}", n, 40, benefit=None)) for n in range(1, 12)]
    assert [entry.accepted for entry in entries] == [True] * 10 + [False]
    assert engine.benefit == 10 * 40 * NETWORK.admission.max_density
    assert engine.reason(entries[-1]).code == "capacity"
    assert [entry.id for entry in engine.depart("r1")] == ["r11"]
    engine.depart("r2")
    assert engine.update("r3", {"bandwidth": 80}).reason is None


def test_without_a_benefit_a_backup_may_cost_anything():
    engine = Engine(NETWORK, Dear)
    state = engine.state(engine.arrive(chain("safe", benefit=None, protect=True)))
    assert state["price"] == state["realization"]["weight"] + state["backup"]["weight"] > state["benefit"]
    assert "price" in [each["condition"] for each in engine.broken_conditions()]
    assert engine.update("safe", {"benefit": 1e9}).reason.code == "price"


def test_without_a_benefit_small_demands_only_still_holds():
    engine = Engine(TOPOLOGY | {"admission": {"small_demands_only": True}})
    engine.arrive(chain("small", bandwidth=0.01, benefit=None))
    assert engine.update("small", {"bandwidth": 300}).reason.code == "demand_too_large"
