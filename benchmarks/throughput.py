"""Sustained, durable POST and DELETE from 16 clients, beside an empty handler on the same server."""

import itertools
import json
import re
import selectors
import socket
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from statistics import median

from benchmarks.scenarios import network_for, report, requests_for
from tests.running import FRAMEWORKS, Controller, running_controller

CLIENTS, KEPT, SECONDS, ROUNDS = 16, 10, 3, 5

EMPTY_SERVER = """
from ryu_app import framework
import flask, time
from ryu_app.webserver import Server
app = flask.Flask("empty")
app.route("/<path:path>", methods=["POST", "DELETE"])(lambda path: {})
server = Server(app, "127.0.0.1", 0, None, framework.make_runtime())
print(f"REST on http://127.0.0.1:{server.port}, no switches", flush=True)
time.sleep(600)
"""


def message(method, path, body=b""):
    head = f"{method} {path} HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Type: application/json\r\n"
    return f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body


def calls(network, client):
    """One client's calls: it keeps KEPT requests active, and ends the oldest for each new one."""
    active = []
    for body in requests_for(network, seed=client):
        yield message("POST", "/v1/requests", json.dumps(body).encode())
        active.append(body["id"])
        if len(active) > KEPT:
            yield message("DELETE", f"/v1/requests/{active.pop(0)}")


def drive(port, clients):
    """Return the calls answered each second. One thread serves all clients, to leave the server its cores."""
    statuses, deadline = Counter(), time.perf_counter() + SECONDS
    with selectors.DefaultSelector() as selector:
        for client in clients:
            connection = socket.create_connection(("127.0.0.1", port), timeout=30)
            selector.register(connection, selectors.EVENT_READ, (client, bytearray()))
            connection.sendall(next(client))
        while selector.get_map():
            ready = selector.select(30)
            assert ready, "the server stopped answering"
            for (connection, _, _, (client, answer)), _ in ready:
                data = connection.recv(65536)
                assert data, "the server hung up"
                answer += data
                head, found, body = answer.partition(b"\r\n\r\n")
                if not found or len(body) < int(re.search(rb"(?i)content-length: (\d+)", head)[1]):
                    continue
                statuses[int(head[9:12])] += 1
                answer.clear()
                if time.perf_counter() < deadline:
                    connection.sendall(next(client))
                else:
                    selector.unregister(connection)
                    connection.close()
    assert max(statuses) < 300, statuses
    return statuses.total() / (time.perf_counter() - deadline + SECONDS)


def measure(framework, network, topology):
    seeds = itertools.count()
    with (
        running_controller(topology, "--no-switches", framework=framework) as ours,
        Controller([sys.executable, "-c", EMPTY_SERVER], {"PATHFOLD_FRAMEWORK": framework}) as empty,
    ):
        servers = [
            (server.port, [calls(network, next(seeds)) for _ in range(CLIENTS)])
            for server in (ours, empty.wait_until_listening())
        ]
        rounds = [[drive(*server) for server in servers] for _ in range(ROUNDS)]
    real, floor = map(median, zip(*rounds, strict=True))
    figures = f"{real:,.0f} calls/s, empty handler {floor:,.0f}"
    report(f"throughput on {framework}", figures, f"{real / floor:.2f} of its rate", "0.5", real >= floor / 2)


def main():
    network = network_for("sndlib/germany50")
    with tempfile.TemporaryDirectory() as folder:
        topology = Path(folder, "germany50.json")
        topology.write_text(json.dumps(network.to_dict()))
        for framework in FRAMEWORKS:
            measure(framework, network, topology)


if __name__ == "__main__":
    main()
