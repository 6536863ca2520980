"""/v1/events."""

import contextlib

import pytest

from ryu_app.api import client_limits, start_api, streams
from ryu_app.service.state import events
from tests.api.harness import chain, next_event, serving
from tests.dashboard.conftest import browser  # noqa: F401
from tests.running import eventually


def take(stream, count):
    return [(event["id"], event["type"], event.get("request")) for event in map(next_event, [stream] * count)]


def test_a_stream_starts_now_and_tells_of_a_promotion(api):
    api.submit(chain("web", 80, 300))
    with api.events() as stream:
        assert stream.headers["Content-Type"] == "text/event-stream"
        api.submit(chain('"x"\u00e9', 25, 300))
        api.call("DELETE", "/v1/requests/web")
        assert take(stream, 3) == [(2, "standby", '"x"é'), (3, "departed", "web"), (4, "accepted", '"x"é')]


def test_resuming_misses_and_repeats_nothing(api, monkeypatch):
    monkeypatch.setattr(streams, "_AT_ONCE", 2)
    api.call("POST", "/v1/batch", {"requests": [chain(f"r{n}", n) for n in range(1, 6)]})
    with api.events("?after=0", {"Last-Event-ID": "2"}) as resumed, api.events("?after=4") as later:
        api.call("DELETE", "/v1/requests/r1")
        assert [number for number, _, _ in take(resumed, 4)] == [3, 4, 5, 6]
        assert [number for number, _, _ in take(later, 2)] == [5, 6]
    reply = api.call("GET", "/v1/events", headers={"Last-Event-ID": "soon"})
    assert reply.problem(422) == "Last-Event-ID: must be an event's id, not 'soon'"


@pytest.mark.parametrize("earlier", [0, 2])
def test_a_stream_that_breaks_before_its_first_event_says_where_to_resume(api, earlier):
    for number in range(earlier):
        api.submit(chain(f"r{number}", number + 1))
    with api.events() as stream:
        assert stream.read1() == b": connected\nid: %d\n\n" % earlier
    api.submit(chain("meanwhile"))
    with api.events(headers={"Last-Event-ID": str(earlier)}) as stream:
        assert take(stream, 1) == [(earlier + 1, "accepted", "meanwhile")]


def test_an_id_outside_the_history_gets_a_reset(monkeypatch):
    monkeypatch.setattr(events, "EVENT_HISTORY", 2)
    with serving() as api:
        for n in range(1, 5):  # one by one, since the events of one commit stay together
            api.submit(chain(f"r{n}", n))
        with api.events("?after=1") as old, api.events("?after=99") as future, api.events("?after=2") as edge:
            assert take(old, 1) == take(future, 1) == [(4, "reset", None)]
            assert take(edge, 1) == [(3, "accepted", "r3")]
            api.call("DELETE", "/v1/requests/r1")
            assert take(old, 1) == take(future, 1) == [(5, "departed", "r1")]


def test_a_quiet_stream_has_heartbeats_and_ends_with_the_service(api, monkeypatch):
    monkeypatch.setattr(client_limits, "HEARTBEAT", 0.05)
    with api.events() as stream:
        assert [stream.readline() for _ in range(4)] == [b": connected\n", b"id: 0\n", b"\n", b": heartbeat\n"]
        api.service.close()
        assert next_event(stream) is None


def test_streams_are_capped_and_a_gone_client_frees_its_place(monkeypatch):
    monkeypatch.setattr(client_limits, "MAX_STREAMS", 1)
    monkeypatch.setattr(client_limits, "HEARTBEAT", 600)
    monkeypatch.setattr(streams, "_LOOK", 0.05)

    with serving() as api, contextlib.ExitStack() as stack:
        assert api.call("HEAD", "/v1/events").status == 200
        for _ in range(2):
            eventually(lambda: stack.enter_context(api.events()).status == 200)
            assert "event streams are in use" in api.call("GET", "/v1/events").problem(503)
            assert api.call("GET", "/v1/status").status == 200
            stack.close()


def test_a_browsers_event_source_misses_nothing_over_an_early_break(api, browser):  # noqa: F811
    with browser.new_context() as context:
        page = context.new_page()
        page.goto(f"{api.url}/healthz")
        page.evaluate("""() => new Promise((opened) => {
          const source = Object.assign(new EventSource("/v1/events"), {onopen: () => setTimeout(opened, 100)});
          window.first = new Promise((heard) => source.addEventListener("accepted", (event) => heard(event.data)));
        })""")
        api.server.close()
        api.service.submit(chain("meanwhile"))
        with contextlib.closing(start_api(api.service, host="127.0.0.1", port=api.port)):
            assert '"request":"meanwhile"' in page.evaluate("window.first")
