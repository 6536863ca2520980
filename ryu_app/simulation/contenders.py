"""Starts the policies of a study, as ``--policy`` names them, and gives each its label."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ryu_app.admission.policies.naming import PolicyFactory
from ryu_app.admission.state.retry_order import RetryOrder
from ryu_app.model.errors import InputError
from ryu_app.model.network import Network
from ryu_app.plugins import find_policy, find_retry_order, split_lending
from ryu_app.simulation.options import Note, checked
from ryu_app.simulation.replay import Replay, policy_fault

_NO_QUEUE = "+no-queue"


class Contender(NamedTuple):
    """A policy, and how it is run. A ``policy`` or ``lend`` of None is the topology's."""

    policy: str | PolicyFactory | None
    lend: bool | None = None
    queue: bool = True
    suffix: str = ""  # as typed after the policy's name

    @classmethod
    def of(cls, policy: str | PolicyFactory, queue: bool = True) -> Contender:
        """Return the contender for a class, or for a name that may end in +lend, +no-lend or +no-queue."""
        if not isinstance(policy, str):
            return cls(policy, None, queue)
        text = name = checked("policy", policy)
        if text.lower().endswith(_NO_QUEUE):
            name, queue = text[: -len(_NO_QUEUE)], False
        name, lend = split_lending(name)
        return cls(name, lend, queue, text[len(name) :])

    def start(self, network: Network, retry_order: str | RetryOrder | None = None, seed: int = 1) -> Replay:
        """Return a new replay. Raises InputError."""
        if self.lend and not self.queue:
            raise InputError("--no-queue", "cannot go with lending, since only a request that waits gets a loan")
        policy = find_policy(self.policy) if isinstance(self.policy, str) else self.policy
        order = find_retry_order(retry_order) if isinstance(retry_order, str) else retry_order
        try:
            return Replay(network, policy, order, self.lend, queue=self.queue, seed=seed)
        except InputError:
            raise
        except Exception as error:  # in its constructor, or a bad price on the empty network
            raise policy_fault(self.policy if isinstance(self.policy, str) else "policy", error) from error


def labels(contenders: Sequence[Contender], replays: Sequence[Replay]) -> list[str]:
    """Return a different label for each contender: its policy's own, or else the name that it was given by."""
    given, own = [], []
    for contender, replay in zip(contenders, replays, strict=True):
        policy = replay.engine.policy
        name = contender.policy if isinstance(contender.policy, str) else type(policy).__name__
        given.append(name + contender.suffix)
        own.append(f"{policy.label or name}{contender.suffix}")
    chosen = [label if own.count(label) == 1 else name for label, name in zip(own, given, strict=True)]
    return [label if chosen.count(label) == 1 else f"{label} #{n}" for n, label in enumerate(chosen, 1)]


def note_idle_retry_order(retry_order: object, contenders: Sequence[Contender], note: Note) -> None:
    """Tell of a retry order that has no queue to put in order."""
    if retry_order is not None and not any(contender.queue for contender in contenders):
        note("--retry-order has no effect without a queue, except on the order of moves after a failure")
