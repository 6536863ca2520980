"""Every route with every role, and how tokens are revoked."""

import contextlib
import signal

import pytest

from ryu_app.api import client_limits, routes
from ryu_app.api.operation import JSON, Operation
from ryu_app.api.routes import OPERATIONS
from ryu_app.api.tenant_routes import OPENINGS, open_to
from ryu_app.service.access.token_file import digest
from tests.api.harness import Client, chain, next_event
from tests.api.tenancy import Clients, status_of, tenants, write_tokens
from tests.running import FRAMEWORKS, ROOT, eventually, running_controller, serve

ADMINS, READERS = {"admin"}, {"admin", "viewer"}
OWNERS, ALL, PUBLIC = {"admin", "tenant"}, {"admin", "viewer", "tenant"}, {"admin", "viewer", "tenant", None}
# A new route fails the test until someone has decided here who may call it.
MAY_CALL = {
    "POST /v1/requests": OWNERS,
    "POST /v1/batch": OWNERS,
    "PUT /v1/requests": OWNERS,
    "PUT /v1/requests/{id}": OWNERS,
    "GET /v1/export": ALL,
    "GET /v1/requests": ALL,
    "GET /v1/requests/{id}": ALL,
    "PATCH /v1/requests/{id}": OWNERS,
    "DELETE /v1/requests/{id}": OWNERS,
    "GET /v1/standby": ALL,
    "GET /v1/traces/{id}": ALL,
    "GET /v1/explain": ALL,
    "GET /v1/unmatched": READERS,
    "GET /v1/network": ALL,
    "GET /v1/usage": ALL,
    "GET /v1/status": ALL,
    "GET /v1/events": ALL,
    "GET /v1/history": ALL,
    "GET /v1/history/{id}": ALL,
    "GET /v1/token": ALL,
    "PUT /v1/drains/links/{id}": ADMINS,
    "DELETE /v1/drains/links/{id}": ADMINS,
    "PUT /v1/drains/nodes/{id}": ADMINS,
    "DELETE /v1/drains/nodes/{id}": ADMINS,
    "PUT /v1/drains/functions/{id}": ADMINS,
    "DELETE /v1/drains/functions/{id}": ADMINS,
    "POST /v1/rebalance": ADMINS,
    "POST /v1/reload": ADMINS,
    "GET /healthz": PUBLIC,
    "GET /metrics": READERS,
    "GET /openapi.json": ALL,
}
BODIES = {"POST /v1/requests": chain("new", 1), "POST /v1/batch": {"requests": [chain("newer", 2)]}}
BODIES |= {"PATCH /v1/requests/{id}": {"benefit": 1000}, "PUT /v1/requests": {"requests": [chain("newest", 3)]}}
BODIES |= {"PUT /v1/requests/{id}": chain("web", tenant="red")}


@pytest.mark.parametrize(
    ("name", "role"),
    [("root", "admin"), ("ops", "admin"), ("grafana", "viewer"), ("red", "tenant"), ("wrong", None), (None, None)],
)
def test_every_route_with_every_role(tmp_path, name, role):
    with tenants(tmp_path) as api:
        client = getattr(api, name) if name else Client(api.port)
        paths = api.ops.get("/openapi.json")["paths"]
        described = {f"{method.upper()} {path}": each for path in paths for method, each in paths[path].items()}
        assert described.keys() == MAY_CALL.keys()
        for call, roles in MAY_CALL.items():
            assert set(described[call].get("x-roles", PUBLIC)) == roles, call
            assert api.red.submit(chain("web")).status < 300
            method, path = call.split()
            request_id = "web" if role == "tenant" else "red%2Fweb"
            path = path.replace("functions/{id}", "functions/firewall@m1")
            path = path.format(id="south" if "links" in path else "h4" if "nodes" in path else request_id)
            path = path.replace("explain", "explain?source=h1&destination=h2")
            before = api.ops.get("/v1/status")["last_event"]
            status = status_of(client, method, path, BODIES.get(call))
            if role in roles:
                assert status < 300, call
            else:
                assert status == (403 if role else 401), call
                assert api.ops.get("/v1/status")["last_event"] == before
            if method == "GET":
                assert status_of(client, "HEAD", path) == status, call


def test_a_new_route_is_closed_to_tenants_and_if_it_may_change_something_to_viewers():
    def novelty(api):
        raise NotImplementedError

    assert set(open_to(Operation(novelty, "GET", "/v1/novelty", JSON))) == READERS
    assert set(open_to(Operation(novelty, "PATCH", "/v1/novelty", JSON))) == ADMINS
    assert OPENINGS.keys() <= {operation.handler.__name__ for operation in OPERATIONS} <= vars(routes).keys()


