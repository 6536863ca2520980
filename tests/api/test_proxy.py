"""The nginx site in docs/deploying.md, under real nginx on loopback."""

import os
import re
import shutil
import socket
import ssl
import subprocess
from contextlib import contextmanager, suppress

import pytest
from playwright.sync_api import expect

from tests.api.certificates import make_certificate
from tests.api.harness import Client, chain, next_event, path_of, serving
from tests.dashboard.conftest import browser  # noqa: F401
from tests.dashboard.driver import Dashboard
from tests.running import ROOT, eventually

NAME = "pathfold.localhost"  # a browser takes this name to loopback
SITE = re.search(r"```nginx\n(.*?)```", (ROOT / "docs/deploying.md").read_text(), re.DOTALL)[1]
TEMPORARY = "".join(f"{kind}_temp_path {kind};" for kind in ("client_body", "proxy", "fastcgi", "uwsgi", "scgi"))


@contextmanager
def proxied(folder, api, site=SITE):
    """Yield a client that calls ``api`` through nginx, by the public name."""
    nginx = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin")
    if not nginx:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("the proxy tests need nginx")
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    cert, key = make_certificate(folder)
    for written, here in {
        "listen 443": f"listen 127.0.0.1:{port}",
        "pathfold.example.net": NAME,
        "/etc/ssl/certs/pathfold.pem": cert,
        "/etc/ssl/private/pathfold.key": key,
        "127.0.0.1:8080": f"127.0.0.1:{api.port}",
    }.items():
        assert written in site
        site = site.replace(written, str(here))
    settings = "daemon off; master_process off; pid pid; events {}"
    (folder / "nginx.conf").write_text(f"{settings} http {{ access_log off; {TEMPORARY} {site} }}")
    client = Client(port, {"Host": f"{NAME}:{port}"}, ssl.create_default_context(cafile=cert))
    client.url = f"https://{NAME}:{port}"

    def listening():
        assert process.poll() is None, "nginx ended"
        with suppress(ConnectionError), client.socket():
            return True

    with subprocess.Popen([nginx, "-p", folder, "-c", "nginx.conf", "-e", "stderr"]) as process:
        try:
            eventually(listening)
            yield client
        finally:
            process.kill()


@pytest.fixture
def proxy(tmp_path):
    with serving(allowed_hosts=[NAME]) as api, proxied(tmp_path, api) as client:
        yield client


def test_the_dashboard_submits_and_follows_events(proxy, browser):  # noqa: F811
    with browser.new_context(ignore_https_errors=True) as context:
        dashboard = Dashboard(context.new_page())
        dashboard.open(proxy)
        dashboard.fill(id="first", bandwidth=10, benefit=1000, chain="firewall", protocol="tcp", dst_port=80)
        dashboard.button("Submit").click()
        expect(dashboard["#answer"]).to_contain_text("first was accepted")
        proxy.submit(chain("second", 81))
        dashboard.tab("Events")
        expect(dashboard["#activity"]).to_contain_text("second")
        assert dashboard.faults == []


def test_streams_odd_ids_and_long_bodies_pass(proxy):
    with proxy.events() as stream:
        assert proxy.submit(chain("a//b/../c")).status == 201
        assert next_event(stream)["request"] == "a//b/../c"
    assert proxy.call("DELETE", path_of("a//b/../c")).status == 200
    assert proxy.call("POST", "/v1/batch", b'{"requests": []}'.ljust(4 * 2**20)).status == 200


def test_other_origins_and_rebound_names_are_still_refused(proxy):
    rebound = f"rebound.example:{proxy.port}"
    for headers in (
        {"Origin": "https://other.example"},
        {"Origin": f"https://{NAME}"},
        {"Sec-Fetch-Site": "cross-site"},
        {"Host": rebound},
        {"Host": rebound, "Origin": f"https://{rebound}", "X-Forwarded-Host": NAME},
    ):
        for method, path in (("POST", "/v1/reload"), ("GET", "/v1/requests"), ("GET", "/v1/events")):
            assert proxy.call(method, path, headers=headers).problem(403).startswith(next(iter(headers)))


def test_a_token_passes(tmp_path):
    with serving(token="sesame") as api, proxied(tmp_path, api) as proxy:
        proxy.submit(chain("web")).problem(401)
        proxy.headers |= {"Authorization": "Bearer sesame", "Origin": proxy.url}
        assert proxy.submit(chain("web")).status == 201


def test_a_proxy_that_hides_the_host_is_told_so(api, tmp_path):
    with proxied(tmp_path, api, SITE.replace("proxy_set_header Host $http_host;", "")) as proxy:
        reply = proxy.call("POST", "/v1/reload", headers={"Origin": proxy.url, "Sec-Fetch-Site": "same-origin"})
        assert "have the proxy pass on the Host header" in reply.problem(403)
