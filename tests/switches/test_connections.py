"""Each connection stays on one walk: stateful requests, shares and closing walks, on fake switches."""

from collections import Counter

import pytest

from ryu_app.rules.census import NOT_TCP
from ryu_app.rules.pipeline import CENSUS_TABLE, TRACKING_TABLES
from ryu_app.switches.closing_walks import OTHER_QUIET, TCP_QUIET
from ryu_app.switches.rollout import LINGER
from tests.rules.fake_table import ACK, SYN, Packet
from tests.switches.test_protected_requests import square, wire

SERVERS = {"m1": "s1", "m2": "s1", "m3": "s2"}
PORTS = range(40000, 40060)


def farm(**hub):
    """Three servers of 40 with a firewall and a NAT each, and a large one with the functions ``hub``."""
    nodes = {name: {"kind": "switch"} for name in ("s1", "s2")} | {name: {"kind": "host"} for name in ("h1", "h2")}
    nodes |= {name: {"kind": "server", "capacity": 40, "functions": ["firewall", "nat"]} for name in SERVERS}
    nodes["hub"] = {"kind": "server", "capacity": 1000, "functions": hub or {"router": {"mode": "routed"}}}
    ends = [("h1", "s1"), ("h2", "s2"), ("s1", "s2"), ("hub", "s2"), *SERVERS.items()]
    links = [{"ends": list(pair), "capacity": 1000} for pair in ends]
    return {"nodes": nodes, "links": links, "admission": {"policy": "greedy"}}


def servers_of(journey):
    return [part[0] for part in journey.trail if isinstance(part, tuple)]


def talk(rig, port, flags=ACK, protocol=6, fake=None):
    """Send a packet and its reply. Return the servers that both passed; None if either was lost."""
    fake = fake or rig.fake
    there = fake.send("h1", Packet("10.0.0.1", "10.0.0.2", protocol, port, 80, tcp_flags=flags))
    back = there.host and fake.send("h2", there.packet.reply()._replace(tcp_flags=flags | ACK))
    if not (back and back.host):
        return None
    assert servers_of(back) == servers_of(there)[::-1] and back.packet.dst_port == port
    return tuple(servers_of(there))


def open_all(rig, ports=PORTS):
    return {port: talk(rig, port, SYN) for port in ports}


def all_again(rig, connections):
    return {port: talk(rig, port) for port in connections}


def set_server(rig, name, up):
    for function in rig.service.network.nodes[name].functions.values():
        for port in function.ports:
            rig.switches[SERVERS[name]].set_port(port, up)


def tracking_rules(rig):
    return [rule for switch in rig.switches.values() for rule in switch.rules() if rule.table in TRACKING_TABLES]


def test_a_plain_request_has_no_rule_for_tracking(make_rig):
    rig = make_rig(**farm()).connect()
    assert rig.submit("web", chain="firewall nat")["installed"] and not tracking_rules(rig)


@pytest.mark.parametrize("chain", ["", "firewall", "router firewall"])
def test_a_stateful_request_carries_only_replies_back_also_beside_a_wider_one(make_rig, chain):
    rig = make_rig(**farm()).connect()
    rig.submit("wide")
    assert rig.submit("web", 80, chain=chain, stateful=True)["installed"]
    assert talk(rig, 40000, SYN) is not None
    assert not rig.fake.send("h2", Packet("10.0.0.2", "10.0.0.1", 6, 80, 22, tcp_flags=SYN)).host
    rig.depart("web")
    assert rig.eventually(rig.at_rest) and rig.exact() and not tracking_rules(rig)


def test_a_stateful_request_opens_connections_while_it_is_on_a_detour(make_rig):
    rig = make_rig(**square()).connect()
    assert rig.submit("web", 80, chain="a", protect=True, stateful=True)["protected"]
    trunks = [link for link in rig.links("web") if all(rig.service.network.links[link].ports)]
    assert trunks and all(talk(rig, port, SYN, fake=wire(rig, [link])) for port, link in enumerate(trunks, 40000))


