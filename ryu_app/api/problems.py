"""Every refusal as an RFC 9457 problem document."""

from __future__ import annotations

from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from ryu_app.model.errors import InputError
from ryu_app.service.exceptions import (
    ConflictError,
    ForbiddenError,
    NotFoundError,
    NotServableError,
    StaleError,
    StandbyFullError,
)
from ryu_app.store.base import dumps

PROBLEM_TYPE = "application/problem+json"
_STATUS: dict[type[InputError], int] = {
    ForbiddenError: 403,
    NotFoundError: 404,
    ConflictError: 409,
    StandbyFullError: 429,
}
_STATUS |= {NotServableError: 409, StaleError: 412}
_TITLES = {413: "Content Too Large", 422: "Unprocessable Content"}  # Python renamed these in 3.13


def encode(document: Any) -> bytes:
    """Return a document as one line of JSON."""
    return f"{dumps(document)}\n".encode()


class Problem(Exception):
    """A refusal. ``field`` names what is at fault, and ``members`` go into the document as they are."""

    def __init__(
        self, status: int, field: str, cause: str, headers: Mapping[str, str] | None = None, **members: Any
    ) -> None:
        super().__init__(str(InputError(field, cause)))
        self.status = status
        self.headers = {"Content-Type": PROBLEM_TYPE, **(headers or {})}
        if status in (429, 503):
            self.headers["Retry-After"] = "1"
        self._members = {"field": field, **members}

    @classmethod
    def of(cls, error: InputError) -> Problem:
        """Return the refusal for an error of the model or the service."""
        members: dict[str, Any] = {"requests": error.requests} if isinstance(error, ConflictError) else {}
        if isinstance(error, NotServableError):
            members["reason"] = error.reason._asdict()
            members |= {"requests": error.requests} if error.requests else {}
        return cls(_STATUS.get(type(error), 422), error.field, error.cause, **members)

    def body(self) -> bytes:
        """Return the document."""
        title = _TITLES.get(self.status) or HTTPStatus(self.status).phrase
        return encode(
            {"type": "about:blank", "title": title, "status": self.status, "detail": str(self)} | self._members
        )
