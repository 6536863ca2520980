"""Ordinary Mininet networks, and what a user does with them. ``python -m`` runs one scenario.

It must run under ``pathfold isolate``, which gives it namespaces and an Open vSwitch of its own.
"""

import json
import os
import random
import re
import signal
import socket
import subprocess
import sys
import threading
import time
import warnings
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import pytest
from mininet.net import Mininet
from mininet.node import OVSBridge, OVSSwitch, RemoteController
from mininet.topo import LinearTopo
from mininet.topolib import TorusTopo, TreeTopo

from mininet_tests.commands import PATHFOLD, pathfold
from mininet_tests.harness import eventually, request
from ryu_app import InputError, load_network, parse_network, topology_from_mininet
from ryu_app.lab.doctor import examine_running
from ryu_app.lab.system import disable_offloads, entered, run
from ryu_app.model.documents import read_document
from ryu_app.switches.port_tracker import with_ports

STOCK = {"linear": partial(LinearTopo, 4), "tree": partial(TreeTopo, 2, 2), "torus": partial(TorusTopo, 3, 3)}
DISCOVER = ["discover", "-o", "found.yaml", "--hosts", "10.0.0.0/24"]
PAYLOAD = 200_000  # bytes


def new_network(topo=None, datapath="user"):
    assert "pathfold-ovs-" in os.environ.get("OVS_RUNDIR", ""), "run this under pathfold isolate"
    random.seed(1)  # for the MAC addresses
    Mininet.inited = True  # else it tries to raise the machine's kernel limits
    switch = partial(OVSSwitch, datapath=datapath, protocols="OpenFlow13", batch=True)
    return Mininet(topo, switch=switch, controller=partial(RemoteController, ip="127.0.0.1", port=6653))


def inside(host):
    return entered(Path(f"/proc/{host.pid}"))


def finish_frames(net):
    for host in net.hosts:
        with inside(host):
            for interface in host.intfNames():
                disable_offloads(interface)


def make_bridge(host):
    """Make a host a bump in the wire. With one interface, frames go back out of it."""
    host.cmd("ip link add br0 up type bridge")
    for name in host.intfNames():
        host.cmd(f"ip address flush dev {name}; ip link set {name} master br0")
    if len(host.intfs) == 1:
        host.cmd(f"ip link set {host.intf()} type bridge_slave hairpin on")


def wiring(network):
    """Return what two topologies of one network have in common, whatever names they give hosts and servers."""
    nodes, found = network.nodes, []
    for link in network.links.values():
        if all(link.ports):
            found.append((sorted(zip(link.ends, link.ports, strict=True)), link.capacity))
    for node in nodes.values():
        ports = [function.ports for function in node.functions.values()]
        found.append((node.dpid, node.datapath, node.port, node.ip, node.mac, node.routes, ports))
    return sorted(map(str, found))


def rules(net):
    dumps = (run("ovs-ofctl", "-O", "OpenFlow13", "--no-stats", "dump-flows", each.name) for each in net.switches)
    return sorted(line for dump in dumps for line in dump.splitlines())


def redial(switches):
    """Have switches connect now, not in up to 8 s, by spelling the controller's address another way."""
    target = "tcp:127.0.0.1" + ("" if ":6653" in run("ovs-vsctl", "get-controller", switches[0].name) else ":6653")
    run("ovs-vsctl", *(word for each in switches for word in ("--", "set-controller", each.name, target)))


@contextmanager
def discovering(switches, *more):
    with subprocess.Popen([*PATHFOLD, *DISCOVER, *more], stderr=subprocess.PIPE, text=True) as process:
        assert process.stderr.readline().startswith("Listening")
        redial(switches)
        yield process
        process.notes = process.stderr.read()


def result(process):
    """Return the network that was found, with the number that each named port has now."""
    assert process.returncode == 0, process.notes
    assert pathfold("check", "found.yaml").returncode == 0
    network = load_network("found.yaml")
    rows = json.loads(run("ovs-vsctl", "--format=json", "--columns=name,ofport", "list", "Interface"))["data"]
    numbers = dict(rows)
    return with_ports(network, {port: numbers.get(name, port[1]) for port, name in network.port_names.items()})


@contextmanager
def ryu_manager(topology, switches):
    environment = os.environ | {"PATHFOLD_TOPOLOGY": topology, "PATHFOLD_STATE": ":memory:"}
    with subprocess.Popen(["ryu-manager", "ryu_app.controller"], env=environment) as manager:
        try:
            eventually(_health)
            redial(switches)
            eventually(lambda: b" 200 " in _health())
            yield
        finally:
            manager.terminate()


