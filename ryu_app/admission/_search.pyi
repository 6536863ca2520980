from array import array

_Step = tuple[int, int, tuple[int, ...]]
_Path = tuple[int, float, list[_Step], list[tuple[int, int]]]

_State = tuple[bytes, float, int] | tuple[bytes, float, int, bytes]  # nodes, demand, units, each node's cost

class Query: ...

class Graph:
    """Bytes hold int32 values, or int64 where noted. The three arrays are read live, one value for each resource."""

    def __init__(
        self,
        switches: int,
        shared_duplex: bool,
        arc_tails: bytes,
        arc_resources: bytes,
        node_resources: bytes,
        link_delays: bytes,  # int64, ns
        price: array[float],
        room: array[int],
        ceiling: array[int],
        /,
    ) -> None: ...
    def query(
        self,
        benefit: float,
        states: list[_State],
        layers: list[tuple[int, int, float, int, bool, bytes]],  # tail, head, demand, units, only, links
        extra: bytes = ...,  # int64: each state's units of copy (-1 if no tap), then each state's nodes' delays
        /,
    ) -> Query: ...
    def lightest(self, query: Query, limit: float, bans: bytes, unlocked: bool, /) -> _Path | None:
        """Return the fields of an oracle.ProductPath. Bans are pairs, as in oracle.Ban.

        With ``unlocked`` other threads run meanwhile, and none of them may use this Graph.
        """

    def constrained(
        self,
        query: Query,
        limit: float,
        bans: bytes,
        skipped: bytes,
        max_delay: int,
        fastest: bool,
        most_labels: int,
        unlocked: bool,
        /,
    ) -> tuple[_Path | None, int]:
        """As ``lightest``, within ``max_delay`` ns unless that is -1. Also return the labels made; -1 if too many.

        The taps whose states are ``skipped`` get no branch. With ``fastest``, a path's rank is its delay.
        """

    def branch(self, query: Query, starts: bytes, /) -> list[_Step]:
        """Return the lightest branch from any of ``starts``, if there is one. The query's second state is the tap."""

    def absent_taps(self, query: Query, /) -> list[int]:
        """Return the states of the taps whose servers are all down, or cut off from the sources."""

    def prefilter(self, queries: list[Query | bool], start: int, stop: int, /) -> int:
        """Return the index of the first query that may be servable, or ``stop``. A bool is its own answer."""

    def reset_prefilter(self) -> None:
        """Drop the distances that ``prefilter`` has worked out. Due before prefiltering any query made since."""