def test_a_token_in_the_file_keeps_its_role_even_as_the_controllers_own(tmp_path):
    with tenants(tmp_path, root={"role": "viewer"}) as api:
        assert api.root.get("/v1/token") == {"name": "root", "role": "viewer"}
        assert (
            Client(api.port, {"Authorization": f"Bearer {digest('ops-secret')}"}).call("GET", "/metrics").status == 401
        )


@pytest.mark.parametrize("change", [None, {"sha256": digest("another")}, {"role": "viewer", "hosts": None}])
def test_a_reload_ends_the_streams_of_a_token_that_is_gone_replaced_or_in_another_role(tmp_path, change):
    with tenants(tmp_path) as api, api.red.events() as revoked, api.grafana.events() as kept:
        assert api.reload(red=change)["tokens_changed"]
        api.ops.submit(chain("later"))
        assert next_event(revoked) is None
        assert [(event["type"], event["by"]) for event in (next_event(kept), next_event(kept))] == [
            ("tokens_reloaded", "ops"),
            ("accepted", "ops"),
        ]
        assert api.red.submit(chain("web", 1)).status == (403 if change and "role" in change else 401)


@pytest.mark.parametrize("text", ["", '{"tokens": [', '{"tokens": [{"name": "a", "role": "admin"}]}'])
def test_a_bad_token_file_changes_nothing(tmp_path, text):
    with tenants(tmp_path) as api:
        api.path.write_text(text)
        assert "tokens.json: " in api.ops.call("POST", "/v1/reload").problem(422)
        assert api.red.get("/v1/token")["role"] == "tenant"


def test_tokens_and_topology_are_reloaded_together_or_not_at_all(tmp_path):
    topology = tmp_path / "network.yaml"
    topology.write_text(good := (ROOT / "topologies/small.yaml").read_text())
    path = write_tokens(tmp_path / "tokens.json", blue=None)
    with running_controller(topology, "--no-switches", f"--tokens={path}") as controller:
        api = Clients(controller.port, path)
        write_tokens(path, red=None, blue=None)
        topology.write_text("nodes: 3")
        api.ops.call("POST", "/v1/reload").problem(422)
        topology.write_text(good.replace("south", "renamed"))
        write_tokens(path, red=None, blue={"hosts": ["h1", "h22"]})
        assert "tokens[2]: hosts: unknown host 'h22'; did you mean 'h2'" in api.ops.call("POST", "/v1/reload").problem(
            422
        )
        assert "south" in [link["id"] for link in api.red.get("/v1/network")["links"]]


@pytest.mark.parametrize(("framework", "way"), list(zip(FRAMEWORKS, ("config file", "variable"), strict=True)))
def test_a_real_controller_keeps_callers_apart_and_revokes_at_a_hangup(tmp_path, framework, way):
    path = write_tokens(tmp_path / "tokens.json", blue=None)
    (tmp_path / "pathfold.conf").write_text(f"[pathfold]\ntokens = {path}\n")
    options = [f"--config-file={tmp_path / 'pathfold.conf'}"] * (way == "config file")
    environment = {"PATHFOLD_TOKENS": str(path)} if way == "variable" else {}
    topology = ROOT / "topologies/small.yaml"
    with running_controller(
        topology, "--no-switches", *options, framework=framework, environment=environment
    ) as running:
        api = Clients(running.port, path)
        assert Client(running.port).call("GET", "/v1/status").status == 401
        with api.red.events() as own, api.ops.events() as every:
            assert (api.ops.submit(chain("web")).status, api.red.submit(chain("web", 1)).status) == (201, 201)
            assert [next_event(every)["request"], next_event(every)["request"]] == ["web", "red/web"]
            assert next_event(own)["id"] == 1
            write_tokens(path, red=None, blue=None)
            running.process.send_signal(signal.SIGHUP)
            assert (next_event(own), next_event(every)["by"]) == (None, "SIGHUP")
        eventually(lambda: "no longer allowed by the tokens: red/web" in running.log())
        assert "-secret" not in running.log() and "Traceback" not in running.log()


def test_a_controller_does_not_start_without_its_token_file(tmp_path):
    with serve(ROOT / "topologies/small.yaml", "--no-switches", f"--tokens={tmp_path / 'none.yaml'}") as controller:
        assert controller.process.wait(90) == 2
        assert "none.yaml: No such file" in controller.log()


def test_one_tenant_cannot_take_all_the_streams(tmp_path):
    with tenants(tmp_path) as api:
        with contextlib.ExitStack() as streams:
            statuses = [
                streams.enter_context(api.red.events()).status for _ in range(client_limits.MAX_TENANT_STREAMS + 1)
            ]
            assert statuses == [200] * client_limits.MAX_TENANT_STREAMS + [429]
            assert (status_of(api.blue, "GET", "/v1/events"), status_of(api.red, "GET", "/v1/status")) == (200, 200)
        eventually(lambda: status_of(api.red, "GET", "/v1/events") == 200)
