"""Hands out tags and meter ids in rotation, so that one just given back is the last to be used again."""

from __future__ import annotations

from collections.abc import Container


class IdPool:
    """``size`` ids from ``first``. It rotates through twice those in use plus ``spare``, so ids stay small."""

    __slots__ = ("_count", "_cursor", "_first", "_size", "_spare", "_used")

    def __init__(self, first: int, size: int, spare: int) -> None:
        self._first = first
        self._size = size
        self._spare = spare
        self._used = bytearray()  # ids past its end are free
        self._count = 0
        self._cursor = 0

    def peek(self, besides: Container[int] = (), highest: int | None = None) -> int | None:
        """Return the next free id up to ``highest`` that is not in ``besides``, or None. Changes nothing."""
        size = self._size if highest is None else min(self._size, highest + 1 - self._first)
        used, window = self._used, min(size, 2 * self._count + self._spare)
        for index, stop in ((self._cursor, window), (0, size)):
            while index < stop:
                if index < len(used) and used[index]:
                    free = used.find(0, index)
                    index = free if free >= 0 else len(used)
                elif self._first + index in besides:
                    index += 1
                else:
                    return self._first + index
        return None

    def is_free(self, number: int) -> bool:
        """Return whether an id is in the pool and not in use."""
        index = number - self._first
        return 0 <= index < self._size and not (index < len(self._used) and self._used[index])

    def take(self, number: int, kept: bool = False) -> None:
        """Mark an id as in use. One that its owner has ``kept`` through a move does not turn the rotation back."""
        index = number - self._first
        if index >= len(self._used):
            self._used.extend(bytes(index + 1 - len(self._used)))
        self._used[index] = 1
        self._count += 1
        if not kept:
            self._cursor = index + 1

    def skip_ahead(self) -> None:
        """If any id is in use, go on from half a turn further."""
        if self._count:
            self._cursor += self._spare // 2

    def give_back(self, number: int) -> None:
        """Undo ``take``."""
        self._used[number - self._first] = 0
        self._count -= 1
