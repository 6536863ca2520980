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

    def __init__(self, what: str, nth: Callable[[int], _V], may_share_stated: bool = False) -> None:
        self._what = what
        self._may_share_stated = may_share_stated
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
                if not self._may_share_stated:
                    raise InputError(field, f"{self._what} {stated} is already used by {taken[stated]}")
                self._values[owner] = stated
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


class PortPool:
    """The ports of one switch. One that is given by name gets a number as if none were stated."""

    def __init__(self) -> None:
        self._numbers = NumberPool("port", int)
        self._named: dict[str, tuple[Hashable, str]] = {}  # each name's owner, and the field that states it

    def register(self, owner: Hashable, field: str, stated: int | str | None, before: int | None) -> None:
        """As ``NumberPool.register``. Raises InputError if another owner has stated the same name."""
        if isinstance(stated, str):
            if stated in self._named:
                raise InputError(field, f"port {stated} is already used by {self._named[stated][1]}")
            self._named[stated], stated = (owner, field), None
        self._numbers.register(owner, field, stated, before)

    def __getitem__(self, owner: Hashable) -> int:
        """Return the number of an owner's port."""
        return self._numbers[owner]

    def names(self) -> dict[int, str]:
        """Return the stated names, by number."""
        return {self._numbers[owner]: name for name, (owner, _) in self._named.items()}
