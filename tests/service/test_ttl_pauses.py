"""A ttl never lapses for time in which the controller could not take a renewal."""

from contextlib import closing

import pytest

from ryu_app.service.records.settings import Uptime
from tests.service import mixed_calls as mixed
from tests.service.test_all_features import Controller
from tests.service.test_service import wish


def small():
    nodes = {name: {"kind": "host"} for name in mixed.HOSTS} | {"s1": {"kind": "switch"}}
    return {"nodes": nodes, "links": [{"ends": [name, "s1"], "capacity": 1000} for name in mixed.HOSTS]}


def run(controller, seconds):
    for _ in range(round(seconds * 4)):
        controller.date += 0.25
        controller.settle()


def stall(controller):
    controller.date += 60


def full_disk(controller):
    controller.record.full = True
    assert not controller.make(mixed.Call("update", ("r1", {"ttl": 10})))
    run(controller, 60)
    controller.record.full = False


def restart(controller):
    controller.close()
    controller.date += 60
    controller.start()


def two_restarts(controller):
    restart(controller)
    run(controller, 0.25)
    restart(controller)


@pytest.mark.parametrize("pause", [stall, full_disk, restart, two_restarts])
def test_a_request_keeps_the_time_that_it_had_left(pause):
    with closing(Controller(small())) as controller:
        controller.date = 1000
        controller.service.submit_many([wish(1, 1, ttl=10), wish(2, 1, ttl=10)])
        run(controller, 6)
        pause(controller)
        run(controller, 3.5)
        assert [*controller.state.engine.entries] == ["r1", "r2"]
        controller.service.update("r2", {"ttl": 10})
        run(controller, 2.5)
        assert [*controller.state.engine.entries] == ["r2"]
        run(controller, 7.75)  # one that was renewed after the pause gains nothing by it
        assert not controller.state.engine.entries


def test_old_pauses_are_merged_and_none_is_lost():
    uptime = Uptime()
    for end in range(10, 2010, 10):
        uptime = uptime.after_pause(end, 1)
    assert len(uptime.pauses) == 64 and sum(seconds for _, seconds in uptime.pauses) == 200
