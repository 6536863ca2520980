"""HTTP itself, and the limits on size, time and connections."""

import contextlib
import json
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from ryu_app import InputError
from ryu_app.api import check_api, start_api
from ryu_app.webserver import Server, http_limits, server
from tests.api.harness import Client, chain, read_reply, serving, unavailable
from tests.running import eventually

HEALTH = b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n"
POST = b"POST /v1/requests HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
BODY = json.dumps(chain("web")).encode()


def read_to_end(sock):
    return b"".join(iter(lambda: sock.recv(65536), b""))


def test_a_connection_outlives_refusals_and_head(api):
    with api.socket() as sock:
        sock.sendall(POST.replace(b"json", b"xml") + b"Content-Length: 2\r\n\r\n{}")
        read_reply(sock).problem(415)
        sock.sendall(HEALTH.replace(b"GET", b"HEAD"))
        assert read_reply(sock, "HEAD").headers["Content-Length"] == "15"
        sock.sendall(HEALTH * 2 + b"GET /healthz HTTP/1.0\r\n\r\n")
        assert read_to_end(sock).count(b'{"ready":true}') == 3


def test_a_chunked_body_after_100_continue(api):
    with api.socket() as sock:
        sock.sendall(POST + b"Transfer-Encoding: chunked\r\nExpect: 100-continue\r\n\r\n")
        assert sock.recv(100).startswith(b"HTTP/1.1 100 ")
        sock.sendall(b"".join(b"1\r\n%c\r\n" % byte for byte in BODY) + b"0\r\n\r\n")
        assert read_reply(sock).status == 201
        sock.sendall(HEALTH)
        assert read_reply(sock).status == 200


def test_the_body_limit_is_exact_and_its_refusal_arrives(api):
    assert api.submit(BODY.ljust(http_limits.MAX_BODY_BYTES)).status == 201
    for size in (http_limits.MAX_BODY_BYTES + 1, 32 * 2**20):
        assert api.submit(BODY.ljust(size)).problem(413) == "body: is larger than 4 MiB"


def test_a_large_body_is_refused_before_it_is_sent(api):
    with api.socket() as sock:
        sock.sendall(POST + b"Content-Length: 99999999999\r\nExpect: 100-continue\r\n\r\n")
        assert sock.recv(100).startswith(b"HTTP/1.1 413 ")


def test_a_large_chunked_body_is_refused(api):
    with contextlib.closing(api.connect()) as connection:
        connection.request("POST", "/v1/requests", [BODY, *[b" " * 2**20] * 6], {"Content-Type": "application/json"})
        assert connection.getresponse().status == 413
    assert api.states() == {}


@pytest.mark.parametrize(
    ("data", "status"),
    [
        (b"hello\r\n\r\n", 400),
        (b"\x16\x03\x01\x02\x00\x01", 400),
        (b"GET / HTTP/1.1\r\n\r\n", 400),
        (POST + b"Content-Length: -1\r\n\r\n", 400),
        (POST + b"Content-Length: 1\r\nContent-Length: 2\r\n\r\n", 400),
        (POST + b"Content-Length: 2\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n", 400),
        (POST + b"Transfer-Encoding: gzip\r\n\r\n", 400),
        (POST + b"Transfer-Encoding: chunked\r\n\r\nzz\r\n", 400),
        (POST + b"Content-Length: %d\r\n\r\n" % (len(BODY) + 1) + BODY, 400),
        (POST + b"Cookie: " + b"a" * 40_000 + b"\r\n\r\n", 431),
        (b"GET /" + b"a" * 200_000, 431),
    ],
    ids=lambda value: str(value)[-30:],
)
def test_broken_http_gets_a_problem_document(api, data, status):
    with api.socket() as sock:
        sock.sendall(data)
        sock.shutdown(socket.SHUT_WR)
        read_reply(sock).problem(status)
    assert api.states() == {}


