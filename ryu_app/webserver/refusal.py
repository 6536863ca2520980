"""An answer that the server gives by itself, to a request that is broken or over a limit."""

from __future__ import annotations

from collections.abc import Callable, Mapping


class Refusal(Exception):
    """``field`` names what is at fault. An application meets one only while it reads a request's body."""

    def __init__(self, status: int, field: str, cause: str) -> None:
        super().__init__(f"{field}: {cause}")
        self.status, self.field, self.cause = status, field, cause


Render = Callable[[Refusal], tuple[Mapping[str, str], bytes]]  # gives the answer's headers and body


def as_text(refusal: Refusal) -> tuple[Mapping[str, str], bytes]:
    """Return a refusal's headers and body, as plain text."""
    return {"Content-Type": "text/plain; charset=utf-8"}, f"{refusal}\n".encode()
