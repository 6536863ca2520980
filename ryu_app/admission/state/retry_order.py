"""Retry orders, which rank the requests that wait."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ryu_app.model.errors import InputError, unknown
from ryu_app.model.request import Request

RetryOrder = Callable[[Request], Any]  # a sort key: lowest first, and among equals the oldest


def densest_first(request: Request) -> float:
    """The default retry order: highest benefit per demand first."""
    return -request.density


def oldest_first(request: Request) -> float:
    """A retry order by arrival alone."""
    return 0


BUILT_IN_ORDERS = {"densest": densest_first, "oldest": oldest_first}


def built_in_order(name: str) -> RetryOrder:
    """Return one of our retry orders by its name. Raises InputError."""
    if name.lower() not in BUILT_IN_ORDERS:
        raise InputError("retry_order", unknown("retry order", name, BUILT_IN_ORDERS))
    return BUILT_IN_ORDERS[name.lower()]
