"""The topology of a Mininet network, read from the ``Mininet`` object and from its hosts' interfaces."""

from __future__ import annotations

import json
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from ipaddress import ip_address
from typing import Any, NamedTuple

import networkx as nx

from ryu_app.discovery.inference import address_keys
from ryu_app.model import fields
from ryu_app.model.errors import InputError, show, some_of, unknown
from ryu_app.model.topology import parse_network

VETH_SPEED = 10_000  # Mbit/s, as a veth reports


class _Plug(NamedTuple):
    """Where one of Mininet's interfaces reaches an OpenFlow switch."""

    interface: Any
    switch: str
    port: int
    capacity: float
    delay: float


def topology_from_mininet(
    net: Any,
    middleboxes: Mapping[Any, Any] | Iterable[Any] | None = None,
    *,
    link_capacity: float | str = VETH_SPEED,
    server_capacity: float | str | None = None,
) -> dict[str, Any]:
    """Return the topology document of a built Mininet network, for ``parse_network`` or a JSON or YAML file.

    ``middleboxes`` maps hosts to their functions, written as in a topology file: ``{"m1": "firewall"}``, or
    ``{"m1": {"nat": {"snat": "10.9.0.1"}}}``. In a list, each host's function has the host's name. A middlebox has
    one or two links for each function, all to one switch, and its functions take them in order.

    A link's capacity is its ``bw``, else ``link_capacity``. A server's is ``server_capacity``, else its link's.
    A link has Mininet's ``delay``. The network is only read. Raises InputError, and warns of what is left out.
    """
    if not getattr(net, "built", False):
        raise InputError("net", "must be a Mininet network that is built; call net.start() or net.build() first")
    functions = _functions_by_host(middleboxes or (), [host.name for host in net.hosts])
    switches = {switch.name: switch for switch in net.switches if _speaks_openflow(switch)}
    nodes: dict[str, Any] = {name: {"kind": "switch", "dpid": int(each.dpid, 16)} for name, each in switches.items()}
    links, plugs = _cabling(net, switches, _rate("link_capacity", link_capacity))
    offloading = []
    for host in net.hosts:
        own = sorted(plugs[host.name], key=lambda plug: host.ports[plug.interface])
        devices = _devices(host)
        if host.name in functions:
            capacity = min((plug.capacity for plug in own), default=0)
            nodes[host.name] = {
                "kind": "server",
                "capacity": capacity if server_capacity is None else _rate("server_capacity", server_capacity),
                "functions": _place_functions(host.name, functions[host.name], own, devices),
            }
            links.append(_link([host.name, own[0].switch], capacity, max(plug.delay for plug in own)))
            continue
        found = [(plug, *each) for plug in own for each in _addressed(plug.interface.name, devices)]
        if not found:
            warnings.warn(
                f"{host.name} is left out: it has no address on a link to an OpenFlow switch. "
                "If it is a middlebox, name it in middleboxes",
                stacklevel=2,
            )
        for index, (plug, device, node) in enumerate(found):
            name = device if index else host.name
            if any(other.get("mac") == node["mac"] for other in nodes.values()):
                del node["mac"]
            nodes[name] = node
            links.append(_link([name, plug.switch], plug.capacity, plug.delay, ports={plug.switch: plug.port}))
            if getattr(switches[plug.switch], "datapath", None) == "user" and _offloads(host, plug.interface.name):
                offloading.append(plug.interface.name)
    if offloading:
        warnings.warn(
            f"checksum offload is on at {some_of(offloading)}, so on a userspace datapath ping will work and TCP will "
            "hang; run 'ethtool -K INTERFACE tx off' on each host",
            stacklevel=2,
        )
    document = {"nodes": nodes, "links": links}
    parse_network(document)
    return document


def _link(ends: list[str], capacity: float, delay: float, **more: Any) -> dict[str, Any]:
    return {"ends": ends, **more, "capacity": capacity} | ({"delay": fields.delay(delay)} if delay else {})


def _delay(interface: Any) -> float:
    """Return the ms by which an interface delays what it sends. As for tc, a bare number is microseconds."""
    text = str(interface.params.get("delay") or 0).strip()
    try:
        return fields.delay(text if text[-1:].isalpha() else f"{text} us")
    except ValueError as error:
        raise InputError(f"the delay of {interface.name}", str(error)) from None


def _rate(field: str, value: Any) -> float:
    try:
        if (rate := fields.rate(value)) > 0:
            return rate
        raise ValueError(f"must be above 0, not {show(value)}")
    except ValueError as error:
        raise InputError(field, str(error)) from None


def _speaks_openflow(switch: Any) -> bool:
    """Return False for Mininet's plain switches, which are known by name so that Mininet need not be imported."""
    return not {kind.__name__ for kind in type(switch).__mro__} & {"LinuxBridge", "OVSBridge"}


