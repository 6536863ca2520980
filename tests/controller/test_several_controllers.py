"""Real controllers on a real PostgreSQL, one on each framework, with fake switches on real sockets."""

import json
import signal
from contextlib import ExitStack, closing

import pytest

from ryu_app import parse_network
from tests.controller.tcp_switch import MASTER, SLAVE, TcpLine
from tests.controller.test_controller import refusal
from tests.faulty_relay import FaultyRelay
from tests.running import FRAMEWORKS, eventually, serve
from tests.switches.rig import TRIANGLE, fake_switches, wish


class Pair:
    """Two controllers, each with its own way to the database, and switches that are connected to both."""

    def __init__(self, stack, postgres, topology):
        self.log, self.lines, self.relays = [], {}, {}
        self.switches = fake_switches(parse_network(TRIANGLE), self.log)
        url = postgres.new_database()
        for framework in FRAMEWORKS:
            relay = stack.enter_context(closing(FaultyRelay(postgres.port)))
            state = url.replace(f":{postgres.port}/", f":{relay.port}/")
            self.relays[stack.enter_context(serve(topology, "--state", state, framework=framework))] = relay
        for controller in self.relays:
            controller.wait_until_listening()
            self.connect(controller)
        self.ports = iter(range(1, 1000))

    def connect(self, controller):
        self.lines[controller] = [TcpLine(switch, controller.openflow_port) for switch in self.switches.values()]

    def roles(self):
        """Return the leader and the follower, once both they and the switches agree on those."""

        def settled():
            for leader, follower in (list(self.relays), list(self.relays)[::-1]):
                roles = [{line.role for line in self.lines[each]} for each in (leader, follower)]
                if roles == [{MASTER}, {SLAVE}] and leader.call("GET", "/healthz")[0] == 200:
                    return follower.call("GET", "/healthz")[1].get("leader") == leader.url and (leader, follower)

        return eventually(settled)

    def submit(self, controller):
        """Have a controller accept one more request, and wait until that is installed."""
        body = wish(f"r{(port := next(self.ports))}", port, chain="firewall")
        eventually(lambda: controller.call("POST", "/v1/requests", body)[1].get("installed"))
        return body["id"]

    def changes(self):
        return [entry for entry in self.log if entry[1] != "barrier"]


@pytest.fixture(scope="module")
def pair(postgres, tmp_path_factory):
    (topology := tmp_path_factory.mktemp("pair") / "triangle.json").write_text(json.dumps(TRIANGLE))
    with ExitStack() as stack:
        pair = Pair(stack, postgres, topology)
        yield pair
        for controller in pair.relays:
            assert postgres.password not in controller.log() and "Traceback" not in controller.log()


def test_a_follower_names_the_leader_and_leaves_the_switches_alone(pair):
    leader, follower = pair.roles()
    sent = [line.changes for line in pair.lines[follower]]
    name = pair.submit(leader)
    eventually(lambda: follower.call("GET", f"/v1/requests/{name}")[0] == 200)
    for call in (("GET", "/healthz"), ("POST", "/v1/requests", wish("x")), ("DELETE", f"/v1/requests/{name}")):
        status, problem = follower.call(*call)
        assert (status, problem["leader"]) == (503, leader.url) and leader.url in problem["detail"]
    statuses = [each.call("GET", "/v1/status")[1] for each in (leader, follower)]
    assert [(each["role"], each["leader"]) for each in statuses] == [("leader", leader.url), ("follower", leader.url)]
    assert all(switch["connected"] for switch in statuses[1]["switches"])
    assert {switch.generation for switch in pair.switches.values()} == {each["epoch"] for each in statuses}
    assert [line.changes for line in pair.lines[follower]] == sent


@pytest.mark.parametrize("fault", ["freeze", "cut"])
def test_a_takeover_rewrites_no_rule_and_the_old_leader_follows(pair, fault):
    old, new = pair.roles()
    pair.submit(old)
    changes, lines = pair.changes(), pair.lines[old]
    if fault == "freeze":
        old.process.send_signal(signal.SIGSTOP)
    else:
        pair.relays[old].open.clear()
    try:
        eventually(lambda: new.call("GET", "/healthz")[0] == 200)
        assert pair.changes() == changes
        name, sent = pair.submit(new), [line.changes for line in lines]
    finally:
        old.process.send_signal(signal.SIGCONT)
    assert old.call("POST", "/v1/requests", wish("late"))[0] == 503
    pair.relays[old].open.set()
    assert pair.roles() == (new, old)
    eventually(lambda: old.call("GET", f"/v1/requests/{name}")[0] == 200)
    assert [line.changes for line in lines] == sent


