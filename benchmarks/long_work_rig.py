"""A real controller for one scenario of long_work.py, with the means to time its work and a client's calls."""

import hashlib
import http.client
import itertools
import json
import random
import secrets
import subprocess
import sys
import time
from collections import Counter, defaultdict
from contextlib import closing, contextmanager
from pathlib import Path

from tests.running import running_controller

KINDS = ("POST", "renewal", "DELETE")
CALM, LONGEST = 3, 600  # seconds
SAMPLES = 200  # of each kind; work is repeated until there are so many, or the time is up


class Rig:
    """The tokens are those of an admin, of the tenant red, and of the tenant blue, which is the ordinary client.

    ``stack`` ends what it starts. ``seconds`` is how long the work may be repeated for.
    """

    def __init__(self, stack, tree, folder, seconds):
        self.stack, self.tree, self.folder, self.seconds = stack, tree, Path(folder), seconds
        self.tokens = {name: secrets.token_hex(32) for name in ("admin", "red", "blue")}
        self.ttl = 3600  # of the request that the client renews
        self.calm, self.beside = defaultdict(list), defaultdict(list)  # the seconds of each kind of call
        self.faults, self.works = Counter(), []
        self.checks = []  # the arguments of a report each

    def start(self, topology, state=None, **quotas):
        """Start a controller, and time the client on it before any load. ``quotas`` are red's."""
        hosts = [name for name, node in topology["nodes"].items() if node["kind"] == "host"][:100]
        roles = {
            "admin": {"role": "admin"},
            "red": {"role": "tenant", "hosts": hosts, "max_requests": 100_000} | quotas,
            "blue": {"role": "tenant", "hosts": ["h1", "h2"]},
        }
        hashes = {name: hashlib.sha256(token.encode()).hexdigest() for name, token in self.tokens.items()}
        self.write("tokens", {"tokens": [{"name": name, "sha256": hashes[name]} | roles[name] for name in roles]})
        self.write("topology", topology)
        self.state = state or self.folder / "state.db"
        self.launch()
        with self._client() as samples:
            time.sleep(CALM)
        for kind, started, ended, fault in samples[1:]:  # the controller's first call is slower
            assert not fault, f"a calm {kind} got {fault}"
            self.calm[kind].append(ended - started)

    def write(self, name, document):
        (self.folder / f"{name}.json").write_text(json.dumps(document))

    def launch(self):
        options = "--no-switches", "--state", self.state, "--tokens", self.folder / "tokens.json"
        environment = {"PYTHONPATH": str(self.tree), "PYTHONSAFEPATH": "1"}
        running = running_controller(self.folder / "topology.json", *options, environment=environment)
        self.controller = self.stack.enter_context(running)

    @contextmanager
    def open(self, method, path, body=None, who="admin"):
        headers = {"Content-Type": "application/json", "Authorization": f"Bearer {self.tokens[who]}"}
        with closing(http.client.HTTPConnection("127.0.0.1", self.controller.port, timeout=LONGEST)) as connection:
            connection.request(method, path, body and json.dumps(body).encode(), headers)
            with connection.getresponse() as response:
                yield response

    def send(self, *arguments, **options):
        """Return the answer unparsed, so that parsing takes no core while calls are timed."""
        with self.open(*arguments, **options) as response:
            answer = response.read()
        assert response.status < 300, answer[:1000]
        return answer

    def get(self, path, who="admin"):
        return json.loads(self.send("GET", path, who=who))

    def status(self, who="admin"):
        return self.get("/v1/status", who)

    def fill(self, bodies, count, who="admin"):
        """Submit requests in batches, and return their states."""
        bodies, states = itertools.islice(bodies, count), []
        while batch := list(itertools.islice(bodies, 1000)):
            states += json.loads(self.send("POST", "/v1/batch", {"requests": batch}, who))["requests"]
        return states

    def history(self, after):
        """Return the events after an id that the history still has."""
        events, before = [], ""
        while before is not None and not (events and events[0]["id"] <= after):
            page = self.get(f"/v1/history?limit=1000{before and f'&before={before}'}")
            events, before = page["events"] + events, page["next"]
        return [event for event in events if event["id"] > after]

    def rounds(self):
        """Count the rounds of work: at least one, and more while samples are short and there is time."""
        deadline = time.monotonic() + self.seconds
        for number in itertools.count():
            yield number
            if time.monotonic() > deadline or (number >= 2 and all(len(self.beside[k]) >= SAMPLES for k in KINDS)):
                return

    @contextmanager
    def beside_client(self, at=0, since=None):
        """Keep the times of the client's calls that overlap the block, or work that has gone on ``since`` before it.

        The block starts no sooner than the Unix time ``at``.
        """
        with self._client() as samples:
            # At random, or the same kind of call would always be the first to wait.
            time.sleep(max(random.uniform(0.02, 0.04), at - time.time()))
            begin = since or time.monotonic()
            yield
            end = time.monotonic()
        for kind, started, ended, fault in samples:
            if fault:
                self.faults[kind, fault] += 1
            if kind in KINDS and started < end and ended > begin:
                self.beside[kind].append(ended - started)

    @contextmanager
    def timed(self):
        started = time.monotonic()
        yield
        self.works.append(time.monotonic() - started)

    @contextmanager
    def work(self, at=0):
        with self.beside_client(at), self.timed():
            yield

    @contextmanager
    def _client(self):
        script = Path(__file__).with_name("ordinary_client.py")
        command = [sys.executable, "-IS", script, str(self.controller.port), self.tokens["blue"], str(self.ttl)]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
            try:
                first = process.stdout.readline().strip()
                assert first == "ready", f"the client's first POST got {first}"
                yield (samples := [])
                samples += json.loads(process.communicate(timeout=LONGEST)[0])
            finally:
                process.kill()


def wait_for(check):
    """Ask ever less often, so that short work is timed closely and long work is not disturbed."""
    started = time.monotonic()
    while not check():
        waited = time.monotonic() - started
        assert waited < LONGEST, "the work did not end"
        time.sleep(min(0.005 + waited / 20, 0.25))
