"""The store in PostgreSQL, which several controllers share. The one that holds an advisory lock leads.

The lock belongs to the session that also writes, and the server ends that session after ``timeout`` seconds of
silence. So a statement that was answered shows that the lock is held for that long from when it was sent: the lease.
A term ends for good when its lease runs out. The lock only chooses; the epoch, which every write checks, fences.
"""

from __future__ import annotations

import contextlib
import logging
import threading
import time
from collections.abc import Iterator

from ryu_app.store import pg_tables
from ryu_app.store.base import Batch, Contents, StoreError, UnknownOutcomeError
from ryu_app.store.pg_connection import Connection, RefusedError, lock_timeout
from ryu_app.store.pg_tables import LEADER_LOCK, LOCK_SPACE, News, Position

_LOG = logging.getLogger("pathfold")
LEADER_TIMEOUT = 2.0  # seconds
_LEASE = 0.9  # of the timeout, so that it ends before the server's clock says so
_BYTES_PER_SECOND = 1e6  # that a server is sure to write
_READ_BACK = 2.0  # seconds for which a caller waits to hear the outcome of a commit whose answer was lost
_READ_ONLY = "25006"
_DEPOSED = "has another leader now"
_POOLED = (
    "is behind a pooler that shares sessions, such as PgBouncer in transaction mode, so the leader's lock would not "
    "hold; connect to the server itself, or set pool_mode = session"
)
# The session that has the leader's lock, if it is in a statement: what it waits for, and that statement's age.
_BUSY_HOLDER = f"""
SELECT pid, wait_event_type, wait_event, extract(epoch FROM clock_timestamp() - state_change)
FROM pg_locks JOIN pg_stat_activity USING (pid)
WHERE locktype = 'advisory' AND (classid, objid, objsubid) = ({LOCK_SPACE}, {LEADER_LOCK}, 2) AND granted
    AND datname = current_database() AND state = 'active'
"""


