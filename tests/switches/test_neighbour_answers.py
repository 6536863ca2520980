"""Who is answered for in ARP and neighbour discovery: alike by switch and controller, and to nobody's harm."""

from functools import partial
from ipaddress import ip_address

import pytest

from ryu_app import parse_network
from ryu_app.model.addresses import span
from ryu_app.rules.base_rules import Abilities, Findings, base_program
from ryu_app.rules.identifiers import GATEWAY_MAC, mac_number, mac_text
from ryu_app.rules.pipeline import NEIGHBOUR_TABLE
from ryu_app.rules.ports import host_ports, plugs
from ryu_app.switches.neighbours import Message, Neighbours
from tests.switches.rig import PACKETS, arp_frame, grown

PRINTER = "52:54:00:00:00:50"
HOSTS = {  # the port, and the rest
    "h1": (1, {"vlan": 100}),
    "h2": (1, {"vlan": 100, "mac": "52:54:00:00:00:02"}),
    "h3": (1, {"vlan": 200, "mac": "52:54:00:00:00:03", "routes": ["192.0.2.80"]}),
    "h4": (4, {"mac": "52:54:00:00:00:04", "routes": ["0.0.0.0/0", "10.0.0.0/8", "100.0.0.0/8", "2001:db8::/32"]}),
    "h5": (5, {"routes": ["10.5.0.0/16", "192.0.2.80"]}),
}
# The asker's port and tag, what it asks for, and who is named if unmatched traffic is dropped, and if it goes on.
CASES = [
    (1, 100, "10.0.0.4", "h4", "h4"),
    (1, 100, "fd00::4", "h4", "h4"),
    (1, 300, "10.0.0.4", None, None),
    (1, None, "fd00::4", None, None),
    (5, 100, "10.0.0.4", None, None),
    (1, 100, "10.0.0.2", None, None),
    (1, 100, "10.0.0.3", "h3", "h3"),
    (1, 200, "fd00::2", "h2", "h2"),
    (1, 100, "10.0.0.5", "h5", None),
    (1, 100, "10.9.9.9", "h4", "h4"),
    (1, 100, "10.5.9.9", "h5", None),
    (1, 100, "2001:db8::7", "h4", "h4"),
    (1, 100, "192.0.2.1", None, None),
    (1, 100, "192.0.2.80", "gateway", None),
    (5, None, "192.0.2.80", None, None),
    (5, None, "fd00::50", None, None),
    (5, 0, "10.0.0.4", "h4", "h4"),
    (5, 0, "fd00::4", "h4", "h4"),
    (5, 0, "10.5.9.9", None, None),
    (1, 0, "10.0.0.4", None, None),
    (4, None, "10.9.9.9", None, None),
    (4, None, "10.0.0.2", "h2", "h2"),
    (4, None, "100.64.16.1", "gateway", "gateway"),
    (9, None, "169.254.0.1", "gateway", "gateway"),
    (9, None, "fe80::1", "gateway", "gateway"),
]


def network_with(unmatched):
    nodes = {"s1": {"kind": "switch"}, "m1": {"kind": "server", "capacity": 9, "functions": {"nat": {"ports": 9}}}}
    nodes |= {name: {"kind": "host", **rest} for name, (_, rest) in HOSTS.items()}
    links = [{"ends": [name, "s1"], "ports": {"s1": port}, "capacity": 9} for name, (port, _) in HOSTS.items()]
    links.append({"ends": ["m1", "s1"], "capacity": 9})
    return parse_network({"nodes": nodes, "links": links, "dataplane": {"unmatched": unmatched}})


def base_rules(network, dpid=1):
    return base_program(network, dpid, plugs(network)[dpid], range(0), Abilities(True), Findings()).rules


