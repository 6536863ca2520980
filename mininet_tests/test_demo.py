"""The demo, with real packets."""

import json
import re
import signal
import urllib.request

import pytest

from mininet_tests.commands import descendants, pathfold, read_until, started
from mininet_tests.harness import PATIENCE
from ryu_app.cli import demo
from ryu_app.lab.system import LabError

STORY = [
    '"web" is accepted: h1 > s1 > m1 [firewall] > s1 > s2 > m2 [ids] > s2 > h2',
    "TCP flows",
    "m1/firewall  counted",
    "m2/ids       counted",
    '"backup" is on standby: no realization fits: link south has 40 of 100 Mbit/s free',
    "h3 cannot connect to h2",
    '"web" leaves',
    '"backup" is accepted',
    "m2/dpi       counted",
    '"sync" borrows the idle capacity',
    "m2/monitor   counted",
    'The loan of "sync" is recalled',
    "h1 cannot connect to h2",
    '"video" is accepted',
    "The traffic did all that is reported above.",
]


@pytest.mark.smoke
def test_the_demo_tells_its_story(framework, tmp_path):
    with started("demo", environment={"PATHFOLD_FRAMEWORK": framework}, cwd=tmp_path) as process:
        output = process.communicate(timeout=4 * PATIENCE)[0]
    assert process.returncode == 0, output
    assert ("under ryu-manager" if framework == "ryu" else "on os-ken") in output
    assert re.search(".*".join(map(re.escape, STORY)), output, re.DOTALL), output
    assert descendants(process) == list(tmp_path.iterdir()) == []


def test_keep_leaves_the_lab_up_and_what_it_suggests_works():
    with started("demo", "--keep", "--port", 0) as process:
        output = read_until(process, "Ctrl-C")
        url = re.search(r"dashboard is at (\S+)", output)[1]
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(url) as page, direct.open(f"{url}v1/status") as status:
            assert (page.headers.get_content_type(), json.load(status)["accepted"]) == ("text/html", 2)
        suggestions = re.findall(r"^  .*pathfold (.*)", output, re.MULTILINE)
        assert [pathfold(*line.split()).returncode for line in suggestions] == [0, 0, 0]
        process.send_signal(signal.SIGINT)
        assert process.wait(PATIENCE) == 0
    assert descendants(process) == []


def test_the_demo_fails_when_the_traffic_does_not_flow(monkeypatch):
    monkeypatch.setitem(demo._FIRST, "match", {"protocol": "tcp", "dst_port": 23})  # which the firewall blocks
    monkeypatch.setattr(demo, "_SUCCESS_TIMEOUT", 1)
    with pytest.raises(LabError, match="web's TCP did not arrive"), demo.run_demo(keep=False, port=0):
        pass
