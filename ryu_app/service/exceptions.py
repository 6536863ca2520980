"""Refusals that are not faults of form. The API gives each its status code."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ryu_app.model.errors import InputError

if TYPE_CHECKING:  # this module is loaded before eventlet patches, which it cannot do once pydantic is loaded
    from ryu_app.admission.state.entry import Reason


class NotFoundError(InputError):
    """No such request, link or server."""


class ForbiddenError(InputError):
    """The call is outside its token's role, or the request outside its tenant's hosts or quotas."""


class ConflictError(InputError):
    """The call clashes with the active requests in ``requests``."""

    def __init__(self, field: str, cause: str, requests: Sequence[str] = ()) -> None:
        super().__init__(field, cause)
        self.requests = list(requests)


class NotServableError(InputError):
    """The new version of a request could not be served, so the old one stays.

    If the call changes several, ``requests`` has all that could not be, and the ``reason`` is that of the first.
    """

    def __init__(self, reason: Reason, field: str = "request", requests: Sequence[str] = ()) -> None:
        super().__init__(field, f"could not be served that way, so nothing was changed: {reason.message}")
        self.reason = reason
        self.requests = list(requests)


class StaleError(InputError):
    """The request has changed since the caller read it."""


class StandbyFullError(InputError):
    """The request would have to wait, and standby is at its limit."""


class UnavailableError(Exception):
    """The change could not be recorded, so it was not made."""


class NotLeaderError(UnavailableError):
    """This controller does not lead, so it makes no changes."""


class UncertainError(UnavailableError):
    """The change may or may not be on record. If it is, the state will soon show it."""
