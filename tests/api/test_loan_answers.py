"""A loan through the REST API: apart from accepted service in every answer, and as the OpenAPI document says."""

from ryu_app import parse_network
from ryu_app.api.responses.network import NetworkState
from ryu_app.api.responses.requests import RequestDetail
from ryu_app.api.responses.status import Status
from ryu_app.api.responses.traces import Explanation, Trace
from tests.api.harness import TOPOLOGY, chain, serving
from tests.running import eventually


def test_a_loan_and_its_recall_show_in_states_totals_events_and_metrics():
    with serving(lambda _: parse_network(TOPOLOGY | {"admission": {"lend": True}})) as api:

        def get(path, model):
            model.model_validate_json(api.call("GET", path).body, extra="forbid")
            return api.get(path)

        def explained():
            return get("/v1/explain?source=h1&destination=h2&dst_port=2", Explanation)["verdict"]

        api.submit(chain("firm", 1, 200))
        assert api.submit(chain("no", 3, benefit=1, borrow=False)).status == 202
        assert api.submit(chain("lent", 2, 150, benefit=10)).json["borrowed"] is None
        assert api.submit(chain("odd", 4, borrow="perhaps")).problem(422).startswith("borrow: ")
        eventually(lambda: api.get("/v1/requests/lent")["borrowed"])
        state = get("/v1/requests/lent", RequestDetail)
        assert (state["state"], state["realization"], state["recalled"]) == ("standby", None, False)
        assert get("/v1/traces/lent", Trace)["state"] == "standby" and explained() == "carried"
        server = next(node for node in get("/v1/network", NetworkState)["nodes"] if node["id"] == "m1")
        assert (server["load"], server["borrowed"]) == (200, 150)
        status = get("/v1/status", Status)
        assert [status[key] for key in ("benefit", "borrowed_benefit", "accepted", "borrowers")] == [1000, 10, 1, 1]
        assert status["ratio"] == 1000 / status["upper_bound"] < status["ratio_with_loans"] <= 1

        api.submit(chain("better", 5, 100, benefit=10**6))
        assert api.get("/v1/requests/lent")["recalled"] and explained() == "recalled"
        api.call("GET", "/v1/traces/lent").problem(409)
        events = [(e["type"], e["request"], e["borrowed_benefit"]) for e in api.get("/v1/history")["events"]]
        assert events[-3:] == [("lent", "lent", 10), ("recalled", "lent", 0), ("accepted", "better", 0)]
        metrics = api.call("GET", "/metrics").body.decode().splitlines()
        assert {"pathfold_loans_total 1.0", "pathfold_recalls_total 1.0", "pathfold_borrowed_benefit 0.0"} <= {*metrics}
