"""The check of a run of takeovers passes a sound history, and catches each kind of violation."""

import pytest

from mininet_tests.takeover_history import Call, Commit, History, SwitchChange, violations


def accepted(tag, demand=4, meter=None):
    segment = {"demand": demand, "nodes": ["h1", "s1", "s2", "h2"], "links": ["a", "b", "c"]}
    walk = {"stops": [{"node": "h1"}, {"node": "h2"}], "segments": [segment]}
    return {"realization": walk, "allocation": {"tag": tag, "meters": [meter or tag, tag]}}


def sound():
    """``web`` stays. ``mail`` waits, gets in and leaves, each time after a lost answer. A deposed leader refuses."""
    return History(
        capacities={"a": 99, "b": 10, "c": 99},
        calls=[
            Call("POST", "web", 201, accepted(1)["realization"]),
            *(Call("POST", "mail", status) for status in (None, 503, 200)),
            *(Call("DELETE", "mail", status) for status in (None, 404)),
            Call("POST", "late", 503, to_deposed=True),
        ],
        commits=[
            Commit(1, 1, [(1, "web", accepted(1))]),
            Commit(1, 1, [(2, "mail", {})]),
            Commit(2, 2, [(2, "mail", accepted(2))]),
            Commit(2, 2, [(2, "mail", None)]),
        ],
        events=[
            {"id": n, "type": kind, "request": "mail"} for n, kind in enumerate(["standby", "accepted", "departed"])
        ],
        switch_changes=[SwitchChange(1, True, tag=2), SwitchChange(1, False, refused=True)],
        steady_tags={1},
        packets={"web": (4, {1, 2, 3})},
        final={"one": ["web"], "two": ["web"]},
    )


def add(history, *rows, epoch=2, newest=2):
    history.commits.append(Commit(epoch, newest, list(rows)))
    for listed in history.final.values():
        listed += [name for _, name, _ in rows]


BREACHES = {
    "acknowledged changes lost": [
        lambda h: h.calls.append(Call("POST", "never written", 202)),
        lambda h: h.calls.append(Call("POST", "web", 200, accepted(1, 5)["realization"])),
        lambda h: h.calls.append(Call("DELETE", "web", 200)),
        lambda h: h.calls.pop(4),  # nothing can have ended it before the 404
        lambda h: (h.calls.pop(5), h.calls.pop(4)),
        lambda h: h.final["two"].clear(),
    ],
    "double reservations": [
        lambda h: add(h, (3, "web", {}), (3, "web", accepted(3))),
        lambda h: add(h, (3, "big", accepted(3, demand=7))),
        lambda h: add(h, (3, "same tag", accepted(1, meter=9))),
        lambda h: add(h, (3, "same meter", accepted(3, meter=1))),
    ],
    "writes of old leaders": [
        lambda h: add(h, epoch=1, newest=1),
        lambda h: add(h, epoch=2, newest=3),
        lambda h: add(h, (3, "late", {})),
        lambda h: (add(h, (3, "x", {})), h.calls.append(Call("POST", "x", 202, to_deposed=True))),
        lambda h: (add(h, (3, "x", {})), h.calls.append(Call("POST", "x", 503))),
    ],
    "rules of old leaders": [
        lambda h: h.switch_changes.append(SwitchChange(1, False)),
        lambda h: setattr(h, "stray_rules", 1),
    ],
    "correct rules rewritten": [lambda h: h.switch_changes.append(SwitchChange(1, True, tag=1))],
    "events missed or repeated": [
        lambda h: h.events.pop(1),
        lambda h: h.events.pop(),
        lambda h: h.events.insert(0, h.events[0]),
        lambda h: h.events.append({"id": 3, "type": "reset"}),
    ],
    "flows that lost packets": [
        lambda h: h.packets["web"][1].remove(2),
        lambda h: h.packets["web"][1].remove(3),
        lambda h: h.packets["web"][1].clear(),
    ],
}


def test_a_sound_history_passes():
    assert violations(sound()) == {promise: [] for promise in BREACHES}


@pytest.mark.parametrize(("promise", "breach"), [(key, each) for key, its in BREACHES.items() for each in its])
def test_each_breach_is_caught_as_what_it_is(promise, breach):
    breach(history := sound())
    assert [key for key, found in violations(history).items() if found] == [promise]
