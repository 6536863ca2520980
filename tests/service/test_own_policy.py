"""A researcher's policy in the controller: it decides, and its faults stop nothing but the call that meets them."""

import math

import pytest

from ryu_app import InputError, Policy, load_network
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.exceptions import UnavailableError
from ryu_app.service.service import Service
from ryu_app.store.sqlite import open_store
from tests.admission.every_feature import AnyCandidate, LookAhead
from tests.running import FRAMEWORKS, ROOT, eventually, running_controller, serve

SMALL = ROOT / "topologies/small.yaml"
TOLL = """
from ryu_app import Policy

class Toll(Policy):
    def price(self, resource, load):
        return 1

class Broken(Policy):
    def price(self, resource, load):
        return 1 / load
"""


def wish(number, benefit=1e6, **more):
    document = {"id": f"r{number}", "benefit": benefit, "from": "h1", "to": "h2", "bandwidth": 10}
    return document | {"match": {"protocol": "udp", "dst_port": number}} | more


@pytest.fixture
def start(tmp_path):
    services = []

    def start(policy):
        if services:
            services.pop().close()
        store = open_store(str(tmp_path / "state.db"))
        services.append(Service(lambda _: load_network(SMALL), store, WireConstraints, policy=policy))
        return services[-1]

    yield start
    for service in services:
        service.close()


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_policy_in_a_file_decides(tmp_path, framework):
    (tmp_path / "mine.py").write_text(TOLL)
    with running_controller(SMALL, "--no-switches", f"--policy={tmp_path}/mine.py:Toll", framework=framework) as c:
        assert c.call("POST", "/v1/requests", wish(1, 5))[1]["reason"]["code"] == "price"
        realization = c.call("POST", "/v1/requests", wish(2))[1]["realization"]
        assert realization["weight"] == 10 * len(realization["segments"][0]["links"])
        assert c.call("POST", "/v1/requests", wish(3, policy="os:abort"))[0] == 422
        assert c.call("POST", "/v1/reload")[0] == 200
        status = c.call("GET", "/v1/status")[1]
        assert (status["policy"], status["policy_error"], status["guaranteed_ratio"]) == ("Toll", None, None)


@pytest.mark.parametrize(
    ("name", "message"),
    [("mine.py:Tol", "did you mean 'Toll'?"), ("mine.py:Broken", "Broken cannot start: ZeroDivisionError")],
)
def test_a_policy_that_cannot_start_is_one_line(tmp_path, name, message):
    (tmp_path / "mine.py").write_text(TOLL)
    with serve(SMALL, "--no-switches", environment={"PATHFOLD_POLICY": f"{tmp_path}/{name}"}) as controller:
        assert controller.process.wait(90) == 2
        assert message in controller.log() and "Traceback" not in controller.log()


def exits():
    raise SystemExit


@pytest.mark.parametrize(
    "bad", [lambda: 1 / 0, lambda: math.nan, lambda: -1, lambda: 0, lambda: None, lambda: math.inf, exits]
)
def test_a_bad_price_refuses_the_arrival_and_stops_nothing_else(start, bad):
    class Moody(Policy):
        well = True

        def price(self, resource, load):
            return 1 + load if Moody.well or not load else bad()

    service = start(Moody)
    for number in (1, 2):
        assert service.submit(wish(number)).outcome == "accepted"
    Moody.well = False
    before = service.network_state()
    with pytest.raises(UnavailableError, match="policy Moody failed in price"):
        service.submit(wish(3))
    assert [link["load"] for link in service.network_state()["links"]] == [link["load"] for link in before["links"]]
    service.depart("r1")
    link = service.request("r2")["realization"]["segments"][0]["links"][1]
    assert service.drain("link", link, True)["accepted"] == ["r2"]
    service = start(Moody)
    assert [state["id"] for state in service.requests("accepted", 10)["requests"]] == ["r2"]
    assert "failed in price" in service.status()["policy_error"]


