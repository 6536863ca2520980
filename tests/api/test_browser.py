"""In a real browser, a page from another origin gets nowhere with a controller that has no token."""

import contextlib

from ryu_app.webserver import Server
from tests.api.harness import chain
from tests.dashboard.conftest import browser  # noqa: F401

ATTEMPTS = """async ([url, request]) => {
  const body = JSON.stringify(request), json = {"Content-Type": "application/json"};
  const calls = [
    ["/v1/requests", {}],
    ["/v1/requests", {method: "POST", body, headers: json}],
    ["/v1/requests", {method: "POST", body, mode: "no-cors"}],
    ["/v1/requests", {method: "POST", body: new Blob([body]), mode: "no-cors"}],
    ["/v1/reload", {method: "POST", mode: "no-cors"}],
    ["/v1/requests/web", {method: "DELETE"}],
  ];
  const seen = [];
  for (const [path, options] of calls) seen.push(await fetch(url + path, options).then((r) => r.status, () => 0));
  return seen;
}"""


def blank_page(environ, start_response):
    start_response("200 OK", [("Content-Type", "text/html"), ("Content-Length", "0")])
    return []


def test_only_the_controllers_own_origin_is_served(api, browser, monkeypatch):  # noqa: F811
    api.submit(chain("web"))
    reloads = []
    monkeypatch.setattr(api.service, "reload", lambda force, dry_run: reloads.append(force) or {})
    with contextlib.closing(Server(blank_page, "127.0.0.1", 0)) as other, browser.new_context() as context:
        page = context.new_page()
        for host in ("127.0.0.1", "localhost"):  # the same site, and another
            page.goto(f"http://{host}:{other.port}/")
            assert page.evaluate(ATTEMPTS, [api.url, chain("new", 1)]) == [0] * 6
        page.goto(f"http://rebound.localhost:{api.port}/healthz")  # the browser takes this name to loopback
        assert page.evaluate(ATTEMPTS, ["", chain("new", 1)]) == [403] * 6
        assert (api.service.events.last_id, reloads) == (1, [])
        page.goto(f"{api.url}/healthz")
        assert page.evaluate(ATTEMPTS, ["", chain("new", 1)]) == [200, 201, 415, 415, 200, 200]
