"""Finding the controller, or saying plainly why not."""

import contextlib
import socket
import subprocess
import sys

import pytest

from ryu_app.webserver import Server
from tests.api.certificates import make_certificate
from tests.api.harness import chain, serving

CLIENTS = [
    "submit -",
    "leave x",
    "list",
    "show x",
    "trace x",
    "status",
    "network",
    "watch",
    "drain x",
    "undrain x",
    "reload",
]


@pytest.fixture
def dead_url():
    with socket.socket() as bound:  # it never listens, and nobody else can take its port
        bound.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{bound.getsockname()[1]}"


@pytest.mark.parametrize("command", CLIENTS)
def test_no_controller_is_one_plain_line_and_status_3(pathfold, dead_url, command):
    result = pathfold(*command.split(), "--url", dead_url, request=chain("web"), status=3)
    assert result.stderr.startswith(f"Error: cannot reach a controller at {dead_url}: Connection refused. Start one")
    assert result.stderr.count("\n") == 1


@pytest.mark.parametrize("command", [*CLIENTS, "check", "schema"])
def test_help_has_an_example(pathfold, command):
    name = command.split()[0]
    assert f"pathfold {name}" in pathfold(name, "--help").stdout.partition("Example")[2]


@pytest.mark.parametrize(
    ("status", "body"),
    [("200 OK", b"<html>"), ("200 OK", b'{"other": 1}'), ("404 Not Found", b"{}"), ("302 Found", b"")],
)
def test_another_program_on_the_port(pathfold, status, body):
    def other(environ, start_response):
        start_response(status, [("Content-Length", str(len(body))), ("Location", "/elsewhere")])
        return [body]

    with contextlib.closing(Server(other, "127.0.0.1", 0)) as server:
        result = pathfold("status", "--url", f"127.0.0.1:{server.port}", status=3)
    assert f"is not a Pathfold controller ({status})" in result.stderr


@pytest.mark.parametrize(
    "url", ["ftp://127.0.0.1", "http://", "http://127.0.0.1:port", "http://[::1", "http://a b", "a..b"]
)
def test_a_bad_url_is_bad_input(pathfold, url):
    assert pathfold("status", "--url", url, status=2).stderr.startswith("Error: --url: must be like")


def test_loopback_goes_round_a_proxy(api, pathfold, dead_url, monkeypatch):
    for name in ("no_proxy", "NO_PROXY"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("http_proxy", dead_url)
    assert pathfold("list").stdout == "no requests\n"


def test_token_and_certificate(pathfold, tmp_path, monkeypatch):
    cert, key = make_certificate(tmp_path)
    with serving(token="sesame", tls_cert=cert, tls_key=key) as api:
        monkeypatch.setenv("PATHFOLD_URL", f"https://127.0.0.1:{api.port}")
        assert "use https://" in pathfold("list", "--url", api.url, status=2).stderr
        assert "--cacert" in pathfold("list", status=3).stderr
        assert "holds no PEM certificate" in pathfold("list", "--cacert", key, status=2).stderr
        assert "set PATHFOLD_TOKEN" in pathfold("list", "--cacert", cert, status=1).stderr
        monkeypatch.setenv("PATHFOLD_TOKEN", "sesame")
        waited = pathfold("submit", "-", "--timeout", 0.1, "--cacert", cert, request=chain("big", 1, 5000), status=1)
        assert "stays on standby" in waited.stderr


def test_https_to_a_plain_port(api, pathfold):
    assert "use http://" in pathfold("list", "--url", f"https://127.0.0.1:{api.port}", status=3).stderr


def test_a_terminal_without_unicode(api, monkeypatch):
    api.submit(chain("東é"))
    monkeypatch.setenv("PYTHONIOENCODING", "latin-1")
    assert b"\\u6771\xe9" in subprocess.check_output([sys.executable, "-m", "ryu_app", "list"])


def test_client_commands_import_nothing_heavy(api):
    command = [sys.executable, "-X", "importtime", "-m", "ryu_app", "status"]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "click" in imported and not imported & {"pydantic", "flask", "networkx", "numpy", "yaml", "rich.console"}


@pytest.mark.parametrize("user", ["ann:s3cret", ":s3cret", "ann:s3cret,more", "ann:s3cret more", "ann:s3cret/more"])
def test_a_password_in_a_url_is_not_shown(pathfold, user):
    said = pathfold("status", "--url", f"http://{user}@127.0.0.1:1", status=2).stderr
    assert "PATHFOLD_TOKEN" in said and "s3cret" not in said
