"""The bound on the work of deciding one request.

Work is counted in steps, not in time, so that the same input always gives the same decision. A step takes somewhat
under a microsecond.
"""

from __future__ import annotations

from ryu_app.model.network import Network

MAX_STEPS = 250_000  # for one request at one time: its searches, the wire's checks, and the rules it would need


def layer_steps(network: Network) -> int:
    """Return the steps for searching one layer of a product network."""
    return 1 + (len(network.nodes) + len(network.links)) // 100


class Budget:
    """The steps that one attempt at a request may take.

    It goes on past a first conflict only while it has spent less than ``branching``. An attempt that is not ``final``
    decides nothing if it runs out, since a final one will follow. A final one always makes its first search, and
    takes the best that it has found.
    """

    __slots__ = ("branching", "final", "limit", "spent")

    def __init__(self, limit: int | None = None, branching: int | None = None, final: bool = True) -> None:
        self.limit = MAX_STEPS if limit is None else limit
        self.branching = self.limit if branching is None else branching
        self.final = final
        self.spent = 0
