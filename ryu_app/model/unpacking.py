"""Lets a released NamedTuple gain fields without breaking ``a, b, c = value``."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

_Class = TypeVar("_Class", bound=type)


def unpacks_as(count: int) -> Callable[[_Class], _Class]:
    """Return a decorator for a NamedTuple that iterates over its first ``count`` fields only.

    The others are read by name, as with ``os.stat_result``. They count in comparisons, and ``_replace``, ``_asdict``,
    copies and pickles keep them.

    >>> from typing import NamedTuple
    >>> @unpacks_as(1)
    ... class Grown(NamedTuple):
    ...     old: int
    ...     new: int = 0
    >>> [*Grown(1, 2)], Grown(1, 2)._replace(old=3)
    ([1], Grown(old=3, new=2))
    """

    def decorate(cls: Any) -> Any:
        names, every, new = cls._fields, tuple.__iter__, tuple.__new__

        def first(self: tuple[Any, ...]) -> Iterator[Any]:
            return iter(self[:count])

        def replace(self: tuple[Any, ...], /, **changes: Any) -> Any:
            changed = new(type(self), map(changes.pop, names, every(self)))
            if changes:
                raise ValueError(f"Got unexpected field names: {list(changes)!r}")
            return changed

        cls.__iter__, cls._replace, cls.__replace__ = first, replace, replace
        cls._asdict = lambda self: dict(zip(names, every(self), strict=True))
        cls._make = classmethod(lambda kind, values: kind(*values))
        cls.__getnewargs__ = lambda self: self[:]
        return cls

    return decorate
