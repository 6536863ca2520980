"""A real lab for tests and benchmarks: Mininet, Open vSwitch and the controller, with ways to use and break them.

with start_lab(TOPOLOGY, "ryu") as lab:
    lab.accept({"id": "web", "benefit": 50, "from": "h1", "to": "h2", "bandwidth": 10, "chain": "firewall"})
    assert lab.carries("h1", "h2", 80)
    lab.cut("controller")  # kill -9; also a link id, a server, "m1/ids", "ovs-vswitchd"
    lab.mend("controller")
"""

import http.client
import json
import os
import socket
import subprocess
import tempfile
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from urllib.parse import quote

from ryu_app.lab.controllers import OPENFLOW_PORT
from ryu_app.lab.launch import Launch
from ryu_app.lab.running import RunningLab
from ryu_app.lab.system import listens, stretched
from ryu_app.lab.traffic import exchange, family_of

FRAMEWORKS = ("ryu", "os-ken")
PATIENCE = stretched(30)  # seconds for what should happen
SILENCE = stretched(0.5)  # seconds to wait for what should not


def unique_name():
    return f"test-{uuid.uuid4().hex[:10]}"


def eventually(condition, seconds=PATIENCE):
    """Return the first true value of ``condition()``, or fail."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"still {value!r} after {seconds} s"
        time.sleep(0.03)
    return value


def request(id, sender="h1", receiver="h2", chain=None, bandwidth=50, **more):
    """Return a request that is worth accepting whenever it fits."""
    document = {"id": id, "benefit": 1e6, "from": sender, "to": receiver, "bandwidth": bandwidth}
    return document | ({"chain": chain} if chain else {}) | more


@contextmanager
def start_lab(topology, framework=None, environment=None, controllers=1):
    """Yield a Lab of a topology document or file, once every switch is ready. Its state file is on disk."""
    environment = (environment or {}) | ({"PATHFOLD_FRAMEWORK": framework} if framework else {})
    with tempfile.TemporaryDirectory(prefix="pathfold-test-") as scratch:
        if isinstance(topology, dict):
            document, topology = topology, Path(scratch, "topology.json")
            topology.write_text(json.dumps(document))
        name, state = unique_name(), os.path.join(scratch, "state.db") if controllers == 1 else None
        with Launch(str(topology), name, 0, state=state, controllers=controllers, environment=environment) as launch:
            launch.ready()
            with closing(Lab(name, launch.network, Path(topology))) as lab:
                yield lab


class Lab(RunningLab):
    """``url``, ``cut``, ``counters``, ``open_socket`` and ``program_folder`` come from RunningLab."""

    def __init__(self, name, network, topology_file):
        super().__init__(name)
        self.network = network
        self.topology_file = topology_file
        self._spawned = []

    def close(self):
        for process in self._spawned:
            with process:
                process.kill()
        self._spawned.clear()

    def log(self, controller="controller"):
        return (self.folder / f"{controller}.log").read_text(errors="replace")

    def mend(self, part, wait=True):
        """As ``RunningLab.mend``. The switches call a restarted controller at once, not after up to 8 s."""
        if part != "controller" or not wait or self.database or self.program_folder(part):
            super().mend(part, wait)
            return
        with ThreadPoolExecutor(1) as pool, self.dialling_put_off():
            mended = pool.submit(super().mend, part)
            eventually(lambda: mended.done() or self.takes_openflow())
        mended.result()

    # REST

    def call(self, method, path, body=None):
        """Return the status and the JSON of the answer."""
        with closing(http.client.HTTPConnection("127.0.0.1", self.port, timeout=2 * PATIENCE)) as connection:
            if body is None:
                connection.request(method, path)
            else:
                connection.request(method, path, json.dumps(body), {"Content-Type": "application/json"})
            answer = connection.getresponse()
            return answer.status, json.load(answer)

    def get(self, path):
        status, body = self.call("GET", path)
        assert status == 200, body
        return body

    def submit(self, document):
        status, state = self.call("POST", "/v1/requests", document)
        assert status in (201, 202), state
        return state

    def accept(self, document):
        """Submit a request, and return its state once its rules are confirmed."""
        state = self.submit(document)
        assert state["state"] == "accepted", state["reason"]
        return state if state["installed"] else self.installed(state["id"])

    def state(self, id):
        return self.get(f"/v1/requests/{quote(id, safe='')}")

    def installed(self, id):
        return eventually(lambda: (state := self.state(id))["installed"] and state)

    def leave(self, id):
        status, body = self.call("DELETE", f"/v1/requests/{quote(id, safe='')}")
        assert status == 200, body
        return body

    def leave_all(self):
        for state in ("standby", "accepted"):
            while page := self.get(f"/v1/requests?state={state}")["requests"]:
                for found in page:
                    self.leave(found["id"])

    # Commands

    def spawn(self, node, words, **popen):
        """Start a command on a node, with its output in a pipe. It is killed by ``close`` at the latest."""
        defaults = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        process = super().spawn(node, [str(word) for word in words], **defaults | popen)
        self._spawned.append(process)
        return process

    def run(self, node, *words, check=True):
        """Run a command on a node, and return its CompletedProcess."""
        process = self.spawn(node, words)
        output, complaint = process.communicate(timeout=2 * PATIENCE)
        assert not (check and process.returncode), f"{words} on {node}: {complaint or output}"
        return subprocess.CompletedProcess(words, process.returncode, output, complaint)

    # Open vSwitch

    def beside_switches(self):
        """Return a node in the namespace of the switches and the controller, where OpenFlow is 127.0.0.1:6653."""
        return next(name for name, node in self.network.nodes.items() if node.kind == "switch")

    def vsctl(self, *words):
        return self.run(self.beside_switches(), "ovs-vsctl", *words).stdout

    def redial_soon(self):
        """Have a switch that loses its controller call again after a second. One that is refused still backs off."""
        for bridge in self.bridges.values():
            self.vsctl("set", "controller", bridge, "max_backoff=1000")

    def takes_openflow(self):
        return listens(OPENFLOW_PORT, self._holder(self.beside_switches()))

    @contextmanager
    def dialling_put_off(self):
        """Keep the switches from calling the controller while the block runs. Then they call at once."""

        def point(target):
            for row in rows:
                self.vsctl("--no-wait", "set", "controller", row, f'target="{target}"')

        usual = f"tcp:127.0.0.1:{OPENFLOW_PORT}"
        rows = self.vsctl("--bare", "--columns=_uuid", "find", "controller", f'target="{usual}"').split()
        point(f"unix:{self.folder}/nobody")
        try:
            yield
        finally:
            point(usual)

    def ofctl(self, command, node, *words):
        return self.run(self.beside_switches(), "ovs-ofctl", "-OOpenFlow13", command, self.bridges[node], *words).stdout

    def flows(self, node):
        """Return a switch's rules without their counters, sorted. Those that it has learnt are left out."""
        lines = self.ofctl("dump-flows", node, "--no-stats").splitlines()
        return sorted(line.strip() for line in lines if not line.strip().startswith("cookie=0x50464c42"))

    def tables(self):
        """Return every switch's rules and meters."""
        meters = {node: self.ofctl("dump-meters", node).partition("\n")[2].split() for node in self.bridges}
        return {node: (self.flows(node), sorted(meters[node])) for node in self.bridges}

    def settle(self):
        """Empty Open vSwitch's flow cache, which lags behind confirmed rules by up to some milliseconds."""
        self.run(self.beside_switches(), "ovs-appctl", "revalidator/purge")

    def restart_ovs(self):
        """Crash ovs-vswitchd, which loses every rule and meter, and start it again."""
        self.cut("ovs-vswitchd")
        self.mend("ovs-vswitchd")

    # Traffic

    def address(self, host, version=4):
        node = self.network.nodes[host]
        return node.ip if version == 4 else node.ip6

    def exchange(self, sender, receiver, port=80, data=b"hello", version=4, timeout=PATIENCE):
        """Send data over TCP and back. Return what was ``received``, what was ``returned``, and the ``source``."""
        self.settle()
        return exchange(self, sender, receiver, self.address(receiver, version), port, data, timeout)

    def exchange_between(self, sender, source, receiver, address, port=80, data=b"hello", timeout=PATIENCE):
        """As ``exchange``, from and to any addresses that the two hosts answer for."""
        self.settle()
        return exchange(self, sender, receiver, address, port, data, timeout, source)

    def carries(self, sender, receiver, port=80, version=4):
        """Return whether 20 kB go there and back over TCP, unharmed."""
        data = os.urandom(10_000) + bytes(10_000)
        return self.exchange(sender, receiver, port, data, version)[:2] == (data, data)

    def drops(self, sender, receiver, port=80, version=4):
        """Return whether a TCP connection fails to open."""
        return self.exchange(sender, receiver, port, version=version, timeout=SILENCE).source is None

    def udp(self, host, port=0, version=4):
        """Return a UDP socket bound on a host."""
        address = self.address(host, version)
        opened = self.open_socket(host, family_of(address), socket.SOCK_DGRAM)
        opened.setsockopt(socket.SOL_SOCKET, 33, 1 << 23)  # SO_RCVBUFFORCE
        opened.bind((address, port))
        opened.settimeout(PATIENCE)
        return opened

    def seen(self):
        """Return each function's counters, by ``SERVER/FUNCTION``."""
        return {f"{row['server']}/{row['function']}": row for row in self.counters()}
