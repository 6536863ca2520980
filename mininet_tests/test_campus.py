"""docs/campus.md, step by step as written, with real TCP on both IP versions after each. It runs on one framework."""

import os
import re
import subprocess
from pathlib import Path

from mininet_tests.commands import blocks, on_lab, reader_environment
from mininet_tests.harness import PATIENCE, SILENCE, eventually, start_lab
from mininet_tests.wire import capture
from ryu_app.examples import example_path
from ryu_app.model.documents import parse_text, read_document

PAGE = (Path(__file__).parent.parent / "docs/campus.md").read_text()
STEPS = dict(re.findall(r"^## (\d)\. (.*?)(?=^## )", PAGE, re.MULTILINE | re.DOTALL))
TOPOLOGY = example_path("topologies/campus.yaml")

# IPv4, then IPv6.
SUBNETS = {"staff": ("10.10.0.7", "fd10::7"), "students": ("10.20.0.7", "fd20::7"), "guests": ("10.30.0.7", "fd30::7")}
PUBLIC, WORLD, WEB = (
    ("192.0.2.10", "2001:db8::10"),
    ("203.0.113.9", "2001:db8:5::9"),
    ("198.51.100.80", "2001:db8:d::80"),
)
CHAINS = {"staff": ["firewall", "nat"], "students": ["firewall", "ids", "nat"], "guests": ["nat"]}


def run(lab, script):
    """Run commands as a reader would, but on the test's lab. None may fail or warn."""
    script, environment = on_lab(script, lab.name), reader_environment(PATHFOLD_URL=lab.url)
    done = subprocess.run(
        ["bash", "-ec", script], env=environment, capture_output=True, text=True, timeout=2 * PATIENCE
    )
    assert (done.returncode, done.stderr) == (0, ""), done.stdout
    return done.stdout


def follow(lab, step):
    """Carry out a step, compare what it prints with the page, and wait for the switches."""
    output = run(lab, "".join(blocks(STEPS[step], "sh")))
    for shown in blocks(STEPS[step], "text"):
        assert shown in output
    eventually(lambda: all(state["installed"] for state in lab.get("/v1/requests")["requests"]))
    return output


def passed(lab, sender, sources, receiver, addresses, port, seen=None):
    """Connect on both IP versions, and return the functions that the data passed, and passed again on its way back."""
    ways = set()
    for source, address, expected in zip(sources, addresses, seen or sources, strict=True):
        data = os.urandom(16)
        with capture(lab) as frames:
            assert lab.exchange_between(sender, source, receiver, address, port, data) == (data, data, expected)
        there, back = (
            tuple(
                dict.fromkeys(s.place for s in frames if data in s.frame and s.ports[side] == port and "/" in s.place)
            )
            for side in (1, 0)
        )
        assert back == there[::-1]
        ways.add(there)
    [way] = ways
    return way


def functions(way):
    return [place.partition("/")[2] for place in way]


def assert_dropped(lab, sender, sources, receiver, addresses, port):
    with capture(lab) as frames:
        for source, address in zip(sources, addresses, strict=True):
            assert not lab.exchange_between(sender, source, receiver, address, port, timeout=SILENCE / 5).source
    assert [sent.place for sent in frames if port in sent.ports] == []


def denied(lab):
    lab.settle()
    return eventually(lambda: lab.state("no-smtp")["counters"])["dropped_packets"]


def assert_all_is_served(lab, provider):
    """Check every request on the wire, and return the servers that were passed."""
    ways = []
    for subnet, sources in SUBNETS.items():
        ways.append(passed(lab, subnet, sources, provider, WORLD, 443, PUBLIC))
        assert_dropped(lab, subnet, sources, provider, WORLD, 25)
    ways.append(passed(lab, provider, WORLD, "dmz", WEB, 443))
    ways += [passed(lab, "staff", SUBNETS["staff"], "dmz", WEB, port) for port in (22, 8000)]
    assert list(map(functions, ways)) == [*CHAINS.values(), ["firewall", "ids"], ["firewall", "ids"], ["firewall"]]
    assert_dropped(lab, provider, WORLD, "dmz", WEB, 22)
    assert_dropped(lab, "dmz", WEB, "staff", SUBNETS["staff"], 22)
    return {place.partition("/")[0] for way in ways for place in way}


def test_the_page_shows_the_example_files():
    assert [parse_text(text) for text in blocks(PAGE, "yaml")] == [read_document(TOPOLOGY)]
    assert blocks(STEPS["2"], "sh") == ["pathfold lab up topologies/campus.yaml\n"]
    submitted = "".join(re.findall(r"<<'END'\n(.*?)^END", PAGE, re.MULTILINE | re.DOTALL))
    assert parse_text(submitted) == read_document(example_path("request_specs/by_topology/campus.yaml"))


def test_the_page_works_as_written():
    with start_lab(TOPOLOGY) as lab:
        follow(lab, "3")
        assert passed(lab, "guests", SUBNETS["guests"], "isp1", WORLD, 25, PUBLIC) == ("gateway/nat",)
        follow(lab, "4")
        follow(lab, "5")
        before = denied(lab)  # Open vSwitch may credit a new rule with cached packets from just before it
        assert assert_all_is_served(lab, "isp1") == {"fw1", "fw2", "sensor", "gateway"}
        assert denied(lab) - before == 2 * len(SUBNETS)

        follow(lab, "6")
        assert passed(lab, "staff", SUBNETS["staff"], "isp1", WORLD, 443, PUBLIC) == ("fw2/firewall", "gateway/nat")

        assert re.search("Down +fibre\nDrained +fw1\n\nRequests +7 accepted, 0 on standby", follow(lab, "7"))
        assert assert_all_is_served(lab, "isp2") == {"fw2", "sensor", "gateway"}
        explained = run(lab, f"pathfold explain {WORLD[0]} {WEB[0]} --dst-port 443 --seconds 0")
        assert "from isp2" in explained and "request public-web, which is accepted" in explained

        follow(lab, "8")
        assert passed(lab, "guests", SUBNETS["guests"], "isp1", WORLD, 443, PUBLIC) == ("gateway/nat",)
        assert "Traceback" not in lab.log()
