"""Files as people save them."""

import json
import random
from pathlib import Path

import pytest

from ryu_app import InputError, LimitError, load_network, load_request, parse_network, parse_request
from ryu_app.model.documents import decode, parse_text, read_document

CLEAN = Path("topologies/small.yaml").read_text().replace("h3", "Zürich")
SAVED = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf16": CLEAN.encode("utf-16"),
    "utf16 without a mark": CLEAN.encode("utf-16-be"),
    "utf32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "blank lines": ("\n\n---\n" + CLEAN.replace("\n", "\n\n") + "---\n").encode(),
    "quoted numbers": CLEAN.replace("1000", '"1000"').encode(),
    "units": CLEAN.replace("1000", "1 Gbit/s").replace("400", "4e2").encode(),
    "letter case": CLEAN.replace("kind: switch", "Kind: SWITCH").replace("links:", "Links:").encode(),
    "decomposed accent": CLEAN.replace("Zürich", "Zu\u0308rich", 1).encode(),
    "json": json.dumps(parse_text(CLEAN), indent="\t").encode("utf-16"),
}


@pytest.mark.parametrize("how", SAVED)
def test_a_file_reads_the_same_however_it_was_saved(how, tmp_path):
    (tmp_path / "net.yaml").write_bytes(SAVED[how])
    assert load_network(tmp_path / "net.yaml").to_dict() == parse_network(parse_text(CLEAN)).to_dict()


def test_yaml_traps():
    network = parse_network(
        parse_text(
            """
            nodes:
              no: &host {kind: host, mac: 00:00:00:00:00:10}
              on: {<<: *host, mac: 10:20:30:40:50:59}
              1.10: {kind: switch, dpid: 0000000000000010}
              007: {kind: switch, dpid: 0x1f}
              2024-01-01: {kind: switch, dpid: 00:00:00:00:00:00:00:11}
            links: [{ends: [no, 1.10], capacity: 1e3}]
            admission: {small_demands_only: Yes}
            """
        )
    )
    assert {name: node.mac or node.dpid for name, node in network.nodes.items()} == {
        "no": "00:00:00:00:00:10",
        "on": "10:20:30:40:50:59",
        "1.10": 16,
        "007": 31,
        "2024-01-01": 17,
    }
    assert network.links["no-1.10"].capacity == 1000 and network.admission.small_demands_only is True


LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{i}: &a{i} [*a{i - 1}, *a{i - 1}]\n" for i in range(1, 30))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"nodes:\n  a: {kind: host}\n  a: {kind: host}\n", "line 3, column 3: duplicate key 'a'"),
        (b'{"nodes": {}, "nodes": {}}', "duplicate key 'nodes'"),
        (b"nodes: {}\nNodes: {}", "duplicate key 'nodes'"),
        (b"nodes:\n  Z\xfcrich: {kind: host}", "line 2: byte 0xfc is not UTF-8 text"),
        (b"nodes:\n\ta: 1", "line 2, column 1: not valid YAML"),
        (b"nodes: {a: {kind: switch, dpid: 010}}", "nodes.a.dpid: '010' is unclear"),
        (b"nodes: {a: {kind: switch, dpid: 1000000000000001}}", "may be decimal or hexadecimal"),
        (b"nodes: {}\n---\nlinks: []", "a second YAML document"),
        (b"nodes: &a [*a]", "has no anchor before it"),
        (b"", "the file is empty"),
        (b"hello", "topology: must be a mapping"),
        (b"[" * 100_000, "nested more than 32 levels"),
        (b"[" * 40 + b"]" * 40, "nested more than 32 levels"),
        (b"a: " + b"[" * 100, "nested more than 32 levels"),
        (LAUGHS.encode(), "aliases expand to over"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_an_unclear_file_is_an_error_that_names_the_place(content, message, tmp_path):
    (tmp_path / "net.yaml").write_bytes(content)
    with pytest.raises(InputError) as caught:
        load_network(tmp_path / "net.yaml")
    assert message in str(caught.value) and str(caught.value).startswith(str(tmp_path / "net.yaml"))


def test_a_missing_file_is_named():
    with pytest.raises(InputError, match=r"nowhere\.yaml: No such file"):
        load_network("nowhere.yaml")


ODD = [None, True, -1, 0, 1.5, 10**400, float("nan"), float("inf"), "", " ", "\0", "\ud800", "h1", "s1", "9" * 5000]
ODD += ["0" + "9" * 5000, "²", "1e999", [], [[]], [1, 2], {}, {"": {}}, {1: 2}, "(", "x" * 300]


def _spoil(rng, value):
    if isinstance(value, dict) and value and rng.random() < 0.9:
        key = rng.choice(list(value))
        rest = {k: v for k, v in value.items() if k != key}
        return rng.choice(
            [rest, rest | {str(rng.choice(ODD[6:])): value[key]}, *[rest | {key: _spoil(rng, value[key])}] * 8]
        )
    if isinstance(value, list) and value and rng.random() < 0.8:
        index = rng.randrange(len(value))
        return [*value[:index], _spoil(rng, value[index]), *value[index + 1 :]]
    return rng.choice(ODD)


@pytest.mark.parametrize("path", ["topologies/small.yaml", *sorted(map(str, Path("request_specs").glob("*.yaml")))])
def test_spoilt_input_is_read_or_refused_in_one_line(path):
    rng, network = random.Random(path), load_network("topologies/small.yaml")
    if path.startswith("topologies"):
        parse, document = parse_network, network.to_dict()
    else:
        parse, document = lambda d: parse_request(d, network), json.loads(load_request(path, network).document)
    refused = 0
    for trial in range(1200):
        try:
            if trial % 3:
                parse(_spoil(rng, document))
            else:
                data = bytearray(Path(path).read_bytes())
                for _ in range(3):
                    data[rng.randrange(len(data))] = rng.choice(b"\0\xff\n\t&*!:-[]{}'\"|>%?#0a ")
                parse(parse_text(decode(bytes(data))))
        except InputError as error:
            assert str(error).isprintable() and len(str(error)) < 700
            refused += 1
    assert 600 < refused < 1200


def test_size_limits_are_their_own_kind_of_error():
    with pytest.raises(LimitError):
        parse_text("[" + "1" * 5000 + "]")


def test_a_file_pasted_with_its_markdown_fence_is_told_so(tmp_path):
    (file := tmp_path / "web.yaml").write_text("```yaml\nid: web\n```\n")
    with pytest.raises(InputError, match="starts with Markdown's"):
        read_document(file)
