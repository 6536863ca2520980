"""The dashboard as a user handles it, with a record of what the browser did meanwhile."""

import json
import re
from contextlib import contextmanager

from playwright.sync_api import expect

from tests.api.harness import Client
from tests.running import eventually, running_controller

PATIENCE = 30_000  # milliseconds; the machine may be busy
expect.set_options(timeout=PATIENCE)


@contextmanager
def controller(folder, topology, port=0):
    """Yield a client of a real controller without switches. Its state stays in ``folder``."""
    path = folder / "topology.json"
    path.write_text(json.dumps(topology))
    options = ("--no-switches", f"--port={port}", f"--state={folder / 'state.db'}")
    with running_controller(path, *options) as running:
        yield Client(running.port)
        assert "Traceback" not in running.log(), running.log()


class Dashboard:
    def __init__(self, page):
        self.page, self.faults, self.calls, self.origin = page, [], [], None
        page.set_default_timeout(PATIENCE)
        page.on("pageerror", lambda error: self.faults.append(error.stack))
        page.on("dialog", lambda dialog: (self.faults.append(f"alert: {dialog.message}"), dialog.dismiss()))
        page.on("console", self._log)
        page.on("request", lambda request: self.calls.append(request))
        page.on("response", lambda response: response.status >= 500 and self.faults.append(response.url))

    def _log(self, message):
        # The browser itself logs every refusal by the API, which the page expects and shows.
        refusal = message.text.startswith("Failed to load resource") and "/v1/" in message.location["url"]
        if message.type in ("error", "warning") and not refusal:
            self.faults.append(message.text)

    def open(self, api, fragment="", live=True):
        self.origin = api.url
        self.page.goto(f"{api.url}/{fragment}")
        if live:
            self.expect_live()

    def expect_live(self):
        expect(self.page.locator("#connection")).to_have_text("Live")
        expect(self.page.locator("#details-text")).not_to_be_empty()

    def __getitem__(self, selector):
        return self.page.locator(selector)

    def button(self, name):
        return self.page.get_by_role("button", name=name, exact=True)

    def tab(self, name):
        self.page.get_by_role("tab", name=name).click()

    def ids(self, panel):
        return self[f"#{panel} .row b"]

    def figure(self, name):
        return self.page.locator(f"#summary dt:text-is('{name}') + dd")

    def fill(self, **fields):
        self.tab("New request")
        for name, value in fields.items():
            self[f"#request-form [name={name}]"].fill(str(value))

    def find(self, what, name):
        self[f"#find-{what} input"].fill(name)
        self.page.keyboard.press("Enter")

    def edit(self, **fields):
        """Fill in the Change dialog."""
        for name, value in fields.items():
            self[f"#change-dialog [name={name}]"].fill(str(value))

    def explain(self, **fields):
        self.tab("Explain")
        for name, value in fields.items():
            self[f"#explain-form [name={name}]"].fill(str(value))
        self.button("Explain").click()

    def facts(self):
        """Return the names and values in the details panel."""
        pairs = "all => all.map((name) => [name.textContent, name.nextSibling.textContent])"
        return dict(self[".facts dt"].evaluate_all(pairs))

    @contextmanager
    def holding(self, method, pattern):
        """Keep the answer to the next such call from the page until the block ends. Yields a wait for that call."""
        held = []

        def hold(route):
            if held or route.request.method != method:
                return route.fallback()
            held.append(route)
            held.append(route.fetch())

        def wait():
            eventually(lambda: self.page.wait_for_timeout(10) or len(held) == 2)

        self.page.route(re.compile(pattern), hold)
        yield wait
        wait()
        route, response = held
        with self.page.expect_event("requestfinished", lambda request: request == route.request):
            route.fulfill(response=response)
        self.page.evaluate("new Promise((resolve) => setTimeout(resolve, 50))")  # for the page to take it in

    def act(self, button, agreement):
        self.button(button).click()
        self["#confirm-dialog"].get_by_role("button", name=agreement).click()

    def drawn(self, expression, canvas="map"):
        """Return the value of an expression over ``cy``, the Cytoscape instance that draws a canvas."""
        return self[f"#{canvas}"].evaluate(f"(element) => {{ const cy = element._cyreg.cy; return {expression}; }}")

    def marks(self, canvas="map"):
        """Return how each node and link of a canvas looks, by its name or else its label."""
        look = """{
            label: e.style("label"), width: e.width(), at: e.isNode() ? e.position() : e.midpoint(),
            colour: e.style(e.isNode() ? "background-color" : "line-color"),
            line: e.style(e.isNode() ? "border-style" : "line-style")}"""
        return dict(self.drawn(f"cy.elements().map((e) => [e.data('name') ?? e.data('label'), {look}])", canvas))

    def until_labelled(self, name, label):
        eventually(lambda: self.marks().get(name, {}).get("label") == label)
        return self.marks()
