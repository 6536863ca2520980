"""A client may come to a controller with an event that this one has yet to hear of."""

import threading
from contextlib import closing

from ryu_app.api.streams import Streams
from tests.service.test_following import start  # noqa: F401
from tests.switches.rig import wish


def first_event(service, after):
    with closing(Streams(service).open(after)) as response:
        return next(frame for frame in response.response if b"data:" in frame)


def test_a_stream_waits_for_what_another_controller_has_told(start):  # noqa: F811
    leader, follower = start("a"), start("b")
    bodies = [wish(name) | {"match": {"protocol": name}} for name in ("tcp", "udp")]
    threading.Timer(0.2, leader.submit_many, [bodies]).start()
    assert first_event(follower, 1).startswith(b"id: 2\nevent: accepted")
    assert first_event(leader, 9).startswith(b"id: 2\nevent: reset")
