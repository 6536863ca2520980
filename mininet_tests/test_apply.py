"""``pathfold apply`` changes several requests at once while datagrams run through one of them."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest
from click.testing import CliRunner

from mininet_tests.harness import SILENCE, eventually, request
from mininet_tests.networks import HOST, SWITCH, server, topology
from ryu_app.cli import main

TOPOLOGY = topology(
    dict.fromkeys(("s1", "s2"), SWITCH) | dict.fromkeys(("h1", "h2"), HOST) | {"m1": server(monitor={}, ids={})},
    ["s1 s2 north", "s1 s2 south", "h1 s1", "h2 s2", "m1 s1"],
)


@pytest.fixture(scope="module")
def framework(ryu):
    return ryu


def udp(name, port, **more):
    return request(name, match={"protocol": "udp", "dst_port": port}, **more)


def test_a_flow_loses_nothing_while_the_requests_round_it_and_its_own_chain_change(lab):
    def apply(*documents):
        result = CliRunner().invoke(main, ["apply", "-", "--prune", "--url", lab.url], json.dumps(documents))
        assert result.exit_code == 0, result.output
        return result.stdout.splitlines()[-1]

    apply(udp("flow", 5000, chain="monitor", avoid="south"), udp("a", 1), udp("b", 2, chain="ids"), udp("old", 3))
    lab.installed("flow")
    edited = udp("flow", 5000, chain="monitor ids", avoid="north", bandwidth=80), udp("a", 2), udp("b", 1, chain="ids")
    with lab.udp("h1") as client, lab.udp("h2", 5000) as sink, ThreadPoolExecutor(1) as pool:
        client.connect(sink.getsockname())
        client.send(b"resolve the addresses first")
        sink.recv(99)
        change, sent, after = pool.submit(apply, *edited, udp("new", 3)), 0, 100
        while after and sent < 5000:
            client.send(sent.to_bytes(4))
            sent, after = sent + 1, after - change.done()
            time.sleep(0.002)
        assert change.result() == "1 created, 3 changed, 1 ended, 0 unchanged, 0 waiting"
        sink.settimeout(2 * SILENCE)
        arrived = []
        with suppress(TimeoutError):
            while len(arrived) < sent:
                arrived.append(int.from_bytes(sink.recv(4)))
    assert sorted(arrived) == list(range(sent))
    eventually(lambda: lab.seen()["m1/ids"]["packets"] >= 99)
    assert all(lab.installed(name) for name in ("a", "b", "new"))
