"""Takeovers under load in a real lab, which leave a History."""

import itertools
import json
import threading
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

from mininet_tests.harness import PATIENCE, eventually
from mininet_tests.openflow_tap import OpenFlowTap
from mininet_tests.takeover_history import Commit, History
from mininet_tests.takeover_load import Clients, Traffic, document
from ryu_app.cli.api_client import ApiClient
from ryu_app.cli.event_stream import follow
from ryu_app.lab.private_postgres import postgres_programs

# The link to h1 holds about two thirds of what the clients ask for, so some wait, and departures let them in.
TOPOLOGY = {
    "nodes": {
        **{name: {"kind": "switch"} for name in ("s1", "s2", "s3")},
        **{name: {"kind": "host"} for name in ("h1", "h2")},
        "m1": {"kind": "server", "capacity": 100, "functions": ["firewall"]},
        "m2": {"kind": "server", "capacity": 100, "functions": ["monitor", "nat"]},
    },
    "links": [
        {"ends": ["h1", "s1"], "capacity": 24},
        *({"ends": ends.split(), "capacity": 100} for ends in ("h2 s2", "m1 s1", "m2 s3", "s1 s2", "s1 s3", "s2 s3")),
    ],
    "admission": {"policy": "greedy"},
}
WAYS = ("kill", "freeze", "cut off")
CLIENTS, STEADY = 3, 3
# Triggers note every write to the record, and every epoch that is given out, whoever makes them.
AUDIT = """
CREATE TABLE pathfold.audit (
    at bigserial, xid xid8 DEFAULT pg_current_xact_id(), kind text, number numeric, id text, text text);
CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
    IF TG_TABLE_NAME <> 'requests' THEN
        INSERT INTO pathfold.audit (kind, number) VALUES (TG_TABLE_NAME, NEW.epoch);
    ELSE
        INSERT INTO pathfold.audit (kind, number, id, text) VALUES ('requests', coalesce(NEW.seq, OLD.seq),
            coalesce(NEW.document, OLD.document)::json ->> 'id', NEW.standing);
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER audit AFTER INSERT OR UPDATE OR DELETE ON pathfold.requests FOR EACH ROW EXECUTE FUNCTION audit();
CREATE TRIGGER audit AFTER INSERT ON pathfold.commits FOR EACH ROW EXECUTE FUNCTION audit();
CREATE TRIGGER audit AFTER UPDATE OF epoch ON pathfold.head FOR EACH ROW EXECUTE FUNCTION audit()
"""


