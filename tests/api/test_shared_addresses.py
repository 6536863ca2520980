"""What explanations and traces say where hosts share a prefix, or requests a NAT's address."""

import pytest

from ryu_app.api import explanation
from ryu_app.examples import example_path
from ryu_app.model.documents import read_document
from ryu_app.service.switching import Switching
from ryu_app.switches.hops import trace
from ryu_app.switches.readings import Live
from tests.api.tenancy import tenants
from tests.api.test_explain import ask, outcome

CAMPUS = read_document(example_path("topologies/campus.yaml"))
REQUESTS = {each["id"]: each for each in read_document(example_path("request_specs/by_topology/campus.yaml"))}
WORLD, PUBLIC, WEB = "203.0.113.9", "192.0.2.10", "198.51.100.80"


class Answering(Switching):
    def live_rules(self, entry):
        return Live({}, [])


@pytest.fixture
def campus(tmp_path):
    hosts = {"red": {"hosts": ["guests", "isp1"]}, "blue": {"hosts": ["dmz", "isp2"]}}
    with tenants(tmp_path, CAMPUS, switching=Answering(), **hosts) as clients:
        yield clients


def submit(client, *names):
    for name in names:
        assert client.submit(REQUESTS[name]).status == 201


def count_hops(monkeypatch, count):
    """Have every hop's rule present, with ``count(way, hop)`` packets."""

    def counted(*arguments):
        found = trace(*arguments)
        for way in ("forward", "reverse"):
            found[way] = [hop | {"present": True, "packets": count(way, hop), "bytes": 0} for hop in found[way]]
        return found

    monkeypatch.setattr(explanation, "trace", counted)


@pytest.mark.parametrize(("drained", "used", "idle"), [("radio", "isp1", "isp2"), ("fibre", "isp2", "isp1")])
def test_a_shared_address_stands_for_the_host_in_use(campus, drained, used, idle):
    api = campus.ops
    submit(api, *REQUESTS)
    api.call("PUT", f"/v1/drains/links/{drained}")
    inward = ask(api, WORLD, WEB, dst_port=443)
    assert (outcome(inward), inward["packet"]["from"]) == (("carried", "public-web", False), used)
    assert f"{idle} has this source address too; from there it matches no request" in inward["notes"]
    missed = ask(api, WORLD, WEB, dst_port=22)
    assert missed["nearest"][0]["differences"] == ["it takes destination port 80,443, not 22"]
    assert ask(api, "staff", WORLD)["packet"]["to"] == used
    assert outcome(ask(api, "guests", WORLD, dst_port=25)) == ("dropped", "no-smtp", False)
    assert ask(api, "dmz", WORLD)["summary"].startswith("no request from dmz to isp1 or isp2")
    assert "never reaches a switch" in ask(api, used, WORLD)["summary"]


def test_a_reply_to_a_shared_nat_is_carried_while_any_sharer_is_served(campus):
    api = campus.ops
    submit(api, "students-out", "guests-out")
    assert ask(api, WORLD, PUBLIC)["notes"][1].startswith("students-out, guests-out share this address")
    api.call("PUT", "/v1/drains/nodes/sensor")
    assert outcome(ask(api, WORLD, PUBLIC)) == ("carried", "guests-out", True)


def test_others_replies_do_not_put_the_blame_on_the_nat(campus, monkeypatch):
    submit(campus.ops, "guests-out")
    count_hops(monkeypatch, lambda way, hop: 90 if "shared" in hop else 5 * (way == "forward"))
    stop = ask(campus.ops, "guests", WORLD)["stop"]
    assert stop["code"] == "no_reply" and "for others who share the NAT's address" in stop["message"]


def test_a_tenant_is_not_told_the_counts_that_it_shares(campus, monkeypatch):
    assert campus.red.submit(REQUESTS["guests-out"] | {"to": "isp1"}).status == 201
    count_hops(monkeypatch, lambda way, hop: 987 if "shared" in hop else 5)
    assert [hop["packets"] for hop in campus.ops.get("/v1/traces/red%2Fguests-out")["forward"]] == [5, 5, 987]
    assert [hop["packets"] for hop in campus.red.get("/v1/traces/guests-out")["forward"]] == [5, 5, None]
    answer = campus.red.get(f"/v1/explain?source={WORLD}&destination={PUBLIC}")
    assert ([hop["packets"] for hop in answer["hops"]], answer["stop"]) == ([None, 5, 5], None)


def test_a_tenant_hears_only_of_its_own_among_hosts_that_share_an_address(campus):
    assert campus.blue.get(f"/v1/explain?source={WORLD}&destination={WEB}")["packet"]["from"] == "isp2"
    assert campus.blue.get(f"/v1/explain?source={WEB}&destination={WORLD}")["packet"]["to"] == "isp2"
    assert campus.blue.call("GET", "/v1/explain?source=isp1&destination=dmz").status == 403
