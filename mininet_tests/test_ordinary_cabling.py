"""Spanning tree, a learning switch, Open vSwitch's LLDP, a silent uplink and someone else's rule. One lab."""

import pytest

from mininet_tests.harness import eventually, request, start_lab
from mininet_tests.networks import HOST, SWITCH, server, topology
from mininet_tests.watching import passes

UPLINK = HOST | {"routes": ["192.0.2.0/24"]}
TOPOLOGY = topology(
    dict.fromkeys(("s1", "s2"), SWITCH)
    | dict.fromkeys(("h1", "h2"), HOST)
    | dict.fromkeys(("isp1", "isp2"), UPLINK)
    | {"m1": server(firewall={})},
    ["s1 s2 north", "s1 s2 south", "h1 s1", "h2 s2", "m1 s1", "isp1 s1", "isp2 s2"],
)


@pytest.fixture(scope="module")
def shared_lab():
    with start_lab(TOPOLOGY) as lab:
        lab.redial_soon()
        lab.idle_tables = lab.tables()
        yield lab


def troubles(lab):
    status = lab.get("/v1/status")
    warnings = [each["code"] for switch in status["switches"] for each in switch["warnings"]]
    return status["down"] + [each["problem"] for each in status["cabling"]] + warnings


def test_someone_elses_rule_is_named(lab):
    lab.accept(request("web", chain="firewall"))
    for rule in ("priority=65535,tcp,tp_dst=23,reg3=0/1", "ip", "priority=65535,dl_type=0x88cc"):
        lab.ofctl("add-flow", "s1", f"cookie=7,{rule},actions=drop")
    eventually(lambda: troubles(lab) == ["foreign_rule"])
    stop = lab.get("/v1/explain?source=h1&destination=h2&dst_port=23&seconds=0")["stop"]
    assert stop["code"] == "foreign_rule" and "priority 65535, cookie 0x7" in stop["message"]
    assert "tcp_dst=23" in stop["message"] and lab.drops("h1", "h2", 23) and lab.carries("h1", "h2")
    lab.ofctl("del-flows", "s1", "cookie=7/-1")
    eventually(lambda: not troubles(lab))


def test_a_request_leaves_a_silent_uplink(lab):
    assert "isp1" in passes(lab.accept(request("out", receiver=["isp1", "isp2"])))
    lab.silence("isp1-s1")
    eventually(lambda: "isp2" in passes(lab.state("out")))
    assert troubles(lab) == ["isp1-s1", "silent"] and lab.carries("h1", "isp2")
    lab.mend("isp1-s1")
    eventually(lambda: not troubles(lab))


@pytest.mark.parametrize("protocol", ["stp", "rstp"])
def test_a_request_leaves_a_link_that_spanning_tree_blocks(lab, protocol):
    """Only north's ports take part. STP keeps them from forwarding for 30 s, and RSTP for as long as BPDUs are lost."""
    near = lab.link_interfaces["north"][0]
    for port in lab.vsctl("list-ports", lab.bridges["s1"]).split():
        lab.vsctl("set", "Port", port, f"other_config:{protocol}-enable={str(port == near).lower()}")
    lab.vsctl("set", "Port", near, "other_config:rstp-port-auto-edge=false")
    lab.accept(request("web", avoid=["south"]))
    lab.call("PATCH", "/v1/requests/web", {"avoid": None})
    assert "north" in passes(lab.installed("web"))
    lab.vsctl("set", "Bridge", lab.bridges["s1"], f"{protocol}_enable=true")
    eventually(lambda: "south" in passes(lab.state("web")))
    assert troubles(lab) == ["north", "blocked_port"] and lab.carries("h1", "h2")
    lab.vsctl("set", "Bridge", lab.bridges["s1"], f"{protocol}_enable=false")
    eventually(lambda: not troubles(lab))


def test_labels_and_probes_pass_a_learning_switch_and_lldp_over_a_restart(lab):
    def restart():
        lab.cut("controller")
        lab.mend("controller")

    here, end, port = lab.beside_switches(), lab.link_interfaces["north"][0], lab.network.links["north"].ports[0]
    lab.vsctl("del-port", end)
    for words in ("add plain up type bridge", "add near up type veth peer name far", f"set {end} master plain"):
        lab.run(here, "ip", "link", *words.split())
    lab.run(here, "ip", "link", "set", "far", "master", "plain", "up")
    lab.vsctl("add-port", lab.bridges["s1"], "near", "--", "set", "Interface", "near", f"ofport_request={port}")
    for interface in ("near", lab.link_interfaces["north"][1], *lab.link_interfaces["south"]):
        lab.vsctl("set", "Interface", interface, "lldp:enable=true")
    labels = []
    for ends in (("h1", "h2"), ("h2", "h1")):
        restart()
        eventually(lambda: not troubles(lab))
        lab.accept(request("web", *ends, avoid=["south"]))
        labels.append(lab.get("/v1/traces/web")["forward"][1]["match"])
        assert lab.carries(*ends)
        lab.leave("web")
    assert labels[0] == labels[1]

    def bounced():
        return int(lab.ofctl("dump-flows", "s2", "dl_src=0e:00:00:00:00:03").partition("n_packets=")[2].split(",")[0])

    lab.vsctl("set", "controller", lab.bridges["s2"], f'target="unix:{lab.folder}/nobody"')
    seen = bounced()
    eventually(lambda: bounced() > seen + 14)  # two links, twice a second: longer than it takes to find a switch dead
    assert not troubles(lab)
    lab.vsctl("set", "controller", lab.bridges["s2"], 'target="tcp:127.0.0.1:6653"')
    eventually(lambda: lab.get("/v1/status")["ready"])
