"""Drains, reloads and rebalances. A dry run does the same to a copy of the engine, which is then thrown away."""

from __future__ import annotations

import logging
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

from ryu_app.admission.state.causes import Cause, Transition
from ryu_app.admission.state.outages import Outages, parts_of
from ryu_app.admission.tasks import Allowance
from ryu_app.model.errors import InputError, printable, some_of, unknown
from ryu_app.model.limits import MAX_GRACE
from ryu_app.model.network import Network
from ryu_app.model.warnings import network_warnings
from ryu_app.service.access.keyring import Keyring, quotas_of
from ryu_app.service.access.token_file import Token
from ryu_app.service.background.driver import Driver, Outcome
from ryu_app.service.calls.carry_over import Carryover, observed_after, outages_after
from ryu_app.service.calls.previews import Previews, work_to_the_end
from ryu_app.service.calls.rebalance import Rebalance
from ryu_app.service.exceptions import ConflictError, NotFoundError, NotLeaderError, UnavailableError, UncertainError
from ryu_app.service.runtime import Runtime
from ryu_app.service.state.live_engine import LiveEngine
from ryu_app.service.state.state import State
from ryu_app.service.state.writer import Writer
from ryu_app.service.switching import WITHOUT_FAILOVER, Wait, await_switches
from ryu_app.service.views.effects import Affected, affected, effects_view
from ryu_app.store.base import dumps

_LOG = logging.getLogger("pathfold")
_FEW, _ROUNDS = 20, 6  # a reload leaves about so many changed entries to the writer, or stops after so many rounds


class Reload:
    """A move to another network. It is made and filled on any thread; only ``finish`` is the writer's."""

    def __init__(self, state: State, network: Network, network_text: str, force: bool) -> None:
        self._state = state
        self._old = state.engine
        self._force = force
        self._text = network_text
        self.carryover = Carryover(self._old.network, state.new_engine(network))

    def prepare(self) -> LiveEngine:
        """Carry over the last changes, and return the new engine. Raises ConflictError if that strands anyone."""
        state, old, engine = self._state, self._old, self.carryover.engine
        if state.engine is not old:
            raise UnavailableError("another controller has changed the state meanwhile; nothing was changed")
        self.carryover.catch_up(old.entries)
        if (ids := self.carryover.stranded) and not self._force:
            cause = f"the change would strand accepted requests: {some_of(ids)}; end them, or force it"
            raise ConflictError("topology", cause, ids)
        engine.queue.set_without_failover(state.observed.get(WITHOUT_FAILOVER, ()))
        engine.queue.set_outages(outages_after(state.outages, old.network, engine.network))
        engine.queue.open_lane(old.queue.standby.undecided)
        return engine

    def finish(self) -> None:
        """Put the new network in force. Raises as ``prepare`` does."""
        state, engine = self._state, self.prepare()
        state.replace_engine(engine, list(self.carryover.transitions.values()), self._text)
        state.observed = observed_after(state.observed, self._old.network, engine.network)
        if engine.loans:
            engine.loans.give_way()


def reload_to(state: State, network: Network, force: bool) -> Reload | None:
    """Return the reload to a network; None if that is the one in force."""
    document = network.to_dict()
    return None if document == state.engine.network.to_dict() else Reload(state, network, dumps(document), force)