def switch_answer(rules, port, vlan, sender, target):
    """Return the MAC that a switch answers with. A ``vlan`` of 0 is a priority tag."""
    fields = {"in_port": port, "vlan_vid": 0 if vlan is None else 0x1000 | vlan, "eth_src": 2, "eth_dst": 2**48 - 1}
    if ip_address(target).version == 4:
        fields |= {"eth_type": 0x0806, "arp_op": 1, "arp_spa": sender, "arp_tpa": target}
    else:
        fields |= {"eth_type": 0x86DD, "ip_proto": 58, "icmpv6_type": 135, "ipv6_nd_target": target, "ipv6_src": sender}
    table, actions = 0, ()
    while table is not None:
        fitting = [r for r in rules if r.table == table and all(fits(v, fields.get(name)) for name, v in r.match)]
        if not fitting:
            return None
        rule = max(fitting, key=lambda each: each.priority)
        assert [each.priority for each in fitting].count(rule.priority) == 1
        table, actions = rule.goto, actions + rule.actions
    answered = actions and actions[-1][0] == "group"
    return next(action[2] for action in actions if action[0] == "set_field") if answered else None


def fits(wanted, found):
    if found is None or isinstance(wanted, str):
        return found is not None and span(wanted).covers(span(found))
    number = int(ip_address(found)) if isinstance(found, str) else found
    return number & wanted[1] == wanted[0] if isinstance(wanted, tuple) else number == wanted


@pytest.mark.parametrize("unmatched", ["drop", "normal", 1, 203])
def test_who_is_answered_for(unmatched):
    network = network_with(unmatched)
    neighbours, rules = Neighbours(network, PACKETS), base_rules(network)
    macs = {name: mac_number(network.nodes[name].mac) for name in HOSTS} | {"gateway": GATEWAY_MAC, None: None}
    assert unmatched not in {rule.table for rule in rules}
    for port, vlan, target, *named in CASES:
        expected, version = macs[named[unmatched != "drop"]], ip_address(target).version
        sender = "10.0.0.1" if version == 4 else "fd00::1"
        assert switch_answer(rules, port, vlan, sender, target) == expected, (port, vlan, target)
        frame = neighbours.answer((1, port), Message(version, vlan or None, mac_text(2), sender, target))
        told = expected and Message(version, vlan or None, mac_text(expected), target, None)
        assert (frame and neighbours.read(frame)) == told, (port, vlan, target)


@pytest.mark.parametrize("unmatched", ["drop", "normal"])
def test_a_node_that_checks_or_announces_an_address_gets_no_answer(unmatched):
    network = network_with(unmatched)
    neighbours, rules = Neighbours(network, PACKETS), base_rules(network)
    for port, vlan, target, *_ in CASES:
        version = ip_address(target).version
        for sender in ("0.0.0.0", target) if version == 4 else ("::",):
            assert not switch_answer(rules, port, vlan, sender, target), (port, sender, target)
            assert not neighbours.answer((1, port), Message(version, vlan or None, mac_text(2), sender, target))
    for bit in range(32):  # addresses that differ in any one bit are two
        pair = "10.9.9.9", str(ip_address(int(ip_address("10.9.9.9")) ^ 1 << bit))
        assert switch_answer(rules, 9, None, *pair) and switch_answer(rules, 9, None, *pair[::-1])


def test_a_bonded_host_is_not_answered_for_on_any_of_its_legs():
    network = parse_network(grown({"db": {"kind": "host", "bond": True, "ip": "10.0.0.9"}}, ["db s1", "db s2"]))
    for dpid, port in host_ports(network, network.nodes["db"]):
        rules = base_rules(network, dpid)
        assert switch_answer(rules, port, None, "10.0.0.77", "10.0.0.1")
        assert not switch_answer(rules, port, None, "10.0.0.77", "10.0.0.9")


def test_a_large_network_answers_for_all_its_hosts_and_no_other():
    hosts = {f"h{n}": {"kind": "host", "ip": f"10.0.{n // 256}.{n % 256}"} for n in range(4, 300)}
    network = parse_network(grown(hosts, [f"{name} s2" for name in hosts]))
    rules = base_rules(network)
    answers = [switch_answer(rules, 1, None, "10.0.0.1", ip) for ip in ("10.0.0.3", "10.0.1.43", "10.0.1.44")]
    assert answers == [mac_number(network.nodes["h3"].mac), GATEWAY_MAC, None] and len(rules) < 150


class Wire:
    """Keeps the ARP frames that the controller sends out of a rig's ports."""

    def __init__(self, rig):
        self.rig, self.sent = rig, []
        for name, switch in rig.switches.items():
            switch.on_packet_out = partial(self._take, name, switch.on_packet_out)

    def _take(self, name, carry, port, frame):
        if said := self.rig.switching._addresses.neighbours.read(frame):
            self.sent.append(((name, port), said))
        carry(port, frame)

    def probes(self, address):
        return [place for place, said in self.sent if (said.address, said.target) == ("0.0.0.0", address)]

    def answers(self, address):
        return [(place, mac_number(said.mac)) for place, said in self.sent if said.address == address]


