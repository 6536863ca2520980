"""Hands out the dpids, ports and addresses that a topology file leaves out."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

from ryu_app.model.errors import InputError

_V = TypeVar("_V", bound=Hashable)


class NumberPool(Generic[_V]):
    """Values that no two owners may share. ``nth`` gives the value that a number stands for.

    Stated values come first, then those the owner had before a reload, then the owner's
    own number if that is free, then the lowest free one.
    """

    def __init__(self, what: str, nth: Callable[[int], _V]) -> None:
        self._what = what
        self._nth = nth
        self._owners: dict[Hashable, tuple[str, _V | None, _V | None, int | None]] = {}
        self._values: dict[Hashable, _V] = {}

    def register(
        self, owner: Hashable, field: str, stated: _V | None, before: _V | None, number: int | None = None
    ) -> None:
        """Register an owner, and the field in which its value is or could be stated."""
        self._owners[owner] = field, stated, before, number

    def __getitem__(self, owner: Hashable) -> _V:
        """Return an owner's value. Raises InputError if two owners state the same one."""
        if not self._values:
            self._assign()
        return self._values[owner]

    def _assign(self) -> None:
        taken: dict[_V, str] = {}

        def give(owner: Hashable, value: _V | None) -> None:
            if value is not None and value not in taken and owner not in self._values:
                self._values[owner] = value
                taken[value] = self._owners[owner][0]

        for owner, (field, stated, _, _) in self._owners.items():
            if stated is not None and stated in taken:
                raise InputError(field, f"{self._what} {stated} is already used by {taken[stated]}")
            give(owner, stated)
        for owner, (_, _, before, _) in self._owners.items():
            give(owner, before)
        for owner, (_, _, _, number) in self._owners.items():
            give(owner, self._nth(number) if number else None)
        lowest = 0
        for owner in self._owners:
            while owner not in self._values:
                lowest += 1
                give(owner, self._nth(lowest))
