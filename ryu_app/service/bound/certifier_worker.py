"""The certifier's child process. Its argument is the controller's process id.

Standard input has the topology on its first line. After that, ``+DOCUMENT`` adds a request, ``-ID`` removes one,
and ``?[unavailable resources, failed instances]`` asks for ``[upper bound, processor seconds, out of time]`` on
standard output.
"""

from __future__ import annotations

import json
import os
import signal
import sys
import threading
import time

from ryu_app.admission.optimum.bounds import upper_bound
from ryu_app.admission.optimum.path_lp import PathLP
from ryu_app.admission.state.instances import ALL_UP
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
    narrowed: dict[str, Request] = {}  # the same, as far as the instances that are up allow
    lp, instances, started = PathLP(network), ALL_UP, time.process_time()
    for line in lines:
        if line[0] == "+":
            request = reread_request(line[1:], network)
            requests[request.id], narrowed[request.id] = request, instances.narrow(request)
        elif line[0] == "-":
            request_id = json.loads(line[1:])
            del requests[request_id], narrowed[request_id]
        else:
            unavailable, failed = json.loads(line[1:])
            now = instances.after(network, frozenset(unavailable), frozenset(map(tuple, failed)))
            if lp.without != set(unavailable) or now is not instances:
                lp, instances = PathLP(network, unavailable), now
                narrowed = {request_id: now.narrow(request) for request_id, request in requests.items()}
            bound, unfinished = upper_bound(lp, narrowed.values(), _SECONDS)
            print(json.dumps([bound, time.process_time() - started, unfinished]), flush=True)
            started = time.process_time()


def _exit_with(parent: int) -> None:
    """The end of input is not seen in the middle of a solve, so the parent is watched too."""
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(0)


if __name__ == "__main__":
    main()
