"""A controller with a token file, and a client for each token. Each token is its name followed by '-secret'."""

import contextlib
import copy
import json

from ryu_app import parse_network
from ryu_app.service.access.keyring import Keyring
from ryu_app.service.access.token_file import digest
from tests.api import harness

TOPOLOGY = copy.deepcopy(harness.TOPOLOGY)
TOPOLOGY["nodes"] |= {"h3": {"kind": "host"}, "h4": {"kind": "host"}}
TOPOLOGY["links"] += [{"ends": ["h3", "s1"], "capacity": 1000}, {"ends": ["h4", "s2"], "capacity": 1000}]
BLUE_ENDS = {"from": "h3", "to": "h4"}
TERMS = {
    "ops": {"role": "admin"},
    "grafana": {"role": "viewer"},
    "red": {"role": "tenant", "hosts": ["h1", "h2"]},
    "blue": {"role": "tenant", "hosts": ["h3", "h4"]},
}


def bearer(name):
    return {"Authorization": f"Bearer {name}-secret"}


def write_tokens(path, **changes):
    """Write the usual tokens, each with its ``changes``. None leaves one out."""
    tokens = [
        {"name": name, "sha256": digest(f"{name}-secret")} | TERMS.get(name, {}) | changes.get(name, {})
        for name in TERMS | changes
        if changes.get(name, {}) is not None
    ]
    path.write_text(json.dumps({"tokens": tokens}))
    return path


class Clients:
    """Has an attribute for each token's client."""

    def __init__(self, port, path):
        self.port, self.path = port, path

    def __getattr__(self, name):
        return harness.Client(self.port, bearer(name))

    def reload(self, **changes):
        write_tokens(self.path, **changes)
        reply = self.ops.call("POST", "/v1/reload")
        assert reply.status == 200, reply.body
        return reply.json


@contextlib.contextmanager
def tenants(folder, topology=TOPOLOGY, store=None, switching=None, **changes):
    path = write_tokens(folder / "tokens.json", **changes)
    keyring = Keyring(str(path))
    with harness.serving(lambda _: parse_network(topology), switching, keyring, store, token="root-secret") as api:
        clients = Clients(api.port, path)
        clients.service = api.service
        yield clients


def status_of(client, method, path, body=None):
    """Return a call's status without waiting for its body, which for a stream never ends."""
    with contextlib.closing(client.connect()) as connection:
        headers = client.headers | {"Content-Type": "application/json"}
        connection.request(method, path, None if body is None else json.dumps(body), headers)
        return connection.getresponse().status