class Run:
    """``seconds`` has, for each way, the times from the blow to the next acknowledged POST."""

    def __init__(self, lab):
        network = lab.network
        capacities = {name: link.capacity for name, link in network.links.items()}
        self.history = History(capacities | {name: node.capacity for name, node in network.nodes.items()})
        self.seconds = defaultdict(list)
        self._lab = lab
        self._clients = Clients(lab, self.history.calls)

    def take_over(self, way):
        """Put the leader out of action, wait for the next, and bring the old one back with a call waiting for it."""
        lab, clients = self._lab, self._clients
        eventually(lambda: sum(status.get("role") == "follower" for status in self._statuses()))
        old, first, late = lab.resolve("leader"), *(document(next(clients.numbers)) for _ in range(2))
        part = f"{old}/database" if way == "cut off" else old
        started = time.monotonic()
        (lab.hang if way == "freeze" else lab.cut)(part)
        new, _ = clients.change("POST", first, None, avoid=old)
        self.seconds[way].append(time.monotonic() - started)
        clients.out_of_action = old
        waiting = None if way == "kill" else clients.send(old, "POST", "/v1/requests", late)
        clients.change("DELETE", first, new, avoid=old)
        epoch = clients.ask(new, "GET", "/v1/status")[1]["epoch"]
        lab.mend(part, wait=False)
        clients.out_of_action = None
        if waiting:
            answer = clients.answer(waiting)
            deposed = all(status.get("epoch", 0) <= epoch for status in self._statuses())  # else it may lead again
            clients.note("POST", late["id"], *answer, to_deposed=deposed)

    def run(self, count, on_takeover=lambda: None):
        """Make ``count`` takeovers, each way in turn, and fill in the history."""
        lab, history, clients = self._lab, self.history, self._clients
        clients_stop, traffic_stop = threading.Event(), threading.Event()
        with closing(OpenFlowTap(lab)) as tap, ThreadPoolExecutor(CLIENTS + 1) as pool:
            self._settle()
            idle, traffic = lab.tables(), Traffic(lab, history.packets)
            self._sql(AUDIT)
            threading.Thread(target=self._watch, daemon=True).start()
            try:
                sending = pool.submit(traffic.run, traffic_stop)
                steady = [document(next(clients.numbers)) for _ in range(STEADY)]
                for body in steady:
                    clients.change("POST", body, None)
                    traffic.start(body)
                    traffic.await_packet(body["id"])
                self._settle()
                before = len(tap.changes)
                churning = [pool.submit(clients.churn, traffic, clients_stop) for _ in range(CLIENTS)]
                for way in itertools.islice(itertools.cycle(WAYS), count):
                    self._await_calls(churning)
                    self.take_over(way)
                    on_takeover()
                clients_stop.set()
                for client in churning:
                    client.result()
                for body in steady:
                    traffic.stop(body["id"])
            finally:
                clients_stop.set()
                traffic_stop.set()
            sending.result()
            last_event = self._settle()
            history.switch_changes = tap.changes[before:]
            self._read_record({body["id"] for body in steady}, last_event)
            self._count_strays(idle)
        return self

    def _await_calls(self, churning):
        """Wait until the clients are at work with this leader, so that the next blow finds calls under way."""
        calls, start = self.history.calls, len(self.history.calls)
        eventually(
            lambda: sum(c.status == 200 for c in calls[start:]) > CLIENTS or any(c.done() for c in churning),
            3 * PATIENCE,
        )

    def _statuses(self):
        return [self._clients.ask(name, "GET", "/v1/status")[1] for name in self._lab.controllers]

    def _settle(self):
        """Wait until all controllers agree and the leader has every switch. Return the id of the last event."""

        def settled():
            found = self._statuses()
            agree = all(found) and len({(each["last_event"], each["leader"]) for each in found}) == 1
            return agree and any(each["ready"] for each in found) and found

        return eventually(settled, 3 * PATIENCE)[0]["last_event"]

    def _watch(self):
        """Follow the events as ``pathfold watch`` does, until ``_read_record`` has them."""
        events = self.history.events
        with suppress(Exception):  # the check shows what was missed
            for event in follow(ApiClient(",".join(self._lab.urls), None, as_json=True), 0):
                if events is not self.history.events:
                    return
                events.append(event)

    def _sql(self, statements):
        psql = postgres_programs() / "psql"
        return self._lab.run(self._lab.beside_switches(), psql, "-XAtq", self._lab.database, "-c", statements).stdout

    def _read_record(self, steady, last_event):
        history, newest = self.history, 0
        with suppress(AssertionError):
            eventually(lambda: history.events and history.events[-1]["id"] >= last_event)
        history.events = history.events[:]
        rows = self._sql("SELECT json_build_array(xid, kind, number, id, text::json) FROM pathfold.audit ORDER BY at")
        for _, group in itertools.groupby(map(json.loads, rows.splitlines()), lambda row: row[0]):
            by_kind = defaultdict(list)
            for _, kind, *row in group:
                by_kind[kind].append(row)
            newest = max([newest, *(epoch for epoch, *_ in by_kind["head"])])
            if by_kind["commits"] or by_kind["requests"]:
                epoch = by_kind["commits"][0][0] if by_kind["commits"] else 0
                history.commits.append(Commit(epoch, newest, by_kind["requests"]))
        standings = (row[2] for commit in history.commits for row in commit.rows if row[1] in steady)
        history.steady_tags = {standing["allocation"]["tag"] for standing in standings}
        for name in self._lab.controllers:
            listing = self._clients.ask(name, "GET", "/v1/requests?limit=1000")[1]
            history.final[name] = [state["id"] for state in listing["requests"]]

    def _count_strays(self, idle):
        lab, clients = self._lab, Clients(self._lab, [])
        for name in self.history.final["controller"]:
            clients.change("DELETE", {"id": name}, None)
        with suppress(AssertionError):
            eventually(lambda: lab.tables() == idle)
        tables = lab.tables()
        pairs = (pair for switch in idle for pair in zip(idle[switch], tables[switch], strict=True))
        self.history.stray_rules = sum(len(set(then) ^ set(now)) for then, now in pairs)
