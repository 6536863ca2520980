"""In the lab: POST to confirmed rules with lending on, beside the same calls with it off.

Loans fill the links. First each POST has to recall one; then the POSTs come back to back, with many more waiting.
"""

import time
from contextlib import closing
from statistics import median, quantiles

from benchmarks.scenarios import report
from benchmarks.wired import TOPOLOGY, Client, numbered
from mininet_tests.harness import FRAMEWORKS, eventually, start_lab

ROUNDS, POSTS, MBITS = 4, 25, 50
FIT = 80  # loans, beside the request that stays
CASES = {"each on full links": (FIT + 5, 0.03), "back to back": (300, 0)}  # how many wait; seconds before each POST


def status(client):
    return client.call("GET", "/v1/status")[1]


def fill(client, waiting):
    """Have so many wait. One request takes a little of every way, so that they are priced out."""
    assert client.call("POST", "/v1/requests", numbered(0, bandwidth=1000))[1]["state"] == "accepted"
    cheap = [numbered(n, bandwidth=MBITS) | {"benefit": 0.01} for n in range(1, 1 + waiting)]
    assert client.call("POST", "/v1/batch", {"requests": cheap})[0] == 200
    assert status(client)["standby"] == waiting
    await_loans(client)
    time.sleep(1)


def await_loans(client):
    eventually(lambda: (now := status(client))["borrowers"] == FIT * now["lend"], 90)


def time_posts(client, pause):
    """Return the milliseconds of each POST. Each request is ended before the next."""
    times = []
    for number in range(1000, 1000 + POSTS):
        if pause:
            await_loans(client)
            time.sleep(pause)
        started = time.perf_counter()
        _, state = client.call("POST", "/v1/requests", numbered(number, bandwidth=MBITS))
        times.append(1000 * (time.perf_counter() - started))
        assert state["state"] == "accepted", state
        assert state["installed"], state
        client.call("DELETE", f"/v1/requests/r{number}")
    return times


def recalls(client, since):
    events = client.call("GET", "/v1/history?limit=1000")[1]["events"]
    return sum(event["type"] == "recalled" and event["id"] > since for event in events)


def measure(framework):
    with (
        start_lab(TOPOLOGY, framework) as plain_lab,
        start_lab(TOPOLOGY | {"admission": {"lend": True}}, framework) as lending_lab,
    ):
        for case, (waiting, pause) in CASES.items():
            for lab in (plain_lab, lending_lab):
                with closing(Client(lab)) as client:
                    fill(client, waiting)
            off, on, recalled = [], [], 0
            for _ in range(ROUNDS):
                with closing(Client(plain_lab)) as client:
                    off += time_posts(client, pause)
                with closing(Client(lending_lab)) as client:
                    since = status(client)["last_event"]
                    on += time_posts(client, pause)
                    recalled += recalls(client, since)
            figures = ", without ".join(
                f"median {median(times):.2f} ms, p95 {quantiles(times, n=20)[18]:.2f} ms" for times in (on, off)
            )
            ratio = median(on) / median(off)
            figures += f"; {recalled / len(on):.1f} recalls a POST"
            report(f"POST with lending on {framework}, {case}", figures, f"{ratio:.2f}x", "1.5x", ratio <= 1.5)


def main():
    for framework in FRAMEWORKS:
        measure(framework)


if __name__ == "__main__":
    main()
