"""A network cabled as people do it, whose ports come and go. ``python -m`` runs it, under ``pathfold isolate``.

box (LOCAL), h1, container (internal port), fw, mon - s1 - r - s2 - far
                                   db (a bond) - s1 and s2, which also have a link
"""

import json
import time
import warnings
from pathlib import Path

from mininet.node import OVSBridge

from mininet_tests.commands import pathfold
from mininet_tests.harness import eventually
from mininet_tests.own_networks import finish_frames, make_bridge, new_network, ryu_manager
from ryu_app.lab.system import run

TOPOLOGY = """
nodes:
  s1: {kind: switch, dpid: 1}
  s2: {kind: switch, dpid: 2}
  h1: {kind: host, ip: 10.0.0.1}
  container: {kind: host, ip: 10.0.0.2}
  db: {kind: host, ip: 10.0.0.3, bond: true}
  box: {kind: host, ip: 10.0.0.254}
  far: {kind: host, ip: 10.2.0.9}
  fw: {kind: server, capacity: 100, functions: {firewall: {ports: [fw-in, fw-out]}}}
  mon: {kind: server, capacity: 100, functions: {monitor: {ports: [mon-in, mon-out]}}}
  r: {kind: server, capacity: 100, functions: {router: {mode: routed, ports: [{s1: r-west}, {s2: r-east}]}}}
links:
  - {ends: [s1, s2], capacity: 100, ports: [to-s2, to-s1]}
  - {ends: [h1, s1], capacity: 100, ports: {s1: to-h1}}
  - {ends: [container, s1], capacity: 100, ports: {s1: inner}}
  - {ends: [box, s1], capacity: 100, ports: {s1: LOCAL}}
  - {ends: [far, s2], capacity: 100, ports: {s2: to-far}}
  - {id: left, ends: [db, s1], capacity: 100, ports: {s1: db-left}}
  - {id: right, ends: [db, s2], capacity: 100, ports: {s2: db-right}}
  - {ends: [fw, s1], capacity: 100}
  - {ends: [mon, s1], capacity: 100}
  - {ends: [r, s1], capacity: 100}
  - {ends: [r, s2], capacity: 100}
"""
REQUESTS = {"container": "firewall", "db": "firewall", "box": "monitor", "far": "router"}
ADDRESSES = {"container": "10.0.0.2", "db": "10.0.0.3", "box": "10.0.0.254", "far": "10.2.0.9"}
BLOCKED_SIZE = 222  # the firewall drops pings with this many bytes of data


def vsctl(command):
    return run("ovs-vsctl", *command.split())


def build():
    net = new_network()
    net.addController("c0")
    s1, s2, nics = net.addSwitch("s1"), net.addSwitch("s2"), net.addSwitch("s9", OVSBridge, datapath="user")
    h1, db = net.addHost("h1", ip="10.0.0.1/24"), net.addHost("db", ip="10.0.0.3/24")
    far = net.addHost("far", ip="10.2.0.9/24")
    fw, mon, r, container = (net.addHost(name, ip=None) for name in ("fw", "mon", "r", "container"))
    net.addLink(s1, s2, intfName1="to-s2", intfName2="to-s1")
    net.addLink(db, nics)
    cables = {"to-h1": h1, "fw-in": fw, "fw-out": fw, "mon-in": mon, "mon-out": mon, "r-west": r}
    for switch, ends in ((s1, cables), (s2, {"r-east": r, "to-far": far})):
        for name, host in ends.items():
            net.addLink(switch, host, intfName1=name)
    for switch, side in ((s1, "left"), (s2, "right")):
        net.addLink(switch, nics, intfName1=f"db-{side}", intfName2=f"nic-{side}")
    net.start()
    finish_frames(net)
    vsctl("del-port nic-left -- del-port nic-right -- add-bond s9 bond0 nic-left nic-right bond_mode=active-backup")
    vsctl("add-port s1 inner -- set interface inner type=internal")
    run("ip", "link", "set", "inner", "netns", str(container.pid))
    container.cmd("ip link set inner up; ip address add 10.0.0.2/24 dev inner")
    run("sh", "-c", "ip address add 10.0.0.254/24 dev s1; ip link set s1 up")
    make_bridge(fw)
    make_bridge(mon)
    rule = f"ip length {BLOCKED_SIZE + 28} drop"
    fw.cmd(f"nft 'table bridge fw {{ chain c {{ type filter hook forward priority 0; {rule}; }}; }}'")
    r.cmd("ip address add 10.0.0.100/24 dev r-eth0; ip address add 10.2.0.1/24 dev r-eth1")
    r.cmd("sysctl -w net.ipv4.ip_forward=1")
    h1.cmd("ip route add default via 10.0.0.100")
    far.cmd("ip route add default via 10.2.0.1")
    return net


