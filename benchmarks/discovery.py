"""In Mininet: how long ``pathfold discover`` takes over a torus of 100 switches, once they have connected."""

import os
import subprocess
import sys
import tempfile
import time
from contextlib import chdir
from pathlib import Path

from mininet.topolib import TorusTopo

from benchmarks.scenarios import report
from mininet_tests.commands import PATHFOLD
from mininet_tests.harness import FRAMEWORKS
from mininet_tests.own_networks import discovering, finish_frames, new_network, result, rules, wiring
from ryu_app import parse_network, topology_from_mininet

SIDE, TARGET = 10, 10


def measure():
    net = new_network(TorusTopo(SIDE, SIDE))
    net.start()
    finish_frames(net)
    exact = wiring(parse_network(topology_from_mininet(net)))
    for framework in FRAMEWORKS:
        os.environ["PATHFOLD_FRAMEWORK"] = framework
        with discovering(net.switches) as discovery:
            started = time.monotonic()  # the switches have been told to dial, so their connecting counts too
        seconds = time.monotonic() - started
        found = result(discovery)
        assert wiring(found) == exact and not rules(net), discovery.notes
        figures = f"{len(net.switches)} switches, {len(found.hosts)} hosts of a /24 and {len(found.links)} links"
        report(f"discovery on {framework}", figures, f"{seconds:.1f} s", f"under {TARGET} s", seconds < TARGET)


def main():
    if sys.argv[1:] == ["isolated"]:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            return measure()
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent.parent)}
    command = [*PATHFOLD, "isolate", sys.executable, "-m", "benchmarks.discovery", "isolated"]
    sys.exit(subprocess.run(command, env=environment, check=False).returncode)


if __name__ == "__main__":
    main()