def _health():
    with socket.socket() as client:
        if not client.connect_ex(("127.0.0.1", 8080)):
            client.sendall(b"GET /healthz HTTP/1.1\r\nHost: 127.0.0.1\r\n\r\n")
            return client.recv(20)


def carries_tcp_through(box, sender, receiver, switches):
    """Check that ``sender``'s bytes reach ``receiver`` under a request, and that all of them pass ``box``."""
    network = load_network("found.yaml")
    names = {node.ip: name for name, node in network.nodes.items()}
    [function] = (function for node in network.nodes.values() for function in node.functions)
    document = request("web", names[sender.IP()], names[receiver.IP()], function, 500)
    with ryu_manager("found.yaml", switches):
        done = pathfold("submit", "-", "--json", input=json.dumps(document))
        assert json.loads(done.stdout)["installed"], done
        before = _received(box)
        with inside(receiver):
            listener = socket.create_server((receiver.IP(), 80))
        with inside(sender):
            client = socket.create_connection((receiver.IP(), 80), 10)
        threading.Thread(target=client.sendall, args=[bytes(PAYLOAD)], daemon=True).start()
        server = listener.accept()[0]
        server.settimeout(10)
        assert len(server.makefile("rb").read(PAYLOAD)) == PAYLOAD
        assert _received(box) - before > PAYLOAD


def _received(host):
    return int(re.search(rf"{host.intf()}: *(\d+)", Path(f"/proc/{host.pid}/net/dev").read_text())[1])


def stock(name):
    """The second host becomes a one-armed function, and the rest is as Mininet makes it."""
    net = new_network(STOCK[name]())
    net.start()
    finish_frames(net)
    sender, box, receiver = net.hosts[0], net.hosts[1], net.hosts[-1]
    sender.setMAC("0e:5b:11:22:33:44")  # as one random address in 64 begins
    make_bridge(box)
    with discovering(net.switches) as discovery:
        pass
    found = result(discovery)
    assert wiring(found) == wiring(parse_network(topology_from_mininet(net, [box])))
    assert len(found.hosts) == len(net.hosts) - 1 and len(found.links) == len(net.links)
    assert rules(net) == []
    carries_tcp_through(box, sender, receiver, net.switches)


def custom():
    """A two-port middlebox, parallel links, a loop, a late switch, a trunk, and another app's rules."""
    net = new_network()
    net.addController("c0")
    s1, s2, s3 = (net.addSwitch(name) for name in ("s1", "s2", "s3"))
    plain, hub = (net.addSwitch(name, OVSBridge, datapath="user") for name in ("s8", "s9"))
    h1, h2, h3, h4 = (net.addHost(f"h{number}") for number in range(1, 5))
    box, idle = net.addHost("fw", ip=None), net.addHost("idle", ip=None)
    for ends in [(h1, s1), (h2, s3), (s1, s2), (s1, s2), (s2, s3), (box, s2), (box, s2), (idle, s1)]:
        net.addLink(*ends)
    for *ends, delay in [(s1, plain, "2ms"), (plain, s3, 500), (hub, s2, "1ms"), (h3, hub, None), (h4, hub, "0.1s")]:
        net.addLink(*ends, delay=delay)  # only a TCLink would apply it
    net.start()
    with pytest.warns(UserWarning) as caught:
        topology_from_mininet(net, {"fw": "firewall"})
    assert [str(each.message)[:16] for each in caught] == ["idle is left out", "checksum offload"]
    with pytest.raises(InputError, match="needs one or two links for each of a, b, c, but has 2"):
        topology_from_mininet(net, {"fw": "a, b, c"})
    finish_frames(net)
    make_bridge(box)
    h2.cmd("ip address add 10.0.0.77/8 dev h2-eth0; ip address add fd00:1::2/64 dev h2-eth0 nodad")
    run("ovs-vsctl", "del-controller", "s3", "--", "set", "Port", "s9-eth3", "tag=100")
    for rule in ("priority=0,arp,actions=drop", "priority=7,udp,actions=output:1"):
        run("ovs-ofctl", "-O", "OpenFlow13", "add-flow", "s1", rule)
    theirs = rules(net)

    with discovering([s1, s2], "--seconds", "60") as interrupted:
        eventually(lambda: len(rules(net)) == len(theirs) + 7)  # s1 has a rule for ARP already
        interrupted.send_signal(signal.SIGINT)
    assert interrupted.returncode == 130 and rules(net) == theirs and not Path("found.yaml").exists()

    with discovering([s1, s2], "--hosts", "fd00:1::/64", "--vlan", "100") as discovery:
        eventually(lambda: rules(net) != theirs)
        time.sleep(2.5)  # its neighbours have by now asked for hosts there, and no other switch has come
        redial([s3])
    found = result(discovery)
    assert rules(net) == theirs
    warnings.simplefilter("ignore")
    exact = topology_from_mininet(net, {"fw": "firewall"})
    assert wiring(found) == wiring(parse_network(exact))
    assert exact["nodes"]["fw"]["functions"] == {"firewall": {"ports": [4, 5]}}
    delays = {"-".join(link["ends"]): link["delay"] for link in exact["links"] if "delay" in link}
    assert delays == {"s1-s3": 2.5, "h3-s2": 1, "h4-s2": 101}
    assert (found.nodes["h2"].ip6, found.nodes["h2"].routes) == ("fd00:1::2", ("10.0.0.77/32",))
    h3, h4 = found.nodes["h3"], found.nodes["h4"]
    assert (h3.port, h3.vlan, h4.vlan) == (h4.port, None, 100)
    for note in ("m1 at s2 port 4 and s2 port 5: probes", "s1 port 5 and s3 port 3: a bridge", "s1 port 4: no probe"):
        assert note in discovery.notes
    carries_tcp_through(box, h1, h2, [s1, s2, s3])


