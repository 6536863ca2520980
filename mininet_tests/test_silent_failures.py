"""Functions that hang and links that fall silent, with their ports up; and what is not to be mistaken for those."""

import time

from mininet_tests.harness import eventually, request
from mininet_tests.networks import HOST, SWITCH, server, topology
from mininet_tests.watching import lossless, passes

TOPOLOGY = topology(
    dict.fromkeys(("s1", "s2"), SWITCH)
    | dict.fromkeys(("h1", "h2"), HOST)
    | {
        "m1": server(ids={}, nat={}, gate={"type": "firewall", "options": {"allow": 443}}, dpi={}),
        "m2": server(ids={}, nat={}, monitor={"health": False}),
    },
    ["s1 s2 north", "s1 s2 south", "s1 s2 east", "h1 s1", "h2 s2", "m1 s1", "m2 s2"],
)
TRUNKS = {"north", "south", "east"}


def status(lab):
    return lab.get("/v1/status")


def ready(lab):
    eventually(lambda: (now := status(lab))["unchecked"] == ["gate@m1", "monitor@m2"] and not now["down"])


def instances(lab, id):
    state = lab.state(id)
    stops = state["realization"]["stops"][1:-1] if state["installed"] else None
    return stops and [f"{stop['function']}@{stop['node']}" for stop in stops]


def test_requests_leave_a_hung_function_in_the_wire_and_a_routed_one(lab):
    ready(lab)
    lab.accept(request("web", chain="ids nat", match={"protocol": "tcp", "dst_port": 80}))
    lab.accept(request("tls", chain="gate", match={"protocol": "tcp", "dst_port": 443}))
    hung = instances(lab, "web")
    for name in hung:
        lab.hang(name)
    eventually(lambda: (now := instances(lab, "web")) and set(now).isdisjoint(hung))
    assert status(lab)["down"] == status(lab)["silent"] == hung
    assert lab.carries("h1", "h2", 80)
    assert lab.carries("h1", "h2", 443)  # through a firewall that drops the probes
    for name in hung:
        lab.mend(name)
    ready(lab)


def test_a_function_is_skipped_while_it_hangs_and_taken_back_without_a_loss(lab):
    ready(lab)
    lab.accept(request("open", chain="dpi", fail_open=["dpi"], match={"protocol": "udp"}))
    lab.accept(request("closed", chain="dpi", match={"protocol": "tcp"}))
    lab.hang("m1/dpi")
    eventually(lambda: (state := lab.state("open"))["installed"] and state["realization"].get("skipped") == ["dpi"])
    assert lab.state("closed")["cause"]["message"] == "function dpi@m1 went down"
    with lossless(lab, "h1", "h2", 7000):
        lab.mend("m1/dpi")
        eventually(lambda: instances(lab, "open") == ["dpi@m1"])
        before = lab.seen()["m1/dpi"]["packets"]
        eventually(lambda: lab.seen()["m1/dpi"]["packets"] > before)


def test_traffic_leaves_a_link_that_is_silent_one_way_and_a_link_that_flaps_is_held_down(lab):
    ready(lab)
    [link] = passes(lab.accept(request("web"))) & TRUNKS
    lab.silence(link, "s2")
    eventually(lambda: passes(lab.state("web")) & TRUNKS - {link})
    assert status(lab)["silent"] == [link]
    assert lab.carries("h1", "h2")
    lab.mend(link)
    ready(lab)

    def held():
        lab.cut(link)
        eventually(lambda: (now := status(lab))["down"] == [link] and not now["held_down"])
        lab.mend(link)
        return eventually(lambda: (now := status(lab))["held_down"] or not now["down"])

    assert eventually(lambda: (parts := held()) is not True and parts)[0]["name"] == link
    ready(lab)


def test_a_port_that_bfd_marks_as_not_live_is_down(lab):
    ready(lab)
    near, far = lab.link_interfaces["east"]
    lab.vsctl("set", "Interface", near, "bfd:enable=true")  # with no peer; probes still pass
    try:
        eventually(lambda: status(lab)["down"] == ["east"])
        assert not status(lab)["silent"]
    finally:
        lab.vsctl("clear", "Interface", near, "bfd", "--", "clear", "Interface", far, "bfd")
    ready(lab)


def test_a_pause_of_the_controller_or_of_the_switches_raises_no_alarm(lab):
    ready(lab)
    seen = status(lab)["last_event"]
    for program in ("controller", "ovs-vswitchd"):
        lab.hang(program)
        time.sleep(2.6)
        lab.mend(program)
    eventually(lambda: status(lab)["ready"])
    time.sleep(0.5)
    assert status(lab)["last_event"] == seen
