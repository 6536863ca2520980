"""Which request a packet matches, or why none does; and where counters are said to stop."""

from urllib.parse import urlencode

import pytest

from ryu_app import parse_network
from ryu_app.api.responses.traces import Explanation
from ryu_app.switches.diagnosis import counted_hops, find_stop
from tests.api.harness import TOPOLOGY, chain, serving

NODES = TOPOLOGY["nodes"] | {
    "h1": {"kind": "host", "routes": ["10.1.0.0/24"]},
    "h2": {"kind": "host", "routes": ["198.51.100.0/24"]},
    "h3": {"kind": "host"},
    "m1": {"kind": "server", "capacity": 400, "functions": {"firewall": {}, "nat": {"snat": "100.64.0.0/16"}}},
}
NETWORK = {"nodes": NODES, "links": [*TOPOLOGY["links"], {"ends": ["h3", "s1"], "capacity": 1000}]}


@pytest.fixture
def api():
    with serving(lambda _: parse_network(NETWORK)) as client:
        yield client


def ask(api, source="h1", destination="h2", **more):
    reply = api.call("GET", f"/v1/explain?{urlencode({'source': source, 'destination': destination} | more)}")
    Explanation.model_validate_json(reply.body, extra="forbid")
    return reply.json


def outcome(answer):
    return answer["verdict"], answer["request"] and answer["request"]["id"], answer["reply"]


def test_the_narrower_request_wins_and_one_that_waits_takes_nothing(api):
    for request in (chain("all", match={}), chain("web"), chain("big", 22, 5000)):
        api.submit(request)
    web = ask(api, dst_port=80)
    assert outcome(web) == ("carried", "web", False)
    assert [each["id"] for each in web["also_matching"]] == ["all"]
    assert [hop["to"] for hop in web["hops"]] == ["s2", "firewall on m1", "h2", "firewall on m1", "s1", "h1"]
    assert outcome(ask(api, "h2", "fd00::1", src_port=80)) == ("carried", "web", True)
    assert outcome(ask(api, "10.1.0.9", "198.51.100.7")) == ("carried", "all", False)
    assert outcome(ask(api, dst_port=22)) == ("carried", "all", False)
    api.call("DELETE", "/v1/requests/all")
    waiting = ask(api, dst_port=22)
    assert outcome(waiting) == ("standby", "big", False)
    assert waiting["request"]["reason"]["message"] in waiting["summary"]


def test_a_displaced_request_keeps_its_packets_from_a_wider_one(api):
    api.submit(chain("all", match={}, chain=None))
    api.submit(chain("web"))
    api.call("PUT", "/v1/drains/nodes/m1")
    assert outcome(ask(api, dst_port=80)) == ("displaced", "web", False)
    assert outcome(ask(api, "h2", "h1", src_port=80)) == ("displaced", "web", True)


def test_replies_through_a_nat_go_to_its_address(api):
    api.submit(chain("out", chain="nat"))
    for address in ("100.64.0.1", "100.64.0.200"):
        assert outcome(ask(api, "h2", address, src_port=80)) == ("carried", "out", True)
    assert "an address of nat on m1" in ask(api, "h2", "100.64.9.9", src_port=80)["summary"]
    [near] = ask(api, "h2", "h1", src_port=80)["nearest"]
    assert near["differences"] == ["its replies go to the address that its NAT gives h1, in 100.64.0.0/16"]


@pytest.mark.parametrize(
    ("stated", "packet", "difference"),
    [
        ({}, {"dst_port": 443}, "it takes destination port 80, not 443"),
        ({}, {}, "it takes protocol tcp, not icmp"),
        ({}, {"destination": "h3", "dst_port": 80}, "it goes to h2"),
        ({"match": {"ip_version": 4}}, {"ip_version": 6}, "it is for IPv4"),
        ({"match": {"dscp": 46}}, {}, "it takes DSCP 46, not 0"),
        ({"match": {"src_ip": "10.1.0.0/25"}}, {"source": "10.1.0.200"}, "it takes source 10.1.0.0/25, not 10.1.0.200"),
        ({"match": {}, "symmetric": False}, {"source": "h2", "destination": "h1"}, "it carries no replies"),
    ],
)
def test_a_miss_names_the_nearest_request_and_the_difference(api, stated, packet, difference):
    assert api.submit(chain("web") | stated).status == 201
    answer = ask(api, **packet)
    assert outcome(answer) == ("unmatched", None, False)
    [found] = answer["nearest"][0]["differences"]
    assert found.startswith(difference)


