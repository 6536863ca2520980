"""On both frameworks, the real controller answers a switch's keepalive whatever its REST clients do."""

import contextlib
import json
import socket
import ssl
import struct
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from ryu_app.webserver import http_limits
from tests.api.certificates import make_certificate
from tests.api.harness import Client, chain, next_event, read_reply
from tests.running import FRAMEWORKS, ROOT, running_controller

PATIENCE = 5  # seconds that Open vSwitch waits for the answer to an echo
HELLO, ECHO_REQUEST, ECHO_REPLY = 0, 2, 3
HEADER = struct.Struct("!BBHI")
SIZE = http_limits.MAX_BODY_BYTES - 1000


def heavy_bodies():
    yield b"[" + b"{}," * (SIZE // 3) + b"0]"
    yield chain("x", bandwidth="1" * SIZE + "x")
    yield chain("a" + "\u0315" * (SIZE // 12) + "\u0316" * (SIZE // 12))
    yield chain("x", benefit=[1.5] * (SIZE // 5))
    yield chain("x", load=dict.fromkeys(range(SIZE // 16), "1k"))
    yield chain("x", chain=f"({'|'.join(['ids'] * 40)})*")
    yield {"benefit": 1, "graph": {"vertices": dict.fromkeys(range(SIZE // 13), 1), "edges": []}}


def longest_echo(port, job):
    """Act as a switch that sends echoes until ``job`` is done, and return the longest wait for a reply."""
    longest = 0
    with socket.create_connection(("127.0.0.1", port), PATIENCE) as switch, switch.makefile("rb") as replies:
        switch.sendall(HEADER.pack(4, HELLO, HEADER.size, 0))
        while not job.done():
            sent, kind = time.monotonic(), None
            switch.sendall(HEADER.pack(4, ECHO_REQUEST, HEADER.size, 0))
            while kind != ECHO_REPLY:
                _, kind, length, _ = HEADER.unpack(replies.read(HEADER.size))
                replies.read(length - HEADER.size)
            longest = max(longest, time.monotonic() - sent)
            time.sleep(0.02)
    job.result()
    return longest


def heavy_use(api):
    head = b"POST /v1/requests HTTP/1.1\r\nHost: localhost\r\nAuthorization: Bearer sesame\r\n"
    with contextlib.ExitStack() as stack:
        for _ in range(50):
            stack.enter_context(api.socket()).sendall(b"\x16\x03")
        stream = stack.enter_context(api.events())
        for body in heavy_bodies():
            api.submit(body).problem(422)
        api.submit(bytes(2 * SIZE)).problem(413)
        sock = stack.enter_context(api.tls.wrap_socket(api.socket(), server_hostname=api.host))
        sock.sendall(head + b"Content-Type: application/json\r\nTransfer-Encoding: chunked\r\n\r\n")
        sock.sendall(b"1\r\n \r\n" * 20_000 + b"0\r\n\r\n")
        read_reply(sock).problem(400)
        batch = json.dumps({"requests": [chain(f"r{n}", n, 5000) for n in range(1, 1001)]}).encode()
        assert api.call("POST", "/v1/batch", batch).status == 200
        assert next_event(stream)["request"] == "r1"
        assert len(api.states()) == 1000
        assert b"pathfold_standby_requests 1000" in api.call("GET", "/metrics").body
        assert api.call("GET", "/healthz").problem(503) == "switches: waiting for s1, s2"


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_heavy_and_slow_clients_do_not_stall_keepalives(tmp_path, framework):
    cert, key = make_certificate(tmp_path)
    environment = {"PATHFOLD_TOKEN": "sesame", "PATHFOLD_TLS_CERT": cert, "PATHFOLD_TLS_KEY": key}
    with (
        ThreadPoolExecutor() as pool,
        running_controller(ROOT / "topologies/small.yaml", framework=framework, environment=environment) as controller,
    ):
        api = Client(controller.port, {"Authorization": "Bearer sesame"}, ssl.create_default_context(cafile=cert))
        longest = longest_echo(controller.openflow_port, pool.submit(heavy_use, api))
        print(f"{framework}: the longest wait for an echo was {longest:.2f} s")
        assert 0 < longest < PATIENCE
        with api.events() as stream, api.socket():
            assert controller.stop() == 0
            assert stream.readline() == b": connected\n"
        assert "Traceback" not in controller.log()
