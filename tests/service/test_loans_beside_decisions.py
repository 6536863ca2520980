"""The controller decides and allocates the same with loans and without, and its loans never clash with that."""

import copy
import itertools
import random
from contextlib import suppress

import pytest

from ryu_app import InputError
from ryu_app.rules import policing
from ryu_app.rules.match_index import size_of
from ryu_app.service.background import lending
from tests.exchanges import exchange_eagerly
from tests.switches import test_chaos as chaos
from tests.switches.rig import Rig, wish

MATCHES = [*chaos.MATCHES, *({"protocol": "udp", "dst_port": ports} for ports in ("54-55", "52-53", "50-60"))]


def check_wire(network, entries):
    wired = [entry.on_wire for entry in entries if entry.on_wire]
    served = [entry for entry in wired if entry.accepted]
    ids = [entry.allocation.tag for entry in served]
    for entry in served:
        policers = policing.policers(network, entry.request, entry.realization)
        ids += [(each.switch, number) for each, number in zip(policers, entry.allocation.meters, strict=True)]
    assert len(set(ids)) == len(ids)
    for one, other in itertools.combinations(sorted(wired, key=lambda e: (size_of(e.request), e.seq)), 2):
        if one.request.sources == other.request.sources and one.request.match.overlaps(other.request.match):
            assert one.allocation.priority > other.allocation.priority
    load = [0] * len(network.resources)
    for resource, demand in (use for entry in served for use in entry.realization.uses(network)):
        load[resource] += demand
    assert all(used <= each.capacity for used, each in zip(load, network.resources, strict=True))


@pytest.mark.parametrize("seed", range(6))
def test_entries_are_the_same_but_for_their_loans(seed, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(lending, "_CLEARANCE", 0)
    exchanged = exchange_eagerly(monkeypatch) if seed > 3 else None
    rng, limits = random.Random(seed), {"max_tags": (8, 9000)[seed % 2], "max_meters": (400, 8)[seed // 2 % 2]}
    rigs = [
        Rig(tmp_path / f"{lend}.db", admission={"lend": lend}, dataplane=limits, **copy.deepcopy(chaos.TOPOLOGY))
        for lend in (False, True)
    ]
    had_loans = set()

    def body():
        ask = {"chain": rng.choice(chaos.CHAINS), "match": rng.choice(MATCHES), "bandwidth": rng.randint(3, 14)}
        return ask | {"benefit": rng.choice((0.1, 0.1, 30, 1e6))}

    try:
        for number in range(120):
            names, asked, trunk = [entry.id for entry in rigs[0].service.entries()[1]], body(), rng.randrange(5)
            name, key, draw = rng.choice(names or [None]), rng.choice(list(asked)), rng.random()
            source, capacity = rng.choice(("h1", "h3")), rng.choice((20, 40))
            for rig in rigs:
                with suppress(InputError):
                    if draw < 0.5 or not name:
                        rig.service.submit(wish(f"r{number}", **asked | {"from": source}))
                    elif draw < 0.68:
                        rig.service.depart(name)
                    elif draw < 0.84:
                        rig.service.update(name, {key: asked[key]})
                    elif draw < 0.93:
                        rig.service.drain("link", chaos.TRUNKS[trunk], capacity == 20)
                    elif draw < 0.97:
                        rig.topology["links"][trunk]["capacity"] = capacity
                        rig.service.reload(force=True)
                    else:
                        rig.restart()
                check_wire(*rig.service.entries())
                rig.run(0.001)
            (_, plain), (network, entries) = (rig.service.entries() for rig in rigs)
            assert [e._replace(loan=None, seq=0) for e in entries] == [e._replace(seq=0) for e in plain]  # in order
            check_wire(network, entries)
            assert not [entry.id for entry in entries if entry.id in had_loans and not entry.on_wire]
            had_loans |= {entry.id for entry in entries if entry.loan}
        assert len(had_loans) > 2 and not [record.exc_text for record in caplog.records if record.exc_info]
        assert exchanged or seed <= 3
    finally:
        for rig in rigs:
            rig.service.close()
