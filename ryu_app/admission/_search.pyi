from array import array

class Query: ...

class Graph:
    """Bytes hold int32 values. The three arrays are read live, one value for each resource."""

    def __init__(
        self,
        switches: int,
        shared_duplex: bool,
        arc_tails: bytes,
        arc_resources: bytes,
        node_resources: bytes,
        price: array[float],
        room: array[int],
        ceiling: array[int],
        /,
    ) -> None: ...
    def query(
        self,
        benefit: float,
        states: list[tuple[bytes, float, int]],  # nodes, demand, units
        layers: list[tuple[int, int, float, int, bool, bytes]],  # tail, head, demand, units, only, links
        /,
    ) -> Query: ...
    def lightest(
        self, query: Query, limit: float, bans: bytes, unlocked: bool, /
    ) -> tuple[int, float, list[tuple[int, int, tuple[int, ...]]], list[tuple[int, int]]] | None:
        """Return the fields of an oracle.ProductPath. Bans are pairs, as in oracle.Ban.

        With ``unlocked`` other threads run meanwhile, and none of them may use this Graph.
        """

    def prefilter(self, queries: list[Query | None], start: int, stop: int, /) -> int:
        """Return the index of the first query that may be servable, or ``stop``. None is passed over."""

    def reset_prefilter(self) -> None:
        """Drop the distances that ``prefilter`` has worked out. Due before prefiltering any query made since."""
