"""The network with the MAC addresses that its hosts and routed functions were found to have."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from ryu_app.admission.state.entry import Entry
from ryu_app.model.network import Network
from ryu_app.switches.function_tracker import mac_key


def with_macs(network: Network, of_hosts: Mapping[str, str], of_functions: Mapping[str, str]) -> Network:
    """Return the network with learnt MACs as if they were stated: the same object, if that would change no rule."""
    matters = network.dataplane.unmatched != "drop"  # then a MAC that is only derived is not answered with
    learnt = {
        name: replace(node, mac=mac, mac_stated=True)
        for name, mac in of_hosts.items()
        if (node := network.nodes.get(name)) and not node.mac_stated and (matters or mac != node.mac)
    }
    for server, name in network.instances.values():
        node = learnt.get(server, network.nodes[server])
        function = node.functions[name]
        macs = tuple(of_functions.get(mac_key(server, name, side), function.macs[side]) for side in (0, 1))
        if not function.mac_stated and macs != function.macs:
            found = replace(function, macs=(macs[0], macs[1]))
            learnt[server] = replace(node, functions={**node.functions, name: found})
    return replace(network, nodes={**network.nodes, **learnt}) if learnt else network


def stop_macs(network: Network, entry: Entry) -> list[object]:
    """Return the MACs of an accepted entry's hosts and functions, which its rules deliver with."""
    stops = entry.realization.stops if entry.realization and entry.realization.segments else ()
    nodes = network.nodes
    return [nodes[node].functions[function].macs if function else nodes[node].mac for _, node, function, _ in stops]
