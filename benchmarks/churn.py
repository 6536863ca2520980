"""In the lab: requests come and go and a link flaps, for ten minutes or the seconds given as an argument."""

import random
import re
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from statistics import median

from benchmarks.scenarios import report
from benchmarks.wired import THREE_FUNCTIONS, TOPOLOGY, Client, numbered, rule_count
from mininet_tests.harness import start_lab

CLIENTS, KEPT_EACH, MAX_REQUESTS_EACH = 4, 50, 2_000_000
SAMPLES, LINK = 60, "s1-s3"
FLAT = 1.03


def churn(lab, index, deadline):
    """Submit requests and end random ones until the deadline; then end them all. Return how many there were."""
    rng, active = random.Random(index), []
    with closing(Client(lab)) as client:
        for count in range(MAX_REQUESTS_EACH):
            if time.monotonic() > deadline:
                break
            body = numbered(
                count * CLIENTS + index, rng.choice((None, "firewall", "monitor firewall", THREE_FUNCTIONS))
            )
            status, answer = client.call("POST", "/v1/requests", body)
            assert status in (201, 202), answer
            active.append(body["id"])
            if len(active) > KEPT_EACH:
                assert client.call("DELETE", f"/v1/requests/{active.pop(rng.randrange(10))}")[0] == 200
        for name in active:
            assert client.call("DELETE", f"/v1/requests/{name}")[0] == 200
    return count


def main(seconds=600.0):
    with start_lab(TOPOLOGY) as lab, ThreadPoolExecutor(CLIENTS) as pool:
        empty, base, status = lab.tables(), rule_count(lab), lab.program_folder("controller") / "status"
        started, memory = time.monotonic(), []
        clients = [pool.submit(churn, lab, index, started + seconds) for index in range(CLIENTS)]
        for sample in range(1, SAMPLES + 1):
            time.sleep(max(0, started + seconds * sample / SAMPLES - time.monotonic()))
            memory.append(int(re.search(r"VmRSS:\s+(\d+)", status.read_text())[1]) / 1024)
            (lab.cut if sample % 2 else lab.mend)(LINK)
        total = sum(client.result() for client in clients)
        left, clean = rule_count(lab) - base, lab.tables() == empty
        repairs = lab.log().count("stray rules")
    early, late = median(memory[SAMPLES // 4 : SAMPLES // 2]), median(memory[-SAMPLES // 4 :])
    what = f"churn of {total:,} requests and {SAMPLES // 2} cuts in {seconds:g} s"
    figures = f"{early:.1f} MB in the second quarter, {late:.1f} MB in the last"
    report(what, figures, f"{late / early:.3f}x", f"flat, under {FLAT}x", late / early < FLAT)
    report("after the churn", f"{repairs} repairs by audits", f"{left} stray rules", "0", clean and not repairs)


if __name__ == "__main__":
    main(*map(float, sys.argv[1:2]))
