"""An upper bound on OPT_f for any number of requests: prices from the LP of a sample, then weak duality over all."""

from __future__ import annotations

import math
import zlib
from collections.abc import Collection, Iterable, Sequence

from ryu_app.admission.optimum.path_lp import PathLP
from ryu_app.admission.search.oracle import Oracle
from ryu_app.model.network import Network
from ryu_app.model.request import Request

SAMPLE = 2000  # the LP's time grows faster than the number of requests
_GAP = 1e-4


def upper_bound(lp: PathLP, requests: Collection[Request], seconds: float) -> tuple[float, bool]:
    """Return a bound, and whether the LP ran out of ``seconds``, so that asking again may tighten it."""
    sample = requests
    if len(requests) > SAMPLE:  # chosen by id, so that the next sample is much the same and the LP starts warm
        sample = sorted(requests, key=lambda request: zlib.crc32(request.id.encode()))[:SAMPLE]
    benefit, bound, prices = lp.solve(sample, gap=_GAP, seconds=seconds, share=len(sample) / (len(requests) or 1))
    unfinished = bound - benefit > _GAP * bound
    return (bound if sample is requests else _dual_bound(lp.network, requests, prices, lp.without)), unfinished


def _dual_bound(
    network: Network, requests: Iterable[Request], prices: Sequence[float], without: Iterable[int]
) -> float:
    """Return sum of capacity(z) x(z) + sum of max(0, b_j - lightest_j(x)), with x the best multiple of ``prices``."""
    oracle = Oracle(network, prices, without)
    offers = [
        (each.benefit, weight)
        for each in requests
        if each.benefit and (weight := oracle._lower_bound(each)) is not None
    ]
    rent = math.fsum(price * each.capacity for price, each in zip(prices, network.resources, strict=True))
    # The best multiple is the benefit per weight of the request at which the weights, best first, exceed the rent.
    factor, left = 0.0, rent
    for benefit, weight in sorted(offers, key=lambda offer: offer[1] / offer[0]):
        if (left := left - weight) < 0:
            factor = benefit / weight
            break
    return factor * rent + math.fsum(max(0, benefit - factor * weight) for benefit, weight in offers)
