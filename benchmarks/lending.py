"""In the lab: POST to confirmed rules with lending on, beside the same calls with it off.

Three hundred requests wait throughout, and their loans fill the links, so timed requests must recall some.
"""

import time
from contextlib import closing
from statistics import median, quantiles

from benchmarks.scenarios import report
from benchmarks.wired import TOPOLOGY, Client, numbered
from mininet_tests.harness import FRAMEWORKS, eventually, start_lab

WAITING, ROUNDS, POSTS = 300, 6, 50
PACES = {"back to back": 0, "each after the loans have returned": 0.03}  # seconds from a DELETE to the next POST
WAITING_MBITS, TIMED_MBITS = 50, 100


def fill(lab, client):
    """Take a little of every way for good, so that those who follow are priced out and wait."""
    assert client.call("POST", "/v1/requests", numbered(0, bandwidth=1000))[1]["state"] == "accepted"
    cheap = [numbered(n, bandwidth=WAITING_MBITS) | {"benefit": 0.01} for n in range(1, 1 + WAITING)]
    assert client.call("POST", "/v1/batch", {"requests": cheap})[0] == 200
    assert lab.get("/v1/status")["standby"] == WAITING
    if lab.network.admission.lend:
        eventually(lambda: lab.get("/v1/status")["borrowers"])
        time.sleep(2)


def time_posts(client, pause):
    """Return the milliseconds of each POST. Each request is ended before the next."""
    times = []
    for number in range(1000, 1000 + POSTS):
        time.sleep(pause)
        started = time.perf_counter()
        _, state = client.call("POST", "/v1/requests", numbered(number, bandwidth=TIMED_MBITS))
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
        for pace, pause in PACES.items():
            off, on, recalled = [], [], 0
            for _ in range(ROUNDS):
                off += time_posts(without, pause)
                since = lending.get("/v1/status")["last_event"]
                on += time_posts(with_loans, pause)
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