def answers_by_itself(rig, address):
    return any(("arp_tpa", address) in rule.match for rule in rig.switches["s1"].rules(NEIGHBOUR_TABLE))


def test_a_next_hop_is_answered_for_until_a_neighbour_turns_out_to_have_it(make_rig):
    rig = make_rig(audit_interval=10).connect()
    wire = Wire(rig)
    rig.say("h1", 1, "10.0.0.254")
    rig.run(0.4)
    assert ("s1", 1) in wire.probes("10.0.0.254") and wire.answers("10.0.0.254") == [(("s1", 1), GATEWAY_MAC)]
    rig.eventually(lambda: answers_by_itself(rig, "10.0.0.254"), 11)
    rig.say("h1", 1, "10.0.0.254", ip="0.0.0.0", mac=PRINTER)  # it starts, and checks its address
    rig.eventually(lambda: not answers_by_itself(rig, "10.0.0.254"), 0.2)
    wire.sent.clear()
    rig.say("h1", 1, "10.0.0.254")
    rig.run(1)
    assert ("s1", 1) not in wire.probes("10.0.0.254") and not wire.answers("10.0.0.254")


def test_a_neighbour_on_the_askers_own_lan_is_not_answered_for(rig):
    wire = Wire(rig)
    for _ in range(3):
        rig.say("h1", 1, "10.0.0.50")
        rig.run(0.05)
        rig.say("h1", 2, "0.0.0.0", ip="10.0.0.50", mac=PRINTER)
        rig.run(6)
    assert wire.probes("10.0.0.50").count(("s1", 1)) == 1 and not wire.answers("10.0.0.50")


def test_hosts_of_one_subnet_have_no_next_hop(make_rig):
    rig = make_rig(**grown({"m1": {"kind": "server", "capacity": 9, "functions": ["firewall"]}})).connect()
    wire = Wire(rig)
    rig.say("h1", 1, "10.0.0.254")
    rig.run(1)
    assert not wire.probes("10.0.0.254") and not wire.answers("10.0.0.254")


def test_where_unmatched_traffic_goes_on_only_a_functions_address_is_a_next_hop(make_rig):
    rig = make_rig(dataplane={"unmatched": "normal"}).connect()
    wire, port = Wire(rig), rig.service.network.nodes["m1"].functions["nat"].ports[0]
    rig.say("h1", 1, "10.0.0.50")
    rig.say("h1", 1, "10.0.0.254")
    rig.run(0.05)
    assert ("s3", port) in wire.probes("10.0.0.254") and ("s1", 1) not in wire.probes("10.0.0.254")
    rig.switches["s3"].packet_in(port, arp_frame(2, PRINTER, "10.0.0.254", "0.0.0.0"))
    rig.run(0.4)
    assert wire.answers("10.0.0.254") == [(("s1", 1), GATEWAY_MAC)] and not wire.answers("10.0.0.50")


def test_a_scan_leaves_few_rules(make_rig):
    rig = make_rig(audit_interval=10).connect()
    before = len(rig.switches["s1"].rules())
    for number in range(300):
        rig.say("h1", 1, f"10.0.{1 + number // 200}.{number % 200}")
        rig.run(0.01)
    rig.run(11)
    assert len(rig.switches["s1"].rules()) == before + 2 * 8


def test_a_host_gets_no_probe_while_it_may_be_checking_its_address(rig):
    wire, h1 = Wire(rig), rig.hosts.pop("h1")  # it has no address yet, so it does not answer
    rig.set_link("h1-s1", False)
    rig.set_link("h1-s1", True)
    rig.run(8)
    rig.switches["s1"].packet_in(1, arp_frame(1, h1.mac, "0.0.0.0", h1.ip))
    rig.run(9)
    assert not wire.probes(h1.ip) and any(said.target == h1.ip for _, said in wire.sent)
    rig.run(60)
    assert len(wire.probes(h1.ip)) == 3  # for a host that answers nothing else
