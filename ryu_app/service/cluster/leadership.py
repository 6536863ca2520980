"""Who may change the state: a controller with a store of its own always, and of several the one that is elected."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from ryu_app.model.errors import InputError
from ryu_app.model.network import Network
from ryu_app.service.background.failures import FailureHandler
from ryu_app.service.cluster.following import Follower
from ryu_app.service.exceptions import NotLeaderError, UnavailableError
from ryu_app.service.runtime import Runtime
from ryu_app.service.state.state import State
from ryu_app.service.state.writer import Writer
from ryu_app.service.switching import GENERATIONS, Switching, Term
from ryu_app.store.base import Store, StoreError
from ryu_app.store.postgres import PostgresStore

_LOG = logging.getLogger("pathfold")
_CRIPPLED = "one of its threads has died, and it must be restarted"
# Seconds.
_POLL = 0.05  # between a follower's looks at the record and the lock
_AFTER_FAULT = 0.25  # before the next look, if one has failed


class Leadership:
    """That of a controller with a store of its own, which always leads."""

    shared = False

    def __init__(self) -> None:
        self._address: str | None = None

    @property
    def leader(self) -> str | None:
        """The URL of the controller that leads, if one is known to."""
        return self._address

    def advertise(self, address: str) -> None:
        """Take the URL by which clients reach this controller."""
        self._address = address

    def leads_at_start(self) -> bool:
        """Return whether this controller leads from the start, and so brings its topology file into force."""
        return True

    def start(self, writer: Writer, failures: FailureHandler) -> None:
        """Begin to lead or to follow."""

    def refusal(self) -> NotLeaderError | None:
        """Return why this controller makes no changes now, or None if it does."""
        return None

    def compare_topology(self) -> None:
        """Have the topology file compared with the network in force again."""

    def status(self) -> dict[str, Any]:
        """Return the keys for /v1/status."""
        role = "follower" if self.refusal() else "leader"
        return {"role": role, "leader": self.leader, "epoch": None, "topology_differs": False, "database_error": None}

    def close(self) -> None:
        """Let another controller take over now."""


class Election(Leadership):
    """That of one of several controllers. One thread follows the record and tries for the lock; one renews the lease.

    ``make_state`` builds a state from a store's contents, as at a start.
    """

    shared = True

    def __init__(
        self,
        store: PostgresStore,
        state: State,
        make_state: Callable[[Store], State],
        read_network: Callable[[Network | None], Network],
        switching: Switching,
        runtime: Runtime,
    ) -> None:
        self._store = store
        self._state = state
        self._follower = Follower(store, state, make_state, runtime)
        self._read_network = read_network
        self._switching = switching
        self._runtime = runtime
        self._writer: Writer | None = None
        self._failures: FailureHandler
        self._term: Term | None = None
        self._above = 0  # an epoch that a switch has seen
        self._problem: str | None = None  # why it cannot follow the record
        self._fault_at = 0.0  # when it last could not, or its term ended
        self._followed: str | None = None  # the leader, as last logged
        self._compared: Network | None = None
        self._differs = False
        self._stop = threading.Event()
        runtime.set_leading(False)
        runtime.keep_running("lease", self._keep_lease)

    @property
    def leader(self) -> str | None:
        address = self._store.address
        if self._leads():
            return address or None
        other = self._store.leader
        return other if other and other != address and not self._problem else None

    def advertise(self, address: str) -> None:
        self._store.address = address

    def leads_at_start(self) -> bool:
        self._follower.start()
        self._follower.catch_up()
        if not self._campaign():
            self._read_network(self._state.engine.network)  # a wrong file stops the start here too
            return False
        return True

    def start(self, writer: Writer, failures: FailureHandler) -> None:
        self._writer, self._failures = writer, failures
        self._follower.between_commits = writer.read
        writer.refusal = self.refusal
        if self._store.leads():
            self._begin_term()
        else:
            self._switching.follow(self._store.epoch)
        self._compare_topology()
        self._runtime.keep_running("election", self._run)

    def refusal(self) -> NotLeaderError | None:
        if self._leads():
            return None
        if self._stop.is_set():
            return NotLeaderError("this controller is stopping, and has handed over")
        if self._problem:
            return NotLeaderError(f"this controller does not lead, since {self._problem}")
        where = f"the leader is {leader}" if (leader := self.leader) else "a leader is being elected"
        return NotLeaderError(f"this controller is a follower; {where}")

    def compare_topology(self) -> None:
        self._compared = None

    def status(self) -> dict[str, Any]:
        own = {"epoch": self._store.epoch, "topology_differs": self._differs, "database_error": self._problem}
        return super().status() | own

    def close(self) -> None:
        self._stop.set()
        if self._writer and self._term:
            with suppress(UnavailableError):
                self._writer.read(lambda: None)  # the commit in hand gets its answer
        self._store.close()
        if self._term:
            self._switching.follow(self._store.epoch)  # so no call goes on waiting for a switch

    def _leads(self) -> bool:
        term = self._term
        return bool(term and term.holds()) and not self._stop.is_set()

    def _keep_lease(self) -> None:
        while not self._stop.wait(self._store.timeout / 10):
            if self._runtime.dead_threads() and self._store.leads():
                self._store.resign(_CRIPPLED)
            with suppress(StoreError):  # the term has ended, which the other thread sees
                self._store.renew()

    def _run(self) -> None:
        while not self._stop.wait(_POLL):
            try:
                self._step()
            except (StoreError, UnavailableError, InputError) as error:
                self._cannot_follow(str(error))
            except Exception:
                _LOG.exception("following the record failed")
                self._cannot_follow("it has met an internal error; its log has the traceback")
        self._store.close()

    def _step(self) -> None:
        if self._term and not self._term.holds():
            self._end_term()
        if not self._term:
            if self._runtime.dead_threads():
                raise UnavailableError(_CRIPPLED)
            self._follower.catch_up()
            won = not self._stop.is_set() and self._campaign()
            if self._store.why_stuck:
                raise UnavailableError(f"database {self._store.name} {self._store.why_stuck}")
            if won or time.monotonic() > self._fault_at + _AFTER_FAULT + self._store.timeout / 2:
                self._clear_faults()
            if won:
                self._begin_term()
                return
            self._switching.follow(self._store.epoch)
            if (leader := self.leader) and leader != self._followed:
                _LOG.info("this controller follows %s", leader)
                self._followed = leader
        self._compare_topology()

    def _clear_faults(self) -> None:
        """A lock on the tables fails the controllers in turn, so one good look does not show that a fault is over."""
        if self._problem:
            _LOG.info("the record in %s is followed again", self._store.name)
        self._problem = None
        self._state.recorder.forget_error()

    def _campaign(self) -> bool:
        if not self._store.campaign(self._above):
            return False
        self._follower.catch_up()  # with the last leader's last commits
        return True

    def _begin_term(self) -> None:
        epoch = self._store.epoch
        term = Term(epoch, partial(self._store.leads, epoch), partial(self._superseded, epoch))

        def begin() -> None:
            self._failures.forget_reports()
            self._state.reconsider()  # the last leader may have left work half done
            self._switching.lead(term)
            self._term = term

        self._between_commits(begin)
        self._runtime.set_leading(True)
        self._followed = None
        _LOG.info("this controller leads, in epoch %d", epoch)

    def _end_term(self) -> None:
        self._runtime.set_leading(False)
        self._term, self._fault_at = None, time.monotonic()
        self._store.resign(f"it could not show the database within {self._store.timeout:g} s that it is alive")
        _LOG.warning("this controller no longer leads: %s", self._store.why_not)

        def end() -> None:
            self._switching.follow(self._store.epoch)
            self._state.tell_switches_all()

        self._between_commits(end)

    def _superseded(self, epoch: int, switch: str, generation: int) -> None:
        """A switch knows a later leader. If the database does not, it has lost some history: go above that one."""
        self._above = max(self._above, epoch + (generation - epoch) % GENERATIONS)
        self._store.end_term(epoch, f"switch {switch} has seen the later generation id {generation}")

    def _cannot_follow(self, cause: str) -> None:
        if not self._term:
            self._store.resign(cause)  # it may have won the lock
        if cause != self._problem and not self._stop.is_set():
            _LOG.error("%s; until that is over, this controller takes no changes", cause)
        self._problem, self._fault_at = cause, time.monotonic()
        self._stop.wait(_AFTER_FAULT)

    def _compare_topology(self) -> None:
        network = self._state.engine.network
        if network is self._compared:
            return
        self._compared = network
        try:
            same = self._runtime.in_background(lambda: self._read_network(network).to_dict() == network.to_dict())
        except InputError:
            same = False
        if not (same or self._differs):
            _LOG.warning(
                "the topology file differs from the network on record, which stays in force; "
                "give this controller the leader's file and a SIGHUP, or reload this file on the leader"
            )
        self._differs = not same

    def _between_commits(self, work: Callable[[], None]) -> None:
        assert self._writer
        self._writer.read(work)
