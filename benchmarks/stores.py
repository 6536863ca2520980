"""Sustained, durable POST and DELETE from 16 clients on PostgreSQL, with a follower, beside the same on SQLite."""

import itertools
import json
import tempfile
from pathlib import Path
from statistics import median

from benchmarks.scenarios import network_for, report
from benchmarks.throughput import CLIENTS, ROUNDS, calls, drive
from ryu_app.lab.private_postgres import PrivatePostgres
from tests.running import FRAMEWORKS, running_controller


def measure(framework, network, topology, url):
    seeds, shared = itertools.count(), ("--no-switches", "--state", url)
    with (
        running_controller(topology, "--no-switches", framework=framework) as alone,
        running_controller(topology, *shared, framework=framework) as leader,
        running_controller(topology, *shared, framework=framework),
    ):
        servers = [(each.port, [calls(network, next(seeds)) for _ in range(CLIENTS)]) for each in (leader, alone)]
        rounds = [[drive(*server) for server in servers] for _ in range(ROUNDS)]
    postgres, sqlite = map(median, zip(*rounds, strict=True))
    figures = f"{postgres:,.0f} calls/s, SQLite {sqlite:,.0f}"
    report(f"PostgreSQL on {framework}", figures, f"{postgres / sqlite:.2f} of its rate", "0.5", postgres >= sqlite / 2)


def main():
    network = network_for("sndlib/germany50")
    with tempfile.TemporaryDirectory() as folder, PrivatePostgres() as database:
        (topology := Path(folder, "germany50.json")).write_text(json.dumps(network.to_dict()))
        for framework in FRAMEWORKS:
            measure(framework, network, topology, database.new_database())


if __name__ == "__main__":
    main()
