"""A client that openapi-python-client makes from the OpenAPI document can make every call, and read every answer."""

import importlib
import inspect
import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.api.harness import chain
from tests.api.tenancy import tenants

MATCH = {"protocol": ["tcp", 17], "dst_port": ["https", 22], "dscp": "EF", "ip_version": 4, "dst_ip": ["10.0.0.2"]}
ACTIVE = [
    chain("rich", match=MATCH, description="two\nlines", ttl="1 h", stateful=True, load={"firewall": 5}),
    chain("split", 2, split=2, reply_bandwidth=1),
    chain("protected", 3, chain=["firewall"], protect=True, avoid=[]),
    chain("waiting", 4, 5000, while_waiting="drop"),
    {"id": "denied", "from": "h1", "to": ["h2"], "action": "drop", "match": {"protocol": "udp", "src_port": "1-9"}},
    {
        "id": "graph",
        "match": {"protocol": "icmp"},
        "graph": {"vertices": {"s": {"at": "h1"}, "t": {"at": "h2"}}, "edges": [{"from": "s", "to": "t", "demand": 1}]},
    },
]
IDS = {"links": "south", "nodes": "m1", "functions": "ids@m1"}  # by the path's last word; otherwise a request's
QUERIES = {"explain_packet": {"source": "h1", "destination": "h2", "dst_port": "https", "dscp": "EF"}}


@pytest.fixture(scope="module")
def generated(tmp_path_factory):
    """Yield the document of a controller that has tenants, once its client can be imported as ``generated``."""
    folder = tmp_path_factory.mktemp("client")
    with tenants(folder) as clients:
        (folder / "api.json").write_text(json.dumps(document := clients.ops.get("/openapi.json")))
    (folder / "config.yaml").write_text("post_hooks: []")  # they only format the code
    command = [Path(sys.executable).with_name("openapi-python-client"), "generate", "--path=api.json", "--meta=none"]
    command += ["--output-path=generated", "--config=config.yaml", "--fail-on-warning"]
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert run.returncode == 0 and "warning" not in (run.stdout + run.stderr).lower(), run.stdout + run.stderr
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        yield document


def module(name):
    return importlib.import_module(f"generated.{name}")


def arguments(path, operation):
    """Return what a call needs. Its body is the document's example."""
    found = dict(QUERIES.get(operation["operationId"], {}))
    if "{id}" in path:
        found["id"] = IDS.get(path.split("/")[-2], "web")
    if content := operation.get("requestBody", {}).get("content", {}).get("application/json"):
        model = getattr(module("models"), content["schema"]["$ref"].rpartition("/")[2])
        found["body"] = model.from_dict(content["example"])
    return found


def assert_read_whole(answer):
    assert answer.parsed is not None and not type(answer.parsed).__name__.startswith("Problem"), answer.content
    if isinstance(answer.parsed, str):
        assert answer.parsed == answer.content.decode()
    else:
        assert answer.parsed.to_dict() == json.loads(answer.content)


@pytest.mark.parametrize(("token", "role"), [("ops", "admin"), ("red", "tenant")])
def test_every_operation(generated, tmp_path, token, role):
    models, submit = module("models"), module("api.default.submit_request").sync_detailed
    operations = [(method, path, each) for path, item in generated["paths"].items() for method, each in item.items()]
    allowed = [each for each in operations if role in each[2].get("x-roles", [role])]
    connect = module("client").AuthenticatedClient
    with tenants(tmp_path) as clients, connect(clients.ops.url, f"{token}-secret") as client:
        for request in ACTIVE:
            assert_read_whole(submit(client=client, body=models.Request.from_dict(request)))
        for _, path, operation in sorted(allowed, key=lambda each: each[0] == "delete"):
            call = module(f"api.default.{operation['operationId']}")
            if "text/event-stream" in operation["responses"]["200"]["content"]:  # it never ends
                with client.get_httpx_client().stream(**call._get_kwargs(after="0")) as stream:
                    assert any(line.startswith("data: ") for line in stream.iter_lines())
                continue
            assert_read_whole(answer := call.sync_detailed(client=client, **arguments(path, operation)))
            if "dry_run" in inspect.signature(call.sync_detailed).parameters:
                assert_read_whole(call.sync_detailed(client=client, dry_run=True, **arguments(path, operation)))
            if operation["operationId"] == "explain_packet":
                assert answer.parsed.request.id == "rich"
        refused = submit(client=client, body=models.Request(match=models.Match(dst_port="htps")))
        assert (refused.status_code, refused.parsed.field) == (422, "match.dst_port")
    assert len(allowed) > 15 and (role == "tenant" or allowed == operations)


def test_a_request_is_built_and_changed_with_the_typed_models(generated, api):
    models, match = module("models"), module("models").Match(protocol=["tcp", "udp"], dst_port="domain", ip_version=6)
    with module("client").Client(api.url) as client:
        body = models.Request(id="a/b c", from_="h1", to="h2", bandwidth="1 Mbit/s", match=match, description="DNS")
        state = module("api.default.submit_request").sync(client=client, body=body)
        assert (state.match.protocol, state.match.dst_port, state.description) == (["tcp", "udp"], 53, "DNS")
        patch = models.Patch(description=None, match=models.Match(ip_version=None))
        changed = module("api.default.update_request").sync(state.id, client=client, body=patch).request.to_dict()
    assert "description" not in changed and changed["match"] == {"protocol": [6, 17], "dst_port": [53, 53]}
