"""What the compiled search returns, and the bans that it takes."""

from __future__ import annotations

from typing import NamedTuple

Ban = tuple[int, int]  # (layer, resource) bars a crossing; (~state, node) bars a placement
WHOLE_LAYER = 2**31 - 1  # in place of a resource, it bars the layer
EVERY_LAYER = 2**31 - 1  # in place of a layer, and with a node, it bars that node's links


class ProductPath(NamedTuple):
    """A source-to-sink path in the product network. ``rank`` orders by weight, then by hops.

    The step to a tap ends where the copy leaves the walk. Its branch, if it has one, is the next step, numbered as the
    same layer plus the number of layers.
    """

    rank: int
    weight: float
    steps: list[tuple[int, int, tuple[int, ...]]]  # layer, the node it ends at, the arcs crossed
    overload: list[Ban]  # uses that each fit but together overload a resource; none if the path fits
