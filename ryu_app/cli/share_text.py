"""The shares of a split request, as words for people."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

Document = Mapping[str, Any]


def walks(state: Document) -> list[Document]:
    """Return the realization of each share of an accepted request, split or not."""
    return [share["realization"] for share in state["shares"]] if "shares" in state else [state["realization"]]


def options(state: Document) -> str:
    """Return what follows a request's match: whether it is stateful, and split."""
    split = f", split in {state['split']}" if "split" in state else ""
    return f", stateful{split}" if state.get("stateful") else split


def missing(document: Document) -> list[str]:
    """Return the words for the shares that a state or an event says are lost; none if none is."""
    lost = document.get("missing_shares")
    return [f"{lost} of {document['split']} shares lost"] if lost else []
