"""The timed client of long_work.py: a POST, a renewal and a DELETE in a loop, until its input is closed.

It has a process to itself and imports little. At the end it prints each call's kind, start, end and any fault.
"""

import gc
import http.client
import itertools
import json
import os
import select
import sys
import time

PAUSE, LONGEST = 0.003, 900  # seconds


def request(name, port):
    body = {"id": name, "from": "h1", "to": "h2", "bandwidth": 1, "benefit": 1e6, "chain": "firewall"}
    return body | {"match": {"protocol": "udp", "dst_port": port}}


def main(port, token, ttl):
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=LONGEST)
    headers = {"Content-Type": "application/json", "Authorization": f"Bearer {token}"}

    def call(method, path, body=None):
        """Return what went wrong, if anything."""
        try:
            connection.request(method, f"/v1/requests{path}", body and json.dumps(body).encode(), headers)
            (response := connection.getresponse()).read()
        except (OSError, http.client.HTTPException) as error:
            connection.close()
            return type(error).__name__
        return None if response.status == (201 if method == "POST" else 200) else str(response.status)

    # A lost leader may leave these behind, so each client has ids and ports of its own.
    own = 1 + 2 * (os.getpid() % 30_000)
    kept, brief = request(f"kept-{own}", own) | {"ttl": ttl}, request(f"brief-{own}", own + 1)
    loop = (
        ("POST", "POST", "", brief),
        ("renewal", "PATCH", f"/{kept['id']}", {"ttl": ttl}),
        ("DELETE", "DELETE", f"/{brief['id']}"),
    )
    started, fault = time.monotonic(), call("POST", "", kept)
    samples, deadline = [("POST", started, time.monotonic(), fault)], started + LONGEST
    print(fault or "ready", flush=True)
    for kind, *arguments in itertools.cycle(loop):
        if select.select([sys.stdin], [], [], PAUSE)[0] or time.monotonic() > deadline:
            break
        started, fault = time.monotonic(), call(*arguments)
        samples.append((kind, started, time.monotonic(), fault))
        if kind == "renewal" and fault == "404":
            call("POST", "", kept)
    if call("DELETE", f"/{kept['id']}") == "404":
        samples.append(("end", time.monotonic(), time.monotonic(), "404"))
    call("DELETE", f"/{brief['id']}")
    print(json.dumps(samples))


if __name__ == "__main__":
    gc.disable()
    main(int(sys.argv[1]), sys.argv[2], float(sys.argv[3]))