def test_a_lost_answer_is_settled_or_called_unknown(pair):
    leader, _ = pair.roles()
    pair.relays[leader].break_at("marked", "delivered")
    assert leader.call("POST", "/v1/requests", wish("marked", 2001))[0] == 201
    leader, _ = pair.roles()
    relay = pair.relays[leader]
    relay.on_break = relay.open.clear
    relay.break_at("unsure", "delivered")
    status, problem = leader.call("POST", "/v1/requests", wish("unsure", 2002))
    assert (status, problem["outcome"]) == (503, "unknown") and "nothing was changed" not in problem["detail"]
    relay.open.set()
    leader, _ = pair.roles()
    eventually(lambda: all(leader.call("GET", f"/v1/requests/{n}")[1].get("installed") for n in ("marked", "unsure")))


def test_without_the_database_the_rules_stay_and_service_resumes(pair, postgres):
    leader, follower = pair.roles()
    name = pair.submit(leader)
    eventually(lambda: follower.call("GET", f"/v1/requests/{name}")[0] == 200)  # it reads a little behind
    changes = pair.changes()
    postgres.stop()
    try:
        for each in pair.relays:
            eventually(lambda each=each: each.call("GET", "/v1/status")[1]["database_error"])
            status, problem = each.call("POST", "/v1/requests", wish("refused"))
            assert (status, problem["leader"]) == (503, None) and "cannot be reached" in problem["detail"]
            assert each.call("GET", "/healthz?switches=false")[0] == 503 and postgres.password not in str(problem)
            assert each.call("GET", f"/v1/requests/{name}")[1]["state"] == "accepted"
    finally:
        postgres.start()
    leader, _ = pair.roles()
    assert pair.changes() == changes and pair.submit(leader)


def test_a_switch_that_has_seen_a_later_generation_is_won_back(pair):
    leader, _ = pair.roles()
    switch, line = pair.switches["s2"], pair.lines[leader][1]
    switch.generation = later = switch.generation + 2**63 - 5
    line.role = SLAVE  # as when another controller has claimed it
    assert leader.call("POST", "/v1/requests", wish("meanwhile", 2003))[1]["state"] == "accepted"
    assert line.ended.wait(30)
    pair.lines[leader][1] = TcpLine(switch, leader.openflow_port)
    eventually(lambda: switch.generation > later)
    leader, _ = pair.roles()
    eventually(lambda: leader.call("GET", "/v1/requests/meanwhile")[1]["installed"])
    assert "displaced" not in json.dumps(leader.call("GET", "/v1/history")[1]["events"])


def test_a_switch_that_confirms_no_role_is_not_changed(pair):
    leader, _ = pair.roles()
    switch = pair.switches["s3"]
    pair.lines[leader][2].hang_up()
    switch.has_roles = False
    switch.reboot()
    pair.lines[leader][2] = line = TcpLine(switch, leader.openflow_port)
    eventually(lambda: "master and slave" in (leader.call("GET", "/v1/status")[1]["switches"][2]["problem"] or ""))
    assert [leader.call("GET", f"/healthz{query}")[0] for query in ("", "?switches=false")] == [503, 200]
    assert line.changes == 0
    switch.has_roles = True
    assert pair.roles()[0] is leader and switch.rules()


def test_sigterm_hands_over(pair):
    old, new = pair.roles()
    changes = pair.changes()
    assert old.stop() == 0
    eventually(lambda: new.call("GET", "/healthz")[0] == 200)
    assert pair.changes() == changes and pair.submit(new)


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_wrong_url_is_one_line(postgres, framework):
    url = postgres.url.replace(postgres.password, "s3cret")
    line = refusal(serve("topologies/small.yaml", "--state", url, framework=framework))
    assert "password authentication failed" in line and "s3cret" not in line
