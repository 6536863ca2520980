"""Which lab function runs, and what its options may be. None of this needs root."""

import subprocess
import sys

import pytest

from ryu_app import InputError, load_network, parse_network
from ryu_app.lab.functions import check_buildable, check_functions, near_misses
from ryu_app.lab.functions.options import kind_of, options_of


def network(functions):
    nodes = {"s1": {"kind": "switch"}, "m1": {"kind": "server", "capacity": 10, "functions": functions}}
    return parse_network({"nodes": nodes, "links": [{"ends": ["m1", "s1"], "capacity": 10}]})


@pytest.mark.parametrize(
    ("name", "spec", "kind"),
    [
        ("firewall", {}, "firewall"),
        ("IDS", {}, "ids"),
        ("edge", {"type": "Firewall"}, "firewall"),
        ("transcode", {}, "pass"),
        ("command", {}, "pass"),
        ("cgn", {"mode": "routed", "snat": "192.0.2.1"}, "nat"),
        ("ids", {"command": "suricata"}, "command"),
        ("cgn", {"type": "nat", "command": ["mine"]}, "command"),
    ],
)
def test_what_runs(name, spec, kind):
    built = network({name: spec})
    check_buildable(built)
    assert kind_of(built.nodes["m1"].functions[name]) == kind


@pytest.mark.parametrize(
    ("spec", "field", "cause"),
    [
        ({"type": "firewal"}, "type", "did you mean 'firewall'"),
        ({"type": "command"}, "command", "is required"),
        ({"type": "firewall", "options": {"blok": 22}}, "options", "did you mean 'block'"),
        ({"type": "firewall", "options": {"block": [22, 70000]}}, "options.block", "1 to 65535"),
        ({"type": "firewall", "options": {"allow": "22; flush ruleset"}}, "options.allow", "must be a number"),
        ({"type": "ids", "options": {"patterns": ["("]}}, "options.patterns", "not a regular expression"),
        ({"type": "ids", "options": {"patterns": [["a"]]}}, "options.patterns", "must be regular expressions"),
        ({"type": "dpi", "options": {"action": "dorp"}}, "options.action", "did you mean 'drop'"),
        ({"type": "compress", "options": {"level": 10}}, "options.level", "1 to 9"),
        ({"type": "encrypt", "options": {"key": "secret"}}, "options.key", "64 hexadecimal"),
        ({"command": "x", "options": {"forwarding": "me"}}, "options.forwarding", "kernel"),
        ({"options": {"level": 1}}, "options", "unknown key 'level'"),
    ],
)
def test_a_fault_names_its_field(spec, field, cause):
    with pytest.raises(InputError) as caught:
        check_functions(network({"f": spec}))
    assert caught.value.field == f"nodes.m1.functions.f.{field}"
    assert cause in caught.value.cause


@pytest.mark.parametrize(
    ("functions", "field"), [({"nat": {"mode": "wire"}}, "nat.mode"), ({"ids": {"snat": "192.0.2.1"}}, "ids.snat")]
)
def test_what_only_a_real_network_can_have_passes_check_and_stops_the_lab(functions, field):
    check_functions(network(functions))
    with pytest.raises(InputError, match=field):
        check_buildable(network(functions))


def test_options_as_yaml_gives_them(tmp_path):
    path = tmp_path / "topology.yaml"
    path.write_text(
        "nodes:\n  m1:\n    kind: server\n    capacity: 1\n    functions:\n"
        "      firewall: {options: {Block: [22, 6000-6010], allow: '80'}}\n"
        "      ids: {options: {patterns: [no, 404], action: DROP}}\n"
    )
    functions = load_network(path).nodes["m1"].functions
    assert dict(options_of(functions["firewall"])) == {"block": ((22, 22), (6000, 6010)), "allow": ((80, 80),)}
    assert dict(options_of(functions["ids"])) == {"patterns": {"no": "no", "404": "404"}, "action": "drop"}


def test_checking_does_not_import_mininet():
    code = "import sys, ryu_app.lab.functions, ryu_app.cli.lab; sys.exit('mininet' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("name", "meant"),
    {
        **dict.fromkeys(["firewal", "Fire-Wall", "firewall2", "edgeFirewall", "fw", "frewall"], "firewall"),
        **{"isd": "ids", "ids_1": "ids", "natt": "nat", "dip": "dpi", "moniter": "monitor", "decompres": "decompress"},
        **dict.fromkeys(["Firewall", "transcode", "cache", "proxy", "dns", "cdn", "lb", "waf", "vpn", "f1", "東京"]),
    }.items(),
)
def test_a_near_miss_that_would_pass_everything_is_warned_of(name, meant):
    warnings = near_misses(network([name]))
    assert [f"did you mean {meant!r}" in warning for warning in warnings] == [True] * bool(meant)


@pytest.mark.parametrize("spec", [{"type": "pass"}, {"type": "firewall"}, {"command": "mine"}])
def test_a_function_that_says_what_it_runs_is_no_near_miss(spec):
    assert near_misses(network({"firewal": spec})) == []


def test_a_firewall_takes_port_lists():
    function = network({"firewall": {"options": {"block": ["22,23", 80, "90-99"]}}}).nodes["m1"].functions["firewall"]
    assert options_of(function).block == ((22, 23), (80, 80), (90, 99))
