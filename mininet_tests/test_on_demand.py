"""Functions on demand, with the lab as the launcher."""

from mininet_tests.harness import eventually, request, start_lab
from mininet_tests.networks import HOST, SWITCH, server, topology
from mininet_tests.watching import lossless, passes

ON_DEMAND = {"on_demand": True, "idle_timeout": 0.5}
BROKEN = {"command": "echo no licence; exit 3", "options": {"ready": "started"}}
TOPOLOGY = topology(
    {"s1": SWITCH, "h1": HOST, "h2": HOST}
    | {
        "m1": server(ids=ON_DEMAND, nat=ON_DEMAND | {"start_cost": 1}),
        "m2": server(ids=ON_DEMAND | {"start_cost": 1}, nat=ON_DEMAND | BROKEN),
    },
    ["h1 s1", "h2 s1", "m1 s1", "m2 s1"],
)


def test_an_instance_starts_for_its_first_request_and_stops_after_its_last(ryu):
    with start_lab(TOPOLOGY, ryu) as lab:

        def not_stopped():
            return {row["name"]: row["state"] for row in status()["on_demand"] if row["state"] != "stopped"}

        def status():
            return lab.get("/v1/status")

        assert not (not_stopped() or status()["down"] or status()["cabling"] or lab.program_folder("m1/ids"))
        lab.accept(request("web", chain="ids"))
        assert not_stopped() == {"ids@m1": "running"} and lab.program_folder("m1/ids")
        assert lab.carries("h1", "h2") and lab.seen()["m1/ids"]["bytes"] > 20_000

        with lossless(lab, "h1", "h2", 5000):
            assert lab.call("PUT", "/v1/drains/nodes/m1")[0] == 200
            eventually(lambda: "m2" in passes(lab.state("web")) and not_stopped() == {"ids@m2": "running"})
        assert not lab.program_folder("m1/ids")
        lab.call("DELETE", "/v1/drains/nodes/m1")
        lab.leave("web")
        eventually(lambda: not not_stopped())
        assert not (lab.program_folder("m2/ids") or status()["down"])

        lab.submit(request("out", chain="nat ids"))
        assert passes(lab.installed("out")) >= {"m1"} and lab.exchange("h1", "h2").source != lab.address("h1")
        [reason] = [row["reason"] for row in status()["on_demand"] if row["reason"]]
        assert status()["down"] == ["nat@m2"] and reason.endswith("no licence")
        assert "Traceback" not in lab.log()
