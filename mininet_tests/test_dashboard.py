"""What only real switches know, in a real browser: counters, measured use, a function that hangs, and a detour."""

import re
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect

from mininet_tests.harness import eventually, start_lab
from mininet_tests.networks import HOST, SWITCH, server, topology
from mininet_tests.test_usage import connected, sending, udp
from tests.api.harness import Client
from tests.dashboard.conftest import browser, dashboard  # noqa: F401

TOPOLOGY = topology(
    dict.fromkeys(("s1", "s2"), SWITCH) | dict.fromkeys(("h1", "h2"), HOST) | {"m1": server(monitor={})},
    ["s1 s2 north", "s1 s2 south", "s1 s2 east", "h1 s1", "h2 s2", "m1 s1"],
)


@pytest.fixture
def lab(ryu):
    with start_lab(TOPOLOGY, ryu) as lab:
        yield lab
        assert "Traceback" not in lab.log()


def shows_rates(locator, pattern, *rates):
    """Wait until some text has figures near these, where the pattern has RATE."""
    pattern = re.compile(pattern.replace("RATE", r"([\d.]+) Mbit/s"))

    def figures():
        found = pattern.search(locator.text_content())
        return found and [float(each) for each in found.groups()]

    eventually(lambda: figures() == pytest.approx(list(rates), rel=0.15), 60)


def test_traffic_a_hung_function_and_a_detour_are_seen(lab, dashboard):  # noqa: F811
    panel, tags = dashboard["#details-text"], dashboard["#details-tags"]
    eventually(lambda: not lab.get("/v1/status")["unchecked"])
    state = lab.accept(udp("video", 5001, chain="monitor", bandwidth=2, protect=True, fail_open=["monitor"]))
    [trunk], [detour] = (state["backup"]["detours"][0][key] for key in ("protects", "links"))
    dashboard.open(Client(lab.port), "#request=video")
    expect(tags).to_have_text("acceptedrules installedprotected")
    expect(dashboard["#walk .detour"]).to_have_count(1)

    with ExitStack() as stack:
        client = connected(lab, stack, "h1", "h2", 5001)
        lab.settle()
        for _ in range(7):
            client.send(b"counted")
        expect(dashboard[".terms"]).to_contain_text("Sent7 packets")

        stack.enter_context(sending({client: 3}))
        shows_rates(panel, "UsedRATE, and RATE dropped", 2, 1)
        expect(dashboard[".terms"]).to_contain_text(re.compile(r"Dropped[\d,]+ packets over the demand"))
        dashboard.button("Close").click()
        shows_rates(panel, "video: RATE, and RATE dropped · RATE reserved", 2, 1, 2)
        expect(dashboard["#fullest li"].first).to_contain_text("% used")
        dashboard.find("part", "m1")
        shows_rates(panel, "monitor.*reserved RATE · used RATE", 2, 2)
        dashboard.find("part", trunk)
        shows_rates(panel, "UsedRATE", 2)
        assert dashboard.marks()[trunk]["label"] == f"{trunk} · <1% (<1%)"

        lab.cut(trunk)
        expect(tags).to_contain_text("down")
        dashboard.find("part", detour)
        shows_rates(panel, "UsedRATE", 2)
        dashboard.find("request", "video")
        expect(dashboard["#history"]).to_contain_text("rerouted")

        lab.hang("m1/monitor")
        expect(tags).to_contain_text("skips monitor")
        dashboard.until_labelled("m1", "m1 · monitor down")
        dashboard.explain(source="h1", destination="h2", protocol="udp", dst_port=5001)
        expect(tags).to_have_text("carriedcounters stopskips monitor")
        expect(panel.locator("p.error")).to_contain_text("was answered")  # h2 only listens
        expect(panel).to_contain_text("Note: it skips monitor")
        dashboard.find("part", "m1")
        expect(dashboard["#function-health"]).to_contain_text("down monitor · it has stopped passing probes")

    idle = [udp(f"idle-{port}", port, bandwidth=0.1) for port in range(6000, 6110)]
    assert lab.call("POST", "/v1/batch", {"requests": idle})[0] == 200
    eventually(lambda: all(row["used"] is not None for row in lab.get("/v1/usage?limit=1000")["requests"]))
    listed = {row["id"] for row in lab.get("/v1/usage")["requests"]}
    dashboard.tab("Accepted")
    dashboard.find("request", max(each["id"] for each in idle if each["id"] not in listed))
    expect(panel).to_contain_text("Used0 Mbit/s")  # though it is not among the busiest that the page polls

    lab.cut("ovs-vswitchd")
    dashboard.find("part", detour)
    expect(panel).to_contain_text("Usednot measured")
    dashboard.page.close()
