"""What the service asks of the switches, and what it hears from them."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

from ryu_app.admission.state.constraints import Limit
from ryu_app.admission.state.entry import Change, Entry, Reason
from ryu_app.admission.state.outages import Part
from ryu_app.model.network import Instance, Network

Wait = Callable[[float], object]  # blocks for at most that many seconds
# Of an instance that has been started. One that is unchecked has its ports up, and has never passed a probe.
Readiness = Literal["up", "unchecked", "no_ports", "no_probes", "unknown"]
GENERATIONS = 2**64
REFUSAL_CODES = ("table_full", "no_meter", "no_tracking", "refused")
WITHOUT_FAILOVER = "without_failover"  # the key of what is observed that lists the switches with no such groups
CONFIRM_TIMEOUT = 5.0  # seconds that an answer waits for the switches


def await_switches(waits: Mapping[str, Wait], request_ids: Iterable[str]) -> None:
    """Wait a limited time until the switches have confirmed these requests' changes."""
    deadline = time.monotonic() + CONFIRM_TIMEOUT
    for request_id in request_ids:
        if request_id in waits:
            waits[request_id](max(0.0, deadline - time.monotonic()))


class Refusal(NamedTuple):
    """A switch will not carry an accepted entry, which ``need``s more than the ``room`` left under a limit."""

    entry: Entry
    reason: Reason
    limit: Limit
    room: int
    need: int


class Term(NamedTuple):
    """The time for which one of several controllers leads. Once ``holds`` has returned False, it always will."""

    epoch: int  # modulo GENERATIONS, it is OpenFlow's generation id
    holds: Callable[[], bool]
    on_superseded: Callable[[str, int], None]  # takes a switch's name, and the later generation id that it has


class Way(NamedTuple):
    """One direction of a link, or the way into or out of a function instance."""

    kind: Literal["link", "function"]
    name: str
    side: str  # the end of the link that it starts from; or "in" or "out"


class WayTraffic(NamedTuple):
    """What the switches' ports count on a way. ``dropped`` is None if they do not count that."""

    total: int  # bytes, since this controller began to count
    rate: float  # Mbit/s
    packets: float  # a second
    dropped: float | None  # Mbit/s


class RequestTraffic(NamedTuple):
    """What the switches count of a request. ``dropped`` is None if it waits, and may have no rules to count with."""

    totals: tuple[int, int, int]  # the bytes that it was sent, those of its replies, and those dropped of both
    used: float  # Mbit/s that were let in, replies included
    reply_used: float
    dropped: float | None


class Traffic(NamedTuple):
    """The latest measurements. Whatever depends on an ``unanswered`` switch is left out."""

    seconds: float | None  # the span of the rates
    unanswered: list[str]
    requests: dict[str, RequestTraffic]
    ways: dict[Way, WayTraffic]


class Listener:
    """Takes the switches' reports, from any thread, and returns at once. This one does nothing with them."""

    def report_health(self, verdicts: Mapping[Part, bool | None]) -> None:
        """Say that parts were seen up (True) or down. With None, one stays as it is on record."""

    def report_refusal(self, refusal: Refusal) -> None:
        """Say that an entry needs another realization."""

    def report_limit(self, limit: Limit, room: int | None, reason: Reason | None = None) -> None:
        """Say what a switch can do at all, as ``Constraints.set_limit`` takes it: its meter ids, or tracking."""

    def report_empty(self, request_id: str, tag: int) -> None:
        """Say that a request's closing walk has no connection left."""

    def report_observed(self, key: str, value: Any) -> None:
        """Have something that the switches have shown kept for later runs. It must survive a trip through JSON."""

    def observed(self, key: str) -> Any:
        """Return what was last kept under a key, or None."""


class Switching:
    """Keeps switches in step with recorded decisions. This one has none, as with ``--no-switches``.

    ``observe``, ``load`` and ``apply`` come from the writer and never wait for a switch. The rest come from any thread.
    """

    def start(self, listener: Listener) -> None:
        """Begin reporting. Called once, after the first ``load``."""

    def lead(self, term: Term) -> None:
        """Take charge of the switches, as one of several controllers."""

    def follow(self, epoch: int) -> None:
        """Leave the switches to the leader of an epoch. If that ends a term, a ``load`` comes next."""

    def observe(self, observed: Mapping[str, Any]) -> None:
        """Take all that is on record from ``report_observed``: before the first ``load``, and when it changes."""

    def on_the_wire(self, network: Network) -> Network:
        """Return a network with the port numbers and MACs that were found on the wire, which are those in the rules."""
        return network

    def load(self, network: Network, entries: Iterable[Entry]) -> Mapping[str, Wait]:
        """Replace the network and all placed entries, at start and after a reload. Return as ``apply`` does."""
        return {}

    def trust_ports(self) -> None:
        """Accept the new names of functions' ports that the topology gives by number, unless they were swapped."""

    def apply(self, changes: Sequence[Change]) -> Mapping[str, Wait]:
        """Take one commit's changes, at most one for each id.

        Return, by id, how to wait until that change is confirmed or cannot be for now.
        """
        return {}

    def installed(self, request_id: str) -> bool:
        """Return whether every switch has confirmed the request's present rules."""
        return False

    def check_instance(self, instance: Instance) -> Readiness:
        """Return what the switches show of an instance that has been started, and probe it for the next call."""
        return "up"

    def sends_to(self, instance: Instance) -> bool:
        """Return whether a walk through an instance may still be on the switches. It looks at every request."""
        return False

    def ready(self) -> bool:
        """Return whether every switch is connected and in step."""
        return True

    def status(self) -> dict[str, Any]:
        """Return ``switches``, ``cabling``, ``held_down`` and ``standby_links`` for /v1/status."""
        return {"switches": [], "cabling": [], "held_down": [], "standby_links": []}

    def counters(self, entry: Entry) -> dict[str, Any] | None:
        """Ask the switches for an accepted entry's packet and byte counts; None if they do not answer."""
        return None

    def traffic(self, request_ids: Iterable[str]) -> Traffic | None:
        """Return the traffic of some requests and of the network, as last read; None if there are no switches."""
        return None

    def unmatched(self, ask: Iterable[str] = ()) -> dict[str, Any]:
        """Return the ports' counts of frames that no request matched. Only the switches in ``ask`` are asked anew."""
        return {"ports": [], "unanswered": []}

    def foreign_rules(self) -> Mapping[str, Sequence[Any]]:
        """Return, by switch, the rules of others that outranked Pathfold's at its last audit."""
        return {}

    def live_rules(self, entry: Entry) -> Any:
        """Ask the switches which of an accepted entry's rules they hold; None if there are no switches."""
        return None

    def close(self) -> None:
        """Stop, leaving the switches' rules in place."""
