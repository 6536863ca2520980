"""The base rules that take probes to the controller, or return them, and one that drops labels' announcements."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import lru_cache

from ryu_app.model.network import Function, Network
from ryu_app.rules import identifiers
from ryu_app.rules.flows import OFPP_CONTROLLER, OFPP_IN_PORT, Fields, Rule, output, set_field
from ryu_app.rules.function_probes import is_probed, probe_match
from ryu_app.rules.identifiers import BASE_COOKIE
from ryu_app.rules.pipeline import CONTROL_PRIORITY, ENTRY_TABLE
from ryu_app.rules.ports import Plug, function_ports

_UP = (output(OFPP_CONTROLLER),)
_PROBE: Fields = (("eth_dst", identifiers.PROBE_TARGET_MAC),)
_BOUNCE: Fields = (("eth_src", identifiers.BOUNCE_MAC),)
_ANNOUNCEMENT: Fields = (("eth_dst", identifiers.ANNOUNCEMENT_MAC),)


def probe_rules(
    network: Network, dpid: int, ports: Mapping[int, Plug], meters: Mapping[int, int], shared_meter: int | None
) -> Iterator[Rule]:
    """Yield a switch's rules for probes. ``meters`` has those of the ports that have one of their own."""
    turn_round = set_field("eth_src", identifiers.PROBE_MAC), output(OFPP_IN_PORT)
    yield Rule(dpid, ENTRY_TABLE, CONTROL_PRIORITY + 2, _BOUNCE, BASE_COOKIE, turn_round)
    yield Rule(dpid, ENTRY_TABLE, CONTROL_PRIORITY - 1, _ANNOUNCEMENT, BASE_COOKIE)
    yield Rule(dpid, ENTRY_TABLE, CONTROL_PRIORITY - 1, _PROBE, BASE_COOKIE, _UP, shared_meter)  # on a miswired port
    for port, plug in sorted(ports.items()):
        if plug is Plug.LINK:
            match = ("in_port", port), *_PROBE
            yield Rule(dpid, ENTRY_TABLE, CONTROL_PRIORITY, match, BASE_COOKIE, _UP, meters.get(port))
    for port, function in _probed_functions(network).get(dpid, {}).items():
        yield Rule(dpid, ENTRY_TABLE, CONTROL_PRIORITY, probe_match(function), BASE_COOKIE, _UP, meters.get(port))


@lru_cache(maxsize=2)
def _probed_functions(network: Network) -> dict[int, dict[int, Function]]:
    """Return the functions that are probed, by dpid and out port."""
    found: dict[int, dict[int, Function]] = {}
    for node in network.nodes.values():
        for function in filter(is_probed, node.functions.values()):
            _, (dpid, port) = function_ports(network, node, function)
            found.setdefault(dpid, {})[port] = function
    return found
