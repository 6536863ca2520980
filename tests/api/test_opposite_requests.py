"""Two requests for the same packets in opposite directions, of which one is stateful."""

import pytest

from tests.api.test_rebalance import TRIANGLE, serve

OUT = {"id": "out", "from": "h1", "to": "h2", "bandwidth": 1}
BACK = {"id": "back", "from": "h2", "to": "h1", "bandwidth": 1}


@pytest.mark.parametrize(("first", "second"), [(True, True), (True, False), (False, True)])
def test_the_later_is_refused_unless_it_is_narrower(first, second):
    with serve(TRIANGLE) as api:
        api.submit(OUT | {"stateful": first})
        answer = api.call("POST", "/v1/requests", BACK | {"stateful": second})
        assert answer.status == 409 and "'out' has the same packets in the opposite" in answer.json["detail"]
        narrower = BACK | {"stateful": second, "match": {"protocol": "tcp", "dst_port": 22}}
        assert api.call("POST", "/v1/requests", narrower).status == 201


def test_an_update_cannot_make_such_a_pair_but_may_turn_a_request_round():
    with serve(TRIANGLE) as api:
        api.submit(OUT)
        api.submit(BACK)
        assert api.call("PATCH", "/v1/requests/out", {"stateful": True}).status == 409
        api.call("DELETE", "/v1/requests/back")
        assert api.call("PATCH", "/v1/requests/out", {"stateful": True, "from": "h2", "to": "h1"}).status == 200
