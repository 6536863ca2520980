"""The real controller process on both frameworks, with fake switches on real sockets."""

import json
import re
import signal
import socket
import ssl
import sys
import time
import urllib.request
from contextlib import closing
from pathlib import Path

import pytest

from ryu_app import parse_network
from tests.api.certificates import make_certificate
from tests.controller.tcp_switch import TcpLine
from tests.running import FRAMEWORKS, RYU_MANAGER, Controller, eventually, running_controller, serve
from tests.switches.rig import TRIANGLE, fake_switches, wish

both = pytest.mark.parametrize("framework", FRAMEWORKS)


@pytest.fixture
def topology(tmp_path):
    (path := tmp_path / "triangle.json").write_text(json.dumps(TRIANGLE))
    return path


def listening(controller):
    """Return the addresses that the process listens on."""
    folder = Path(f"/proc/{controller.process.pid}")
    own = {str(path.resolve()).rpartition("[")[2][:-1] for path in (folder / "fd").iterdir()}
    rows = [row.split() for name in ("tcp", "tcp6") for row in (folder / "net" / name).read_text().splitlines()[1:]]
    places = (row[1].split(":") for row in rows if row[3] == "0A" and row[9] in own)
    return {(".".join(map(str, bytes.fromhex(host)[::-1])), int(port, 16)) for host, port in places}


def connect(controller, tls=None):
    switches = fake_switches(parse_network(TRIANGLE), [])
    for switch in switches.values():
        TcpLine(switch, controller.openflow_port, tls)
    eventually(lambda: controller.call("GET", "/healthz")[0] == 200)
    return switches


def refusal(controller):
    """Return the one line with which a controller declines to start."""
    with controller:
        assert controller.process.wait(60) in (1, 2)
        lines = [line for line in controller.log().splitlines() if not line.startswith(("loading ", "instantiating "))]
    assert len(lines) == 1, lines
    return lines[0]


@both
def test_a_controller_from_start_to_stop(topology, framework):
    with running_controller(topology, framework=framework) as controller:
        assert f"Pathfold on {framework}:" in controller.log() and "/pathfold/triangle-" in controller.log()
        assert listening(controller) == {("127.0.0.1", controller.port), ("127.0.0.1", controller.openflow_port)}
        assert controller.call("GET", "/healthz")[0] == 503
        with socket.create_connection(("127.0.0.1", controller.openflow_port)) as stranger:
            stranger.sendall(b"GET / HTTP/1.0\r\n\r\n")
            switches = connect(controller)
        assert controller.call("POST", "/v1/requests", wish("a"))[1]["installed"]

        switches["s1"].line.hang_up()
        eventually(lambda: not controller.call("GET", "/v1/requests/a")[1]["installed"])
        TcpLine(switches["s1"], controller.openflow_port)
        eventually(lambda: controller.call("GET", "/v1/requests/a")[1]["installed"])

        for text, news in (
            ("nodes: [", "was not reloaded"),
            (json.dumps(TRIANGLE | {"admission": {"max_stages": 9}}), "was reloaded"),
        ):
            topology.write_text(text)
            controller.process.send_signal(signal.SIGHUP)
            eventually(lambda news=news: news in controller.log())
        rules = dict(switches["s1"].flows)
        assert controller.stop(signal.SIGINT if framework == "ryu" else signal.SIGTERM) == 0
        assert switches["s1"].line.ended.wait(30) and switches["s1"].flows == rules
        assert "Traceback" not in controller.log()


@both
def test_long_work_and_slow_clients_do_not_stall_the_keepalives(topology, framework):
    with (
        running_controller(topology, framework=framework) as controller,
        closing(socket.create_connection(("127.0.0.1", controller.port))) as slow,
    ):
        slow.sendall(b"POST /v1/requests HTTP/1.1\r\nHost: 127.0.0.1\r\nContent-Length: 99\r\n\r\n{")
        line = connect(controller)["s3"].line
        chain = "(firewall | nat)? " * 12 + "firewall"
        batch = [
            wish(f"r{port}", port, chain=f"{chain} nat?" + " " * port, benefit=1e-9, bandwidth=2000)
            for port in range(1, 401)
        ]
        line.delays.clear()
        started = time.monotonic()
        assert controller.call("POST", "/v1/batch", {"requests": batch})[0] == 200
        took, delays = time.monotonic() - started, list(line.delays)
        assert len(delays) >= 3 and max(delays) < took / 2


