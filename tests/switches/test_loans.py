"""Loans on fake switches: their packets follow the chain or are dropped, and they give way to accepted requests."""

import pytest

from tests.switches.rig import Rig

CHEAP = {"benefit": 1e-3}  # it pays for no resource that is in use, so it waits


@pytest.fixture
def make_rig(tmp_path):
    rigs = []

    def make(**topology):
        rigs.append(Rig(tmp_path / f"{len(rigs)}.db", admission={"lend": True}, **topology).connect())
        return rigs[-1]

    yield make
    for rig in rigs:
        rig.service.close()


def borrowed(rig, name):
    return rig.service.entry(name)[1].borrowed


def lend(rig, name, port, **more):
    rig.submit(name, port, **CHEAP | more)
    rig.eventually(lambda: borrowed(rig, name) and rig.switching.installed(name))


def test_a_recalled_loans_packets_never_fall_to_a_wider_request(make_rig):
    rig = make_rig()
    rig.submit("wide")
    lend(rig, "narrow", 80, chain="firewall", bandwidth=400)
    assert (rig.send(80), rig.send(81)) == (["firewall"], [])
    seen = []
    rig.after_message = lambda _: seen.append(rig.send(80))
    assert rig.submit("better", 443, bandwidth=900, benefit=1e9)["installed"]
    assert not borrowed(rig, "narrow") and (rig.send(80), rig.send(81), rig.send(443)) == (None, [], [])
    rig.restart()
    rig.connect()
    assert rig.send(80) is None and rig.exact(), rig.difference
    rig.depart("better")
    rig.eventually(lambda: rig.send(80) == ["firewall"])
    assert [] not in seen
    rig.depart("narrow")
    assert rig.send(80) == [] and rig.run(5, rig.at_rest) and rig.exact()
