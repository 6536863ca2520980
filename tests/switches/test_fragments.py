"""A later fragment goes with its owner where that can be told, and is otherwise dropped."""

import pytest

from tests.switches.rig import wish


def udp(name, port=None, chain="firewall", **match):
    return wish(name, chain=chain, match={"protocol": "udp"} | ({"dst_port": port} if port else {}) | match)


def later(rig, protocol=17, **fields):
    """Return the functions that a later fragment passes, on IPv4 and on IPv6."""
    return [rig.send(protocol=protocol, later=True, version=version, **fields) for version in (4, 6)]


FIREWALL, PLAIN = ["firewall"], []


@pytest.mark.parametrize(
    ("requests", "fate"),
    [
        ([udp("only", 5000)], [FIREWALL, FIREWALL]),
        ([udp("only")], [FIREWALL, FIREWALL]),
        ([udp("routed", 5000, "nat firewall")], [["nat", "firewall"]] * 2),
        ([udp("one", 5000), udp("alike", 5001)], [FIREWALL, FIREWALL]),
        ([udp("one", 5000), wish("rest", chain="firewall")], [FIREWALL, FIREWALL]),
        ([udp("one", 5000), udp("unlike", 5001, "")], [None, None]),
        ([udp("guard", 23), wish("rest")], [None, None]),
        ([wish("rest"), udp("guard", 23)], [None, None]),
        ([udp("one", 5000), wish("tcp", 80)], [FIREWALL, None]),  # IPv6 hides the protocol too
        ([wish("tcp", 80, chain="firewall"), wish("rest")], [PLAIN, None]),
        ([udp("v6", 23, ip_version=6), wish("rest")], [PLAIN, None]),
        ([udp("marked", 23, dscp=46), wish("rest")], [PLAIN, PLAIN]),
    ],
)
def test_who_gets_a_later_fragment(rig, requests, fate):
    for document in requests:
        rig.submit_many([document])
    assert later(rig) == fate and rig.exact()


def test_a_mark_tells_owners_apart(rig):
    rig.submit_many([udp("voice", 5000, dscp=46), udp("bulk", 5001, "", dscp=8)])
    assert [later(rig, dscp=mark) for mark in (46, 8, 0)] == [[FIREWALL] * 2, [PLAIN] * 2, [None] * 2]


def test_fragments_follow_their_carrier_through_moves_and_departures(rig):
    rig.submit_many([udp("first", 1), udp("second", 2)])
    seen = set()
    rig.after_message = lambda _: seen.add(str(later(rig)))
    rig.drain("s2-s3")
    rig.run(2)
    assert seen == {str([FIREWALL] * 2)}
    rig.depart("first")
    assert later(rig) == [FIREWALL] * 2
    rig.submit("rest")
    rig.drain("m1")
    assert later(rig) == [None] * 2
    rig.depart("second")
    assert later(rig) == [PLAIN] * 2 and rig.exact()


def test_a_switch_that_hides_first_fragments_ports_carries_none_by_port(make_rig):
    rig = make_rig()
    rig.switches["s1"].fragment_modes = (0,)
    rig.connect().submit_many([udp("guard", 23)])

    def first():
        return [rig.send(0, protocol=17, src_port=0, version=version) for version in (4, 6)]

    assert first() == [None, None] and any("first fragments" in note for note in rig.status("s1")["notes"])
    rig.submit("rest")
    assert first() == [None, None] and rig.switches["s1"].config == (0, 128)


def test_plain_routes_in_opposite_directions_are_alike(rig):
    rig.submit_many([udp("there", 53, ""), udp("back", 54, "") | {"from": "h2", "to": "h1"}])
    assert later(rig) == later(rig, source="h2", sink="h1") == [PLAIN, PLAIN] and rig.exact()


def test_unmarked_fragments_of_replies_go_where_whole_ones_go(rig):
    rig.submit_many([udp("marked", 53, dscp=10), wish("rest")])
    assert rig.send(9, "h2", "h1", protocol=17, src_port=53) == PLAIN
    assert later(rig, source="h2", sink="h1") == [PLAIN, PLAIN]
    assert later(rig, source="h2", sink="h1", dscp=10) == [None, None] and rig.exact()
