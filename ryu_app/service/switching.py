"""What the service asks of the switches, and what it hears from them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol

from ryu_app.admission.entry import Change, Entry, Reason
from ryu_app.model.network import Network

Wait = Callable[[float], object]  # blocks for at most that many seconds


class Listener(Protocol):
    """The service's ears. Both calls return at once, from any thread."""

    def report_health(self, links: Mapping[str, bool], nodes: Mapping[str, bool]) -> None:
        """Say that links and nodes were seen up (True) or down. Those not named stay as they were."""

    def report_refusal(self, entry: Entry, reason: Reason) -> None:
        """Say that a switch will not take an accepted entry's rules. It goes back to standby for a while."""


class Switching:
    """Keeps switches in step with recorded decisions. This one has none, as with ``--no-switches``.

    ``load`` and ``apply`` come from the writer and never wait for a switch. The rest come from any thread.
    """

    def start(self, listener: Listener) -> None:
        """Begin reporting. Called once, after the first ``load``."""

    def load(self, network: Network, entries: Iterable[Entry]) -> Mapping[str, Wait] | None:
        """Replace the network and all accepted entries: at start, and after a reload."""
        return None

    def apply(self, changes: Sequence[Change]) -> Mapping[str, Wait]:
        """Carry out one commit's changes, at most one for each id; all removals before any install.

        Return, by id, how to wait until that change is confirmed or cannot be for now.
        """
        return {}

    def installed(self, request_id: str) -> bool:
        """Return whether every switch has confirmed the request's present rules."""
        return False

    def ready(self) -> bool:
        """Return whether every switch is connected and in step."""
        return True

    def status(self) -> dict[str, Any]:
        """Return ``switches`` and ``cabling`` for /v1/status."""
        return {"switches": [], "cabling": []}

    def counters(self, entry: Entry) -> dict[str, Any] | None:
        """Ask the switches for an accepted entry's packet and byte counts; None if they do not answer."""
        return None

    def live_rules(self, entry: Entry) -> Any:
        """Ask the switches which of an accepted entry's rules they hold; None if there are no switches."""
        return None

    def close(self) -> None:
        """Stop, leaving the switches' rules in place."""
