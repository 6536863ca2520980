"""Open vSwitch repairs each cut under protected requests by itself, and the controller then protects them again."""

import re
import time
from itertools import pairwise

import pytest

from mininet_tests.harness import PATIENCE, SILENCE, eventually, request, start_lab
from mininet_tests.watching import arrives, down, lossless
from mininet_tests.wire import assert_follows, capture, taken

# A ring of four. The firewall is two hops from h1, and the way on to h2 crosses s2-s3 again.
RING = ("s1-s2", "s2-s3", "s3-s4", "s4-s1")
TOPOLOGY = {
    "nodes": {
        **{name: {"kind": "switch"} for name in ("s1", "s2", "s3", "s4")},
        **{name: {"kind": "host"} for name in ("h1", "h2")},
        "m1": {"kind": "server", "capacity": 1000, "functions": ["firewall", "nat"]},
    },
    "links": [{"ends": ends.split("-"), "capacity": 1000} for ends in ("h1-s1", "h2-s2", "m1-s3", *RING)],
    "admission": {"policy": "greedy"},
}


@pytest.fixture(scope="module")
def shared(ryu):
    with start_lab(TOPOLOGY, ryu, {"PATHFOLD_AUDIT_INTERVAL": "1"}) as lab:
        yield lab, lab.tables()


@pytest.fixture
def lab(shared):
    lab, empty = shared
    yield lab
    lab.leave_all()
    eventually(lambda: lab.tables() == empty and not (down(lab) or groups(lab)) and lab.get("/v1/status")["ready"])
    assert "Traceback" not in lab.log()


def protected(id, port, **more):
    return request(id, match={"protocol": "udp", "dst_port": port}, protect=True, **more)


def groups(lab):
    """Return each fast-failover group as its switch and its id."""
    dumps = {node: lab.ofctl("dump-groups", node) for node in lab.bridges}
    return [(node, number) for node, text in dumps.items() for number in re.findall(r"group_id=(\d+),type=ff", text)]


def round_trip(lab, port):
    """Send a datagram and its reply, once they get through. Return the places that each was sent to."""
    with lab.udp("h1") as client, lab.udp("h2", port) as server:
        eventually(lambda: arrives(client, server, b"first"))
        with capture(lab) as frames:
            client.sendto(b"there", server.getsockname())
            server.settimeout(PATIENCE)
            while (got := server.recvfrom(100))[0] != b"there":
                pass
            server.sendto(b"and back", got[1])
            assert client.recv(100) == b"and back"
    return taken(frames, port)


def test_each_cut_is_repaired_in_both_directions_with_the_controller_dead(lab):
    state = lab.accept(protected("chain", 5000, chain="firewall nat"))
    slow = lab.accept(protected("slow", 5001, bandwidth=1))
    assert state["protected"] and slow["protected"]
    assert_follows(lab, state)
    lab.cut("controller")
    try:
        turned_back = False
        for link in RING:
            lab.cut(link)
            there, back = round_trip(lab, 5000)
            assert [place for place in there if "/" in place] == ["m1/firewall", "m1/nat"]
            assert [place for place in back if "/" in place] == ["m1/nat", "m1/firewall"]
            assert not [place for place in there + back if place.startswith(link)]
            turned_back |= any(a.split()[0] == b.split()[0] for a, b in pairwise(there))
            if link == "s1-s2":
                assert 0 < flood(lab, 5001) < 400, "the meter must still apply"
            lab.mend(link)
        assert turned_back
        eventually(lambda: len(round_trip(lab, 5001)[0]) == 2)  # with the links back, so is the walk
    finally:
        lab.mend("controller")
    assert lab.installed("chain")["realization"] == state["realization"]


def flood(lab, port):
    """Send 1 MB in half a second, and return how many kB arrive."""
    with lab.udp("h1") as source, lab.udp("h2", port) as sink:
        for _ in range(50):
            for _ in range(20):
                source.sendto(bytes(1000), sink.getsockname())
            time.sleep(0.01)
        sink.settimeout(SILENCE)
        count = 0
        with pytest.raises(TimeoutError):
            while sink.recv(2000):
                count += 1
    return count


def test_the_controller_takes_over_repaired_traffic_without_loss_and_protects_it_again(lab):
    lab.accept(protected("voice", 5000))
    lab.cut("controller")
    lab.cut("s1-s2")
    with lossless(lab, "h1", "h2", 5000):
        lab.mend("controller")
        state = eventually(lambda: (now := lab.installed("voice")).get("unprotected") and now)
        assert state["realization"]["segments"][0]["nodes"] == ["h1", "s1", "s4", "s3", "s2", "h2"]
        eventually(lambda: "such as link s1-s2" in lab.state("voice")["unprotected"]["reason"]["message"])
        assert lab.get("/v1/status")["unprotected"] == 1
        waiting = lab.submit(protected("late", 5001))
        assert waiting["reason"]["code"] == "no_backup" and "s1-s2" in waiting["reason"]["message"]
        lab.mend("s1-s2")
        eventually(lambda: lab.installed("voice")["protected"] and lab.installed("late")["protected"])
        time.sleep(1.2)  # the old walk goes
    events = [event["type"] for event in lab.get("/v1/history/voice")["events"]]
    assert list(dict.fromkeys(events)) == ["accepted", "rerouted", "unprotected", "protected"]


def test_a_deleted_group_comes_back_with_its_rules(lab):
    state = lab.accept(protected("voice", 5000, chain="firewall"))
    lab.accept(protected("video", 5001, chain="firewall"))
    had = groups(lab)
    assert all(switch["fast_failover"] for switch in lab.get("/v1/status")["switches"])
    lab.leave("video")
    tables = lab.tables()
    for node, number in had:
        lab.ofctl("del-groups", node, f"group_id={number}")
    eventually(lambda: lab.tables() == tables and sorted(groups(lab)) == sorted(had))
    lab.installed("voice")
    assert_follows(lab, state)
