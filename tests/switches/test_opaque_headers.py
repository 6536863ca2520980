"""A packet whose protocol hides behind AH or the like follows its chain or is dropped, and a lookup says which."""

import pytest

from ryu_app.model.match import Match
from ryu_app.model.warnings import request_warnings
from ryu_app.rules import lookup
from ryu_app.rules.fragments import OPAQUE_HEADERS
from tests.rules.fake_table import Packet
from tests.switches.rig import grown, wish
from tests.switches.test_unmatched import goes_on

WEB, REST = wish("web", 80, chain="firewall"), wish("rest")
NO_SSH = {"id": "no", "from": "h1", "to": "h2", "action": "drop", "match": {"protocol": "tcp", "dst_port": 22}}
ENDS = {4: ("10.0.0.1", "10.0.0.2"), 6: ("fd00::1", "fd00::2")}
FIREWALL, PLAIN, DROPPED, UNMATCHED = ["firewall"], [], None, "goes on"


def fate(rig, version, header):
    """Return what the switches do with a packet, after checking that a lookup agrees."""
    network, entries = rig.service.entries()
    asked = lookup.Packet("h1", "h2", Match(header, None, None, 0, version, *ENDS[version]))
    found = lookup.look_up(network, entries, asked, lambda: None)
    if goes_on(rig, Packet(*ENDS[version], header), "s1", network.nodes["h1"].port):
        assert not (found.matching or found.contested)
        return UNMATCHED
    made = found.matching[0].entry.realization if found.matching and not found.contested else None
    functions = rig.send(protocol=header, version=version)
    assert functions == ([stop.function for stop in made.stops[1:-1]] if made and made.segments else DROPPED)
    return functions


@pytest.mark.parametrize("tables", [254, 1])
@pytest.mark.parametrize(
    ("requests", "with_drop", "with_normal"),
    [
        ([], DROPPED, UNMATCHED),
        ([REST], PLAIN, PLAIN),
        ([WEB], DROPPED, FIREWALL),
        ([WEB, wish("other", 81)], DROPPED, DROPPED),
        ([WEB, REST], DROPPED, DROPPED),
        ([REST, wish("udp", chain="firewall", match={"protocol": "udp"})], DROPPED, DROPPED),
        ([WEB, REST | {"chain": "firewall"}], FIREWALL, FIREWALL),
        ([NO_SSH], DROPPED, DROPPED),
        ([NO_SSH, REST], DROPPED, DROPPED),
        ([wish("marked", chain="firewall", match={"protocol": "udp", "dscp": 46}), REST], PLAIN, PLAIN),
    ],
)
def test_who_gets_a_packet_with_an_opaque_header(make_rig, requests, with_drop, with_normal, tables):
    for unmatched, expected in (("drop", with_drop), ("normal", with_normal)):
        rig = make_rig(**grown(without=["s2 s3"]), dataplane={"unmatched": unmatched})
        rig.switches["s1"].tables = tables
        rig.connect().submit_many(requests) if requests else rig.connect()
        fates = [fate(rig, version, header) for version, headers in OPAQUE_HEADERS.items() for header in headers]
        assert fates == [expected] * 6 and rig.exact()


def test_a_request_for_the_header_chooses(rig):
    rig.submit_many([WEB, REST, wish("ipsec", chain="nat", match={"protocol": "ah", "ip_version": 4})])
    assert (fate(rig, 4, 51), fate(rig, 6, 140), fate(rig, 4, 47)) == (["nat"], DROPPED, PLAIN)
    rig.depart("web")
    assert fate(rig, 6, 140) == PLAIN and rig.exact()


def test_an_ipv6_first_fragment_without_its_ports_does_not_pass_a_drop(rig):
    rig.submit_many([NO_SSH, REST])
    assert rig.send(0, src_port=0, version=6) is DROPPED and rig.send(later=True, version=6) == PLAIN


@pytest.mark.parametrize("more", [{}, {"ip_version": 6}, {"dst_ip": "fd00::2"}])
def test_a_match_on_ah_warns_unless_it_is_for_ipv4(more):
    [warning] = request_warnings(wish("ipsec", match={"protocol": "AH"} | more))
    assert warning.startswith("match.protocol: 'ah' matches no IPv6 packet")
    assert not request_warnings(wish("ipsec", match={"protocol": 51, "ip_version": "4"}))
