"""Reasons, warnings and mismatches as a tenant hears them.

The controller's own messages name other requests and say how full the network is. So none is passed on: each code has
its words here, and a code that has none is reported as ``unavailable``. Only figures are carried over.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Any

_FIGURE = r"([0-9][0-9.e+-]*[0-9]|[0-9])"
_UNAVAILABLE = (
    "the network cannot carry it as it is asked for; narrow its match or shorten its chain, or ask the operator"
)
_WORDS = {
    "capacity": "no realization has room for it; it waits for capacity, or a smaller demand",
    "price": "the price of every realization that fits is more than its benefit",
    "delay": "no realization that fits is within its max_delay",
    "demand_too_large": "a demand is larger than the network allows one request; ask for less",
    "no_route": "no route is up that joins its hosts through its functions, on the links that it allows",
    "no_backup": "no whole backup can be had for it now",
    "policy": "the policy leaves it waiting",
    "search_limit": "its search is long, and has found no realization so far; a simpler request may get one",
    "same_host": "one host would be both source and sink; name another host",
    "same_segment": "its hosts share a port and a VLAN, so they reach each other without passing a switch",
    "quota": "it would take the tenant past its max_bandwidth",
    "not_allowed": "it is outside the hosts or the max_density that the tenant has now; change it or end it",
    "down": "a part of its walk has failed",
    "drained": "a part of its walk was drained",
    "returned": "a function that it skipped is back",
    "recalled": "its loan was taken back",
    "reloaded": "the reloaded topology no longer carries it",
}
# By code: where the controller's message has figures, and the words that they are added in.
_FIGURES = {
    "delay": (rf"the least delay on offer is {_FIGURE}", "; the least delay on offer is {} ms"),
    "price": (rf"It needs a benefit (?:of|above) {_FIGURE}", "; it needs a benefit of {} or more"),
    "quota": (
        rf"has {_FIGURE} of its max_bandwidth of {_FIGURE} Mbit/s free, and the request needs {_FIGURE}",
        ": {} of {} Mbit/s are free, and it needs {}",
    ),
}
_WARNINGS = {
    "foreign_rule": "someone else's rule there may take packets off their chains; ask the operator",
    "other_leg": "it drops what a bonded host sends by a leg that is not in use; ask the operator",
    "no_meters": "it lacks meters, so requests may not be held to their demands; ask the operator",
}


def warnings_for_tenant(warnings: Iterable[Mapping[str, str]]) -> list[dict[str, str]]:
    """Return a switch's warnings, one for each code, in words that quote no rule."""
    codes = {warning["code"] for warning in warnings}
    return [{"code": code, "message": message} for code, message in _WARNINGS.items() if code in codes]


def mismatch_for_tenant(mismatch: Mapping[str, str]) -> dict[str, str]:
    """Return a mismatch in words that name only its own link or node. The controller's may name another's host."""
    kind = "link" if "link" in mismatch else "node"
    text = f"{kind} {mismatch[kind]} is not as the topology says ({mismatch['problem']}); ask the operator"
    return {kind: mismatch[kind], "problem": mismatch["problem"], "message": text}


def reason_for_tenant(reason: Mapping[str, Any]) -> dict[str, str]:
    """Return a reason in words that tell nothing of other requests.

    >>> reason_for_tenant({"code": "same_traffic", "message": "request 'theirs' carries it"})["code"]
    'unavailable'
    """
    code = reason["code"]
    if code not in _WORDS:
        return {"code": "unavailable", "message": _UNAVAILABLE}
    message = _WORDS[code]
    if code in _FIGURES and (found := re.search(_FIGURES[code][0], reason["message"])):
        message += _FIGURES[code][1].format(*found.groups())
    return {"code": code, "message": message}
