"""Lists and names in a match."""

import json
import random
from fractions import Fraction
from ipaddress import ip_address, ip_network

import pytest

from ryu_app import InputError, LimitError, parse_network, parse_request
from ryu_app.model.bypasses import bypass_warnings
from ryu_app.model.match import Match
from ryu_app.model.request import reread_request
from ryu_app.model.warnings import request_warnings
from tests.switches.rig import TRIANGLE, wish

ROUTES = {"h1": ["10.1.0.0/16", "fd01::/64"], "h2": ["10.2.0.0/16", "fd02::/64"]}
TOPOLOGY = TRIANGLE | {"nodes": TRIANGLE["nodes"] | {h: {"kind": "host", "routes": ROUTES[h]} for h in ROUTES}}
NETWORK = parse_network(TOPOLOGY)


def parsed(more=(), **match):
    return parse_request(wish("r", match=match) | dict(more), NETWORK)


def apart(stem, count):
    return [f"{stem}.{number // 128}.{2 * number % 256}" for number in range(count)]


@pytest.mark.parametrize(
    ("key", "written", "plain"),
    [
        ("protocol", ["UDP", 6, "tcp"], "tcp, udp"),
        ("protocol", ["icmp", 58], "icmp"),
        ("dst_ip", ["10.2.0.3", "10.2.0.2"], "10.2.0.2/31"),
        ("dst_ip", ["10.2.7.0/24", "10.2.7.9", " FD02::1"], "fd02::1; 10.2.7.0/24"),
        ("src_ip", ["10.1.0.7/32"], "10.1.0.7"),
        ("dst_port", " HTTPS", 443),
        ("dst_port", ["http", "https"], "80,443"),
        ("dst_port", ["https", 80], "80,443"),
        ("dst_port", ["ssh", "8000-8099", [5, 7]], "5-7,22,8000-8099"),
        ("src_port", "ftp-data, ftp, dns", "20-21,53"),
        *(("dscp", *pair) for pair in (("EF", 46), ("af41", 34), ("AF13", 14), ("CS6", 48), ("cs0", 0), ("LE", 1))),
    ],
)
def test_spellings_of_the_same_packets_are_one_request(key, written, plain):
    request = parsed(**{"protocol": "tcp"} | {key: written})
    other = parsed(**{"protocol": "tcp"} | {key: plain})
    assert request == other == reread_request(request.document, NETWORK)
    assert request.address_share == other.address_share and not request_warnings({"match": {key: written}})


def test_single_values_are_stored_as_they_were():
    stored = json.loads(parsed(protocol=["tcp"], dst_ip=["10.2.0.1"], dst_port="https", dscp="EF").document)
    assert stored["match"] == {"protocol": 6, "dst_ip": "10.2.0.1", "dst_port": [443, 443], "dscp": 46}


@pytest.mark.parametrize(
    ("match", "message"),
    [
        ({"protocol": []}, "match.protocol: is an empty list"),
        ({"dst_ip": []}, "match.dst_ip: is an empty list"),
        ({"protocol": "tcp,"}, "match.protocol: unknown protocol ''"),
        ({"protocol": ["tcp", None]}, "match.protocol: must be a number"),
        ({"dst_ip": [["10.2.0.1"]]}, "match.dst_ip: must be an address"),
        ({"protocol": ["tcp", "icmp"], "dst_port": 80}, "give icmp a request of its own"),
        ({"protocol": "tcp", "dst_port": "htps"}, "match.dst_port: .* did you mean 'https'"),
        ({"protocol": "tcp", "dst_port": "http-https"}, "match.dst_port: must be a number or a service's name"),
        ({"dscp": "AF44"}, "match.dscp: must be a number, EF"),
        ({"dst_ip": ["10.2.0.1", "fd02::1"], "ip_version": 4}, "some of the addresses would match no packet"),
        ({"dst_ip": ["10.2.0.1", "fd02::1"], "src_ip": "10.1.0.1"}, "some of the addresses would match no packet"),
        ({"dst_ip": ["10.0.0.2", "10.0.0.3"]}, "match.dst_ip: 10.0.0.3 belongs to h3, not to h2"),
    ],
)
def test_a_bad_list_or_name_is_refused_with_its_cause(match, message):
    with pytest.raises(InputError, match=message):
        parsed(**match)


