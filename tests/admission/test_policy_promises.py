"""Whatever a policy's hooks return, a request gets what it asked for or waits."""

import json
import math
from dataclasses import replace

import pytest

from ryu_app import Engine, Policy, load_network, parse_request
from tests.running import ROOT

NETWORK = load_network(ROOT / "topologies/small.yaml")
WEB = {"id": "web", "benefit": 50, "from": "h1", "to": "h2", "bandwidth": 10, "chain": "firewall (ids | dpi)"}


def rewritten(**changes):
    return lambda request, engine: parse_request(json.loads(request.document) | changes, NETWORK)


def with_vertices(**changes):
    def narrow(request, engine):
        source, *actions, sink = request.graph.vertices
        vertices = source, *(each._replace(**changes) for each in actions), sink
        return replace(request, graph=request.graph._replace(vertices=vertices))

    return narrow


def engine_with(**hooks):
    return Engine(NETWORK, type("Mine", (Policy,), {name: staticmethod(hook) for name, hook in hooks.items()}))


@pytest.mark.parametrize(
    "narrow",
    [
        rewritten(chain="ids | dpi"),
        rewritten(chain="firewall? (ids | dpi)"),
        rewritten(chain="ids firewall"),
        rewritten(chain="firewall ids dpi"),
        rewritten(bandwidth=1),
        rewritten(load=0),
        rewritten(to="h3"),
        rewritten(avoid=[]),
        rewritten(benefit=51),
        rewritten(fail_open=["firewall"]),
        rewritten(id="other"),
        with_vertices(at=("m1", "m2")),
        with_vertices(tap=1),
        lambda request, engine: "m1",
        lambda request, engine: engine.arrive(WEB | {"id": "mine"}) and request,
    ],
)
def test_narrowing_that_is_more_is_refused(narrow):
    engine = engine_with(narrow=narrow)
    with pytest.raises(ValueError, match=r"narrow|not change it"):
        engine.arrive(WEB | {"avoid": ["south"]})
    assert not (engine.entries or any(engine.loads))


@pytest.mark.parametrize(
    ("narrow", "function", "link"),
    [
        (rewritten(chain="firewall ids", avoid="north"), "ids", "south"),
        (rewritten(chain="firewall dpi", benefit=1), "dpi", None),
    ],
)
def test_fewer_paths_and_links_are_taken(narrow, function, link):
    made = engine_with(narrow=narrow).arrive(WEB).realization
    assert [stop.function for stop in made.stops[1:-1]] == ["firewall", function]
    assert not link or any(link in segment.links for segment in made.segments)


@pytest.mark.parametrize("later", [lambda *_: None, rewritten(avoid="south")])
def test_a_policy_cannot_strand_an_accepted_request(later):
    engine = engine_with(narrow=rewritten(avoid="south"))
    engine.arrive(WEB | {"chain": ""})
    engine.policy.narrow = later
    [entry] = engine.set_down(["north"])
    assert "south" in entry.realization.segments[0].links


def test_a_choice_of_no_instance_does_not_skip_one_that_is_up():
    entry = engine_with(narrow=with_vertices(at=())).arrive(WEB | {"chain": "firewall", "fail_open": ["firewall"]})
    assert not entry.accepted


def test_the_other_hooks_are_checked_too():
    with pytest.raises(ValueError, match="study must return a function or None, not int"):
        engine_with(study=lambda engine: 7).arrive(WEB)
    with pytest.raises(ValueError, match="keys that can be sorted"):
        Engine(NETWORK, retry_order=lambda request: math.nan).arrive(WEB)
