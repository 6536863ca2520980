"""The OpenAPI document against real answers."""

import subprocess
import sys
from pathlib import Path

import pytest
import schemathesis

from ryu_app import parse_network
from ryu_app.api.responses.base import ProblemDocument
from ryu_app.api.routes import OPERATIONS
from ryu_app.service.bound.snapshot import Certificate
from tests.api.harness import TOPOLOGY, Client, chain, serving
from tests.running import ROOT, running_controller


def test_the_document_is_valid_openapi(api):
    schemathesis.openapi.from_dict(api.get("/openapi.json")).validate()


@pytest.mark.parametrize("duplex", ["shared", "full"])
def test_the_models_name_every_key_of_every_answer(duplex):
    with serving(lambda _: parse_network(TOPOLOGY | {"duplex": duplex})) as api:
        api.service.certificate = Certificate(1, api.service.snapshot().moment)
        bodies = {"/v1/requests": chain("web"), "/v1/batch": {"requests": [chain("big", 1, 5000)]}}
        bodies["/v1/requests/{id}"] = {"ttl": 900}
        bodies["PUT /v1/requests"] = {"requests": [chain("web", chain=None), chain("huge", 2, 5000)]}
        bodies["PUT /v1/requests/{id}"] = chain("web", ttl=900)
        for operation in sorted(OPERATIONS, key=lambda operation: operation.method == "DELETE"):
            if isinstance(operation.answer, type):
                name = "south" if "links" in operation.path else "m1" if "nodes" in operation.path else "web"
                name = "ids@m1" if "functions" in operation.path else name
                path = operation.path.format(id=name).replace("explain", "explain?source=h1&destination=h2&dst_port=80")
                body = bodies.get(f"{operation.method} {operation.path}", bodies.get(operation.path))
                reply = api.call(operation.method, path, operation.body and body, {"Prefer": "warnings"})
                assert reply.status < 300, reply.body
                operation.answer.model_validate_json(reply.body, extra="forbid")
        ProblemDocument.model_validate_json(api.submit(chain("big")).body, extra="forbid")


def test_schemathesis_finds_nothing_in_the_running_controller(tmp_path):
    environment = {"PATHFOLD_TOKEN": "sesame"}
    with running_controller(ROOT / "topologies/small.yaml", "--no-switches", environment=environment) as controller:
        api = Client(controller.port, {"Authorization": "Bearer sesame"})
        api.call("POST", "/v1/batch", {"requests": [chain("kept", 1), chain("big", 2, 5000)]})
        command = [Path(sys.executable).with_name("schemathesis"), "run", f"{api.url}/openapi.json"]
        command += ["--header=Authorization: Bearer sesame", "--seed=1", "--max-examples=10", "--no-color"]
        command += ["--generation-database=none", "--suppress-health-check=all", "--no-shrink"]
        command += ["--exclude-path=/v1/events"]  # it never ends
        # A body can fit the schema and name a host that is not there.
        command += ["--exclude-checks=positive_data_acceptance"]
        run = subprocess.run(command, cwd=tmp_path, env={}, capture_output=True, text=True, check=False)
        assert run.returncode == 0, run.stdout + run.stderr
        assert "Traceback" not in controller.log()
