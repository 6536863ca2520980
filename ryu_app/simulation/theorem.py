"""Whether the paper's guarantee covers a trace. The engine defines the conditions, in ``state/conditions.py``."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from ryu_app.admission.state.conditions import Conditions
from ryu_app.admission.state.entry import Entry
from ryu_app.model.errors import InputError
from ryu_app.model.fields import tidy
from ryu_app.model.limits import MIN_RATE
from ryu_app.model.network import Network
from ryu_app.model.request import parse_request


class Coverage(NamedTuple):
    """Phi, and the theorem's conditions that were broken at any event of a run, each with what it requires."""

    phi: float
    broken: dict[str, str]

    @property
    def guarantee(self) -> float:
        """1 / (3 Phi): the share of OPT_f that ``accstdby`` earns at least, if no condition is broken."""
        return 1 / (3 * self.phi)


def describe(coverages: Sequence[Coverage]) -> list[str]:
    """Return Phi and the theorem's verdict as lines of text, for one trace or for several on one network."""
    first, total = max(coverages, key=lambda each: each.phi), len(coverages)
    covered = sum(not each.broken for each in coverages)
    if total == 1:
        verdict = "covers this trace" if covered else "does not cover this trace"
    else:
        verdict = f"covers {covered:,} of {total:,} traces"
    phi = f"Phi {'=' if all(each.phi == first.phi for each in coverages) else '<='} {first.phi:.4g}"
    guarantee = f"so accstdby's guarantee is 1/(3 Phi) = {first.guarantee:.3g} of OPT_f"
    lines = [f"{phi}, {guarantee}. The theorem {verdict}."]
    requires = {name: text for each in coverages for name, text in each.broken.items()}
    for name, count in Counter(name for each in coverages for name in each.broken).items():
        lines.append(f"  {name} fails{f' in {count:,}' if total > 1 else ''}: it requires that {requires[name]}")
    return lines


def small_bandwidth(network: Network, processing: float = 1) -> float:
    """Return the largest bandwidth of two digits that is a small demand, also when multiplied by ``processing``."""
    small = min(resource.capacity for resource in network.resources) / network.admission.headroom / max(1, processing)
    step = 10.0 ** (math.floor(math.log10(small)) - 1)
    return max(tidy(float(f"{small // step * step:.2g}")), MIN_RATE)


def kept_within_theorem(lines: Iterable[dict[str, Any]], network: Network) -> Iterator[dict[str, Any]]:
    """Yield a trace's lines. Raises InputError at the first request that could break a condition."""
    conditions = Conditions(network)
    for line in lines:
        if "arrive" in line:
            conditions.follow(None, Entry(parse_request(line["arrive"], network), 0))
            if broken := conditions.broken():
                name, requires = broken[0]["condition"], broken[0]["requires"]
                raise InputError("--within-theorem", f"the other options break {name}, which requires that {requires}")
        yield line
