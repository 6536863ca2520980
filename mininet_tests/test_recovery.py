"""An accept is kept through a crash, a wiped or full table, a restart of Open vSwitch, a cut link and a dead server."""

import re
import time

import pytest

from mininet_tests.commands import pathfold
from mininet_tests.harness import SILENCE, eventually, request, start_lab
from mininet_tests.punts import sent_up_by_a_flow
from mininet_tests.watching import arrives, down, lossless, passes
from ryu_app.rules import identifiers

TOPOLOGY = {
    "nodes": {
        **{name: {"kind": "switch"} for name in ("s1", "s2", "s3")},
        **{name: {"kind": "host"} for name in ("h1", "h2", "h3")},
        **{name: {"kind": "server", "capacity": 1000, "functions": ["firewall", "nat"]} for name in ("m1", "m2")},
    },
    "links": [
        {"ends": ends.split(), "capacity": 1000}
        for ends in ("h1 s1", "h2 s2", "h3 s1", "m1 s1", "m2 s3", "s1 s2", "s1 s3", "s2 s3")
    ],
}


@pytest.fixture(scope="module")
def shared(framework):
    with start_lab(TOPOLOGY, framework, {"PATHFOLD_AUDIT_INTERVAL": "1"}) as lab:
        yield lab, lab.tables()


@pytest.fixture
def lab(shared):
    lab, empty = shared
    yield lab
    lab.leave_all()
    eventually(lambda: lab.tables() == empty and not down(lab) and lab.get("/v1/status")["ready"])
    assert "Traceback" not in lab.log()


def ages(lab):
    """Return the age in seconds of every rule and meter. Writing one again resets it."""
    text = "".join(lab.ofctl(command, node) for node in lab.bridges for command in ("dump-flows", "meter-stats"))
    return [float(age) for age in re.findall(r"duration[=:]([\d.]+)s", text)]


def check_status(lab):
    return pathfold("status", "--check", "--url", lab.url)


def cabling(lab):
    return {found["link"]: found["problem"] for found in lab.get("/v1/status")["cabling"]}


def test_kill_9_loses_no_packet_and_the_restart_rewrites_no_rule(lab):
    state = lab.accept(request("chain", chain="firewall nat"))
    lab.accept(request("ranges", "h3", match={"protocol": "tcp", "dst_port": "1000-1999", "dscp": 46}))
    lab.accept(request("ping", "h3", match={"protocol": "icmp"}))
    tables = lab.tables()
    with lossless(lab, "h1", "h2", 5000):
        lab.cut("controller")
        crashed = time.monotonic()
        lab.mend("controller")
        assert lab.installed("chain")["realization"] == state["realization"]
    since = time.monotonic() - crashed
    assert min(ages(lab)) > since and lab.tables() == tables


def test_a_wiped_table_is_restored_and_other_rules_are_left_alone(lab):
    lab.accept(request("a", chain="firewall"))
    tables, logged = lab.tables(), len(lab.log())
    lab.ofctl("del-flows", "s1")
    lab.ofctl("del-meters", "s1")
    eventually(lambda: lab.tables() == tables)
    assert lab.installed("a") and lab.carries("h1", "h2")
    assert "is refused" not in lab.log()[logged:]

    lab.ofctl("add-flow", "s1", "cookie=0x5,priority=9,in_port=77,actions=drop")
    lab.ofctl("add-meter", "s1", "meter=5,kbps,band=type=drop,rate=1")
    tables = lab.tables()
    lab.ofctl("add-flow", "s1", "cookie=0x50464c44000fff00,priority=9,in_port=78,actions=drop")
    lab.ofctl("add-meter", "s1", "meter=1999,kbps,band=type=drop,rate=1")
    lab.ofctl("mod-flows", "s2", "ip,nw_src=10.0.0.2,actions=drop")
    eventually(lambda: lab.tables() == tables)
    lab.ofctl("del-flows", "s1", "cookie=0x5/-1")
    lab.ofctl("del-meter", "s1", "meter=5")


def test_open_vswitch_restarts(lab):
    lab.accept(request("a", chain="firewall nat"))
    lab.cut("ovs-vswitchd")
    eventually(lambda: not lab.state("a")["installed"])
    assert lab.state("a")["state"] == "accepted"
    lab.mend("ovs-vswitchd")
    assert lab.installed("a") and lab.carries("h1", "h2")


def test_a_full_table_sends_a_request_to_standby_whole(lab):
    lab.accept(request("first", match={"protocol": "tcp", "dst_port": 80}))
    tables = lab.tables()
    claims = sum("table=212" in rule for rule in lab.flows("s2"))
    limit = f"flow_limit={claims + 1}", "overflow_policy=refuse"  # a request needs two rules there
    lab.vsctl("--id=@t", "create", "Flow_Table", *limit, "--", "set", "bridge", lab.bridges["s2"], "flow_tables=212=@t")
    assert not lab.submit(request("second", match={"protocol": "tcp", "dst_port": 81}))["installed"]
    assert eventually(lambda: lab.state("second").get("reason"))["code"] == "table_full"
    eventually(lambda: lab.tables() == tables)
    assert lab.carries("h1", "h2", 80) and lab.drops("h1", "h2", 81)
    lab.leave("first")
    assert lab.installed("second") and lab.carries("h1", "h2", 81)
    lab.vsctl("clear", "bridge", lab.bridges["s2"], "flow_tables")


