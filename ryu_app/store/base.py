"""What the controller needs of a store. It holds text, and knows nothing of what the text means."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

EVENT_HISTORY = 10_000


class StoreError(Exception):
    """The store cannot be opened or written. The text names it and says why."""


class Contents(NamedTuple):
    """All that a store holds."""

    settings: Mapping[str, str]
    requests: Sequence[tuple[int, str, str]]  # (seq, document, standing), by seq
    events: Sequence[tuple[int, str]]  # (id, body), by id


class Batch(NamedTuple):
    """Changes that are kept all together or not at all."""

    settings: Mapping[str, str]
    requests: Sequence[tuple[int, str, str]]  # added or replaced
    departed: Sequence[int]
    events: Sequence[tuple[int, str]]


class Store(Protocol):
    """A record that one controller has to itself."""

    name: str

    def load(self) -> Contents:
        """Return everything, and change nothing. Called once, first. Raises StoreError."""

    def commit(self, batch: Batch) -> None:
        """Return once the batch is durable; keep the last EVENT_HISTORY events. Raises StoreError."""

    def close(self) -> None:
        """Let go of the record."""


class NoStore:
    """Keeps nothing: the state lasts as long as the process."""

    name = ":memory:"

    def load(self) -> Contents:
        return Contents({}, [], [])

    def commit(self, batch: Batch) -> None:
        pass

    def close(self) -> None:
        pass
