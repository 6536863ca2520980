"""What each node can compute, as the files of placement studies state it."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

from ryu_app.model import fields
from ryu_app.model.errors import InputError, show
from ryu_app.simulation.formats.speeds import NOTHING, squeezed

# Attributes' names in lower case, without punctuation. Of several, the earliest here is read.
_NAMES = tuple(
    re.compile(f"{bound}(?:node|server)?(?:{name})(?:[kmgt]b(?:ps|its))?")
    for bound in ("", "max")
    for name in ("cap|capacity", "(?:v?cpus?|compute|computing|processing)(?:cap|capacity)?", "(?:cpu)?cores")
)
_UNIT = re.compile(r"[kmgt]b(?:ps|it/s)", re.IGNORECASE)

Attributes = Mapping[str, Mapping[str, Any]]  # by node, then by name


def capacity_attribute(nodes: Attributes, chosen: str | None) -> str | None:
    """Return the attribute that holds the nodes' capacities: the ``chosen`` one, or one with a usual name."""
    names = list(dict.fromkeys(name for attributes in nodes.values() for name in attributes))
    if not chosen:
        return next((name for usual in _NAMES for name in names if usual.fullmatch(squeezed(name))), None)
    for name in names:
        if squeezed(name) == squeezed(chosen):
            return name
    known = f"; the nodes have {', '.join(map(show, names[:20]))}" if names else ""
    raise InputError("--server-attribute", f"no node has {show(chosen)}{known}")


def node_capacities(nodes: Attributes, attribute: str) -> dict[str, float]:
    """Return the capacities above 0, by node. The name may have their unit. Raises InputError for a bad one."""
    capacities, unit = {}, _UNIT.search(attribute)
    for node, attributes in nodes.items():
        text = next((str(value) for name, value in attributes.items() if squeezed(name) == squeezed(attribute)), "")
        if text.strip().lower() in NOTHING:
            continue
        try:
            if capacity := fields.rate(f"{text} {unit[0]}" if unit and text[-1].isdigit() else text):
                capacities[node] = capacity
        except ValueError as error:
            raise InputError(f"node {show(node)}: {attribute}", str(error)) from None
    return capacities
