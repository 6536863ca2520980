"""The switches' rules and the controller give the same answers about neighbours."""

from ipaddress import ip_address

import pytest

from ryu_app import parse_network
from ryu_app.model.addresses import span
from ryu_app.rules.base_rules import base_program
from ryu_app.rules.flows import vlan_vid
from ryu_app.rules.identifiers import GATEWAY_MAC, mac_number, mac_text
from ryu_app.rules.pipeline import NEIGHBOUR_TABLE
from ryu_app.rules.ports import plugs
from ryu_app.switches.neighbours import Message, Neighbours
from tests.switches.rig import PACKETS

HOSTS = {  # the port, and the rest
    "h1": (1, {"vlan": 100}),
    "h2": (1, {"vlan": 100, "mac": "52:54:00:00:00:02"}),
    "h3": (1, {"vlan": 200, "mac": "52:54:00:00:00:03"}),
    "h4": (4, {"mac": "52:54:00:00:00:04", "routes": ["0.0.0.0/0", "10.0.0.0/8", "100.0.0.0/8", "2001:db8::/32"]}),
    "h5": (5, {"routes": ["10.5.0.0/16"]}),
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
    (1, 100, "192.0.2.1", "gateway", None),
    (4, None, "10.9.9.9", None, None),
    (4, None, "10.0.0.2", "h2", "h2"),
    (4, None, "100.64.16.1", "gateway", "gateway"),
    (9, None, "169.254.0.1", "gateway", "gateway"),
]


def network_with(unmatched):
    nodes = {"s1": {"kind": "switch"}, "m1": {"kind": "server", "capacity": 9, "functions": {"nat": {"ports": 9}}}}
    nodes |= {name: {"kind": "host", **rest} for name, (_, rest) in HOSTS.items()}
    links = [{"ends": [name, "s1"], "ports": {"s1": port}, "capacity": 9} for name, (port, _) in HOSTS.items()]
    links.append({"ends": ["m1", "s1"], "capacity": 9})
    return parse_network({"nodes": nodes, "links": links, "dataplane": {"unmatched": unmatched}})


def fits(wanted, found):
    if isinstance(wanted, str):
        return found is not None and span(wanted).covers(span(found))
    return found is not None and (found & wanted[1] == wanted[0] if isinstance(wanted, tuple) else found == wanted)


def switch_answer(network, fields):
    rules, table = base_program(network, 1, plugs(network)[1], range(0), True).rules, 0
    while True:
        fitting = [r for r in rules if r.table == table and all(fits(v, fields.get(name)) for name, v in r.match)]
        rule = max(fitting, key=lambda each: each.priority)
        assert [each.priority for each in fitting].count(rule.priority) == 1
        if rule.goto != NEIGHBOUR_TABLE:
            return rule.actions[1][2] if table and rule.actions else None
        table = rule.goto


@pytest.mark.parametrize("unmatched", ["drop", "normal", 1])
def test_who_is_answered_for(unmatched):
    network = network_with(unmatched)
    neighbours = Neighbours(network, PACKETS)
    macs = {name: mac_number(network.nodes[name].mac) for name in HOSTS} | {"gateway": GATEWAY_MAC, None: None}
    for port, vlan, target, *named in CASES:
        expected, version = macs[named[unmatched != "drop"]], ip_address(target).version
        fields = {"in_port": port, "vlan_vid": vlan_vid(vlan), "eth_src": 2, "eth_dst": 2**48 - 1}
        if version == 4:
            fields |= {"eth_type": 0x0806, "arp_op": 1, "arp_spa": (sender := "10.0.0.1"), "arp_tpa": target}
        else:
            fields |= {"eth_type": 0x86DD, "ip_proto": 58, "icmpv6_type": 135, "ipv6_nd_target": target}
            fields["ipv6_src"] = sender = "fd00::1"
        assert switch_answer(network, fields) == expected, (port, vlan, target)
        frame = neighbours.answer((1, port), Message(version, vlan, mac_text(2), sender, target))
        told = expected and Message(version, vlan, mac_text(expected), target, None)
        assert (frame and neighbours.read(frame)) == told, (port, vlan, target)