@pytest.mark.parametrize("start", [POST + b"X: ", POST + b"Content-Length: 9999\r\n\r\n"], ids=["head", "body"])
def test_a_trickle_does_not_extend_the_deadline(api, monkeypatch, start):
    with api.socket() as sock, ThreadPoolExecutor() as pool:
        sock.sendall(HEALTH)
        read_reply(sock)
        monkeypatch.setattr(http_limits, "REQUEST_TIMEOUT", 0.3)
        sock.sendall(start)
        reply = pool.submit(read_reply, sock)
        eventually(lambda: reply.done() or sock.sendall(b"a"))
        assert reply.result().problem(408) == "request: was not complete within 0.3 s"


def test_an_idle_connection_is_closed(api, monkeypatch):
    monkeypatch.setattr(http_limits, "IDLE_TIMEOUT", 0.1)
    with api.socket() as sock:
        sock.sendall(HEALTH)
        assert read_to_end(sock).endswith(b'{"ready":true}\n')


def test_a_client_that_does_not_read_is_dropped(monkeypatch):
    monkeypatch.setattr(http_limits, "SEND_TIMEOUT", 0.2)
    dropped = threading.Event()

    def endless(environ, start_response):
        def parts():
            try:
                yield from [bytes(2**20)] * 200
            except GeneratorExit:
                dropped.set()

        start_response("200 OK", [])
        return parts()

    with contextlib.closing(Server(endless, "127.0.0.1", 0)) as listening, Client(listening.port).socket() as sock:
        sock.sendall(HEALTH)
        assert dropped.wait(20)


def test_a_full_server_refuses_clearly_and_recovers(api, monkeypatch):
    monkeypatch.setattr(http_limits, "MAX_CONNECTIONS", 2)
    monkeypatch.setattr(server, "_MAX_REFUSALS", 1)
    with api.events(), api.events(), api.socket(), api.socket():
        reply = api.submit(chain("web"))
        assert reply.problem(503) == "connections: all 2 are in use; try again shortly"
        assert reply.headers["Retry-After"] == "1"
    eventually(lambda: api.call("GET", "/healthz").status == 200)


def test_slow_clients_give_way_when_the_server_is_full(api, monkeypatch):
    monkeypatch.setattr(http_limits, "MAX_CONNECTIONS", 2)
    monkeypatch.setattr(server, "_STALE", 0)
    with api.socket() as oldest, api.socket() as newer:
        newer.sendall(HEALTH[:10])
        assert api.submit(chain("web")).status == 201
        assert read_to_end(oldest) == b""
        newer.sendall(HEALTH[10:])
        assert read_reply(newer).status == 200


def test_closing_finishes_answers_under_way_and_frees_the_port(api, monkeypatch):
    entered = threading.Event()
    monkeypatch.setattr(api.service, "status", lambda: entered.set() or time.sleep(0.2) or {"late": True})
    with api.socket() as idle, api.events() as stream, ThreadPoolExecutor() as pool:
        answer = pool.submit(api.get, "/v1/status")
        assert entered.wait(20)
        api.server.close()
        assert answer.result() == {"late": True}
        assert read_to_end(idle) == b""
        assert stream.read1() == b": connected\nid: 0\n\n"
    start_api(api.service, host="127.0.0.1", port=api.port).close()


def test_a_taken_port_is_named(api):
    with pytest.raises(InputError, match=f"port: cannot listen on 127.0.0.1 port {api.port}: Address already in use"):
        start_api(api.service, host="127.0.0.1", port=api.port)
    with pytest.raises(InputError, match="Address already in use"):
        check_api("127.0.0.1", api.port, None, None, None)


@pytest.mark.parametrize("path", ["/", "/static/main.js", "/static/missing", "/v1/status", "/metrics"])
def test_no_header_is_sent_twice(api, path):
    first = api.call("GET", path)
    for reply in (
        first,
        api.call("HEAD", path),
        api.call("GET", path, headers={"If-None-Match": first.headers["ETag"]}),
    ):
        names = [name.lower() for name in reply.headers]
        assert "date" in names and len(names) == len(set(names))


@pytest.mark.parametrize("host", ["::1", "localhost"])
def test_other_spellings_of_loopback(host):
    if host == "::1":
        try:
            socket.create_server((host, 0), family=socket.AF_INET6).close()
        except OSError:
            unavailable("this machine has no IPv6 loopback")
    with serving(host=host) as api:
        assert api.submit(chain("web")).status == 201
