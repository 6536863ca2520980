"""Follows an unmatched broadcast through the rules of a rig's switches."""

from collections import Counter

from ryu_app.rules.flows import OFPP_NORMAL
from ryu_app.rules.ports import own_ports
from tests.rules.fake_table import _fits

BROADCAST = 2**48 - 1


def outputs(switch, fields):
    table, ports = 0, []
    while table is not None:
        fitting = [rule for rule in switch.flows.at(table, fields["in_port"]) if _fits(rule.match, fields)]
        if not fitting:
            break
        rule = max(fitting, key=lambda each: each.priority)
        ports += [action[1] for action in rule.actions if action[0] == "output"]
        table = rule.goto
    ports = switch.ports if OFPP_NORMAL in ports else ports
    return [port for port in ports if port != fields["in_port"] and switch.ports.get(port)]


def flood(rig, place, **fields):
    """Return how many copies each node gets of a frame that comes in at a switch and port. Fail if it loops."""
    network = rig.switching.committed.network
    names = {switch.dpid: name for name, switch in rig.switches.items()}
    owners = {
        (names[dpid], port): node.name for node in network.nodes.values() for dpid, port in own_ports(network, node)
    }
    fields = {"eth_src": 2, "eth_dst": BROADCAST, "eth_type": 0x88B5, "vlan_vid": 0, "metadata": 1 << 63} | fields
    copies, arrivals = Counter(), [place]
    for name, in_port in arrivals:
        for port in outputs(rig.switches[name], fields | {"in_port": in_port}):
            if (name, port) in owners:
                copies[owners[name, port]] += 1
            elif (far := rig.cables.get((name, port))) and rig.switches[far[0]].ports.get(far[1]):
                assert far not in arrivals, f"a loop or a duplicate: {arrivals}"
                arrivals.append(far)
    return copies
