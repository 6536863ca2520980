"""Two controllers on PostgreSQL take over from each other under load. The benchmark does it 200 times."""

from mininet_tests.harness import start_lab
from mininet_tests.takeover_history import violations
from mininet_tests.takeover_run import TOPOLOGY, WAYS, Run


def test_takeovers_lose_nothing_and_let_no_old_leader_in(framework):
    count = 2 * len(WAYS)
    with start_lab(TOPOLOGY, framework, {"PATHFOLD_LEADER_TIMEOUT": "1"}, controllers=2) as lab:
        history = Run(lab).run(count).history
        assert not [name for name in lab.controllers if "Traceback" in lab.log(name)]
    assert not {promise: found for promise, found in violations(history).items() if found}
    assert len({commit.epoch for commit in history.commits}) > count
    assert history.switch_changes and history.steady_tags and len(history.packets) > len(history.steady_tags)
