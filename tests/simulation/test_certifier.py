"""The live certificate, with its real child process."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from ryu_app import parse_network
from ryu_app.service.bound.certifier import Certifier
from ryu_app.service.runtime import Runtime
from ryu_app.service.service import Service
from ryu_app.store.base import NoStore
from tests.running import FRAMEWORKS, eventually, running_controller
from tests.simulation.networks import line, wish

ROOT = Path(__file__).parents[2]


def workers(parent):
    found = []
    for folder in Path("/proc").glob("[0-9]*"):
        try:
            if (folder / "cmdline").read_bytes().endswith(f"certifier_worker\0{parent}\0".encode()):
                found.append(int(folder.name))
        except OSError:
            pass
    return found


def bound(service):
    """Return the bound, once the certificate is for the present moment."""
    eventually(lambda: service.certificate and service.certificate.moment.event == service.events.last_id)
    return service.status()["upper_bound"]


@pytest.fixture
def live():
    topology = line(policy="greedy")
    service = Service(lambda previous: parse_network(topology, previous=previous), NoStore())
    certifier = Certifier(service, Runtime())
    yield service, topology
    certifier.close()
    service.close()
    assert not workers(os.getpid())


def test_the_bound_follows_arrivals_departures_drains_and_reloads(live):
    service, topology = live
    service.submit(wish(1, 80, 80))
    assert bound(service) == 80
    assert not workers(os.getpid())
    service.submit(wish(2, 400, 80) | {"id": 'é "2"'})
    service.submit(wish(3, 160, 80))
    assert bound(service) == pytest.approx(400 + 20 * 2, rel=1e-3)
    service.depart('é "2"')
    assert bound(service) == pytest.approx(160 + 20, rel=1e-3)
    service.drain("link", "s1-s2", True)
    assert bound(service) == 0
    service.drain("link", "s1-s2", False)
    topology["links"][0]["capacity"] = 120
    service.reload()
    assert bound(service) == pytest.approx(160 + 40, rel=1e-3)


def test_a_killed_child_is_replaced(live):
    service, _ = live
    service.submit_many([wish(1, 80, 80), wish(2, 400, 80)])
    assert bound(service) == pytest.approx(420, rel=1e-3)
    os.kill(*workers(os.getpid()), signal.SIGKILL)
    service.submit(wish(3, 800, 80))
    assert bound(service) == pytest.approx(900, rel=1e-3)


CONTROLLER = """
import sys, time
if sys.argv[1] == "green":
    import eventlet
    eventlet.monkey_patch()
import socket
from ryu_app.service.bound.certifier import Certifier, Runtime, Service
from ryu_app.store.base import NoStore
from tests.simulation.networks import one_link, wish

unused = socket.socket()
unused.set_inheritable(True)
service = Service(lambda _: one_link(policy="greedy"), NoStore())
service.submit_many([wish(n, 80 * (1 + (n == 7)), 80) for n in range(1000)])  # more than a pipe holds
Certifier(service, Runtime())
while not service.certificate:
    time.sleep(0.02)
print(service.certificate.upper_bound, "numpy" in sys.modules, flush=True)
time.sleep(100)
"""


@pytest.mark.parametrize("threads", ["native", "green"])
def test_the_child_holds_nothing_of_the_controllers_and_ends_with_it(threads):
    command = [sys.executable, "-c", CONTROLLER, threads]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=ROOT) as controller:
        try:
            upper_bound, imported_numpy = controller.stdout.readline().split()
            assert (float(upper_bound), imported_numpy) == (pytest.approx(180, rel=1e-3), "False")
            [child] = workers(controller.pid)
            assert os.getpriority(os.PRIO_PROCESS, child) >= min(19, os.nice(0) + 10)
            assert sorted(os.listdir(f"/proc/{child}/fd")) == ["0", "1", "2"]
        finally:
            controller.kill()
    eventually(lambda: not workers(controller.pid))


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_a_real_controller_learns_and_certifies(tmp_path, framework):
    (topology := tmp_path / "net.json").write_text(json.dumps(line(policy="adaptive")))
    with running_controller(topology, "--no-switches", framework=framework) as controller:
        wishes = [wish(number, [10, 50][number % 2], 10) for number in range(30)]
        assert controller.call("POST", "/v1/batch", {"requests": wishes})[0] < 300
        eventually(lambda: controller.call("GET", "/v1/status")[1]["upper_bound"] == pytest.approx(500, rel=1e-3), 90)
        for number in range(0, 10, 2):
            controller.call("DELETE", f"/v1/requests/r{number}")
        eventually(lambda: controller.call("GET", "/v1/status")[1]["benefit"] == 500, 90)
        assert "Traceback" not in controller.log()
    eventually(lambda: not workers(controller.process.pid))
