"""Several owners may want a rule under one key, of which a switch has only one."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any, Generic, TypeVar

_Key = TypeVar("_Key", bound=Hashable)
_Value = TypeVar("_Value")


class Offers(Generic[_Key, _Value]):
    """For each key, what each owner offers. The earliest offer counts."""

    def __init__(self) -> None:
        self.by_key: dict[_Key, dict[Any, _Value]] = {}

    def first(self, key: _Key) -> tuple[Any, _Value | None]:
        """Return the owner whose offer counts, and that offer."""
        return next(iter(self.by_key.get(key, {}).items()), (None, None))

    def put(self, key: _Key, owner: Any, value: _Value | None, in_front: bool = False) -> None:
        """Make, change or withdraw an offer."""
        offers = self.by_key.setdefault(key, {})
        if value is None:
            offers.pop(owner, None)
        elif in_front:
            self.by_key[key] = offers = {owner: value} | offers | {owner: value}
        else:
            offers[owner] = value
        if not offers:
            del self.by_key[key]
