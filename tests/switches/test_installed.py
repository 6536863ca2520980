"""``installed`` is asked from other threads, so the reconciler may act between any two of its lines."""

import itertools
import sys

from tests.switches.rig import wish


def asked_while(rig, line, act):
    """Return what ``installed`` says of request a, if ``act`` runs before its nth line; None if it has fewer."""
    lines = itertools.count()

    def trace(frame, event, _):
        if event == "line" and next(lines) == line:
            act()
        return trace if frame.f_code.co_name in ("installed", "served") else None

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        answer = rig.switching.installed("a")
    finally:
        sys.settrace(before)
    return answer if next(lines) > line else None


def test_a_request_that_leaves_before_its_rules_are_in_is_never_installed(rig):
    def leave():
        rig.depart("a")
        rig.run(2)

    for line in itertools.count():
        rig.service.submit(wish("a"))
        rig.switching.reconciler.step()  # its rules are sent, and not confirmed
        answer = asked_while(rig, line, leave)
        if answer is None:
            break
        assert not answer, f"when it left before line {line}"
    assert line > 5
    rig.eventually(lambda: rig.switching.installed("a"))