@pytest.mark.parametrize("method", ["observe", "narrow"])
def test_a_fault_in_another_method_refuses_the_arrival(start, method):
    service = start(type("Faulty", (Policy,), {method: lambda *_: [][0]}))
    with pytest.raises(UnavailableError, match=f"failed in {method}: IndexError"):
        service.submit(wish(1))
    assert not service.entries()[1]


def test_a_study_that_fails_is_shown_and_tried_again(start):
    class Learner(Policy):
        def __init__(self, network):
            super().__init__(network)
            self.toll, self.answers = 1e9, [lambda: 0, lambda: 1 / 0]

        def price(self, resource, load):
            return self.toll

        def study(self, engine):
            return self.answers.pop() if engine.entries and self.answers else None

        def adopt(self, result):
            self.toll = result

    service = start(Learner)
    assert service.submit(wish(1)).outcome == "standby"
    eventually(lambda: service.request("r1")["state"] == "accepted")
    assert "failed in study: ZeroDivisionError" in service.status()["policy_error"]


@pytest.mark.parametrize("chain", ["firewall", " ".join(["(firewall | ids | dpi)"] * 30)], ids=["short", "long"])
def test_narrowing_holds_for_every_search(start, chain):
    class OddOnly(Policy):
        def narrow(self, request, engine):
            return request if int(request.id[1:]) % 2 else None

    service = start(OddOnly)
    even, odd = (wish(number, chain=chain, bandwidth=1) for number in (2, 1))
    assert service.submit(even, dry_run=True).state["reason"]["code"] == "policy"
    service.submit_many([even, odd])
    eventually(lambda: service.request("r1")["state"] == "accepted")
    service.depart("r1")
    assert service.request("r2")["reason"]["code"] == "policy"


def test_a_borrowed_name_does_not_claim_the_theorem(start):
    assert not start(type("Mine", (Policy,), {"name": "accstdby"})).status()["conditions_hold"]
    assert start(None).status()["conditions_hold"]
    with pytest.raises(InputError, match="cannot start"):
        start(type("Mine", (Policy,), {"price": lambda *_: -1}))


CHOOSER = """
from ryu_app import Policy

class Via(Policy):
    def __init__(self, network, link):
        super().__init__(network)
        self.link, self.label = link, f"via {link}"

    def choose(self, request, engine):
        return engine.build(request, ["h1", "h2"], [["h1-s1", self.link, "h2-s2"]])
"""


def trunk(state):
    return state["realization"]["segments"][0]["links"][1]


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_policy_with_arguments_chooses_in_every_call(tmp_path, framework):
    (tmp_path / "mine.py").write_text(CHOOSER)
    policy = f"--policy={tmp_path}/mine.py:Via(link='south')"
    with running_controller(SMALL, "--no-switches", policy, framework=framework) as c:
        assert trunk(c.call("POST", "/v1/requests?dry_run=true", wish(1))[1]) == "south"
        assert trunk(c.call("POST", "/v1/requests", wish(1, bandwidth=60))[1]) == "south"
        assert c.call("POST", "/v1/requests", wish(2, bandwidth=50))[1]["reason"]["code"] == "policy"
        assert c.call("PATCH", "/v1/requests/r1", {"bandwidth": 101})[0] == 409
        assert c.call("PUT", "/v1/requests?dry_run=true", {"requests": [wish(1, bandwidth=101)]})[0] == 409
        assert trunk(c.call("PATCH", "/v1/requests/r1", {"bandwidth": 40})[1]) == "south"
        eventually(lambda: c.call("GET", "/v1/requests/r2")[1]["state"] == "accepted")
        assert c.call("PUT", "/v1/drains/links/south")[0] == 200
        assert trunk(c.call("GET", "/v1/requests/r1")[1]) == "north"
        status = c.call("GET", "/v1/status")[1]
        assert (status["policy"], status["policy_error"]) == ("via south", None)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (lambda walk: 1 / 0, "ZeroDivisionError"),
        (lambda walk: exits(), "SystemExit"),
        (lambda walk: "north", "must be a Realization or None"),
        (lambda walk: walk._replace(stops=walk.stops[::-1]), "bad realization for request 'r.': the path"),
    ],
)
def test_a_bad_choice_refuses_the_call_and_harms_no_accepted_request(start, bad, message):
    class Moody(Policy):
        well = True

        def choose(self, request, engine):
            return engine.cheapest(request) if Moody.well else bad(engine.cheapest(request))

    service = start(Moody)
    first = service.submit(wish(1)).state
    Moody.well = False
    for dry_run in (True, False):
        with pytest.raises(UnavailableError, match=f"policy Moody failed in choose: .*{message}.*nothing was changed"):
            service.submit(wish(2), dry_run=dry_run)
        with pytest.raises(UnavailableError, match=message):
            service.update("r1", {"bandwidth": 20}, dry_run=dry_run)
    assert [entry.request.demands for entry in service.entries()[1]] == [[10]]
    assert service.drain("link", trunk(first), True)["accepted"] == ["r1"]
    assert trunk(service.request("r1")) != trunk(first) and "failed in choose" in service.status()["policy_error"]


