"""``pathfold lab up --policy``: a researcher's file decides, and real packets follow."""

import json

from mininet_tests.commands import pathfold, read_until, started
from mininet_tests.harness import request, unique_name
from tests.running import ROOT

POLICY = """
from ryu_app import Policy

class Toll(Policy):
    def price(self, resource, load):
        return 1000 if "m1" in str(self.network.resources[resource]) else 0
"""


def test_a_policy_in_the_working_folder_runs_in_the_lab(tmp_path):
    (tmp_path / "mine.py").write_text(POLICY)
    name = unique_name()
    words = ["lab", "up", ROOT / "topologies/small.yaml", "--name", name, "--port", 0, "--policy"]
    slip = pathfold(*words, "mine.py:Tol", cwd=tmp_path)
    assert slip.returncode == 2 and "did you mean 'Toll'?" in slip.stderr
    with started(*words, "mine.py:Toll", cwd=tmp_path) as process:
        url = "http://" + read_until(process, "Ctrl-C").partition("http://")[2].partition("/")[0]

        def submit(benefit):
            document = json.dumps(request(f"r{benefit}", chain="firewall", bandwidth=1, benefit=benefit))
            return pathfold("submit", "-", "--url", url, input=document).stdout

        assert "standby" in submit(500)
        assert pathfold("leave", "r500", "--url", url).returncode == 0
        assert "accepted" in submit(50_000)
        assert pathfold("lab", "exec", "--name", name, "h1", "--", "ping", "-c1", "-w20", "10.0.0.2").returncode == 0