def test_a_cut_link_moves_only_those_on_it(lab):
    assert "s1-s2" in passes(lab.accept(request("moves")))
    lab.accept(request("stays", receiver="h3"))
    with lossless(lab, "h1", "h3", 5000):
        lab.cut("s1-s2")
        eventually(lambda: "s3" in passes(lab.state("moves")))
        assert lab.carries("h1", "h2")
        lab.cut("s2-s3")
        eventually(lambda: lab.state("moves")["state"] == "standby")
        lab.mend("s1-s2")
        assert "s1-s2" in passes(lab.installed("moves")) and lab.carries("h1", "h2")
    assert "Down: s2-s3" in check_status(lab).stderr
    lab.mend("s2-s3")
    eventually(lambda: check_status(lab).returncode == 0)
    told = ("link s1-s2 is down", "request 'moves' is displaced", "link s1-s2 is up", "request 'moves' is served again")
    assert all(re.search(rf"^\d{{4}}-\S+ [A-Z]+ {words}", lab.log(), re.MULTILINE) for words in told)


def test_a_dead_server_is_replaced(lab):
    assert "m1" in passes(lab.accept(request("a", chain="firewall nat")))
    lab.cut("m1")
    eventually(lambda: "m2" in passes(lab.state("a")))
    assert "m1" in down(lab) and lab.carries("h1", "h2")
    lab.mend("m1")


@pytest.mark.parametrize("restart", [False, True])
def test_a_lost_control_connection_moves_nothing_but_a_dead_switch_does(lab, restart):
    def bounced():
        probes = f"dl_src={identifiers.mac_text(identifiers.BOUNCE_MAC)}"
        return int(re.search(r"n_packets=(\d+)", lab.ofctl("dump-flows", "s3", probes))[1])

    state = lab.accept(request("a", chain="firewall", avoid=["m1-s1"]))
    bridge, connections = lab.bridges["s3"], lab.log().count("switch s2 is connected")
    with lossless(lab, "h1", "h2", 5000):
        lab.vsctl("set", "controller", bridge, f'target="unix:{lab.folder}/nobody"')
        eventually(lambda: not lab.state("a")["installed"])
        seen = bounced()
        eventually(lambda: restart or bounced() > seen + 14)
    assert lab.state("a")["realization"] == state["realization"] and not down(lab)
    if restart:
        lab.cut("controller")
    lab.ofctl("del-flows", "s3")
    if restart:
        lab.mend("controller", wait=False)
        eventually(lambda: lab.log().count("switch s2 is connected") > connections)
    eventually(lambda: "s3" in down(lab) and lab.state("a")["state"] == "standby")
    lab.vsctl("set", "controller", bridge, 'target="tcp:127.0.0.1:6653"')
    assert lab.installed("a") and lab.carries("h1", "h2")


def test_swapped_cables_are_found_by_probes(lab):
    def swap():
        """Each port keeps its name and number, and gets the other's cable."""
        for name in names:
            lab.vsctl("del-port", name)
        for old, new in ((names[0], "aside"), (names[1], names[0]), ("aside", names[1])):
            for words in ((old, "down"), (old, "name", new), (new, "up")):
                lab.run(lab.beside_switches(), "ip", "link", "set", *words)
        for name, port in zip(names, ports, strict=True):
            lab.vsctl("add-port", lab.bridges["s1"], name, "--", "set", "interface", name, f"ofport_request={port}")

    links = [lab.network.links[name] for name in ("s1-s2", "s1-s3")]
    names, ports = [lab.link_interfaces[link.id][0] for link in links], [link.ports[0] for link in links]
    assert cabling(lab) == {}
    swap()
    eventually(lambda: cabling(lab) == {"s1-s2": "miswired", "s1-s3": "miswired"})
    swap()
    eventually(lambda: cabling(lab) == {})


@pytest.mark.parametrize("version", [4, 6])
def test_icmp_errors_need_no_request_of_their_own(lab, version):
    def refused():
        """Return whether a datagram to a closed port brings an ICMP error back."""
        try:
            source.send(b"anyone?")
            source.recv(1)
        except (TimeoutError, ConnectionRefusedError) as error:
            return isinstance(error, ConnectionRefusedError)

    lab.accept(request("ports", match={"protocol": "udp", "dst_port": 5000}))
    with lab.udp("h1", version=version) as source:
        source.connect((lab.address("h2", version), 5000))
        source.settimeout(SILENCE)
        with lab.udp("h2", 5000, version) as sink:
            eventually(lambda: arrives(source, sink, bytes(1000)))
        eventually(refused)


def test_no_packet_of_an_accepted_flow_reaches_the_controller(lab):
    lab.accept(request("a", chain="firewall nat"))
    assert sent_up_by_a_flow(lab, 5000) == 0
