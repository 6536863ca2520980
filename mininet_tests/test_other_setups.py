"""The controller as others run it: over TLS, dialling its switches, beside the topology app and across a bridge."""

import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import pytest

from mininet_tests.harness import PATIENCE, eventually, request, start_lab
from mininet_tests.networks import HOST, SWITCH, topology
from mininet_tests.watching import down
from ryu_app.rules import identifiers
from tests.api.certificates import make_certificate

TOPOLOGY = topology({"s1": SWITCH, "s2": SWITCH, "h1": HOST, "h2": HOST}, ["h1 s1", "h2 s2", "s1 s2"])
MANAGER = "import sys; from ryu_app import framework; framework.run_manager(sys.argv[1:])"
SPY = """
from ryu_app import framework

class Spy(framework.App):
    @framework.set_ev_cls(framework.ofp_event.EventOFPPacketIn)
    def seen(self, event):
        print("another app saw type", event.msg.data[12:14].hex(), flush=True)
"""


@pytest.fixture(scope="module")
def bare(framework):
    """A lab whose own controller is dead."""
    with start_lab(TOPOLOGY, framework) as lab:
        lab.cut("controller")
        yield lab


def point(lab, node, target):
    bridge = lab.bridges[node]
    lab.vsctl("set", "controller", bridge, f'target="{target}"', "max_backoff=1000", "connection_mode=out-of-band")


@contextmanager
def manager(lab, framework, folder, targets, *arguments):
    """Run the manager in the lab, and yield a function that reads its log."""

    def ready():
        with suppress(OSError):
            return lab.call("GET", "/healthz")[0] == 200

    settings = {
        "PATHFOLD_FRAMEWORK": framework,
        "PATHFOLD_TOPOLOGY": str(lab.topology_file),
        "PATHFOLD_STATE": ":memory:",
    }
    command = [sys.executable, "-P", "-c", MANAGER, "--wsapi-port", lab.port, *arguments, "ryu_app.controller"]
    for node in lab.bridges:  # a switch that is refused would wait up to 8 s
        point(lab, node, f"unix:{folder}/nobody")
    with (folder / "log").open("w") as log:
        process = lab.spawn(
            lab.beside_switches(), command, env=os.environ | settings, stdout=log, stderr=subprocess.STDOUT
        )
    try:
        eventually(lab.takes_openflow)
        for node, target in zip(("s1", "s2"), targets, strict=True):
            point(lab, node, target)
        eventually(ready, 2 * PATIENCE)
        yield (folder / "log").read_text
        assert "Traceback" not in (folder / "log").read_text()
    finally:
        process.kill()
        process.wait()


def churn(lab):
    """Have four clients add, read and end requests. Return whether every one was installed."""

    def client(port):
        for _ in range(40):
            name = f"r{port}"
            yield lab.submit(request(name, bandwidth=1, match={"protocol": "tcp", "dst_port": port}))["installed"]
            yield lab.state(name)["counters"]
            lab.leave(name)

    with ThreadPoolExecutor(4) as pool:
        return all(pool.map(lambda port: all(client(port)), range(1000, 1004)))


@pytest.mark.smoke
def test_openflow_over_tls_holds_under_churn(bare, framework, tmp_path):
    (cert, key), (switch_cert, switch_key) = make_certificate(tmp_path), make_certificate(tmp_path, "switch")
    bare.vsctl("set-ssl", switch_key, switch_cert, cert)
    flags = "--ctl-cert", cert, "--ctl-privkey", key, "--ca-certs", switch_cert
    with manager(bare, framework, tmp_path, ["ssl:127.0.0.1:6653"] * 2, *flags) as log:
        assert churn(bare) and "lost its control connection" not in log()


@pytest.mark.smoke
def test_switches_that_are_dialled_hold_under_churn_and_report_their_ports(bare, framework, tmp_path):
    (config := tmp_path / "dial.ini").write_text("[DEFAULT]\nofp_switch_address_list=127.0.0.1:6701,127.0.0.1:6702\n")
    with manager(
        bare, framework, tmp_path, ["ptcp:6701:127.0.0.1", "ptcp:6702:127.0.0.1"], "--config-file", config
    ) as log:
        assert churn(bare) and "lost its control connection" not in log()
        bare.accept(request("a"))
        assert bare.carries("h1", "h2")
        bare.cut("s1-s2")
        eventually(lambda: bare.state("a")["state"] == "standby")
        bare.mend("s1-s2")
        assert bare.installed("a")


@pytest.mark.smoke
def test_probes_cross_a_plain_bridge_beside_the_topology_app_and_other_apps_see_events(bare, framework, tmp_path):
    def bounced():
        rule = bare.ofctl("dump-flows", "s2", f"dl_src={identifiers.mac_text(identifiers.BOUNCE_MAC)}")
        return int(re.search(r"n_packets=(\d+)", rule)[1])

    here, end, port = bare.beside_switches(), bare.link_interfaces["s1-s2"][0], bare.network.links["s1-s2"].ports[0]
    bare.vsctl("del-port", end)
    for words in ("add plain type bridge", "add near type veth peer name far", f"set {end} master plain"):
        bare.run(here, "ip", "link", *words.split())
    for words in ("far master plain up", "near up", "plain up"):
        bare.run(here, "ip", "link", "set", *words.split())
    bare.vsctl("add-port", bare.bridges["s1"], "near", "--", "set", "interface", "near", f"ofport_request={port}")
    (spy := tmp_path / "spy.py").write_text(SPY)
    app = f"{framework.replace('-', '_')}.topology.switches"
    with manager(bare, framework, tmp_path, ["tcp:127.0.0.1:6653"] * 2, "--observe-links", app, spy) as log:
        bare.accept(request("a"))
        bare.run("h1", "ip", "neighbour", "flush", "all")
        assert bare.carries("h1", "h2") and "priority=65535" in bare.ofctl("dump-flows", "s2")
        eventually(lambda: "another app saw type 0806" in log())
        point(bare, "s2", "tcp:127.0.0.1:6699")
        seen = bounced()
        eventually(lambda: bounced() > seen + 8)
        assert not down(bare) and bare.carries("h1", "h2")
        bare.ofctl("del-flows", "s2")
        eventually(lambda: "s2" in down(bare))  # which it could not be, had probes never passed