def test_addresses_that_no_request_could_carry(api):
    assert ask(api, "192.0.2.1")["summary"].startswith("no host has the address 192.0.2.1")
    assert ask(api, "h1", "192.0.2.2")["summary"].startswith("no host has the address 192.0.2.2")
    assert "never reaches a switch" in ask(api, "h1", "10.1.0.1")["summary"]
    api.submit(chain("one way", match={}, symmetric=False))
    assert "no request carries its replies" in ask(api)["notes"]


@pytest.mark.parametrize(
    ("query", "complaint"),
    [
        ("source=h1", "destination: is required"),
        ("source=h11&destination=h2", "source: unknown host 'h11'; did you mean 'h1'"),
        ("source=h1&destination=m1", "destination: 'm1' is a server"),
        ("source=10.1.0.0/24&destination=h2", "source: must be a host's name or one IP address"),
        ("source=10.0.0.1&destination=fd00::2", "destination: is of another IP version"),
        ("source=10.0.0.1&destination=h2&ip_version=6", "ip_version: is 6, but an address is IPv4"),
        ("source=h1&destination=h2&protocol=icmp&dst_port=80", "dst_port: needs protocol"),
        ("source=h1&destination=h2&dst_port=80-90", "dst_port: must be a number"),
        ("source=h1&destination=h2&seconds=11", "seconds: must be from 0 to 10"),
    ],
)
def test_bad_questions(api, query, complaint):
    assert api.call("GET", f"/v1/explain?{query}").problem(422).startswith(complaint)


@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        ([0] * 6, [0] * 6, ("nothing_sent", 0)),
        ([0] * 6, [5, 0, 0, 0, 0, 0], ("link", 1)),
        ([9] * 6, [14, 14, 9, 9, 9, 9], ("function", 2)),
        ([5, 5, 5, 0, 0, 0], [5, 5, 5, 0, 0, 0], ("no_reply", 3)),
        ([0] * 6, [90, 90, 10, 10, 10, 10], ("function", 2)),
        ([0] * 6, [90, 90, 90, 10, 10, 10], None),
        ([0] * 6, [5, "missing", 0, 0, 0, 0], ("rule_missing", 1)),
        ([0] * 6, [5, None, None, None, None, 5], ("no_answer", 1)),
    ],
)
def test_where_the_counters_stop(api, before, after, expected):
    api.submit(chain("web"))

    def reading(counts):
        trace = api.get("/v1/traces/web")
        for hop, count in zip(trace["forward"] + trace["reverse"], counts, strict=True):
            hop["present"] = None if count is None else count != "missing"
            hop["packets"] = 0 if count == "missing" else count
        return trace

    stop = find_stop(counted_hops(reading(before), reading(after), reply=False), "h1", "tcp")
    assert (stop and stop[:2]) == expected


def test_near_misses_come_in_the_order_of_how_much_they_differ(api):
    matches = {f"tcp{port}": {"protocol": "tcp", "dst_port": port} for port in (22, 25, 80, 443, 5060, 5061)}
    matches |= {f"udp{port}": {"protocol": "udp", "dst_port": port} for port in (53, 5060, 5070)}
    for name, match in matches.items():
        api.submit(chain(name, bandwidth=1, match=match))
    nearest = ask(api, protocol="udp", dst_port=5061)["nearest"]
    assert [each["id"] for each in nearest] == ["udp5060", "udp5070", "tcp5061", "udp53", "tcp5060"]
    assert ask(api, "h2", "h1", protocol="udp", src_port=5061)["nearest"][0]["id"] == "udp5060"


def test_of_two_prefixes_that_miss_the_closer_comes_first(api):
    for name, prefix in (("far", "10.1.0.0/28"), ("close", "10.1.0.192/29")):
        api.submit(chain(name, match={"src_ip": prefix}))
    assert [each["id"] for each in ask(api, "10.1.0.201")["nearest"]] == ["close", "far"]
