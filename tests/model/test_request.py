import copy
import itertools
import json
import random
import re
from pathlib import Path

import networkx as nx
import pytest

from ryu_app import Engine, InputError, Realization, load_network, load_request, parse_request
from ryu_app.model.chain import compile_chain
from ryu_app.model.match import Match

NETWORK = load_network("topologies/small.yaml")
SHORT = {"id": "r", "benefit": 50, "from": "h1", "to": "h2", "bandwidth": 10}
GRAPH = {
    "vertices": {"s": {"at": ["h1"]}, "a": {"function": "ids"}, "t": {"at": ["h2"]}},
    "edges": [{"from": "s", "to": "a", "demand": 7}, {"from": "a", "to": "t", "demand": 4}],
}


@pytest.mark.parametrize("topology", ["small", "looped"])
@pytest.mark.parametrize("path", sorted(Path("request_specs").glob("*.yaml")), ids=str)
def test_examples_are_accepted_and_survive_round_trips(path, topology):
    network = load_network(f"topologies/{topology}.yaml")
    request = load_request(path, network)
    assert parse_request(json.loads(request.document), network) == request
    made = Engine(network).arrive(request).realization
    assert Realization.from_dict(json.loads(json.dumps(made.to_dict()))) == made._replace(backup=None)
    assert made.to_networkx().size() == made.hops
    from_graph = parse_request({"benefit": request.benefit, "graph": request.to_networkx()}, network)
    assert Engine(network).arrive(from_graph).realization == made._replace(backup=None)


def test_defaults():
    request = parse_request(SHORT | {"chain": ["firewall", "ids"], "load": {"ids": "2M"}}, NETWORK)
    assert [(v.name, v.demand) for v in request.graph.vertices] == [("s", 0), ("firewall", 10), ("ids", 2), ("t", 0)]
    assert request.symmetric and request.match == Match() and request.density == 5
    full = parse_request({"benefit": 1, "graph": GRAPH}, NETWORK)
    assert full.graph.vertices[1].demand == 7 and full.id != parse_request({"benefit": 1, "graph": GRAPH}, NETWORK).id


def test_spellings_of_one_request_are_equal():
    one = SHORT | {"chain": "firewall ids", "match": {"protocol": 6, "dst_port": [80, 90]}}
    other = SHORT | {"from": ["h1"], "bandwidth": "10 Mbit/s", "chain": "firewall->ids", "symmetric": True}
    other["Match"] = {"protocol": "TCP", "dst_port": "80-90"}
    assert parse_request(one, NETWORK) == parse_request(other, NETWORK)


def _expression(rng, letters):
    if len(letters) == 1:
        return letters + rng.choice(["", "", "?", "*", "+"])
    cut = rng.randint(1, len(letters) - 1)
    left, right = _expression(rng, letters[:cut]), _expression(rng, letters[cut:])
    return f"({left}{rng.choice([' ', ' ', '|'])}{right}){rng.choice(['', '', '?', '*', '+'])}"


def test_chains_agree_with_regular_expressions():
    rng = random.Random(1)
    for _ in range(150):
        letters = "abcd"[: rng.randint(1, 4)]
        expression = _expression(rng, letters)
        shape = compile_chain(expression)
        paths = nx.all_simple_paths(nx.DiGraph(shape.edges), 0, len(letters) + 1)
        words = ("".join(word) for n in range(5) for word in itertools.permutations(letters, n))
        assert {"".join(shape.names[v] for v in path[1:-1]) for path in paths} == {
            word for word in words if re.fullmatch(expression.replace(" ", ""), word)
        }


def test_repeated_functions_get_their_own_vertices():
    assert compile_chain("a-b s a-b").names == ("s", "a-b", "s#2", "a-b#2", "t")


def test_a_list_holds_plain_names():
    assert compile_chain(("fire wall", "c++")).functions == ("fire wall", "c++")


def _graph(vertices=None, edges=(), without=None):
    graph = copy.deepcopy(GRAPH)
    graph["vertices"] |= vertices or {}
    graph["edges"] = [e for i, e in enumerate(graph["edges"]) if i != without]
    graph["edges"] += [{"from": tail, "to": head, "demand": 1} for tail, head in edges]
    return {"benefit": 1, "graph": graph}


