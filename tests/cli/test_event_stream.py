"""``submit --wait`` and ``watch``, as processes of their own."""

import contextlib
import json
import re
import signal
import subprocess
import sys

from ryu_app.api import start_api
from ryu_app.cli import submit
from tests.api.harness import chain


@contextlib.contextmanager
def started(*arguments, request=None):
    """Yield a running command once it has said on standard error that it waits."""
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen(
        [sys.executable, "-m", "ryu_app", *arguments],
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a shell's background job ignores it
        **pipes,
    ) as process:
        try:
            process.stdin.write(json.dumps(request))
            process.stdin.close()
            assert re.search("waiting|watching", process.stderr.readline())
            yield process
        finally:
            process.kill()


def test_wait_ends_with_the_accept_even_across_a_restart(api):
    api.submit(chain("web", 80, 300))
    with started("submit", "-", "--wait", "--json", request=chain("mail", 25, 300)) as process:
        api.server.close()
        assert process.stderr.readline() == "lost the controller; trying again\n"
        with contextlib.closing(start_api(api.service, host="127.0.0.1", port=api.port)):
            api.submit(chain("unrelated", 1))
            api.call("DELETE", "/v1/requests/web")
            assert process.wait(30) == 0
            assert json.loads(process.stdout.read()) == api.states()["mail"]


def test_wait_sees_an_accept_that_comes_before_the_stream_opens(api, pathfold, monkeypatch):
    api.submit(chain("web", 80, 300))
    monkeypatch.setattr(submit, "say", lambda *_, **__: api.call("DELETE", "/v1/requests/web"))
    assert pathfold("submit", "-", "--wait", request=chain("mail", 25, 300)).stdout.startswith("mail: accepted")


def test_wait_fails_if_the_request_is_ended(api):
    with started("submit", "-", "--wait", request=chain("big", 1, 5000)) as process:
        api.call("DELETE", "/v1/requests/big")
        assert (process.wait(30), process.stderr.read()) == (1, "Error: big was ended while it waited\n")


def test_a_timeout_leaves_the_request_on_standby(api, pathfold):
    result = pathfold("submit", "-", "--wait", "--timeout", 0.2, "--json", request=chain("big", 1, 5000), status=1)
    assert json.loads(result.stdout)["state"] == api.states()["big"]["state"] == "standby"


def test_watch_misses_nothing_while_the_server_is_away(api):
    api.submit(chain("earlier", 1))
    with started("watch", "--json") as process:
        api.submit(chain("web"))
        assert json.loads(process.stdout.readline())["request"] == "web"
        api.server.close()
        api.service.depart("web")
        with contextlib.closing(start_api(api.service, host="127.0.0.1", port=api.port)):
            assert json.loads(process.stdout.readline())["type"] == "departed"
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == 0


def test_watch_misses_nothing_if_its_stream_breaks_before_the_first_event(api):
    with started("watch", "--json", "--count", "1") as process:
        api.server.close()
        api.service.submit(chain("first"))
        with contextlib.closing(start_api(api.service, host="127.0.0.1", port=api.port)):
            assert process.wait(30) == 0
            assert json.loads(process.stdout.read())["request"] == "first"


def test_watch_reads_well(api, pathfold):
    api.submit(chain("web"))
    api.call("PUT", "/v1/drains/links/h1-s1")
    assert [line[10:] for line in pathfold("watch", "--after", 0, "--count", 3).stdout.splitlines()] == [
        "#1  accepted   web  (total benefit 1,000)",
        "#2  drained    link h1-s1",
        "#3  displaced  web  (total benefit 0)  link h1-s1 was drained",
    ]
