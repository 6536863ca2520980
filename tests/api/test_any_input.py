"""No input gives a traceback or a 5xx, and what is refused changes nothing. PATHFOLD_FUZZ sets the count."""

import json
import logging
import re
import socket
from urllib.parse import quote_from_bytes

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ryu_app import parse_network
from ryu_app.api.routes import OPERATIONS
from tests.api.harness import chain, path_of, serving
from tests.api.mutations import REQUESTS, TOPOLOGIES, mutated, scalars, seeded, spliced, values


@pytest.fixture
def api(caplog):
    topology = [TOPOLOGIES[0]]
    with serving(lambda previous: parse_network(topology[0], previous=previous)) as client:
        client.topology = topology
        yield client
    errors = [record.getMessage() for record in caplog.get_records("call") if record.levelno >= logging.ERROR]
    assert [error for error in errors if not error.startswith("the topology was not reloaded: ")] == []


def strict_json(data):
    return json.loads(data, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def check(api, method, path, body=None):
    before = api.service.events.last_id
    reply = api.call(method, path, body)
    assert reply.status < 500, reply.body
    if reply.status >= 400:
        assert reply.problem(reply.status).isprintable() and reply.json["field"]
        assert api.service.events.last_id == before
    return reply


def submit_and_end(api, body):
    if (reply := check(api, "POST", "/v1/requests", body)).status < 400:
        path = path_of(strict_json(reply.body)["id"])
        detail = strict_json(check(api, "GET", path).body)
        assert api.submit(detail["request"]).status == 200  # what was understood means the same when sent again
        check(api, "GET", path.replace("requests", "traces", 1))
        strict_json(check(api, "GET", "/v1/status").body)
        assert api.call("DELETE", path).status == 200


@seeded
@given(mutated(REQUESTS))
def test_requests_that_are_nearly_right(api, document):
    submit_and_end(api, document)


@seeded
@given(spliced([json.dumps(request).encode(code) for request in REQUESTS for code in ("utf-8", "utf-16")]))
def test_bodies_with_damaged_bytes(api, data):
    submit_and_end(api, data)


@seeded
@given(mutated([{"requests": [chain("a", 1), chain("b", 2)]}]) | values)
def test_batches(api, document):
    reply = check(api, "POST", "/v1/batch", json.dumps(document).encode())
    for name in {state["id"] for state in reply.json["requests"]} if reply.status == 200 else ():
        api.call("DELETE", path_of(name))
    assert api.states() == {}


@seeded
@given(mutated(TOPOLOGIES))
def test_reloaded_topologies(api, document):
    api.submit(chain("web"))
    api.topology[0] = document
    check(api, "POST", "/v1/reload?force=true")
    for path in ("/v1/network", "/v1/status", "/v1/requests"):
        strict_json(check(api, "GET", path).body)


escaped = (scalars.map(lambda value: str(value).encode(errors="surrogatepass")) | st.binary(max_size=6)).map(
    lambda data: quote_from_bytes(data, safe="")
)


@seeded
@given(st.sampled_from([op for op in OPERATIONS if op.path != "/v1/events"]), escaped, st.data())
def test_paths_and_parameters(api, operation, name, data):
    keys = st.sampled_from(list(operation.query.model_fields)) if operation.query else st.nothing()
    query = "&".join(map("=".join, data.draw(st.lists(st.tuples(keys | escaped, escaped), max_size=2))))
    check(api, operation.method, f"{operation.path.replace('{id}', name)}?{query}")
    check(api, "GET", f"/static/{name}")


BODY = json.dumps(chain("web")).encode()
HEAD = b" HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
MESSAGES = [
    b"POST /v1/requests?dry_run=true" + HEAD + b"Content-Length: %d\r\n\r\n" % len(BODY) + BODY,
    b"POST /v1/batch" + HEAD + b"Expect: 100-continue\r\nTransfer-Encoding: chunked\r\n\r\n2\r\n{}\r\n0\r\n\r\n",
    b"HEAD http://localhost/" + HEAD + b'Range: bytes=1-2\r\nIf-None-Match: "a"\r\nUpgrade: h2c\r\n\r\n',
    b"CONNECT localhost:1" + HEAD + b"Origin: http://localhost\r\n\r\n",
]


@seeded
@given(spliced(MESSAGES))
def test_damaged_http(api, data):
    with api.socket() as sock:
        sock.sendall(data)
        sock.shutdown(socket.SHUT_WR)
        answer = b"".join(iter(lambda: sock.recv(65536), b""))
    assert re.match(rb"HTTP/1.1 [1-4]", answer) and b"HTTP/1.1 5" not in answer
