"""An update that comes while the walk before the last one is still on the switches."""

from tests.switches.rig import grown

FUNCTIONS = {"r": {"mode": "routed"}, "a": {}, "b": {}}


def test_a_chain_that_returns_to_a_router_does_not_go_on_by_the_claims_left_there(make_rig):
    rig = make_rig(**grown({"m1": {"kind": "server", "capacity": 1000, "functions": FUNCTIONS}})).connect()
    rig.submit("web", chain="r a")
    rig.call(rig.service.update, "web", {"chain": "b"})
    rig.run(0.1)
    seen = set()
    rig.switches["s3"].line.delay = 0.004
    rig.after_message = lambda _: seen.add(" ".join(rig.send() or ["dropped"]))
    rig.call(rig.service.update, "web", {"chain": "b r"})
    assert rig.run(5, rig.at_rest) and rig.exact() and seen - {"dropped"} == {"b", "b r"}