@pytest.mark.parametrize(
    ("chain", "hub"),
    [
        ("firewall", {}),
        ("nat", {}),
        ("router firewall", {}),
        ("firewall router", {}),
        ("firewall exit", {"exit": {"mode": "routed", "snat": "192.0.2.1"}}),
        ("firewall exit", {"exit": {"mode": "routed", "snat": "192.0.2.0/24"}}),
        ("exit firewall", {"exit": {"mode": "routed", "snat": "192.0.2.0/24"}}),
    ],
)
def test_shares_divide_the_connections_and_a_death_costs_only_its_own(make_rig, chain, hub):
    rig = make_rig(**farm(**hub)).connect()
    assert rig.submit("big", chain=chain, bandwidth=90, split=3)["installed"]
    before = open_all(rig)
    counts = Counter(server for servers in before.values() for server in servers)
    assert all(counts[server] >= 10 for server in SERVERS) and all_again(rig, before) == before
    spared = {port: servers for port, servers in before.items() if "m2" not in servers}

    def check(_):
        assert all_again(rig, list(spared)[:8]) == dict(list(spared.items())[:8])

    rig.after_message = check
    set_server(rig, "m2", False)
    rig.run(2)
    assert rig.state("big")["installed"] and rig.exact() and all_again(rig, spared) == spared
    moved = all_again(rig, before)
    assert all(servers and "m2" not in servers for servers in moved.values())
    set_server(rig, "m2", True)
    rig.run(10)
    assert all_again(rig, moved) == moved
    assert any("m2" in servers for servers in open_all(rig, range(41000, 41030)).values())


def test_shares_behind_a_nat_with_one_address_have_one_meter_for_all_their_replies(make_rig):
    rig = make_rig(**farm(exit={"mode": "routed", "snat": "192.0.2.1"})).connect()
    rig.submit("big", chain="firewall exit", bandwidth=90, split=3)
    there = rig.fake.send("h1", Packet("10.0.0.1", "10.0.0.2"))
    _, meter = rig.fake.send("h2", there.packet.reply()).meters[0]
    assert int.from_bytes(rig.switches["s2"].meters[meter][1][4:8]) == 90_000


def test_a_restart_changes_no_rule_and_moves_no_connection(make_rig, tmp_path):
    rig = make_rig(state=tmp_path / "state.db", **farm()).connect()
    rig.submit("big", chain="nat", bandwidth=90, split=3, stateful=True)
    before, _ = open_all(rig), rig.changes()
    rig.restart()
    rig.connect().run(2)
    assert rig.state("big")["installed"] and not rig.changes() and all_again(rig, before) == before


@pytest.mark.parametrize("connected", [True, False])
def test_a_switch_that_cannot_track_is_named(make_rig, connected):
    rig = make_rig(**farm())
    rig.switches["s2"].tables = 1
    if connected:
        rig.connect()
    rig.submit("web", 80, stateful=True)
    if not connected:
        rig.connect()
    rig.run(5)
    reason = rig.state("web")["reason"]
    assert reason["code"] == "no_tracking" and "s2 cannot track connections" in reason["message"]
    assert rig.submit("plain", 81)["installed"] and rig.send(80) is None


def test_a_switch_that_only_passes_labels_on_need_not_track(make_rig):
    rig = make_rig()
    rig.switches["s3"].tables = 1
    assert rig.connect().submit("web", chain="firewall", stateful=True)["installed"] and talk(rig, 40000, SYN)


def drain_first_server(rig, name="web"):
    """Drain the first server of a request's first walk with grace, and return it."""
    server = rig.state(name)["realization"]["stops"][1]["node"]
    rig.call(rig.service.drain, "node", server, True, grace=600)
    return server


