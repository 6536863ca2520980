"""The certifier's child process. Its argument is the controller's process id.

Standard input has the topology on its first line. After that, ``+DOCUMENT`` adds a request, ``-ID`` removes one,
and ``?[unavailable resources]`` asks for ``[upper bound, processor seconds, out of time]`` on standard output.
"""

from __future__ import annotations

import json
import os
import signal
import sys
import threading
import time

from ryu_app.admission.bounds import upper_bound
from ryu_app.admission.optimum import PathLP
from ryu_app.model.request import Request, reread_request
from ryu_app.model.topology import parse_network

_SECONDS = 5.0  # for the LP of one answer


def main() -> None:
    """Answer until the controller is gone."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole process group; the controller ends this
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    threading.Thread(target=_exit_with, args=[int(sys.argv[1])], daemon=True).start()
    os.nice(10)

    lines = (line for line in sys.stdin if line.endswith("\n"))  # a killed controller leaves half a line
    if not (topology := next(lines, None)):
        return
    network = parse_network(json.loads(topology))
    requests: dict[str, Request] = {}
    lp, started = PathLP(network), time.process_time()
    for line in lines:
        if line[0] == "+":
            request = reread_request(line[1:], network)
            requests[request.id] = request
        elif line[0] == "-":
            del requests[json.loads(line[1:])]
        else:
            unavailable = json.loads(line[1:])
            if lp.without != set(unavailable):
                lp = PathLP(network, unavailable)
            bound, unfinished = upper_bound(lp, requests.values(), _SECONDS)
            print(json.dumps([bound, time.process_time() - started, unfinished]), flush=True)
            started = time.process_time()


def _exit_with(parent: int) -> None:
    """The end of input is not seen in the middle of a solve, so the parent is watched too."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(0)


if __name__ == "__main__":
    main()
