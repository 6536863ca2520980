"""Names and cables, as they are derived from a topology."""

import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ryu_app import load_network, parse_network
from ryu_app.examples import example_path
from ryu_app.lab.layout import Layout
from ryu_app.model.errors import InputError

AWKWARD = ["lo", "all", "c0", "n1", "n2", "f1", "port", "s1", "s1-sw", "Zürich", "a b", "$(x)", "-x", "7", "x" * 10]
NAMES = st.sampled_from([*AWKWARD, "y" * 11, "z" * 60])


def test_safe_names_are_kept():
    layout = Layout(load_network(example_path("topologies/small.yaml")))
    assert layout.bridges == {"s1": "s1", "s2": "s2"}
    assert layout.host_interfaces["h1"] == "h1-eth0"
    assert (layout.instances[0].inner, layout.instances[0].outer) == ("firewall-in", "firewall-out")


@settings(derandomize=True, max_examples=100, deadline=None)
@given(st.lists(NAMES, min_size=4, max_size=4, unique=True), st.lists(NAMES, min_size=1, max_size=6, unique=True))
def test_any_names_give_safe_distinct_interfaces(names, functions):
    left, right, host, server = names
    nodes = {left: {"kind": "switch"}, right: {"kind": "switch"}, host: {"kind": "host"}}
    nodes[server] = {"kind": "server", "capacity": 1, "functions": functions}
    links = [{"ends": ends, "capacity": 1} for ends in ([host, left], [host, right], [server, left])]
    links.append({"ends": [left, right], "capacity": 1, "ports": [65000, 65001]})
    layout = Layout(parse_network({"nodes": nodes, "links": links}))
    ends = [end for cable in layout.cables for end in (cable.near, cable.far)]
    places = [("switches" if end.port else end.owner, end.interface) for end in ends]
    places += [("switches", bridge) for bridge in layout.bridges.values()]
    assert len(set(places)) == len(places) == 2 * (4 + 2 * len(functions)) + 3
    assert all(re.fullmatch(r"[A-Za-z][\w-]{0,14}", name, re.ASCII) for _, name in places)
    assert not {"lo", "all", "c0"} & set(layout.aliases.values())


def test_inner_links_are_roomy_only_where_packets_can_grow():
    def mtus(function):
        nodes = {"s1": {"kind": "switch"}, "h1": {"kind": "host"}}
        nodes["m1"] = {"kind": "server", "capacity": 1, "functions": [function]}
        links = [{"ends": [end, "s1"], "capacity": 1} for end in ("h1", "m1")]
        return [cable.mtu for cable in Layout(parse_network({"nodes": nodes, "links": links})).cables]

    assert mtus("firewall") == [1500, 1500, 1500]
    assert mtus("encrypt") == [1500, 2000, 2000]


def with_ports(first, second):
    nodes = {"s1": {"kind": "switch"}, "s2": {"kind": "switch"}}
    links = [{"ends": ["s1", "s2"], "capacity": 1, "ports": [first, second]}]
    return Layout(parse_network({"nodes": nodes, "links": links}))


@pytest.mark.parametrize(
    ("ports", "interfaces"),
    [
        (("eth0", "eth1"), ["eth0", "eth1"]),
        (("enx0123456789abcdef", 4), ["enx0123456789ab", "s2-eth4"]),
        (("s2-eth4", 4), ["s2-eth4", "port-1"]),
        (("LOCAL", "LOCAL"), ["s1", "s2"]),
    ],
)
def test_a_port_that_is_given_by_name_has_that_name(ports, interfaces):
    assert with_ports(*ports).cables[0].switch_ports == interfaces


@pytest.mark.parametrize(
    ("name", "fault"),
    [("eth0", "is in use on s1 too"), ("ge-0/0/1", "has '/'"), ("-x", "sign"), ("lo", "reserved"), ("s1", "a switch")],
)
def test_a_name_that_no_interface_can_have_is_refused(name, fault):
    with pytest.raises(InputError, match=rf"nodes\.s2: the lab cannot make the port .*{fault}.*give its number"):
        with_ports("eth0", name)
