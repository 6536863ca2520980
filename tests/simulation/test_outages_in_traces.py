"""Failures and returns in a trace, and the bound on the optimum while a function is down."""

import json

import pytest
from click.testing import CliRunner

from ryu_app import InputError, parse_network
from ryu_app.cli.simulate import simulate_command
from ryu_app.service.bound.certifier import Certifier
from ryu_app.service.runtime import Runtime
from ryu_app.service.service import Service
from ryu_app.simulation.trace import parse_trace
from ryu_app.store.sqlite import open_store
from tests.running import eventually

TOPOLOGY = {
    "nodes": {"s": {"kind": "switch"}, "m": {"kind": "server", "capacity": 100, "functions": ["ids", "dpi"]}}
    | {name: {"kind": "host"} for name in ("h1", "h2")},
    "links": [{"ends": [name, "s"], "capacity": 100} for name in ("h1", "h2", "m")],
    "admission": {"policy": "greedy"},
}


def wish(name, port, bandwidth=10, **more):
    match = {"protocol": "tcp", "dst_port": port}
    return {"id": name, "benefit": 100, "from": "h1", "to": "h2", "bandwidth": bandwidth, "match": match} | more


def test_simulate_replays_a_failure_and_a_return(tmp_path):
    lines = [
        {"t": 0, "arrive": wish("open", 1, chain="ids", fail_open="ids")},
        {"t": 0, "arrive": wish("closed", 2, chain="ids")},
        {"t": 1, "down": "ids@m"},
        {"t": 2, "up": ["ids@m"]},
        {"t": 3, "depart": "open"},
    ]
    files = tmp_path / "net.json", tmp_path / "trace.jsonl"
    files[0].write_text(json.dumps(TOPOLOGY))
    files[1].write_text("\n".join(map(json.dumps, lines)))
    text, jsonl = (CliRunner().invoke(simulate_command, [*map(str, files), *more]).output for more in ([], ["--jsonl"]))
    assert "down: ids@m; displaced closed; accepted open: h1 s h2 (ids skipped)" in text
    steps = [json.loads(line) for line in jsonl.splitlines()]
    assert [step["benefit"] for step in steps] == [100, 200, 100, 200, 100]
    assert (steps[2]["down"], steps[2]["displaced"], steps[3]["down"]) == (["ids@m"], ["closed"], [])
    assert [state["realization"].get("skipped") for state in steps[3]["accepted"]] == [None, None]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ({"t": 5, "down": "ids@s"}, "line 2: down: unknown part"),
        ({"t": 5, "down": []}, "at least one"),
        ({"t": 5, "up": "h1"}, "'h1' is not down"),
        ({"t": 4, "up": "m"}, "before the previous"),
        ({"t": 5, "up": "m", "down": "m"}, "exactly one"),
    ],
)
def test_a_bad_line_is_named(line, words):
    with pytest.raises(InputError, match=words):
        parse_trace([{"t": 5, "down": "m"}, line], parse_network(TOPOLOGY), outages=[])


def test_the_bound_counts_those_who_may_skip_and_not_those_who_may_not():
    service = Service(lambda _: parse_network(TOPOLOGY), open_store(":memory:"))
    certifier = Certifier(service, Runtime())
    try:
        service._failures.report_health({("function", "ids@m"): False})
        eventually(lambda: service.status()["down"])
        documents = [wish(f"open{n}", n, 80, chain="ids", fail_open="ids") for n in (1, 2)]
        service.submit_many([*documents, wish("closed", 3, 1, chain="ids")])
        eventually(lambda: service.certificate and service.certificate.moment.event == service.events.last_id)
        assert service.status()["upper_bound"] == pytest.approx(125, rel=1e-3)
    finally:
        certifier.close()
        service.close()
