"""A list of requests is applied on simulated switches, above a wide request that passes no function."""

import random

import pytest

from ryu_app.switches import reconciler
from tests.rules.fake_table import Packet
from tests.switches import fake_switch
from tests.switches.rig import wish
from tests.switches.test_chaos import TOPOLOGY, flatten_some

BEFORE = {"x": ("53", "a"), "y": ("54", "b"), "z": ("55", "a r")}
AFTER = {
    "swap": BEFORE | {"x": ("54", "a"), "y": ("53", "b")},
    "rotation": {"x": ("54", "a"), "y": ("55", "b"), "z": ("53", "a r")},
    "rename": {"x2": ("53", "a"), "y": ("54", "b"), "z2": ("55", "a r")},
    "merger": {"x": ("53-55", "a")},
    "handover": {"x": ("54", "a"), "new": ("53", "b"), "z": ("55", "a r")},
    "division": {"x": ("54", "a"), "new": ("50-53", "b"), "z": ("55", "a r")},
    "another merger": {"new": ("53-55", "b")},
}


def documents(requests):
    narrow = [
        wish(name, chain=chain, bandwidth=1, match={"protocol": "udp", "dst_port": ports})
        for name, (ports, chain) in requests.items()
    ]
    return [wish("wide", chain="", bandwidth=1, match={"protocol": "udp"}), *narrow]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("change", AFTER)
def test_packets_that_change_hands_never_fall_to_a_wider_request(make_rig, monkeypatch, change, seed):
    rng = random.Random(seed)
    if seed > 1:  # as in a long list, whose changes are sent in many batches
        monkeypatch.setattr(reconciler, "_TASKS_PER_FLUSH", 1)
    rig = make_rig(rng=rng, admission={"policy": "greedy"}, **TOPOLOGY)
    if seed % 2:
        flatten_some(rig, rng)
    rig.connect().call(rig.service.apply, documents(BEFORE))
    assert rig.run(20, rig.at_rest)

    def journeys():
        return [rig.fake.send("h1", Packet("10.0.0.1", "10.0.0.2", 17, 999, port)) for port in (53, 54, 55)]

    def look(kind):
        for journey in journeys() if kind == fake_switch.FLOW_MOD else ():
            assert not journey.host or journey.functions in (["a"], ["b"], ["a", "r"]), journey

    rig.after_message = look
    rig.call(rig.service.apply, documents(AFTER[change]), prune=True)
    assert rig.took < 1 and all(journey.host for journey in journeys())
    assert rig.run(20, rig.at_rest) and rig.exact(), rig.difference
    sent = len(rig.log)
    rig.call(rig.service.apply, documents(AFTER[change]), prune=True)
    assert rig.at_rest() and len(rig.log) == sent
