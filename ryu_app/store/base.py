"""What the controller needs of a store. It holds text, and knows nothing of what the text means."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import pydantic_core

FORMAT_VERSION = 2
EVENT_HISTORY = 10_000


def dumps(value: Any) -> str:
    """Return a value as the text that a store holds: one line of JSON, in ASCII."""
    try:
        return pydantic_core.to_json(value, ensure_ascii=True).decode()  # several times as fast as the json module
    except ValueError:  # half of a surrogate pair
        return json.dumps(value, separators=(",", ":"))


def loads(text: str) -> Any:
    """Return the value that ``dumps`` wrote."""
    try:
        return pydantic_core.from_json(text)
    except ValueError:
        return json.loads(text)


class StoreError(Exception):
    """The store cannot be opened or written. The text names it and says why."""


class UnknownOutcomeError(StoreError):
    """A commit was sent, and whether it took effect cannot be found out for now."""


class Contents(NamedTuple):
    """All that a store holds."""

    settings: Mapping[str, str]
    requests: Sequence[tuple[int, str, str]]  # (seq, document, standing), by seq
    events: Sequence[tuple[int, str]]  # (id, body), by id

    @property
    def last_event(self) -> int:
        """The id of the newest event, or 0."""
        return self.events[-1][0] if self.events else 0


class Batch(NamedTuple):
    """Changes that are kept all together or not at all."""

    settings: Mapping[str, str]
    requests: Sequence[tuple[int, str, str]]  # added or replaced
    departed: Sequence[int]
    events: Sequence[tuple[int, str]]


class Store(Protocol):
    """A record that one controller writes."""

    name: str

    def load(self) -> Contents:
        """Return everything, in today's format, and change nothing. Called once, first. Raises StoreError."""

    def commit(self, batch: Batch) -> None:
        """Return once the batch is durable; keep the last EVENT_HISTORY events. Raises StoreError.

        A record of an older format is migrated with the first batch, which may be empty.
        """

    def check(self, batch: Batch) -> None:
        """Raise the StoreError that committing a batch would, as far as that can be told. Change nothing."""

    def close(self) -> None:
        """Let go of the record."""


class NoStore:
    """Keeps nothing: the state lasts as long as the process."""

    name = ":memory:"

    def load(self) -> Contents:
        return Contents({}, [], [])

    def commit(self, batch: Batch) -> None:
        pass

    def check(self, batch: Batch) -> None:
        self.commit(Batch({}, [], [], []))

    def close(self) -> None:
        pass