def _functions_by_host(middleboxes: Any, hosts: Sequence[str]) -> dict[str, dict[str, Any]]:
    if not isinstance(middleboxes, Mapping):
        many = isinstance(middleboxes, Iterable) and not isinstance(middleboxes, str)
        middleboxes = {host: str(host) for host in (middleboxes if many else [middleboxes])}
    found = {}
    for host, given in middleboxes.items():
        if (name := str(host)) not in hosts:
            raise InputError("middleboxes", unknown("host", name, hosts))
        functions: Any = [each.strip() for each in fields.comma_list(given)] if isinstance(given, str) else given
        if isinstance(functions, list | tuple) and all(isinstance(each, str) for each in functions):
            functions = dict.fromkeys(functions)
        settings = functions.values() if isinstance(functions, Mapping) else ()
        if not settings or not all(isinstance(each, Mapping | None) for each in settings):
            cause = f"must be a function's name, a list of them, or a mapping to their settings, not {show(given)}"
            raise InputError(f"middleboxes.{name}", cause)
        found[name] = {function: dict(each or {}) for function, each in functions.items()}
    return found


def _cabling(
    net: Any, switches: Mapping[str, Any], default_capacity: float
) -> tuple[list[dict[str, Any]], dict[str, list[_Plug]]]:
    """Return the links between OpenFlow switches, and by host where it plugs in. Plain switches are seen through."""
    plain = {switch for switch in net.switches if switch.name not in switches}
    wires = nx.Graph()
    capacities: dict[Any, float] = {}
    for link in net.links:
        ends = link.intf1, link.intf2
        stated = [bw for end in ends if (bw := end.params.get("bw"))]
        capacities |= dict.fromkeys(ends, fields.tidy(min(stated, default=default_capacity)))
        wires.add_edge(*ends, delay=max(map(_delay, ends)))
        wires.add_edges_from(((end, end.node) for end in ends if end.node in plain), delay=0)
    links, plugs = [], defaultdict(list)
    order = {end: index for index, end in enumerate(capacities)}
    for segment in nx.connected_components(wires):
        ends = tuple(sorted((end for end in segment - plain if end.node not in plain), key=order.__getitem__))
        ports = [end for end in ends if end.node.name in switches]
        names, numbers = [end.node.name for end in ports], [end.node.ports[end] for end in ports]
        delays = nx.shortest_path_length(wires, ports[0], weight="delay") if ports else {}
        if len(ports) == 1:
            for end in set(ends) - set(ports):
                plugs[end.node.name].append(_Plug(end, names[0], numbers[0], capacities[ports[0]], delays[end]))
        elif len(ports) == len(ends) == len(set(names)) == 2:
            links.append(_link(names, min(capacities[end] for end in ends), delays[ports[1]], ports=numbers))
        elif ports:
            joined = some_of([end.name for end in ends])
            warnings.warn(f"what joins {joined} is left out: a link has two ends, on two nodes", stacklevel=3)
    return links, plugs


def _devices(host: Any) -> dict[str, dict[str, Any]]:
    """Return a host's interfaces as its kernel has them now: Mininet does not see what ``host.cmd`` changed."""
    output, complaint, status = host.pexec(["ip", "-json", "-details", "address", "show"])
    if status:
        raise InputError(host.name, f"its interfaces cannot be read; is the network stopped? {complaint.strip()}")
    return {device["ifname"]: device for device in json.loads(output)}


def _addressed(interface: str, devices: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the name and the host entry of an interface and of each VLAN on it, if they have an address."""
    for name, device in devices.items():
        kind = device.get("linkinfo", {})
        vlan = kind["info_data"]["id"] if kind.get("info_kind") == "vlan" and device.get("link") == interface else None
        addresses = [ip_address(each["local"]) for each in device.get("addr_info", ()) if each["scope"] == "global"]
        if addresses and (vlan or name == interface):
            node = {"kind": "host"} | address_keys(addresses) | {"mac": device["address"]}
            yield name, node | ({"vlan": vlan} if vlan else {})


def _offloads(host: Any, interface: str) -> bool:
    return "tx-checksumming: on" in host.pexec(["sh", "-c", 'ethtool -k "$0"', interface])[0]


def _place_functions(
    host: str, functions: Mapping[str, dict[str, Any]], plugs: Sequence[_Plug], devices: Mapping[str, Any]
) -> dict[str, Any]:
    field = f"middleboxes.{host}"
    if len(switches := sorted({plug.switch for plug in plugs})) != 1:
        now = f"it has links to {some_of(switches)}" if switches else "it has no link to one"
        raise InputError(field, f"must plug into one OpenFlow switch, but {now}")
    arms, rest = divmod(len(plugs), len(functions))
    if rest or arms not in (1, 2):
        raise InputError(field, f"needs one or two links for each of {some_of(list(functions))}, but has {len(plugs)}")
    placed = {}
    for index, (name, settings) in enumerate(functions.items()):
        first, last = plugs[index * arms], plugs[index * arms + arms - 1]
        found: dict[str, Any] = {"ports": first.port if arms == 1 else [first.port, last.port]}
        if settings.get("mode", "routed" if settings.get("type", name) == "nat" else "wire") == "routed":
            found["mac"], found["out_mac"] = (devices[plug.interface.name]["address"] for plug in (first, last))
        placed[name] = found | settings
    return placed
