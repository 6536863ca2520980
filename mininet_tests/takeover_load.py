"""The load under which a lab's controllers take over from each other: clients, their packets, and a watcher."""

import http.client
import itertools
import json
import select
import socket
import threading
import time
from collections import deque
from contextlib import closing, suppress

from mininet_tests.harness import PATIENCE, eventually, request
from mininet_tests.takeover_history import ACKNOWLEDGED, Call
from ryu_app.lab.system import stretched

CHAINS = ("", "firewall", "firewall monitor nat")
TICK = 0.02  # seconds between two packets of a flow
KEPT = 3  # requests that each client has active
DEADLINE = 3600  # seconds after which no packet is sent, whatever else happens


def document(number):
    """Return a request for UDP to a port of its own."""
    match = {"protocol": "udp", "dst_port": 2000 + number % 30_000}
    return request(f"r{number}", chain=CHAINS[number % 3], bandwidth=1 + number % 4, match=match)


class Traffic:
    """Numbered datagrams from h1 to h2, for each request between its ``start`` and its ``stop``."""

    def __init__(self, lab, packets):
        self._lab = lab
        self._packets = packets
        self._source = lab.udp("h1")
        self._sinks = {}
        self._sending = set()
        self._lock = threading.Lock()

    def start(self, body):
        sink = self._lab.udp("h2", body["match"]["dst_port"])
        sink.setblocking(False)
        with self._lock:
            self._packets[body["id"]], self._sinks[body["id"]] = [0, set()], sink
            self._sending.add(body["id"])

    def carries(self, name):
        return name in self._sinks

    def await_packet(self, name):
        """Return once a packet of a flow has arrived, or should have long ago."""
        with suppress(AssertionError):
            eventually(lambda: self._packets[name][1], stretched(10))

    def stop(self, name):
        """Send no more, and wait for those on their way."""
        if self.carries(name):
            self.await_packet(name)
            with self._lock:
                self._sending.remove(name)
            sent, arrived = self._packets[name]
            with suppress(AssertionError):
                eventually(lambda: sent - 1 in arrived, stretched(10))
            with self._lock:
                self._sinks.pop(name).close()

    def run(self, stopped):
        deadline = time.monotonic() + DEADLINE
        with self._source:
            while not stopped.wait(TICK) and time.monotonic() < deadline:
                with self._lock:
                    for name, sink in self._sinks.items():
                        flow = self._packets[name]
                        with suppress(BlockingIOError):
                            while True:
                                flow[1].add(int(sink.recv(99)))
                        if name in self._sending:
                            self._source.sendto(b"%d" % flow[0], sink.getsockname())
                            flow[0] += 1


class Clients:
    """Calls to the controllers, each noted in ``calls``. ``out_of_action`` names one not to wait for."""

    def __init__(self, lab, calls):
        self.out_of_action = None
        self.numbers = itertools.count()
        self._lab = lab
        self._calls = calls

    def send(self, controller, method, path, body=None):
        """Return a connection on which a call has gone out. It is made inside the lab, so that no relay is timed."""
        connection = http.client.HTTPConnection("127.0.0.1", self._lab.controllers[controller])
        connection.sock = self._lab.open_socket(self._lab.beside_switches(), socket.AF_INET, socket.SOCK_STREAM)
        try:
            connection.sock.settimeout(PATIENCE)
            connection.sock.connect((connection.host, connection.port))
            connection.request(method, path, body and json.dumps(body), {"Content-Type": "application/json"})
        except OSError:
            connection.close()
            raise
        return connection

    def ask(self, controller, method, path, body=None):
        """Return the status and the JSON of an answer. No connection is a 503, and no answer a status of None."""
        try:
            connection = self.send(controller, method, path, body)
        except ConnectionRefusedError:
            return 503, {}
        except OSError:
            return None, {}
        return self.answer(connection, controller)

    def answer(self, connection, controller=None):
        with closing(connection), suppress(OSError, http.client.HTTPException):
            while controller and not select.select([connection.sock], [], [], 0.05)[0]:
                if controller == self.out_of_action:
                    return None, {}
            response = connection.getresponse()
            found = json.load(response)
            return None if found.get("outcome") == "unknown" else response.status, found
        return None, {}

    def note(self, method, name, status, answer, to_deposed=False):
        self._calls.append(Call(method, name, status, answer.get("realization"), to_deposed))

    def change(self, method, body, first, avoid=None):
        """Try one controller after another until one decides. Return its name and its answer."""
        names = [name for name in self._lab.controllers if name != avoid]
        start, deadline = names.index(first) if first in names else 0, time.monotonic() + 2 * PATIENCE
        path = "/v1/requests" if method == "POST" else f"/v1/requests/{body['id']}"
        for controller in itertools.islice(itertools.cycle(names), start, None):
            status, answer = self.ask(controller, method, path, body if method == "POST" else None)
            self.note(method, body["id"], status, answer)
            if status not in (None, 503):
                assert status in ACKNOWLEDGED or (method, status) == ("DELETE", 404), answer
                return controller, answer
            assert time.monotonic() < deadline, f"no controller takes changes: {answer}"
            time.sleep(0.01)

    def churn(self, traffic, stopped):
        """Be a client that adds a request and ends its oldest, over and over, and sends on those that are installed."""
        active, controller = deque(), None
        while not stopped.wait(0.05):
            active.append(body := document(next(self.numbers)))
            controller, state = self.change("POST", body, controller)
            if state["installed"]:
                traffic.start(body)
            for earlier in [each for each in active if not traffic.carries(each["id"])][:-1]:
                if self.ask(controller, "GET", f"/v1/requests/{earlier['id']}")[1].get("installed"):
                    traffic.start(earlier)
            if len(active) > KEPT:
                traffic.stop(active[0]["id"])
                controller, _ = self.change("DELETE", active.popleft(), controller)
        for body in active:
            traffic.stop(body["id"])
