"""Retry orders, which rank the requests that wait."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from ryu_app.model.request import Request

RetryOrder = Callable[[Request], Any]  # a sort key: lowest first, and among equals the oldest


def densest_first(request: Request) -> float:
    """The default retry order: highest benefit per demand first."""
    return -request.density


def oldest_first(request: Request) -> float:
    """A retry order by arrival alone."""
    return 0
