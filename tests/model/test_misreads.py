"""What people type that could be read two ways: it is read as they meant, warned of, or refused by name."""

import itertools
import json
import random
import subprocess
import sys

import pytest

from ryu_app import InputError, LimitError, load_network, parse_network, parse_request
from ryu_app.model import documents
from ryu_app.model.documents import parse_text
from ryu_app.model.match import port_blocks, port_ranges
from ryu_app.model.request import reread_request
from ryu_app.model.warnings import request_warnings

NETWORK = load_network("topologies/small.yaml")
SHORT = {"id": "r", "benefit": 50, "from": "h1", "to": "h2", "bandwidth": 10}


def request(network=NETWORK, **keys):
    """Return a request, having checked that its stored document means the same."""
    made = parse_request(SHORT | keys, network)
    assert reread_request(made.document, network) == parse_request(json.loads(made.document), network) == made
    return made


def tcp(**ports):
    return {"match": {"protocol": "tcp"} | ports}


def star(functions, hosts=("h1", "h2")):
    nodes = {host: {"kind": "host"} for host in hosts} | {
        "m": {"kind": "server", "capacity": 9, "functions": functions}
    }
    links = [{"ends": [name, "s"], "capacity": 9} for name in nodes]
    return parse_network({"nodes": nodes | {"s": {"kind": "switch"}}, "links": links})


@pytest.mark.parametrize(
    ("ports", "ends"),
    [
        ("80,443", (80, 80, 443, 443)),
        ("8000-8099, 443 ,80", (80, 80, 443, 443, 8000, 8099)),
        ("80,81,80,82-90,85", (80, 90)),
        ("80\uff0c443", (80, 80, 443, 443)),
        ([80, 443], (80, 443)),
    ],
)
def test_port_lists(ports, ends):
    assert request(**tcp(dst_port=ports)).match.dst_port == request(**tcp(src_port=ports)).match.src_port == ends


def test_a_port_list_is_the_union_of_its_items():
    rng = random.Random(1)
    for _ in range(200):
        ranges = [sorted(rng.choices(range(1, 60), k=2)) for _ in range(rng.randint(1, 5))]
        ports = request(**tcp(dst_port=",".join(f"{low}-{high}" for low, high in ranges))).match.dst_port
        wanted = sorted({port for low, high in ranges for port in range(low, high + 1)})
        assert [port for low, size in port_blocks(ports) for port in range(low, low + size)] == wanted
        assert all(a[1] + 1 < b[0] for a, b in itertools.pairwise(port_ranges(ports)))


@pytest.mark.parametrize("ports", ["80,", ",", "80,,443", "80,0", "80,70000", "80,htp", "90-80,1", "!22", [1, 2, 3]])
def test_a_bad_port_list_names_its_field(ports):
    with pytest.raises(InputError, match=r"^match\.dst_port: "):
        request(**tcp(dst_port=ports))


def test_port_lists_have_limits_that_two_ranges_never_reach():
    def odd(count):
        return ",".join(map(str, range(1, 2 * count, 2)))

    assert len(list(port_blocks(request(**tcp(src_port="1-65534", dst_port="1-65534")).match.src_port))) == 30
    request(**tcp(src_port=odd(4), dst_port=odd(256)))
    with pytest.raises(LimitError, match="more than 256 ports"):
        request(**tcp(dst_port=odd(257)))
    with pytest.raises(LimitError, match="5 x 256 rules"):
        request(**tcp(src_port=odd(5), dst_port=odd(256)))


@pytest.mark.parametrize(
    "chain", ["firewall, ids", "firewall,ids,", "firewall , ids", "firewall; ids", "firewall->ids,"]
)
def test_commas_divide_a_chain(chain):
    assert request(chain=chain) == request(chain=["firewall", "ids"])


def test_commas_divide_other_lists_of_names():
    assert list(star("firewall, ids").providers) == ["firewall", "ids"]
    assert request(to="h2, h3", avoid="north,south") == request(to=["h2", "h3"], avoid=["north", "south"])
    with pytest.raises(InputError, match="chain: expected"):
        request(chain=",")


def test_a_name_that_has_a_comma_keeps_its_meaning():
    network = star(["a,b", "a", "b"], hosts=("h1", "Washington, DC"))
    assert list(parse_network(network.to_dict()).providers) == ["a,b", "a", "b"]
    made = request(network, chain="a,b", to="Washington, DC")
    assert ([v.function for v in made.graph.vertices[1:-1]], made.sinks) == (["a,b"], ("Washington, DC",))
    assert [v.function for v in reread_request(made.document, star(["a", "b"])).graph.vertices[1:-1]] == ["a,b"]


@pytest.mark.parametrize("name", ["東京\u3000大阪", "a\u00a0b", "\u0645\u06cc\u200c\u0631\u0648\u062f"])
def test_a_name_may_have_any_space_and_a_joiner(name):
    assert request(id=name).id == name