@both
def test_openflow_over_tls_admits_only_switches_with_a_certificate(topology, framework, tmp_path):
    (cert, key), (switch_cert, switch_key) = make_certificate(tmp_path), make_certificate(tmp_path, "switch")
    options = "--openflow-cert", cert, "--openflow-key", key, "--openflow-ca", switch_cert
    tls = ssl.create_default_context(cafile=cert)
    tls.check_hostname = False
    with running_controller(topology, *options, framework=framework) as controller:
        for context in (None, tls):
            switch = fake_switches(parse_network(TRIANGLE), [])["s1"]
            assert TcpLine(switch, controller.openflow_port, context).ended.wait(30) and not switch.flows
        tls.load_cert_chain(switch_cert, switch_key)
        connect(controller, tls)
        assert controller.call("POST", "/v1/requests", wish("a", chain="nat"))[1]["installed"]
        assert controller.stop() == 0 and "Traceback" not in controller.log()


def test_ryu_manager_reads_its_flags_and_the_pathfold_section(topology, tmp_path):
    (config := tmp_path / "ryu.conf").write_text(
        f"[pathfold]\ntopology = {topology}\ntoken = a$b\nno_switches = True\n"
    )
    command = [RYU_MANAGER, "--config-file", config, "--wsapi-port", 0, "ryu_app.controller"]
    with Controller(command, {"PATHFOLD_STATE": str(tmp_path / "state.db")}) as controller:
        assert listening(controller.wait_until_listening()) == {("127.0.0.1", controller.port)}
        assert controller.call("POST", "/v1/requests", wish("a"))[0] == 401
        assert controller.call("POST", "/v1/requests", wish("a"), {"Authorization": "Bearer a$b"})[0] == 201
        assert "state.db is in use" in refusal(serve(topology, "--state", tmp_path / "state.db"))
        assert controller.stop() == 0


def test_another_ryu_app_shares_the_switches(topology):
    command = [
        RYU_MANAGER,
        "--wsapi-port=0",
        "--ofp-tcp-listen-port=0",
        "ryu_app.controller",
        "ryu.app.simple_switch_13",
    ]
    with Controller(command, {"PATHFOLD_TOPOLOGY": str(topology)}) as controller:
        switch = connect(controller.wait_until_listening())["s1"]
        eventually(lambda: [rule.priority for rule in switch.rules() if rule.cookie == 0] == [0])


def manager(topology, *arguments, **variables):
    command = [sys.executable, "-m", "ryu_app", "manager", "--ofp-tcp-listen-port", 0, *arguments]
    variables = {f"PATHFOLD_{key.upper()}": value for key, value in variables.items()}
    return Controller(command, {"PATHFOLD_TOPOLOGY": str(topology)} | variables)


def test_ofctl_rest_runs_beside_it_and_a_signal_ends_both(topology):
    apps = "ryu_app.controller", "ryu.app.ofctl_rest"
    with manager(topology, "--wsapi-port=8080", *apps) as clashing:
        assert clashing.process.wait(60) == 2 and "give Pathfold another with PATHFOLD_REST_PORT" in clashing.log()
    with manager(topology, "--wsapi-port=0", *apps, rest_port="0") as controller:
        connect(controller.wait_until_listening())
        url = eventually(lambda: re.search(r"wsgi starting up on (http://127.0.0.1:\d+)", controller.log()))[1]
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(f"{url}/stats/switches") as answer:
            assert sorted(json.load(answer)) == [1, 2, 3]
        assert controller.stop() == 0 and "Traceback" not in controller.log()


def test_the_manager_runs_an_os_ken_app_whose_thread_never_ends(topology, tmp_path):
    (app := tmp_path / "restless.py").write_text(
        "from os_ken.base.app_manager import OSKenApp\nfrom os_ken.lib import hub\n"
        "class Restless(OSKenApp):\n    def start(self):\n        super().start()\n"
        "        return hub.spawn(hub.sleep, 999)\n"
    )
    with manager(topology, "ryu_app.controller", app, rest_port="0", framework="os-ken") as controller:
        connect(controller.wait_until_listening())
        assert controller.stop() == 0 and "Restless" in controller.log()
    assert "no_such_app" in refusal(manager(topology, "no_such_app", framework="os-ken"))


@pytest.mark.parametrize(
    ("framework", "arguments", "words"),
    [
        ("ryu", ["{folder}/bad.yaml"], "bad.yaml: nodes.s1.kind"),
        ("ryu", ["{topology}", "--openflow-port={port}"], "OpenFlow: cannot listen on 127.0.0.1:{port}"),
        ("os-ken", ["{topology}", "--port={port}"], "{port}"),
        ("os-ken", ["{topology}", "--host=0.0.0.0"], "token: is required"),
        ("ryuu", ["{topology}"], "did you mean 'ryu'"),
    ],
)
def test_a_controller_that_cannot_start_says_why_in_one_line(topology, tmp_path, framework, arguments, words):
    (tmp_path / "bad.yaml").write_text("nodes: {s1: {kind: swich}}")
    with socket.create_server(("127.0.0.1", 0), reuse_port=True) as busy:
        values = {"folder": tmp_path, "topology": topology, "port": busy.getsockname()[1]}
        line = refusal(serve(*(argument.format(**values) for argument in arguments), framework=framework))
    assert words.format(**values) in line
