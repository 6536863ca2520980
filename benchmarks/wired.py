"""What the benchmarks in the lab share: a network, its requests, and a quick client."""

import http.client
import json
import re
import socket

from mininet_tests.harness import request
from ryu_app.examples import example_path
from ryu_app.model.documents import read_document

TOPOLOGY = {
    "nodes": {
        **{name: {"kind": "switch"} for name in ("s1", "s2", "s3")},
        **{name: {"kind": "host"} for name in ("h1", "h2")},
        "m1": {"kind": "server", "capacity": 10_000, "functions": ["firewall"]},
        "m2": {"kind": "server", "capacity": 10_000, "functions": ["monitor"]},
        "m3": {"kind": "server", "capacity": 10_000, "functions": ["nat"]},
    },
    "links": [
        {"ends": ends.split(), "capacity": 10_000}
        for ends in ("h1 s1", "h2 s2", "m1 s1", "m2 s3", "m3 s2", "s1 s2", "s1 s3", "s2 s3")
    ],
}
THREE_FUNCTIONS = "firewall monitor nat"


def numbered(number, chain=THREE_FUNCTIONS, bandwidth=0.01):
    """Return a request for UDP to one port."""
    match = {"protocol": "udp", "dst_port": 1 + number % 65535}
    return request(f"r{number}", chain=chain, bandwidth=bandwidth, match=match)


def way_out():
    """Return the example of an office with a way to the Internet, and its request to the default routes."""
    browse, *_ = read_document(example_path("request_specs/by_topology/way_out.yaml"))
    return read_document(example_path("topologies/way_out.yaml")), browse


def rule_count(lab):
    return sum(int(re.search(r"flow_count=(\d+)", lab.ofctl("dump-aggregate", node))[1]) for node in lab.bridges)


class Client(http.client.HTTPConnection):
    """One kept connection, from inside the lab, so that no relay is timed."""

    def __init__(self, lab):
        super().__init__("127.0.0.1", lab.port)
        self._lab = lab

    def connect(self):
        self.sock = self._lab.open_socket(self._lab.beside_switches(), socket.AF_INET, socket.SOCK_STREAM)
        self.sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.sock.settimeout(120)
        self.sock.connect((self.host, self.port))

    def call(self, method, path, body=None):
        self.request(method, path, body and json.dumps(body), {"Content-Type": "application/json"})
        answer = self.getresponse()
        return answer.status, json.load(answer)