def status():
    return json.loads(pathfold("status", "--json").stdout)


def answers(net, name, size=56):
    return " 0% packet loss" in net["h1"].cmd(f"ping -c 1 -W 0.3 -s {size} {ADDRESSES[name]}")


def all_are_served(net):
    for name in REQUESTS:
        eventually(lambda name=name: answers(net, name))
    assert not answers(net, "container", BLOCKED_SIZE) and not answers(net, "db", BLOCKED_SIZE)
    assert answers(net, "box", BLOCKED_SIZE)


def swap_the_functions_numbers():
    names = ["fw-in", "fw-out", "mon-in", "mon-out"]
    numbers = [vsctl(f"get interface {name} ofport").strip() for name in names]
    vsctl(" -- ".join(f"del-port {name}" for name in names))
    for name, number in zip(names, numbers[2:] + numbers[:2], strict=True):
        vsctl(f"add-port s1 {name} -- set interface {name} ofport_request={number}")
    assert vsctl("get interface mon-in ofport").strip() == numbers[0]


def pull_the_bonds_cable():
    [idle] = status()["standby_links"]
    [used] = {"left", "right"} - {idle}
    run("ip", "link", "set", f"nic-{used}", "down")
    eventually(lambda: status()["down"] == [used])


def a_duplicate_dpid_is_named_and_does_no_harm(net):
    settings = "datapath_type=netdev protocols=OpenFlow13 other_config:datapath-id=0000000000000001"
    vsctl(f"add-br t1 -- set bridge t1 {settings} -- set-controller t1 tcp:127.0.0.1:6653")
    [mismatch] = eventually(lambda: status()["cabling"])
    assert mismatch["problem"] == "duplicate_dpid" and "'s1' at 127.0.0.1 is in use, and 't1'" in mismatch["message"]
    time.sleep(1)
    assert answers(net, "container")
    assert "0x50464c44" not in run("ovs-ofctl", "-O", "OpenFlow13", "dump-flows", "t1")


def main():
    net = build()
    Path("topology.yaml").write_text(TOPOLOGY)
    with ryu_manager("topology.yaml", [net["s1"], net["s2"]]):
        documents = [
            {"id": sink, "from": "h1", "to": sink, "bandwidth": 1, "chain": chain} for sink, chain in REQUESTS.items()
        ]
        assert pathfold("submit", "-", input=json.dumps(documents)).returncode == 0
        all_are_served(net)
        assert (status()["down"], status()["cabling"]) == ([], [])

        net["r"].cmd("ip link set r-eth0 address 52:54:00:00:00:31; ip link set r-eth1 address 52:54:00:00:00:32")
        swap_the_functions_numbers()
        pull_the_bonds_cable()
        all_are_served(net)
        assert status()["cabling"] == []

        a_duplicate_dpid_is_named_and_does_no_harm(net)


if __name__ == "__main__":
    warnings.simplefilter("ignore", ResourceWarning)  # Mininet is never stopped: it ends with the namespaces
    main()
