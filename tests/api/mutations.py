"""Hypothesis strategies for input that is nearly right, since that gets deepest into a parser."""

import copy
import os

from hypothesis import HealthCheck, Phase, settings
from hypothesis import strategies as st

from ryu_app.model.documents import read_document
from tests.api.harness import chain
from tests.running import ROOT

seeded = settings(
    max_examples=int(os.environ.get("PATHFOLD_FUZZ", "200")),
    derandomize=True,
    database=None,
    phases=[Phase.generate],  # the input is nearly minimal as it is, and shrinking it takes minutes
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
REQUESTS = [read_document(path) for path in sorted((ROOT / "request_specs").glob("*.yaml"))]
REQUESTS.append(chain("all", load={"firewall": 1}, avoid=["south"], symmetric=False))
REQUESTS[-1]["match"] |= {"src_port": "1-9", "dscp": 4, "ip_version": 6}
TOPOLOGIES = [read_document(ROOT / "topologies" / name) for name in ("small.yaml", "looped.yaml")]
TOPOLOGIES.append(
    {
        "nodes": {
            "s1": {"kind": "switch", "dpid": "0x10"},
            "h1": {"kind": "host", "ip": "10.0.0.1", "ip6": "fd00::1", "mac": "02:00:00:00:00:01"},
            "h2": {"kind": "host"},
            "m1": {
                "kind": "server",
                "capacity": 9,
                "functions": {
                    "nat": {"mode": "routed", "snat": "10.9.0.0/16", "ports": [7, 8]},
                    "firewall": {"type": "firewall", "options": {}},
                    "own": {"command": "true"},
                },
            },
        },
        "links": [{"ends": [end, "s1"], "capacity": 50} for end in ("h2", "m1")]
        + [{"id": "south", "ends": ["h1", "s1"], "capacity": 50, "ports": [None, 3]}],
        "duplex": "full",
        "admission": {"policy": "accstdby", "max_stages": 4, "max_path": 9, "min_density": 1, "max_density": 9},
        "dataplane": {"policing": True, "first_meter": 1, "max_meters": 9, "max_tags": 9},
    }
)

_WORDS = "h1 h2 s1 m1 s t north firewall nat tcp id at via demand from to graph chain load match functions ports dpid"
_TRAPS = [0, -0.0, 1e-320, 1e-6, 1e-18, 1e9, 1e18, 1e308, 2**64, 10**400, "1e999", "010", "9" * 5000, "0" + "9" * 5000]
_TRAPS += ["", " ", "\0", "\ud800", "²", "٣", "1 Gbit/s", "1e-999k", "5-1", "..", "a" * 201, "(" * 2000, "ids+" * 300]
text = st.text(st.characters(exclude_categories=()), max_size=8)
words = st.sampled_from(_WORDS.split())
expressions = st.lists(st.sampled_from(["ids ", "nat ", "dpi", *"()|?*+ ", "->"]), max_size=14).map("".join)
scalars = st.one_of(
    words, st.sampled_from(_TRAPS), st.none(), st.booleans(), st.integers(), st.floats(), text, expressions
)
values = st.recursive(
    scalars, lambda inner: st.lists(inner, max_size=3) | st.dictionaries(words | text, inner, max_size=3), max_leaves=4
)


def _places(container):
    for key in list(container) if isinstance(container, dict) else range(len(container)):
        yield container, key
        if isinstance(container[key], dict | list):
            yield from _places(container[key])


@st.composite
def mutated(draw, documents):
    """One of ``documents`` with a value or two replaced, removed, renamed or copied from elsewhere in it."""
    document = copy.deepcopy(documents[draw(st.integers(0, len(documents) - 1))])
    for _ in range(draw(st.integers(1, 2))):
        if not (places := list(_places(document))):
            break
        (container, key), (source, source_key) = (places[draw(st.integers(0, len(places) - 1))] for _ in range(2))
        match draw(st.sampled_from(["replace", "replace", "copy", "remove", "rename"])):
            case "replace":
                container[key] = draw(scalars | values)
            case "copy":
                container[key] = copy.deepcopy(source[source_key])
            case "rename" if isinstance(container, dict):
                container[draw(words | text)] = container.pop(key)
            case _:
                del container[key]
    return document


@st.composite
def spliced(draw, samples):
    """One of the byte strings in ``samples`` with a few stretches replaced."""
    data = draw(st.sampled_from(samples))
    marks = [bytes([mark]) for mark in b"\0\r\n\t :,%\"'\\[]{}&*!<-?\xff"] + [b"\xff\xfe", b"%ff", b"<<: ", b"\r\n"]
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(data)))
        data = (
            data[:start]
            + draw(st.sampled_from(marks) | st.binary(max_size=4))
            + data[start + draw(st.integers(0, 4)) :]
        )
    return data