@pytest.mark.parametrize("name", ["a\u200bb", "a\u200cb", "a\u202eb", "a\u2028b", "a\tb"])
def test_a_name_has_nothing_else_invisible(name):
    with pytest.raises(InputError, match="control or invisible"):
        request(id=name)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("dst_port: !22", "line 1, column 11: '!22' is a YAML tag"),
        ("dst_port: ! 22", "'!' is a YAML tag"),
        ("chain: !firewall ids", "'!firewall' is a YAML tag"),
        ("avoid: [!north , south]", "'!north' is a YAML tag"),
        ("avoid: !not [north]", "'!not' is a YAML tag"),
        ("!to: h1", "tag"),
        ("a: {dst_port: !22}", "tag"),
        ("a: !!binary aGk=", "'!!binary' is a YAML tag"),
        ("match:\n\tprotocol: tcp", "line 2 has a tab"),
        ("match:\n  dscp: 1\n\tprotocol: tcp", "line 3 has a tab"),
        ("links:\n  - a\n \t- b", "line 3 has a tab"),
        ("match:\n\u3000protocol: tcp", "indented with U+3000 (ideographic space)"),
        ("id:\u00a0a\nto: h1", "line 1 has U+00A0"),
        ("# 東京 Zürich\nid: 東京大阪東京大阪\na:\n\tb: 1\nc: 2", "line 4 has a tab"),
        ("id: a\nto:\u00a0h1\nfrom: h2", "line 2 has U+00A0 (no-break space)"),
    ],
)
def test_yaml_that_would_lose_its_meaning_is_refused_by_name(text, message):
    with pytest.raises(InputError) as caught:
        parse_text(text)
    assert message in str(caught.value)


def test_tags_that_change_nothing_are_read():
    assert parse_text("a: !!str 1\nb: !!python/tuple [x]\nc: '!22'") == {"a": "1", "b": ["x"], "c": "!22"}


@pytest.mark.parametrize(("key", "address"), [("ip", "10.1.0.0/24"), ("ip", "0.0.0.0/0"), ("ip6", "2001:db8::/48")])
def test_a_network_is_no_hosts_address(key, address):
    with pytest.raises(InputError, match=rf"nodes\.h\.{key}: .*is a network.*'routes'"):
        parse_network({"nodes": {"h": {"kind": "host", key: address}}})


@pytest.mark.parametrize("address", ["10.1.0.0", "10.1.0.0/8", "10.1.0.0/31", "10.1.0.0/32"])
def test_a_hosts_address_may_end_in_zero(address):
    assert parse_network({"nodes": {"h": {"kind": "host", "ip": address}}}).nodes["h"].ip == "10.1.0.0"


@pytest.mark.parametrize(
    ("keys", "field"),
    [
        *[(tcp(dst_port=ports), "match.dst_port") for ports in ([80, 443], ["22", "25"], [80, 8000], [5432, 7001])],
        *[(tcp(src_port=ports), "match.src_port") for ports in (None, "49,152")],
        *[({"Chain": chain}, "chain") for chain in (None, " ", "firewall ids | dpi")],
        ({"match": None}, "match"),
        ({"bandwidth": "10000000"}, "bandwidth"),
        ({"graph": {"edges": [{"via": None}]}}, "graph.edges[0].via"),
        *[(tcp(dst_port=p), None) for p in ([8000, 8099], [1024, 65535], [1, 1023], [20, 21], "80-443", "22,443")],
        *[({"chain": chain}, None) for chain in ([], "ids | dpi", "a (b | c)", "(a b) | c", "a b | c d")],
    ],
    ids=str,
)
def test_warnings(keys, field):
    assert [line.partition(": ")[0] for line in request_warnings(SHORT | keys)] == [field] * bool(field)


def test_warnings_never_raise():
    odd = [None, 1, 10**400, float("nan"), "", ")|(", [], [None, {}], [float("inf"), "9" * 5000], {1: 2}]
    for value in odd:
        shapes = [value, tcp(dst_port=value), {"graph": {"vertices": value, "edges": value}}]
        for document in shapes + [{key: value} for key in ("chain", "match", "graph", "bandwidth")]:
            assert all(isinstance(line, str) for line in request_warnings(document))


def test_values_are_counted_but_not_the_commas_in_strings(monkeypatch):
    monkeypatch.setattr(documents, "MAX_VALUES", 2000)
    assert len(parse_text(json.dumps(['\\",[{:' * 3000] + [0] * 1900))) == 1901
    for text in (json.dumps([[]] * 2000), "- 0\n" * 3000):
        with pytest.raises(LimitError, match="keys and values"):
            parse_text(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("'[' + '{},' * (21 * 2**20) + '{}]'", "has more than 5,000,000 keys and values"),
        ("""'{"nodes": {}, "links": [' + '0,' * 1_000_000 + '0]}'""", "links[0]: must be a mapping"),
    ],
    ids=["63 MiB", "a million faults"],
)
def test_a_huge_file_is_refused_in_little_memory(tmp_path, text, message):
    program = f"""
import pathlib, resource, sys, ryu_app
pathlib.Path(sys.argv[1]).write_text({text})
resource.setrlimit(resource.RLIMIT_AS, (2**29, 2**29))
try:
    ryu_app.load_network(sys.argv[1])
except ryu_app.InputError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", program, tmp_path / "a.json"], capture_output=True, text=True)
    assert message in done.stdout, done.stderr
