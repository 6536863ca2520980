"""In the lab: POST to confirmed rules with lending on, beside the same calls with it off.

Three hundred requests wait throughout, and their loans fill the links, so timed requests must recall some.
"""

import time
from contextlib import closing
from statistics import median, quantiles

from benchmarks.scenarios import report
from benchmarks.wired import TOPOLOGY, Client, numbered
from mininet_tests.harness import FRAMEWORKS, eventually, start_lab

WAITING, ROUNDS, POSTS, MBITS = 300, 4, 25, 50
PACES = {"back to back": 0, "each once the links are full again": 0.03}  # seconds before each POST


def fill(lab, client):
    """Take a little of every way for good, so that those who follow are priced out and wait."""
    assert client.call("POST", "/v1/requests", numbered(0, bandwidth=1000))[1]["state"] == "accepted"
    cheap = [numbered(n, bandwidth=MBITS) | {"benefit": 0.01} for n in range(1, 1 + WAITING)]
    assert client.call("POST", "/v1/batch", {"requests": cheap})[0] == 200
    assert lab.get("/v1/status")["standby"] == WAITING
    if lab.network.admission.lend:
        eventually(lambda: lab.get("/v1/status")["borrowers"])
        before = None
        while before != (before := lab.get("/v1/status")["borrowers"]):
            time.sleep(3)


def borrowers(client):
    return client.call("GET", "/v1/status")[1]["borrowers"]


def time_posts(client, pause, full):
    """Return the milliseconds of each POST. Each request is ended before the next."""
    times = []
    for number in range(1000, 1000 + POSTS):
        if pause:
            eventually(lambda: borrowers(client) >= full, 90)
            time.sleep(pause)
        started = time.perf_counter()
        _, state = client.call("POST", "/v1/requests", numbered(number, bandwidth=MBITS))
        times.append(1000 * (time.perf_counter() - started))
        assert state["state"] == "accepted", state
        assert state["installed"], state
        client.call("DELETE", f"/v1/requests/r{number}")
    return times


def recalls(lab, since):
    events = lab.get("/v1/history?limit=1000")["events"]
    return sum(event["type"] == "recalled" and event["id"] > since for event in events)


def measure(framework):
    with (
        start_lab(TOPOLOGY, framework) as plain,
        start_lab(TOPOLOGY | {"admission": {"lend": True}}, framework) as lending,
        closing(Client(plain)) as without,
        closing(Client(lending)) as with_loans,
    ):
        fill(plain, without)
        fill(lending, with_loans)
        full = borrowers(with_loans)
        for pace, pause in PACES.items():
            off, on, recalled = [], [], 0
            for _ in range(ROUNDS):
                off += time_posts(without, pause, 0)
                since = lending.get("/v1/status")["last_event"]
                on += time_posts(with_loans, pause, full)
                recalled += recalls(lending, since)
            figures = ", without ".join(
                f"median {median(times):.2f} ms, p99 {quantiles(times, n=100)[98]:.2f} ms" for times in (on, off)
            )
            ratio = median(on) / median(off)
            figures += f"; {recalled / len(on):.1f} recalls a POST"
            report(f"POST with lending on {framework}, {pace}", figures, f"{ratio:.2f}x", "1.5x", ratio <= 1.5)


def main():
    for framework in FRAMEWORKS:
        measure(framework)


if __name__ == "__main__":
    main()
