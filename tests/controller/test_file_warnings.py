"""Keys with no value, as the commands and a running controller tell of them."""

import json
import subprocess
import sys

from tests.api.harness import TOPOLOGY, chain
from tests.api.tenancy import bearer, write_tokens
from tests.running import running_controller

UNLIMITED = "tokens[2].max_bandwidth: is empty, so the tenant's bandwidth is unlimited"
DUPLEX = "duplex: is empty, so duplex has its default"


def stderr_of(*words, **options):
    command = [sys.executable, "-m", "ryu_app", *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, check=True, **options).stderr


def test_serve_reload_submit_and_token(tmp_path):
    (topology := tmp_path / "net.json").write_text(json.dumps(TOPOLOGY | {"duplex": None}))
    tokens = write_tokens(tmp_path / "tokens.json", red={"max_bandwidth": None}, blue=None)
    with running_controller(topology, "--no-switches", "--tokens", tokens) as controller:
        assert controller.log().count(DUPLEX) == controller.log().count(UNLIMITED) == 1
        client = {"env": {"PATHFOLD_URL": controller.url, "PATHFOLD_TOKEN": "ops-secret"}}
        said = stderr_of("reload", **client)
        assert f"Warning: topology: {DUPLEX}" in said and f"Warning: tokens: {UNLIMITED}" in said
        assert stderr_of("submit", "-", input=json.dumps(chain("a", protect=None)), **client).count("protect: is") == 1
        headers = bearer("red") | {"Prefer": "warnings"}
        [warning] = controller.call("POST", "/v1/requests", chain("b", 81, ttl=None), headers)[1]["warnings"]
        assert warning.startswith("ttl: is empty, so the request never expires")
        assert not stderr_of("update", "a", "-", input='{"benefit": null}', **client)
    assert UNLIMITED in stderr_of("token", "new", "--role", "viewer", "--tokens", tokens)