def test_a_policy_looks_ahead_and_a_dry_run_draws_what_the_call_will(start):
    service = start(LookAhead)
    for number in (1, 2):
        assert service.submit(wish(number)).outcome == "accepted"
    assert service.submit(wish(20, split=2)).outcome == "accepted"
    service.update("r1", {"bandwidth": 20})
    service.drain("link", "north", True)
    assert service.status()["policy_error"] is None and service._state.engine.own_policy.inner.tried >= 5
    service = start(AnyCandidate)
    service.drain("link", "north", False)
    for number in range(3, 12):
        quoted = service.submit(wish(number, bandwidth=1), dry_run=True).state
        service.drain("link", "south", True, dry_run=True)
        assert trunk(quoted) == trunk(service.submit(wish(number, bandwidth=1)).state)


def test_its_retry_order_is_the_controllers_and_a_bad_key_stops_nothing(start):
    class Poorest(Policy):
        def retry_order(self, request):
            return "last" if request.benefit == 13 else request.benefit

    service = start(Poorest)
    for number, benefit in enumerate([9, 2, 3, 1], 1):
        service.submit(wish(number, benefit, bandwidth=1000))
    with pytest.raises(UnavailableError, match="failed in retry_order"):
        service.submit(wish(5, 13, bandwidth=1000))
    service.depart("r1")
    eventually(lambda: service.request("r4")["state"] == "accepted")


@pytest.mark.parametrize("name", ["least-loaded", "ilp(time_limit=30)"])
def test_the_baselines_run_in_the_controller(name):
    with running_controller(SMALL, "--no-switches", f"--policy={name}") as c:
        assert c.call("POST", "/v1/requests", wish(1, chain="firewall ids"))[1]["state"] == "accepted"
        assert c.call("GET", "/v1/status")[1]["policy"] == name


TURNS = """
from ryu_app import Policy

class Turns(Policy):
    turn = 0

    def choose(self, request, engine):
        self.turn += 1
        return engine.candidates(request)[self.turn % 2]
"""


def test_a_list_is_decided_by_the_policy_itself_and_its_dry_run_by_a_copy(tmp_path):
    (tmp_path / "mine.py").write_text(TURNS)
    with running_controller(SMALL, "--no-switches", f"--policy={tmp_path}/mine.py:Turns") as c:
        for number in (1, 2):
            for query in ("?dry_run=true", ""):
                assert c.call("PUT", f"/v1/requests{query}", {"requests": [wish(number)]})[0] == 200
        assert {*map(trunk, c.call("GET", "/v1/requests")[1]["requests"])} == {"north", "south"}


def test_a_fault_in_choose_refuses_a_whole_list(tmp_path):
    (tmp_path / "mine.py").write_text(CHOOSER)
    with running_controller(SMALL, "--no-switches", f"--policy={tmp_path}/mine.py:Via(link='west')") as c:
        for method, path in (("PUT", "/v1/requests"), ("POST", "/v1/batch")):
            for query in ("?dry_run=true", ""):
                status, answer = c.call(method, path + query, {"requests": [wish(1), wish(2)]})
                assert status == 503 and "'west' is no link" in answer["detail"], (path, query, answer)
        assert not c.call("GET", "/v1/requests")[1]["requests"]
