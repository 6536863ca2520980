"""Named ports, LOCAL, an internal port, a bond, a router between switches and a duplicate dpid, on real switches."""

import os
import sys
from pathlib import Path

import pytest

from mininet_tests.commands import pathfold


@pytest.mark.timeout(120)
def test_chains_hold_on_ordinary_cabling_while_it_changes(ryu, tmp_path):
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parent.parent)}
    done = pathfold("isolate", sys.executable, "-m", "mininet_tests.own_cabling", cwd=tmp_path, env=environment)
    assert done.returncode == 0, done.stdout + done.stderr