def test_a_list_chooses_one_host_among_the_candidates():
    assert parsed({"to": ["h2", "h3"]}, dst_ip=["10.0.0.2", "10.2.0.0/24"]).sinks == ("h2",)
    with pytest.raises(InputError, match=r"10\.0\.0\.3 belongs to h3, and 10\.0\.0\.2 to h2"):
        parsed({"to": ["h2", "h3"]}, dst_ip=["10.0.0.2", "10.0.0.3"])


def test_the_limits():
    assert parsed(protocol="tcp", dst_ip=apart("10.2", 256), dst_port="1,3,5,7").match.combinations == 256
    for match, message in (
        ({"dst_ip": apart("10.2", 257)}, "more than 256 entries"),
        ({"dst_ip": "10.2.0.1," * 10**6}, "more than 256 entries"),
        ({"src_ip": apart("10.1", 16), "dst_ip": apart("10.2", 9), "protocol": [6, 17]}, "288 combinations"),
        ({"protocol": "tcp", "dst_ip": apart("10.2", 256), "dst_port": "1,3,5,7,9"}, "for each of 256 combinations"),
    ):
        with pytest.raises(LimitError, match=message):
            parsed(**match)


def test_a_list_is_as_wide_as_its_items_together():
    def size(**match):
        request = parsed(**match)
        return request.match.size * Fraction(request.address_share)

    items = ["10.2.0.0/24", "10.2.9.9", "fd02::/96"]
    assert size(protocol="tcp,udp", dst_ip=items) == sum(size(protocol=p, dst_ip=i) for p in (6, 17) for i in items)


def test_overlap_and_cover_agree_with_the_packets():
    rng = random.Random(1)
    prefixes = {
        4: ["10.%d.0.0/30", "10.%d.0.1", "10.%d.0.2/31", "10.%d.0.4"],
        6: ["fd0%d::/127", "fd0%d::1", "fd0%d::2"],
    }
    hosts = {4: [f"10.%d.0.{n}" for n in range(6)], 6: [f"fd0%d::{n}" for n in range(4)]}
    packets = [(p, s % 1, d % 2) for p in (1, 6, 17, 47) for v in hosts for s in hosts[v] for d in hosts[v]]

    def draw():
        versions, match = rng.choice(((4,), (6,), (4, 6))), {"protocol": rng.sample((1, 6, 17), rng.randint(0, 2))}
        for number, key in ((1, "src_ip"), (2, "dst_ip")):
            chosen = [each % number for version in versions for each in rng.choices(prefixes[version], k=2)]
            match[key] = chosen if rng.random() < 0.7 else []

        def among(address, key):
            return not match[key] or any(ip_address(address) in ip_network(each) for each in match[key])

        own = {
            (p, s, d)
            for p, s, d in packets
            if p in (match["protocol"] or [p]) and among(s, "src_ip") and among(d, "dst_ip")
        }
        return parsed(**{key: value or None for key, value in match.items()}).match, own

    drawn = [draw() for _ in range(60)]
    for match, own in drawn:
        for other, theirs in drawn:
            assert match.overlaps(other) == bool(own & theirs)
            assert not match.covers(other) or own >= theirs
        for protocol, src, dst in rng.sample(packets, 30):
            version = ip_address(src).version
            packet = Match(protocol, ip_version=version, src_ip=src, dst_ip=dst)
            assert sum(each.overlaps(packet) for each in match.simple_matches(version)) == ((protocol, src, dst) in own)


def test_a_narrower_list_that_goes_round_a_function_is_warned_of():
    wide = parsed({"chain": "firewall"}, protocol="tcp,udp", dst_ip="10.2.0.0/24,10.2.2.0/24")
    for dst_ip, warned in (("10.2.1.1,10.2.2.1", True), ("10.2.1.1,10.2.3.1", False)):
        assert bool(bypass_warnings({"new": parsed(protocol="udp,icmp", dst_ip=dst_ip)}, {"wide": wide})) == warned
    assert "'ah' matches no IPv6" in request_warnings({"match": {"protocol": ["esp", "AH"]}})[0]
