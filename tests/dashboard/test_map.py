"""Odd topologies, and faults that a controller without switches never has. The API runs in this process."""

import itertools
import math

from playwright.sync_api import expect

from ryu_app import parse_network
from ryu_app.service.switching import Switching
from tests.api.harness import TOPOLOGY, chain, serving


class TroubledSwitches(Switching):
    def start(self, listener):
        self.listener = listener

    def status(self):
        switches = [
            {"name": "s1", "connected": True, "in_step": True, "problem": None, "notes": ["no meters"]},
            {"name": "s2", "connected": False, "in_step": False, "problem": None},
        ]
        cabling = [{"link": "north", "message": "north ends at another port"}]
        return super().status() | {"switches": switches, "cabling": cabling}

    def counters(self, entry):
        return {"packets": 1200, "reply_packets": 1, "dropped_packets": 7}


def test_a_function_that_is_down_and_the_request_that_skips_it_are_shown(dashboard):
    switching, network = TroubledSwitches(), parse_network(TOPOLOGY)
    function, servers = next(iter(network.providers.items()))
    names = [f"{function}@{server}" for server in servers]
    with serving(lambda _: network, switching=switching) as api:
        dashboard.open(api)
        dashboard.tab("New request")
        dashboard["#request-form details summary"].click()
        dashboard.fill(id="web", bandwidth=10, benefit=500, chain=function, fail_open=function)
        dashboard["#request-form button[value=submit]"].click()
        expect(dashboard[".facts"]).to_contain_text(f"Fails open{function}")
        switching.listener.report_observed("probed_functions", names)
        switching.listener.report_observed("silent_functions", names)
        switching.listener.report_health({("function", name): False for name in names})
        expect(dashboard["#details-tags"]).to_contain_text(f"skips {function}")
        expect(dashboard.figure("Failing open")).to_have_text("1")
        dashboard.until_labelled(servers[0], f"{servers[0]} · {function} down")
        dashboard.button("Close").click()
        expect(dashboard["#details-text"]).to_contain_text(
            f"{function} on {servers[0]} · it has stopped passing probes"
        )
        expect(dashboard["#details-text"]).to_contain_text(f"fails open web skips {function}")
        dashboard["#details-text"].get_by_role("button", name=servers[0], exact=True).first.click()
        expect(dashboard["#function-health"]).to_contain_text(f"down {function}")


def test_faults_are_named_on_the_map_and_beside_it(dashboard):
    switching = TroubledSwitches()
    with serving(lambda _: parse_network(TOPOLOGY | {"duplex": "full"}), switching=switching) as api:
        api.submit(chain("web", chain="", avoid=["south"]))
        dashboard.open(api, "#request=web")
        expect(dashboard.figure("Switches ready")).to_have_text("1 of 2")
        expect(dashboard["#details-tags"]).to_contain_text("rules not confirmed yet")
        expect(dashboard[".facts"]).to_contain_text("Sent1,200 packetsReplies1 packetDropped7 packets")

        dashboard["#map"].click(position=dashboard.drawn("cy.edges('[name=\"north\"]').renderedMidpoint()"))
        expect(dashboard["#details-text"]).to_contain_text("From s11%: 10 Mbit/s of 1 Gbit/sFrom s20%: 0 Mbit/s")
        dashboard.button("Close").click()

        switching.listener.report_health({("link", "south"): False, ("node", "m1"): False})
        marks = dashboard.until_labelled("m1", "m1 · down")
        assert marks["south"]["label"] == "south · down"
        assert [marks[link]["line"] for link in ("north", "south", "m1-s2")] == ["solid", "dashed", "dashed"]
        troubles = ["down server m1", "down link m1-s2", "down link south", "not connected s2", "another port"]
        expect(dashboard["section:has(> h3:text('Health')) li"]).to_contain_text(troubles)
        expect(dashboard["#details-text"]).to_contain_text("Note on s1: no meters")

        switching.listener.report_health({("link", "north"): False})
        expect(dashboard["#details-text"]).to_contain_text("displaced web: every route uses something that is down")
        expect(dashboard["#summary > div"]).to_contain_text(["Down3", "Displaced1", "Benefit0"])


SHAPES = {
    "nothing": [],
    "two hosts on a cable": [("h1", "h2")],
    "one switch with many hosts": [("s0", f"h{n}") for n in range(80)],
    "islands": [("s0", "s1"), ("s2", "s3"), ("h0", "s4")],
    "a full mesh": [(f"s{a}", f"s{b}") for a, b in itertools.combinations(range(30), 2)],
    "leaves and spines": [(f"s{a}", f"s{b}") for a in range(4) for b in range(4, 60)],
    "a host on two switches": [("h0", "s0"), ("h0", "s1"), ("s0", "s1")],
    "a ring too large to lay out exactly": [(f"s{n}", f"s{(n + 1) % 700}") for n in range(700)],
}
LAY_OUT = """async (state) => {
    const { layOut } = await import("/static/layout.js");
    const { indexNetwork } = await import("/static/network.js");
    return [...layOut(indexNetwork(state))].map(([name, { x, y }]) => [name, [x, y]]);
}"""


def test_no_shape_puts_nodes_on_each_other_or_depends_on_the_order_of_the_file(dashboard):
    with serving() as api:
        dashboard.open(api)
        for shape, pairs in SHAPES.items():
            names = dict.fromkeys(itertools.chain(*pairs))
            nodes = [{"id": name, "kind": "switch" if name[0] == "s" else "host"} for name in names]
            links = [{"id": str(pair), "ends": list(pair)} for pair in pairs]
            points = dict(dashboard.page.evaluate(LAY_OUT, {"nodes": nodes, "links": links}))
            assert points.keys() == names.keys(), shape
            assert all(math.dist(a, b) > 20 for a, b in itertools.combinations(points.values(), 2)), shape
            assert dict(dashboard.page.evaluate(LAY_OUT, {"nodes": nodes[::-1], "links": links[::-1]})) == points, shape