class Maintenance:
    """The operator's calls. Each returns once all that follows from it is on record and the switches have answered."""

    def __init__(
        self,
        state: State,
        writer: Writer,
        driver: Driver,
        runtime: Runtime,
        read_network: Callable[[Network | None], Network],
        keyring: Keyring,
    ) -> None:
        self._state = state
        self._writer = writer
        self._driver = driver
        self._runtime = runtime
        self._read_network = read_network
        self._keyring = keyring
        self.reload_error: str | None = None  # why the last reload failed
        self._reloading = threading.Lock()
        self._warnings: list[str] = []  # about the files that the reload in hand has read
        self._rebalancing = threading.Lock()
        self.previews = Previews(state, writer, runtime)

    def drain(self, kind: str, name: str, drained: bool, dry_run: bool, grace: float) -> dict[str, Any]:
        """Take a link, a node or a function instance out of use as if it had failed, or give it back.

        With a ``grace`` of so many seconds, the open connections on it stay for that long.
        """
        state, until = self._state, self._end_of(grace)

        def outages() -> Outages:
            known = parts_of(state.engine.network)[kind]
            if name not in known:
                raise NotFoundError(kind, unknown("function instance" if kind == "function" else kind, name, known))
            return state.outages.with_drain((kind, name), drained, until)

        if dry_run:
            wanted = self._writer.read(outages)
            outcome = Outcome(self.previews.run(lambda engine: engine.queue.set_outages(wanted)).book.journal, {})
        else:
            _, outcome = self._driver.carry_out(lambda: state.set_outages(outages()), to_the_end=True)
        changed, effects = self._effects(outcome.transitions)
        await_switches(outcome.waits, [each.after.id for each in changed])
        served = {each.after.id: walk for each in changed if (walk := each.after.realization)}
        lacking = [request_id for request_id, walk in served.items() if walk.missing_taps]
        return {
            kind: name,
            "drained": drained,
            "accepted": [request_id for request_id, walk in served.items() if not walk.missing_taps],
            "standby": [each.after.id for each in changed if each.before.accepted and not each.after.accepted],
            "effects": effects,
        } | ({"missing_taps": lacking} if lacking else {})

    def rebalance(self, dry_run: bool, grace: float) -> dict[str, Any]:
        """Move the accepted requests that would gain by another walk. With a ``grace``, also to other instances."""
        state, until = self._state, self._end_of(grace)
        if dry_run:
            copy = self.previews.run(lambda engine: engine.queue.rebalance(Allowance(shared=True), until))
            transitions = copy.book.journal
        else:
            with self._rebalancing:
                call = Rebalance(state, self._writer, self._driver, self._runtime, until)
                call.run()
            transitions = call.transitions
        moved = dict.fromkeys(each.id for each in transitions if each.cause is Cause.REBALANCED)
        return {"moved": list(moved), "effects": self._effects(transitions)[1]}

    def reload(self, force: bool, dry_run: bool) -> dict[str, Any]:
        """Read the topology and the token file again. If either is refused, neither changes.

        Raises ConflictError, with the ids, if that strands accepted requests. Tokens are not on record, so they do
        change in spite of UnavailableError: a follower, or a controller with a full disk, can still revoke one.
        """
        keyring = self._keyring
        with self._reloading, nullcontext() if dry_run else self._noting_failure():
            tokens = self._runtime.in_background(keyring.read)
            tokens_changed = tokens != keyring.tokens
            self._warnings = [f"tokens: {each}" for each in tokens.warnings]
            if dry_run:
                reload, outcome, not_allowed = self._preview_reload(force, tokens)
            else:
                reload, outcome = self._reload(force, tokens)
                not_allowed = self._writer.read(self._state.engine.quotas.not_allowed)
                for warning in self._warnings:
                    _LOG.warning("%s", printable(warning))
            warned = {"warnings": self._warnings} if self._warnings else {}
        displaced = reload.carryover.stranded if reload else []
        await_switches(outcome.waits, displaced + outcome.accepted)
        answer: dict[str, Any] = {"changed": bool(reload), "displaced": displaced, "accepted": outcome.accepted}
        network = reload.carryover.engine.network if reload else None
        _, answer["effects"] = self._effects(outcome.transitions, network)
        answer |= warned
        return answer | ({"tokens_changed": tokens_changed, "not_allowed": not_allowed} if keyring.path else {})

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        """Log a reload's failure, and keep it in ``reload_error`` until one works."""
        try:
            yield
        except NotLeaderError:  # the tokens are in force, and a follower has no more to do
            self.reload_error = None
            raise
        except (InputError, UnavailableError) as error:
            if isinstance(error, UncertainError):
                self.reload_error = f"the reload may have taken effect: {error}"
            elif isinstance(error, InputError) and self._keyring.path:
                self.reload_error = f"the topology and the tokens were not reloaded: {error}"
            else:
                self.reload_error = f"the topology was not reloaded: {error}"
            _LOG.error("%s", self.reload_error)
            raise
        self.reload_error = None

    def _end_of(self, grace: float) -> float | None:
        """Return the Unix time at which a grace ends that begins now; None for no grace. Raises InputError."""
        if not 0 <= grace <= MAX_GRACE:
            raise InputError("grace", f"must be from 0 to {MAX_GRACE} seconds, not {grace}")
        return round(self._runtime.now() + grace, 3) if grace else None

    def _effects(
        self, transitions: Sequence[Transition], network: Network | None = None
    ) -> tuple[list[Affected], list[dict[str, str]]]:
        """Return the requests whose service has changed, and the ``effects`` of an answer."""
        network = network or self._state.engine.network
        changed = self._runtime.in_background(partial(affected, transitions, network))
        return changed, self._runtime.in_background(partial(effects_view, changed, network))

    def _reload(self, force: bool, tokens: Mapping[str, Token]) -> tuple[Reload | None, Outcome]:
        state, keyring = self._state, self._keyring
        try:
            self._writer.check_writable()
            network, reload = self._prepare_reload(force, tokens)

            def change() -> None:
                keyring.check(tokens, network, state.engine.entries.values())
                if reload:
                    reload.finish()

            _, outcome = self._driver.carry_out(change, to_the_end=bool(reload))
        except UnavailableError:
            keyring.check(tokens, state.engine.network, ())
            if keyring.adopt(tokens):
                with suppress(UnavailableError):
                    self._writer.read(state.reconsider)
                _LOG.info("the tokens were reloaded")
            raise
        if keyring.adopt(tokens):
            with suppress(UnavailableError):  # the tokens stand, and the queue sees to them later
                _, more = self._driver.carry_out(self._follow_tokens, to_the_end=True)
                waits: dict[str, Wait] = {**outcome.waits, **more.waits}
                outcome = Outcome([*outcome.transitions, *more.transitions], waits)
        return reload, outcome

    def _follow_tokens(self) -> None:
        self._state.announce("tokens_reloaded")
        self._state.reconsider()

    def _prepare_reload(self, force: bool, tokens: Mapping[str, Token]) -> tuple[Network, Reload | None]:
        """Read the network, and carry the requests over to it until few changes are left, all beside the writer."""
        state, in_background = self._state, self._runtime.in_background
        network = in_background(lambda: self._read_network(state.engine.network))
        in_background(lambda: self._keyring.check(tokens, network, ()))
        self._warnings += [f"topology: {each}" for each in in_background(lambda: network_warnings(network))]
        if reload := in_background(lambda: reload_to(state, network, force)):
            state.discarded += 1  # this engine or the old one
            for _ in range(_ROUNDS):
                entries = self._writer.read(lambda: dict(state.engine.book.entries))
                if in_background(partial(reload.carryover.catch_up, entries)) <= _FEW:
                    break
        return network, reload

    def _preview_reload(self, force: bool, tokens: Mapping[str, Token]) -> tuple[Reload | None, Outcome, list[str]]:
        state, not_allowed = self._state, list[str]()
        network, reload = self._prepare_reload(force, tokens)

        def look() -> Callable[[], LiveEngine]:
            self._keyring.check(tokens, network, state.engine.entries.values())
            if not reload:
                return state.engine.fork(state.make_constraints)
            engine = reload.prepare()
            if engine.loans:
                engine.loans.give_way()
            return lambda: engine

        def change(engine: LiveEngine) -> None:
            if self._keyring.path and tokens != self._keyring.tokens:
                if reload:
                    work_to_the_end(engine)  # as the real one does, under the old tokens
                quotas = quotas_of(tokens)
                engine.quotas.limits = lambda: quotas
                engine.queue.reconsider(survey=True)
            not_allowed.extend(engine.quotas.not_allowed())

        later = self.previews.run(change, look).book.journal
        carried = reload.carryover.transitions.values() if reload else ()
        return reload, Outcome([*carried, *later], {}), not_allowed
