"""``pathfold top``, into a pipe and on a terminal."""

import json
import os
import pty
import re
import signal
import subprocess
import sys
import termios

import pytest

from ryu_app import parse_network
from tests.api.harness import TOPOLOGY, chain, serving
from tests.api.measuring import Measuring


def words(output):
    return [" ".join(line.split()) for line in output.splitlines()]


@pytest.fixture
def measured(monkeypatch):
    topology = TOPOLOGY | {"duplex": "full"}
    with serving(lambda _: parse_network(topology), switching=Measuring()) as api:
        monkeypatch.setenv("PATHFOLD_URL", api.url)
        yield api


def test_one_report_goes_into_a_pipe(pathfold, measured):
    measured.submit(chain("web", reply_bandwidth=2, chain="firewall ids", description="The [b]shop"))
    measured.submit(chain("deny", 23) | {"action": "drop", "bandwidth": None, "chain": None, "benefit": None})
    lines = words(pathfold("top").output)
    assert lines[:5] == [
        "Mbit/s over the last 4 s.",
        "",
        "REQUEST USED DROPPED RESERVED",
        "web 4 1 12 replies use 0.5 of 2; The [b]shop",
        "deny 4 1 0 drops what it matches",
    ]
    assert "north from s2 2.5 0 2 1,000" in lines and "ids@m1 2.5 0 12" in lines
    assert "m1-s2 from m1 2.5 0 12 1,000 also carries up to 12 between functions" in lines
    assert words(pathfold("top", "--limit", 1).output)[4] == "and 1 more"
    assert json.loads(pathfold("top", "--json").output) == measured.get("/v1/usage")


def test_what_is_not_measured_is_a_dash_with_its_cause(pathfold, measured):
    measured.submit(chain("web"))
    measured.service.switching.unanswered = ["s1"]
    lines = words(pathfold("top", "--once").output)
    assert lines[0].endswith("A dash is not measured: no fresh reading from s1.") and "web - - 10" in lines


def test_without_switches_it_says_so(pathfold, api):
    lines = words(pathfold("top").output)
    assert lines[0] == "Mbit/s reserved. Nothing is measured: this controller runs without switches."
    assert "No request is accepted or has a loan." in lines


def test_on_a_terminal_it_fits_the_screen_follows_changes_and_shows_no_old_figures_of_a_lost_controller(measured):
    for port in range(1, 31):
        measured.submit(chain(f"r{port}", port, bandwidth=1))
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 200))
    environment = {name: value for name, value in os.environ.items() if name not in ("LINES", "COLUMNS")}
    # A shell's background job ignores Ctrl-C, and so would this.
    command = ["env", "--default-signal=INT", sys.executable, "-m", "ryu_app", "top"]
    with subprocess.Popen(command, stdin=terminal, stdout=terminal, env=environment | {"TERM": "xterm"}) as top:

        def frame_with(text):
            """Return the last screen that is drawn, once that has some text."""
            drawn = ""
            while text not in (frame := drawn.rpartition("\x1b[H")[2]):
                drawn += os.read(screen, 1 << 16).decode()
            return frame

        try:
            assert re.search(r"and 2\d more", frame_with("dpi@m1"))
            measured.call("PATCH", "/v1/requests/r1", {"description": "changed"})
            frame_with("changed")
            measured.server.close()
            assert "changed" not in frame_with("cannot reach a controller")
        finally:
            top.send_signal(signal.SIGINT)
        frame_with("\x1b[?1049l")  # the terminal gets its own screen back
    os.close(screen)
    os.close(terminal)
    assert top.returncode == 0