def lived_in():
    """Bridges as on a server: the old port, LLDP, an address on LOCAL, a container, a twin, and then a reboot."""
    net = new_network()
    net.addController("c0")
    s1, s2, twin = (net.addSwitch(name) for name in ("s1", "s2", "edge1"))
    h1, container = net.addHost("h1"), net.addHost("h2", ip=None)
    for ends in [(h1, s1), (s1, s2)]:
        net.addLink(*ends)
    net.start()
    finish_frames(net)
    run("ovs-vsctl", "add-port", "s2", "c2", "--", "set", "Interface", "c2", "type=internal")
    run("ip", "link", "set", "c2", "netns", str(container.pid))
    container.cmd("ip link set c2 up; ip address add 10.0.0.2/8 dev c2")
    run("sh", "-c", "ip address add 10.0.0.254/8 dev s2 && ip link set s2 up")
    for interface in ("s1-eth2", "s2-eth1"):
        run("ovs-vsctl", "set", "Interface", interface, "lldp:enable=true")
    run("ovs-vsctl", "del-controller", "edge1")

    with discovering([s1]) as discovery:
        run("ovs-vsctl", "set-controller", "s2", "tcp:127.0.0.1:6633")
        eventually(lambda: run("ovs-ofctl", "-O", "OpenFlow13", "--no-stats", "dump-flows", "s1"))
        redial([twin])
    result(discovery)
    links = read_document("found.yaml")["links"]
    hosts = [{"s1": "s1-eth1"}, {"s2": "c2"}, {"s2": "LOCAL"}]
    assert [link["ports"] for link in links] == [*hosts, ["s1-eth2", "s2-eth1"]], links
    assert "s1 and edge1 at 127.0.0.1 (dpid 0x1): two switches have one dpid" in discovery.notes

    run("ovs-vsctl", "del-br", "edge1", "--", "set", "Interface", "s1-eth1", "ofport_request=7")
    run("ovs-vsctl", "set", "Controller", "s2", "max_backoff=1000")
    with ryu_manager("found.yaml", [s1]):
        for sink, address in (("h2", "10.0.0.2"), ("h254", "10.0.0.254")):
            pathfold("submit", "-", "--wait", input=json.dumps(request(sink, "h1", sink)))
            eventually(lambda address=address: " 1 received" in h1.cmd(f"ping -c 1 -W 1 {address}"))


def default_datapath():
    """A script that leaves the datapath at its default is discovered, or else told of the kernel's module."""
    net = new_network(LinearTopo(2), datapath="kernel")
    net.start()
    has_module = Path("/sys/class/net/s1").exists()
    with discovering(net.switches, *([] if has_module else ["--seconds", "1"])) as discovery:
        pass
    if has_module:
        assert len(result(discovery).hosts) == 2
    else:
        cause = "the kernel's datapath, without which s1, s2 cannot start: load the kernel module"
        assert cause in discovery.notes and [f"{needs}: {cure}"[: len(cause)] for needs, cure in examine_running()] == [
            cause
        ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", ResourceWarning)  # Mininet is never stopped: it ends with the namespaces
    stock(sys.argv[1]) if sys.argv[1] in STOCK else globals()[sys.argv[1]]()
