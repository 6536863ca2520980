"""Drops, and requests with no benefit, through the API: beside twins, tenants and reloads."""

import copy

from ryu_app import parse_network
from tests.api.harness import chain, path_of, serving
from tests.api.tenancy import TOPOLOGY, tenants

DENY = {"id": "deny", "action": "drop", "from": "h1", "to": "h2", "match": {"protocol": "tcp", "dst_port": 23}}
TELNET = "/v1/explain?source=h1&destination=h2&dst_port=23&seconds=0"
WARN = {"Prefer": "warnings"}


def test_explain_names_the_request_that_drops():
    with serving() as api:
        api.submit(chain("all", match=None))
        state = api.submit(DENY).json
        assert api.get("/v1/traces/deny")["action"] == "drop"
        assert (state["action"], state["benefit"], state["price"]) == ("drop", 0, 0)
        for _ in range(2):
            found = api.get(TELNET)
            assert (found["verdict"], found["request"]["id"], found["hops"]) == ("dropped", "deny", [])
            api.call("DELETE", path_of("deny"))
            state = api.submit(chain("deny", 23, 500, while_waiting="drop")).json
            assert (state["state"], state["dropping"], state["displaced"]) == ("standby", True, False)
        assert "displaced" not in {event["type"] for event in api.get("/v1/history")["events"]}


def test_a_claim_is_made_once_its_twin_has_gone(tmp_path):
    with tenants(tmp_path) as clients:
        clients.ops.submit(chain("twin", 23))
        assert clients.ops.submit(DENY | {"tenant": "red"}).json["reason"]["code"] == "same_traffic"
        clients.ops.submit(chain("other", 24))
        assert clients.red.submit(chain("guarded", 24, 500, while_waiting="drop")).json["dropping"] is False
        assert clients.ops.call("DELETE", path_of("twin")).json["accepted"] == ["red/deny"]
        clients.ops.call("DELETE", path_of("other"))
        assert clients.red.get(path_of("guarded"))["dropping"]
        assert "drops it" in clients.red.get(TELNET)["summary"]


def test_a_tenant_drops_and_bids_only_within_its_token(tmp_path):
    with tenants(tmp_path, red={"max_bandwidth": 5, "max_density": 1000}) as clients:
        assert clients.red.submit(DENY | {"to": ["h2", "h4"]}).problem(403).startswith("to:")
        assert clients.red.submit(chain("free", benefit=None)).problem(403).startswith("benefit:")
        assert clients.red.submit(DENY).status == 201
        state = clients.red.submit(chain("guarded", while_waiting="drop")).json
        assert (state["reason"]["code"], state["dropping"]) == ("quota", True)
        clients.reload(red={"hosts": ["h1"]})
        assert clients.red.get(path_of("guarded"))["reason"]["code"] == "not_allowed"
        assert clients.red.get("/v1/status")["priced"] and not clients.blue.get("/v1/status")["priced"]


def test_a_reload_changes_the_hosts_of_a_claim_and_the_default_benefit():
    topology = copy.deepcopy(TOPOLOGY)
    with serving(lambda previous: parse_network(topology, previous=previous)) as api:
        api.submit(DENY | {"from": ["h1", "h3"]})
        api.submit(chain("guarded", 24, 500, while_waiting="drop") | {"from": ["h1", "h3"]})
        api.submit(chain("free", benefit=None) | {"from": "h3"})

        def reload_without(host, query=""):
            del topology["nodes"][host]
            topology["links"] = [link for link in topology["links"] if host not in link["ends"]]
            return api.call("POST", f"/v1/reload{query}")

        topology["admission"] = {"max_density": 7}
        assert reload_without("h1").json["effects"] == []
        assert [api.service.entry(name)[1].claim.stops[0].node for name in ("deny", "guarded")] == ["h3", "h3"]
        assert api.get("/v1/status")["benefit"] == 70
        assert "deny" in reload_without("h2").problem(409)
        api.call("POST", "/v1/reload?force=true")
        assert api.states()["deny"]["reason"]["code"] == "no_route"
        topology |= copy.deepcopy(TOPOLOGY)
        api.call("POST", "/v1/reload")
        states = api.states()
        assert states["deny"]["state"] == "accepted" and states["guarded"]["dropping"]


def test_a_tenant_is_warned_only_of_its_own(tmp_path):
    with tenants(tmp_path) as clients:
        clients.ops.submit(chain("secret", match=None, chain="ids"))
        plain = {key: value for key, value in chain("web").items() if key != "chain"}
        assert clients.red.call("POST", "/v1/requests", plain, WARN).json["warnings"] == []
        [warning] = clients.red.call("POST", "/v1/requests", chain("tcp", match={"protocol": "tcp"}), WARN).json[
            "warnings"
        ]
        assert "request 'web'" in warning and "firewall" in warning and "secret" not in warning
        assert "warnings" not in clients.red.submit(chain("mail", 25, chain="")).json
