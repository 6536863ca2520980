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

    def peek(self, besides: Container[int] = ()) -> int | None:
        """Return the next free id that is not in ``besides``, or None. Changes nothing."""
        used, window = self._used, min(self._size, 2 * self._count + self._spare)
        for index, stop in ((self._cursor, window), (0, self._size)):
            while index < stop:
                if index < len(used) and used[index]:
                    free = used.find(0, index)
                    index = free if free >= 0 else len(used)
                elif self._first + index in besides:
                    index += 1
                else:
                    return self._first + index
        return None

    def take(self, number: int) -> None:
        """Mark an id as in use."""
        index = number - self._first
        if index >= len(self._used):
            self._used.extend(bytes(index + 1 - len(self._used)))
        self._used[index] = 1
        self._count += 1
        self._cursor = index + 1

    def give_back(self, number: int) -> None:
        """Undo ``take``."""
        self._used[number - self._first] = 0
        self._count -= 1
