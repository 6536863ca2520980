"""A new leader keeps the backups, taps, loans and dead functions that it finds, and goes on from there."""

from contextlib import suppress

from mininet_tests.harness import eventually, request, start_lab

TOPOLOGY = {
    "nodes": {
        **{name: {"kind": "switch"} for name in ("s1", "s2", "s3")},
        **{name: {"kind": "host"} for name in ("h1", "h2")},
        "m1": {"kind": "server", "capacity": 900, "functions": {"ids": {}, "sensor": {"mode": "tap"}}},
    },
    "links": [
        {"ends": ends.split(), "capacity": 900} for ends in ("h1 s1", "h2 s2", "m1 s1", "s1 s2", "s1 s3", "s2 s3")
    ],
    "admission": {"lend": True},
}


def on_port(port, **more):
    return request(f"r{port}", match={"protocol": "tcp", "dst_port": port}, **more)


def test_features_outlast_a_takeover(ryu):
    with start_lab(TOPOLOGY, ryu, {"PATHFOLD_LEADER_TIMEOUT": "20"}, controllers=2) as lab:
        urls = dict(zip(lab.controllers, lab.urls, strict=True))

        def call_the_leader():
            name = lab.resolve("leader")
            lab.port = int(urls[name].rpartition(":")[2])
            return name

        old = call_the_leader()
        lab.accept(on_port(80, protect=True))
        lab.accept(on_port(81, chain="sensor"))
        lab.accept(on_port(82, chain="ids", fail_open=["ids"]))
        assert lab.submit(on_port(83, benefit=1e-6))["state"] == "standby"
        eventually(lambda: lab.state("r83")["installed"])
        lab.hang("m1/ids")
        eventually(lambda: lab.state("r82")["realization"].get("skipped") and lab.installed("r82"))
        eventually(lambda: all(lab.carries("h1", "h2", port) for port in (80, 81, 82, 83)))
        before, last_event = lab.get("/v1/requests")["requests"], lab.get("/v1/status")["last_event"]
        groups = lambda: [lab.ofctl("dump-groups", each) for each in lab.bridges]  # noqa: E731
        had = groups()

        lab.cut(old)
        new = call_the_leader()
        with suppress(AssertionError):
            eventually(lambda: lab.get("/v1/requests")["requests"] == before)
        status = lab.get("/v1/status")
        assert lab.get("/v1/requests")["requests"] == before and groups() == had
        assert (status["down"], status["last_event"]) == (["ids@m1"], last_event)
        assert all(lab.carries("h1", "h2", port) for port in (80, 81, 82, 83))
        assert "restoring the rules of 0" in lab.log(new) or "restoring" not in lab.log(new)

        lab.mend("m1/ids")
        eventually(lambda: not lab.state("r82")["realization"].get("skipped"))
        lab.cut("s1-s2")
        eventually(lambda: "s1-s2" in lab.get("/v1/status")["down"])
        eventually(lambda: all(lab.carries("h1", "h2", port) for port in (80, 81, 82, 83)))
        assert "Traceback" not in lab.log(new)
