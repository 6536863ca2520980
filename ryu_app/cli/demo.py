"""The demo's story: an accept, a standby, a promotion and a loan, checked with real traffic where a lab can run."""

from __future__ import annotations

import importlib.util
import os
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import click

from ryu_app.cli.api_client import ApiClient, Unreachable
from ryu_app.cli.text import say
from ryu_app.examples import example_path
from ryu_app.lab.doctor import obstacles
from ryu_app.lab.launch import Launch
from ryu_app.lab.programs import python_module
from ryu_app.lab.running import RunningLab
from ryu_app.lab.system import LabError, stretched, wait_until
from ryu_app.lab.traffic import exchange
from ryu_app.model.topology import load_network

_TOPOLOGY = str(example_path("topologies/lending.yaml"))
_SHARED = {"to": "h2", "bandwidth": 60, "avoid": ["north"], "match": {"protocol": "tcp", "dst_port": 80}}
_FIRST = {"id": "web", "benefit": 600, "from": "h1", "chain": "firewall ids"} | _SHARED
_SECOND = {"id": "backup", "benefit": 300, "from": "h3", "chain": "firewall dpi"} | _SHARED
_SMALL = _SHARED | {"from": "h1", "bandwidth": 30}
_CHEAP = _SMALL | {"id": "sync", "benefit": 30, "chain": "firewall monitor"}
_DEAR = _SMALL | {"id": "video", "benefit": 3000, "chain": "firewall", "match": {"protocol": "tcp", "dst_port": 443}}
_BYTES = 200_000
_SUCCESS_TIMEOUT = 20  # seconds for what should happen
_DROP_TIMEOUT = 1.5  # seconds for what should not; long enough for a second SYN


def _expect(true: object, otherwise: str) -> None:
    if not true:
        raise LabError(f"the demo failed: {otherwise}")


class _Story:
    """The demo's steps and their checks. With no lab, it shows the decisions alone."""

    def __init__(self, url: str, lab: RunningLab | None) -> None:
        self._client = ApiClient(url, None, as_json=False)
        self._lab = lab
        self._network = load_network(_TOPOLOGY)

    def tell(self) -> None:
        self._ask(1, _FIRST, 'Request "web" wants')
        self._accepted(_FIRST)
        self._ask(2, _SECOND, 'Request "backup" wants the same link:')
        self._waiting(_SECOND)
        click.secho('\n3. "web" leaves.', bold=True)
        promoted = self._client.call("DELETE", "/v1/requests/web")["accepted"]
        _expect(promoted == ["backup"], f"the departure promoted {promoted}")
        self._dropped(_FIRST)
        self._accepted(_SECOND)
        self._ask(4, _CHEAP, 'Request "sync" offers little for')
        self._borrowing(_CHEAP)
        self._ask(5, _DEAR, 'Request "video" offers much for')
        _expect(self._state(_CHEAP)["recalled"], "sync's loan was not recalled")
        say('   The loan of "sync" is recalled.')
        self._dropped(_CHEAP)
        self._accepted(_DEAR)

    def _ask(self, step: int, request: dict[str, Any], opening: str) -> None:
        route = f"{request['from']} to {request['to']} through {' then '.join(request['chain'].split())}"
        click.secho(f"\n{step}. {opening} {request['bandwidth']} Mbit/s from {route}, avoiding north.", bold=True)
        self._client.call("POST", "/v1/requests", request)

    def _state(self, request: dict[str, Any]) -> Any:
        return self._client.call("GET", f"/v1/requests/{request['id']}")

    def _accepted(self, request: dict[str, Any]) -> None:
        state = self._state(request)
        _expect(state["state"] == "accepted", f"{request['id']} was not accepted")
        self._served(request, state["realization"], "is accepted")

    def _borrowing(self, request: dict[str, Any]) -> None:
        wait_until(lambda: self._state(request)["borrowed"], "a loan", _SUCCESS_TIMEOUT)
        state = self._state(request)
        say(f'   "{request["id"]}" is on standby: {state["reason"]["message"]}.')
        self._served(request, state["borrowed"], "borrows the idle capacity")

    def _served(self, request: dict[str, Any], realization: dict[str, Any], verb: str) -> None:
        stops, segments = realization["stops"], realization["segments"]
        walk = [stops[0]["node"]]
        for segment, stop in zip(segments, stops[1:], strict=True):
            walk += segment["nodes"][1:]
            walk[-1] += f" [{stop['function']}]" if stop.get("function") else ""
        say(f'   "{request["id"]}" {verb}: {" > ".join(walk)}')
        if self._lab:
            wait_until(lambda: self._state(request)["installed"], "the switches to confirm the rules", _SUCCESS_TIMEOUT)
            self._flows(self._lab, request, {f"{stop['node']}/{stop['function']}" for stop in stops[1:-1]})

    def _waiting(self, request: dict[str, Any]) -> None:
        state = self._state(request)
        _expect(state["state"] == "standby", f"{request['id']} did not go on standby")
        say(f'   "{request["id"]}" is on standby: {state["reason"]["message"]}.')
        self._dropped(request)

    def _send(self, lab: RunningLab, request: dict[str, Any], data: bytes, timeout: float) -> tuple[Any, ...]:
        address = str(self._network.nodes[request["to"]].ip)
        return exchange(
            lab, request["from"], request["to"], address, request["match"]["dst_port"], data, stretched(timeout)
        )

    def _flows(self, lab: RunningLab, request: dict[str, Any], chain: set[str]) -> None:
        data, before = os.urandom(_BYTES), lab.counters()
        _expect(
            self._send(lab, request, data, _SUCCESS_TIMEOUT)[:2] == (data, data),
            f"{request['id']}'s TCP did not arrive",
        )
        say(f"   TCP flows: {_BYTES:,} bytes went from {request['from']} to {request['to']} and back, intact.")
        for old, new in zip(before, lab.counters(), strict=True):
            title = f"{new['server']}/{new['function']}"
            there, back = (new[key] - old[key] for key in ("bytes", "reply_bytes"))
            if title in chain:
                _expect(min(there, back) >= _BYTES, f"{title} counted only {there} and {back} bytes")
                say(f"     {title:<12} counted {there:,} bytes there and {back:,} back")
            else:
                _expect(not (there or back), f"{title} saw traffic, and is not on the chain")
        say("     No other function saw a packet.")

    def _dropped(self, request: dict[str, Any]) -> None:
        if self._lab:
            *_, source = self._send(self._lab, request, b"hello", _DROP_TIMEOUT)
            _expect(source is None, f"{request['id']}'s traffic got through")
            say(f"   Its traffic is dropped: {request['from']} cannot connect to {request['to']}.")