IDS = {"function": "ids"}


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ([], "request: must be a mapping"),
        (SHORT | {"benefit": 0}, "benefit: must be above 0"),
        (SHORT | {"benefit": float("nan")}, "benefit: must be a finite number"),
        (SHORT | {"benefit": True}, "benefit: must be a number"),
        (SHORT | {"bandwidth": -1}, "bandwidth: must be at least 0"),
        (SHORT | {"bandwidth": None}, "bandwidth: is required"),
        (SHORT | {"bandwith": 1}, "unknown key 'bandwith'; did you mean 'bandwidth'?"),
        (SHORT | {"id": "a\nb"}, "id: 'a\\nb' holds a control"),
        (SHORT | {"to": "h22"}, "to: unknown host 'h22'; did you mean 'h2'?"),
        (SHORT | {"src": "h1"}, "unknown key 'src'; did you mean 'from'?"),
        (SHORT | {"avoid": "s2-s1"}, "avoid: unknown link 's2-s1'; between those nodes there is north, south"),
        (SHORT | {"chain": "ids > dpi"}, "chain: expected a space or '->' between functions at character 5"),
        (SHORT | {"to": []}, "to: must name at least one host"),
        (SHORT | {"to": ["h2"] * 20_001}, "to: has more than 20000 entries"),
        (_graph({str(i): IDS for i in range(300)}), "graph.vertices: has more than 256 entries"),
        (SHORT | {"from": "s1"}, "from: 's1' is a switch, not a host"),
        (SHORT | {"chain": "firewal"}, "chain: unknown function 'firewal'; did you mean 'firewall'?"),
        (SHORT | {"chain": "ids ("}, "chain: expected a function name or '(' at character 6, found the end"),
        (SHORT | {"chain": "ids )"}, "chain: expected the end at character 5"),
        (SHORT | {"chain": "(" * 50 + "ids" + ")" * 50}, "chain: has brackets more than 32 deep"),
        (SHORT | {"chain": "ids " * 300}, "chain: names more than 254 functions"),
        (SHORT | {"chain": "ids? " * 100}, "chain: makes a pr-graph of more than 2048 edges"),
        (SHORT | {"chain": "ids", "load": {"dpi": 1}}, "load: the chain has no such function"),
        (SHORT | {"avoid": ["nort"]}, "avoid: unknown link 'nort'; did you mean 'north'?"),
        (SHORT | {"match": {"dst_port": 80}}, "match: dst_port needs protocol tcp, udp or sctp"),
        (SHORT | {"match": {"protocol": "tcp", "dst_port": "9-1"}}, "match.dst_port: the range 9-1 runs backwards"),
        (SHORT | {"match": {"dscp": 64}}, "match.dscp: must be a whole number from 0 to 63"),
        (SHORT | {"graph": GRAPH}, "from: belongs to the short form"),
        (_graph({"z": {"at": "h3"}}, ["za"]), "graph: needs one source (a vertex that no edge enters), but has 2"),
        (_graph(edges=["ta"]), "graph: needs one sink (a vertex that no edge leaves), but has none"),
        (_graph({"b": IDS}, ["aa", "bb", "bt"], without=1), "the sink 't' is unreachable from the source 's'"),
        (_graph({"b": IDS}, ["ab", "bb"]), "graph.vertices.b: lies on no path"),
        (_graph(edges=["sx"]), "graph.edges[2].to: unknown vertex 'x'"),
        (_graph({"a": {}}), "graph.vertices.a.function: is required"),
        (_graph({"a": IDS | {"at": "m1"}}), "graph.vertices.a.at: 'm1' does not offer 'ids'; these do: m2"),
        (_graph({"a": IDS | {"demand": -1}}), "graph.vertices.a.demand: must be at least 0"),
        (_graph({"s": {}}), "graph.vertices.s.at: must name at least one host"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "",
)
def test_errors_name_the_field_and_the_cause(body, message):
    with pytest.raises(InputError) as caught:
        parse_request(body, NETWORK)
    assert message in str(caught.value)


def test_match_size_and_overlap():
    web, low, marked = Match(6, None, (80, 80)), Match(6, None, (1, 1023)), Match(dscp=46)
    assert web.size < low.size < Match(6).size < marked.size < Match().size
    assert web.overlaps(low) and web.overlaps(marked) and web.overlaps(web.mirrored())
    assert not web.overlaps(Match(17)) and not low.overlaps(Match(6, None, (1024, 2000)))