class PostgresStore:
    """The state in a database. ``commit`` works only during a term, which ``campaign`` begins. For any thread.

    ``address`` is the URL by which this controller is known, and ``leader`` that of the last one to be elected.
    ``epoch`` is the highest that it has seen. All waiting lets other threads run, green ones too.
    """

    def __init__(self, url: str, timeout: float = LEADER_TIMEOUT) -> None:
        self._db = db = Connection(url)
        self.name = db.name
        self.timeout = timeout
        self.address = self.leader = ""
        self.epoch = 0
        self.why_not = ""  # why the last term ended, if not for lack of time
        self.why_stuck = ""  # what the holder of the leader's lock has long waited for, as ``campaign`` last saw
        self._lock = threading.RLock()
        self._position = Position()
        self._term = 0  # its epoch
        self._lease = 0.0  # when it ends, by time.monotonic
        self._stalls_checked = 0.0
        try:
            pg_tables.exists(db)  # a wrong URL fails here, and once
            if db.shares_its_session(timeout):
                raise db.error(_POOLED)
            pg_tables.create(db)
            for fault in db.faults_of_other_hosts(timeout):
                _LOG.warning("a failover would fail: %s", fault)
        except BaseException:
            db.close()
            raise

    def load(self) -> Contents:
        news = self.everything()
        self.advance(news)
        return news.rows

    def close(self) -> None:
        self.resign("it is stopping")

    # Following

    def news(self) -> News | None:
        """Return what others have written since the last ``advance``, if anything. Raises StoreError."""
        with self._lock:
            head = pg_tables.read_head(self._db, self._position, self.timeout)
            self.epoch, self.leader = max(self.epoch, head.epoch), head.leader
            if head.position == self._position:
                return None
            return pg_tables.read_news(self._db, self._position, 5 * self.timeout)

    def everything(self) -> News:
        """Return all that it holds. Raises StoreError."""
        with self._lock:
            return pg_tables.read_all(self._db)

    def advance(self, news: News) -> None:
        """Note that some news has been taken in."""
        self._position = news.position

    # Leading

    def leads(self, epoch: int | None = None) -> bool:
        """Return whether this controller can show that it leads, in a given epoch or any."""
        return time.monotonic() < self._lease and epoch in (None, self._term)

    def campaign(self, above: int = 0) -> bool:
        """Begin a term if nobody leads, with an epoch ``above`` a given one and all that it has seen.

        Return whether it did. There may then be news from the last leader. Raises StoreError.
        """
        with self._lock:
            if self._term:
                self.resign("")
            limit = f"set_config('idle_session_timeout', '{round(1000 * self.timeout)}', false)"
            attempt = f"SELECT CASE WHEN pg_try_advisory_lock({LOCK_SPACE}, {LEADER_LOCK}) THEN {limit} END"
            if self._db.run(attempt, self.timeout)[0] == [("",)]:
                self._check_holder()
                return False
            sent, self.why_stuck = time.monotonic(), ""
            with self._or_resign():
                [[(epoch,)]] = self._db.run(
                    f"""{pg_tables.PREPARE_WRITE}; SET lock_timeout = {lock_timeout(self.timeout)};
                    UPDATE pathfold.head SET leader = {self._db.literal(self.address)},
                    epoch = greatest({pg_tables.NEXT_EPOCH}, {max(above, self.epoch) + 1:d}) RETURNING epoch""",
                    self.timeout,
                )
            self._term = self.epoch = int(epoch)
            self._lease, self.leader, self.why_not = sent + _LEASE * self.timeout, self.address, ""
            return True

    def renew(self) -> None:
        """Extend the lease, unless a commit has just done so. Raises StoreError, and the term has then ended."""
        with self._lock:
            sent, address = time.monotonic(), self.address
            if not self.leads() or (self._lease - sent > 0.8 * self.timeout and self.leader == address):
                return
            statement = f"SELECT 1 FROM pathfold.head WHERE epoch = {self._term:d}"
            if self.leader != address:
                named = f"leader = {self._db.literal(address)}"
                statement = f"UPDATE pathfold.head SET {named} WHERE epoch = {self._term:d} RETURNING 1"
            with self._or_resign():
                if not self._db.run(statement, self._lease - sent)[0]:
                    raise self._db.error(_DEPOSED)
            self.leader = address
            self._extend(sent)

    def end_term(self, epoch: int, cause: str) -> None:
        """Give up a term's lease, without waiting. ``resign`` must follow."""
        if self.leads(epoch):
            self._lease, self.why_not = 0.0, cause

    def resign(self, cause: str) -> None:
        """End the term, if there is one, and free the lock."""
        self._lease, self.why_not = 0.0, self.why_not or cause
        with self._lock:
            self._lease, self._term = 0.0, 0
            self._db.close()

    def commit(self, batch: Batch) -> None:
        """As for any store. Raises UnknownOutcomeError if neither an answer came nor could the outcome be read."""
        if not any(batch):
            return
        with self._lock:
            term, at = self._term, self._position
            values = pg_tables.values_to_write(batch, term, at)
            if not self.leads():
                raise self._db.error("takes changes only from the leader")
            with self._or_resign():
                self._db.check()  # what is not sent has a known outcome
            sent, patience = time.monotonic(), self.timeout + sum(map(len, values)) / _BYTES_PER_SECOND
            try:
                written = bool(self._db.run_prepared("write", values, patience))
            except RefusedError as error:
                if error.code == _READ_ONLY:
                    self.resign(str(error))
                self._extend(sent)  # a refusal is an answer too
                raise
            except StoreError as error:
                self.resign(str(error))
                if not self._was_written(term, at.commit + 1, error):
                    raise
                written = True
            if not written:
                self.resign(str(deposed := self._db.error(_DEPOSED)))
                raise deposed
            self._position = Position(at.commit + 1, term, batch.events[-1][0] if batch.events else at.last_event)
            self._extend(sent)

    def check(self, batch: Batch) -> None:
        """As for any store: it writes the batch, and rolls that back."""
        with self._lock:
            if not self.leads():
                raise self._db.error("takes changes only from the leader")
            values = ", ".join(map(self._db.literal, pg_tables.values_to_write(batch, self._term, self._position)))
            sent = time.monotonic()
            try:
                self._db.run(f"EXECUTE write ({values}); SET CONSTRAINTS ALL IMMEDIATE; ROLLBACK", self.timeout)
            except StoreError as error:
                if not isinstance(error, RefusedError):
                    self.resign(str(error))
                raise
            finally:
                self._extend(sent)

    def _was_written(self, term: int, number: int, error: StoreError) -> bool:
        """Read back a commit whose answer was lost. It may still be on its way, so its epoch is ended first."""
        deadline = time.monotonic() + min(self.timeout, _READ_BACK)
        while True:
            with contextlib.suppress(StoreError):
                [[(newest, epoch)]] = self._db.run(
                    f"""UPDATE pathfold.head SET epoch = epoch + 1, leader = '' WHERE epoch = {term:d};
                    SELECT commit, (SELECT epoch FROM pathfold.commits WHERE number = {number:d}) FROM pathfold.head""",
                    self.timeout,
                )
                if epoch or int(newest) < number:  # else it is too long ago
                    return bool(epoch == str(term))
            if time.monotonic() > deadline:
                raise UnknownOutcomeError(str(error))
            time.sleep(0.1)

    def _extend(self, sent: float) -> None:
        if self.leads():
            self._lease = sent + _LEASE * self.timeout

    def _check_holder(self) -> None:
        """Note if the session with the leader's lock is stuck in the server. End it if its client is stuck."""
        if time.monotonic() < self._stalls_checked + self.timeout / 8:
            return
        self._stalls_checked, self.why_stuck = time.monotonic(), ""
        for pid, kind, event, age in self._db.run(_BUSY_HOLDER, self.timeout)[0]:
            if float(age) < self.timeout:
                continue
            if kind == "Client":  # idle_session_timeout does not see a leader that froze in the middle of a statement
                with contextlib.suppress(RefusedError):  # only a superuser may end a superuser's session
                    self._db.run(f"SELECT pg_terminate_backend({int(pid)})", self.timeout)
                continue
            if event == "SyncRep":
                wait = "waits for a synchronous replica (SyncRep); start one, or change synchronous_standby_names"
            else:
                wait = f"waits for {event} ({kind})" if kind else "is busy with one statement"
            self.why_stuck = f"does not commit: process {pid}, which holds the leader's lock, {wait}"

    @contextlib.contextmanager
    def _or_resign(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.resign(str(error))
            raise
