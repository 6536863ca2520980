"""Under each single cut, the switches alone deliver every protected packet along its chain, and overload nothing."""

from collections import Counter

import pytest

from tests.rules.protected_walks import check_network

NETWORKS = 160  # benchmarks/protected_cuts.py checks thousands


@pytest.mark.parametrize("batch", range(4))
def test_every_single_cut_is_repaired(batch):
    tally = Counter()
    for seed in range(batch, NETWORKS, 4):
        check_network(seed, tally)
    assert tally["protected walks"] > 120 and tally["repairs"] > 300, tally
    kinds = ("turned back", "crossed twice", "revisits", "within a delay", "full links", "left unprotected")
    assert min(tally[kind] for kind in kinds) > 5, tally