def _free_port(wanted: int) -> int:
    """Return ``wanted`` if it is free, or else some port that is."""
    with suppress(OSError), socket.create_server(("127.0.0.1", wanted)) as probe:
        return int(probe.getsockname()[1])
    return _free_port(0)


@contextmanager
def _controller_alone(port: int) -> Iterator[str]:
    url = f"http://127.0.0.1:{port}"
    words = ["serve", _TOPOLOGY, "--no-switches", "--state", ":memory:", "--host", "127.0.0.1", "--port", str(port)]

    def answers() -> bool:
        _expect(process.poll() is None, "the controller ended as it started")
        with suppress(Unreachable):
            return bool(ApiClient(url, None, as_json=False).call("GET", "/v1/status"))
        return False

    _expect(_free_port(port) == port, f"port {port} is in use; choose another with --port")
    with subprocess.Popen(
        python_module("ryu_app", *words), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    ) as process:
        try:
            wait_until(answers, "the controller", 3 * _SUCCESS_TIMEOUT)
            yield url
        finally:
            process.terminate()


@contextmanager
def _controller_and_lab(port: int) -> Iterator[tuple[str, RunningLab | None]]:
    """Yield a controller's URL, and its lab if this machine can run one."""
    if found := obstacles():
        say(*(f"Real traffic needs {needs}: {remedy}." for needs, remedy in found), "Showing the decisions alone.")
        with _controller_alone(port or _free_port(0)) as url:
            yield url, None
        return
    name = f"demo-{os.getpid()}"
    framework = os.environ.get("PATHFOLD_FRAMEWORK") or ("ryu" if importlib.util.find_spec("ryu") else "os-ken")
    runner = "under ryu-manager" if framework == "ryu" else "on os-ken"
    say(f"Starting Mininet, Open vSwitch and the controller, {runner}.")
    with Launch(_TOPOLOGY, name, port) as launch:
        lab = launch.ready()
        yield lab.url, lab


def _print_next_steps(url: str, lab: RunningLab | None) -> None:
    installed = os.path.join(os.path.dirname(sys.executable), "pathfold")
    command = "pathfold" if shutil.which("pathfold") == installed else installed
    say("", f"The dashboard is at {url}/", "To try in another terminal:")
    say(f"  {command} submit --url {url} {example_path('request_specs/plain_routing.yaml')}")
    if lab:
        say(f"  sudo {installed} lab exec --name {lab.name} h1 -- ping -c 3 10.0.0.2")
        say(f"  sudo {installed} lab counters --name {lab.name}")
    say("Ctrl-C ends it.")


@contextmanager
def run_demo(keep: bool, port: int | None) -> Iterator[None]:
    """Tell the story, and yield while all is still up. Raises LabError if anything goes otherwise."""
    started = time.monotonic()
    if port is None:
        port = _free_port(8080) if keep else 0
    with _controller_and_lab(port) as (url, lab):
        say(
            "",
            "  h1 --+    +== north, 1000 Mbit/s ==+    +-- h2",
            "  h3 --+ s1 +                        + s2 +",
            "  m1 --+    +-- south,  100 Mbit/s --+    +-- m2",
            "  m1 runs the firewall; m2 runs ids and dpi.",
        )
        _Story(url, lab).tell()
        outcome = "The traffic did all that is reported above." if lab else "No packet was sent."
        say("", f"{outcome} That took {time.monotonic() - started:.1f} s.")
        if keep:
            _print_next_steps(url, lab)
        yield