@pytest.mark.parametrize("keys", [{}, {"stateful": True}, {"split": 2}], ids=str)
@pytest.mark.parametrize(
    ("chain", "hub"),
    [
        ("nat", {}),
        ("firewall router", {}),
        ("firewall exit", {"exit": {"mode": "routed", "snat": "192.0.2.1"}}),
        ("firewall exit", {"exit": {"mode": "routed", "snat": "192.0.2.0/24"}}),
    ],
)
def test_grace_keeps_open_connections_at_every_message_and_over_a_restart(make_rig, tmp_path, chain, hub, keys):
    rig = make_rig(state=tmp_path / "state.db", **farm(**hub)).connect()
    rig.submit("web", chain=chain, bandwidth=10, **keys)
    busy, idle = open_all(rig, PORTS[:6]), open_all(rig, PORTS[6:20])

    def check(_):
        assert all_again(rig, busy) == busy

    rig.after_message = check
    drained = drain_first_server(rig)
    rig.run(LINGER + 0.1)
    new = open_all(rig, range(41000, 41020))
    assert all(servers and drained not in servers for servers in new.values()) and rig.exact()
    rig.restart()
    rig.connect().run(2)
    assert all_again(rig, idle | new) == idle | new and any(drained in servers for servers in idle.values())

    busy = dict(list(new.items())[:6])
    rig.call(rig.service.drain, "node", drained, True)
    rig.run(LINGER + 0.1)
    assert all(servers and drained not in servers for servers in all_again(rig, idle).values())
    assert rig.exact() and bool(tracking_rules(rig)) == bool(keys)


def test_other_flows_of_a_plain_request_count_as_open_if_they_send_at_once(make_rig):
    rig = make_rig(**farm()).connect()
    rig.submit("web", chain="nat")
    before = talk(rig, 40000, protocol=17)
    drain_first_server(rig)
    assert talk(rig, 40000, protocol=17) == before
    rig.run(LINGER + 0.1)
    assert talk(rig, 40000, protocol=17) == before and talk(rig, 40001, protocol=17) not in (before, None)


def test_each_connection_keeps_its_own_walk_through_two_graces(make_rig):
    rig = make_rig(**farm()).connect()
    rig.submit("web", chain="firewall")
    connections = {}
    for port in (40000, 40001):
        connections[port] = talk(rig, port, SYN)
        drain_first_server(rig)
    connections[40002] = talk(rig, 40002, SYN)
    assert all_again(rig, connections) == connections and len(set(connections.values())) == 3


@pytest.mark.parametrize("carried_udp", [False, True])
def test_a_closing_walk_ends_once_its_connections_have_closed_and_it_is_quiet(make_rig, carried_udp):
    rig = make_rig(**farm()).connect()
    rig.submit("web", chain="firewall", stateful=True)
    switch = rig.switches["s1"]
    switch.learnt = 1
    switch.packets = lambda rule: int(carried_udp or (rule.table, rule.priority) != (CENSUS_TABLE, NOT_TCP))
    drain_first_server(rig)

    def ended():
        return not rig.service.entry("web")[1].realization.others

    assert not rig.run(TCP_QUIET + 5, ended)
    switch.learnt = 0
    assert rig.run(3, ended) != carried_udp and rig.run(OTHER_QUIET, ended)


def test_a_plain_request_is_never_taken_for_empty(make_rig):
    rig = make_rig(**farm()).connect()
    rig.submit("web", chain="firewall")
    drain_first_server(rig)
    assert not rig.run(OTHER_QUIET + 10, lambda: not rig.service.entry("web")[1].realization.others)


def test_a_switch_that_refuses_to_track_ends_the_grace_and_not_the_request(make_rig):
    rig = make_rig(**farm()).connect()
    rig.submit("web", chain="firewall")
    rig.switches["s2"].refuse = lambda rule: (2, 2) if rule.table in TRACKING_TABLES else None
    drained = drain_first_server(rig)
    rig.eventually(lambda: rig.at_rest() and rig.exact())
    assert rig.state("web")["installed"] and drained not in talk(rig, 40000, SYN)
