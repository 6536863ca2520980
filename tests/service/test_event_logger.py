"""Which events become log lines, and that neither users' text nor a slow log does harm."""

import logging
import re
import threading

import pytest

from ryu_app import log_format, parse_network
from tests.api.harness import TOPOLOGY, chain, serving
from tests.running import eventually

EYE = {"kind": "server", "capacity": 400, "functions": {"eye": {"mode": "tap"}}}
NETWORK = {
    "nodes": TOPOLOGY["nodes"] | {"m2": EYE},
    "links": [*TOPOLOGY["links"], {"ends": ["m2", "s1"], "capacity": 1000}],
}


@pytest.fixture
def lines(caplog):
    caplog.set_level(logging.INFO, "pathfold.events")
    return lambda: [re.sub(r" \(event \d+\)$", "", message) for message in caplog.messages]


def test_each_loss_and_its_end_have_a_line_and_ordinary_calls_none(lines):
    with serving(lambda _: parse_network(NETWORK)) as api:
        api.submit(chain("safe", 1, protect=True))
        api.submit(chain("open", 2, chain="ids", fail_open=["ids"]))
        api.submit(chain("seen", 3, chain="eye"))
        api.submit(chain("waits", 4, 5000))
        api.call("PATCH", "/v1/requests/seen", {"bandwidth": 5})
        api.call("DELETE", "/v1/requests/waits")
        for sizes in ((300, 10), (10, 300)):  # the second is possible only if one is set aside for the other
            swapped = [chain(f"swap{n}", 10 + n, size) for n, size in enumerate(sizes)]
            assert api.call("PUT", "/v1/requests", {"requests": swapped}).status == 200
        api.call("POST", "/v1/rebalance?dry_run=true")
        for part in ("functions/ids@m1", "nodes/m2"):
            api.call("PUT", f"/v1/drains/{part}")
            api.call("DELETE", f"/v1/drains/{part}")
        assert [line.partition(":")[0] for line in eventually(lambda: len(lines()) >= 10 and lines())] == [
            "function ids@m1 is drained",
            "request 'open' is displaced",
            "request 'open' is served, but skips ids",
            "function ids@m1 is no longer drained",
            "request 'open' is displaced",
            "request 'open' is served again",
            "node m2 is drained",
            "request 'seen' lacks its tap (eye)",
            "node m2 is no longer drained",
            "request 'seen' has its tap again (eye)",
        ]
        for up in (False, True):
            api.service._failures.report_health({("link", "south"): up})
            eventually(lambda up=up: ("request 'safe' has new detours" if up else "lacks protection") in str(lines()))
        assert {"link south is down", "link south is up"} <= set(lines())


def test_a_log_that_is_stuck_holds_up_no_call_and_loses_no_line(lines):
    free = threading.Event()
    logger = logging.getLogger("pathfold.events")
    logger.addFilter(stuck := lambda _: free.wait(60))
    try:
        with serving() as api:
            api.call("POST", "/v1/batch", {"requests": [chain(f"r{n}", n + 1, 0.01) for n in range(200)]})
            assert len(api.call("PUT", "/v1/drains/nodes/m1").json["standby"]) == 200
            assert api.submit(chain("plain", 999, chain=None)).status == 201 and not lines()
            free.set()
    finally:
        logger.removeFilter(stuck)
    assert len(set(lines())) == 201


@pytest.mark.parametrize("end", ["\n", "\r", "\r\n", "\u2028", "\x85", "\x0b", "\x1b[1G"])
def test_no_text_passes_for_a_line_of_its_own(end, monkeypatch):
    plain, configured = logging.NullHandler(), logging.NullHandler()
    configured.setFormatter(own := logging.Formatter())
    with monkeypatch.context() as patch:
        patch.setattr(logging.getLogger(), "handlers", [plain, configured])
        log_format.add_times()
    text = f"x{end}2027-01-01T00:00:00.000+00:00 INFO link north is up"
    first, *others = plain.format(logging.makeLogRecord({"msg": text, "exc_text": text})).splitlines()
    assert all(line.startswith("    ") for line in others) and "".join([first, *others]).isprintable()
    assert configured.formatter is own
