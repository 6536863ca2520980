"""A service and its API in this process, and a small client for any controller."""

import contextlib
import http.client
import json
import os
import socket
from typing import NamedTuple
from urllib.parse import quote

import pytest

from ryu_app import parse_network
from ryu_app.api import start_api
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.service import Service
from ryu_app.store.base import NoStore

TOPOLOGY = {
    "nodes": {
        "s1": {"kind": "switch"},
        "s2": {"kind": "switch"},
        "h1": {"kind": "host"},
        "h2": {"kind": "host"},
        "m1": {"kind": "server", "capacity": 400, "functions": ["firewall", "ids", "dpi"]},
    },
    "links": [
        {"ends": ["h1", "s1"], "capacity": 1000},
        {"ends": ["h2", "s2"], "capacity": 1000},
        {"ends": ["m1", "s2"], "capacity": 1000},
        {"id": "north", "ends": ["s1", "s2"], "capacity": 1000},
        {"id": "south", "ends": ["s1", "s2"], "capacity": 100},
    ],
}


def chain(name, port=80, bandwidth=10, **more):
    """A request through the firewall. Two of 300 Mbit/s do not fit on m1 together."""
    match = {"protocol": "tcp", "dst_port": port}
    ends = {"from": "h1", "to": "h2"}
    return {"id": name, "benefit": 1000, **ends, "bandwidth": bandwidth, "chain": "firewall", "match": match} | more


def unavailable(why):
    """Skip a test that this machine cannot run. In CI, fail it: no check passes there by being skipped."""
    (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(why)


def path_of(name):
    return f"/v1/requests/{quote(name, safe='')}"


class Reply(NamedTuple):
    status: int
    headers: http.client.HTTPMessage
    body: bytes

    @classmethod
    def of(cls, response):
        return cls(response.status, response.headers, response.read())

    @property
    def json(self):
        return json.loads(self.body)

    def problem(self, status):
        """Check that this is a problem document with ``status``, and return its detail."""
        assert (self.status, self.headers["Content-Type"]) == (status, "application/problem+json"), self.body
        assert self.json["status"] == status
        return self.json["detail"]


class Client:
    def __init__(self, port, headers=None, tls=None, host="127.0.0.1"):
        self.host, self.port, self.headers, self.tls = host, port, headers or {}, tls
        self.url = f"{'https' if tls else 'http'}://{host}:{port}"

    def connect(self):
        if self.tls:
            return http.client.HTTPSConnection(self.host, self.port, timeout=30, context=self.tls)
        return http.client.HTTPConnection(self.host, self.port, timeout=30)

    def call(self, method, path, body=None, headers=None):
        content_type = {} if body is None else {"Content-Type": "application/json"}
        data = body if body is None or isinstance(body, bytes) else json.dumps(body).encode()
        sent = content_type | self.headers | (headers or {})
        with contextlib.closing(self.connect()) as connection:
            connection.request(method, path, data, {name: value for name, value in sent.items() if value is not None})
            return Reply.of(connection.getresponse())

    def get(self, path):
        reply = self.call("GET", path)
        assert reply.status == 200, reply.body
        return reply.json

    def submit(self, request, query=""):
        return self.call("POST", f"/v1/requests{query}", request)

    def states(self):
        found, query = {}, ""
        while query is not None:
            page = self.get(f"/v1/requests?limit=1000{query}")
            found |= {state["id"]: state for state in page["requests"]}
            query = page["next"] and f"&cursor={page['next']}"
        return found

    def socket(self):
        return socket.create_connection((self.host, self.port), timeout=30)

    @contextlib.contextmanager
    def events(self, query="", headers=None):
        """Yield the open response of /v1/events."""
        with contextlib.closing(self.connect()) as connection:
            connection.request("GET", f"/v1/events{query}", headers=self.headers | (headers or {}))
            with connection.getresponse() as response:
                yield response


def read_reply(sock, method="GET"):
    response = http.client.HTTPResponse(sock, method=method)
    response.begin()
    return Reply.of(response)


def next_event(stream):
    """Return the next event's data, after checking that its frame agrees with it."""
    frame = {}
    for line in stream:
        if line == b"\n" and "data" in frame:
            event = json.loads(frame["data"])
            assert (frame["id"], frame["event"]) == (str(event["id"]), event["type"])
            return event
        key, _, value = line.decode().rstrip("\n").partition(": ")
        frame |= {key: value} if key else {}
    return None


@contextlib.contextmanager
def serving(read_network=lambda previous: parse_network(TOPOLOGY), switching=None, keyring=None, store=None, **options):
    """Yield a Client, with ``service`` and ``server`` attributes, for a fresh controller without switches."""
    service = Service(read_network, store or NoStore(), WireConstraints, switching, keyring=keyring)
    with contextlib.closing(service):
        options = {"host": "127.0.0.1", "port": 0} | options
        with contextlib.closing(start_api(service, **options)) as server:
            client = Client(server.port, host=options["host"])
            client.service, client.server = service, server
            yield client
