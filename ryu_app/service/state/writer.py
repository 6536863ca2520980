"""The one thread that touches the state. It commits in groups: one disk write for all who are waiting."""

from __future__ import annotations

import logging
import queue
import threading
from collections.abc import Callable
from contextvars import copy_context
from functools import partial
from typing import Any, Protocol, TypeVar

from ryu_app.model.errors import InputError
from ryu_app.service.exceptions import UnavailableError, UncertainError
from ryu_app.service.runtime import Runtime

_T = TypeVar("_T")
_LOG = logging.getLogger("pathfold")
_MAX_GROUP = 256


class Transactional(Protocol):
    """State that can be taken back to a mark, or made final. ``finish`` ends each job, in its context."""

    def mark(self) -> Any: ...
    def roll_back(self, mark: Any) -> None: ...
    def finish(self) -> None: ...
    def commit(self) -> None: ...


class _Job:
    __slots__ = ("done", "error", "finished", "result", "work", "writes")

    def __init__(self, work: Callable[[], Any], writes: bool) -> None:
        self.work: Callable[[], Any] = partial(copy_context().run, work)
        self.writes = writes
        self.result: Any = None
        self.error: Exception | None = None
        self.done = threading.Lock()
        self.done.acquire()
        self.finished = False

    def finish(self) -> None:
        self.finished = True
        self.done.release()


class Writer:
    """Runs jobs in turn, each in its caller's context.

    A job that fails changes nothing, and a read never sees what is not yet committed.
    """

    def __init__(self, state: Transactional, runtime: Runtime) -> None:
        self._state = state
        self.refusal: Callable[[], UnavailableError | None] = lambda: None  # why no change may be made now
        self._jobs: queue.Queue[_Job | None] = queue.Queue()
        self._gate = threading.Lock()
        self._closed: str | None = None  # why it takes no more jobs
        self._ended = runtime.keep_running("writer", self._run)

    def check_writable(self) -> None:
        """Raise UnavailableError if no change may be made. A follower's copy may be too old even to refuse one by."""
        if refusal := self.refusal():
            raise refusal

    def write(self, work: Callable[[], _T]) -> _T:
        """Run ``work``, and return its result once its changes are durable. Raises UnavailableError."""
        self.check_writable()

        def job() -> _T:
            result = work()
            self._state.finish()
            return result

        return self._call(_Job(job, writes=True))  # type: ignore[no-any-return]

    def read(self, work: Callable[[], _T]) -> _T:
        """Run ``work`` between commits."""
        return self._call(_Job(work, writes=False))  # type: ignore[no-any-return]

    def close(self) -> None:
        """Finish the jobs already given, and refuse further ones."""
        with self._gate:
            self._closed = self._closed or "the controller is shutting down"
            self._jobs.put(None)
        self._ended.wait()

    def _call(self, job: _Job) -> Any:
        with self._gate:
            if self._closed:
                raise UnavailableError(self._closed)
            self._jobs.put(job)
        job.done.acquire()
        if job.error:
            raise job.error
        return job.result

    def _run(self) -> None:
        group: list[_Job | None] = []
        try:
            while None not in group:
                group = [self._jobs.get()]
                while len(group) < _MAX_GROUP and not self._jobs.empty():
                    group.append(self._jobs.get_nowait())
                self._write([job for job in group if job and job.writes])
                for job in group:
                    if job and not job.writes:
                        self._attempt(job)
                        job.finish()
        except BaseException:  # a change could not be taken back, so the state in memory is not to be trusted
            with self._gate:
                self._closed = "the controller has met an internal error; restart it, and nothing on record is lost"
            while not self._jobs.empty():
                group.append(self._jobs.get_nowait())
            for job in group:
                if job and not job.finished:
                    job.error = UnavailableError(self._closed)
                    job.finish()
            raise

    def _write(self, jobs: list[_Job]) -> None:
        if not jobs:
            return
        if refusal := self.refusal():
            for job in jobs:
                job.error = type(refusal)(*refusal.args)
                job.finish()
            return
        start = self._state.mark()
        for job in jobs:
            mark = self._state.mark()
            if not self._attempt(job):
                self._state.roll_back(mark)
        try:
            self._state.commit()
        except Exception as error:
            if not isinstance(error, UnavailableError):  # the state logs those, once for each cause
                _LOG.exception("a commit failed and was taken back")
            self._state.roll_back(start)
            for job in jobs:
                if isinstance(error, UncertainError):
                    job.error = UncertainError(f"{error}; the change may have been made, so look or repeat the call")
                else:
                    job.error = UnavailableError(f"{error}; nothing was changed")
        for job in jobs:
            job.finish()

    @staticmethod
    def _attempt(job: _Job) -> bool:
        try:
            job.result = job.work()
        except Exception as error:
            if not isinstance(error, InputError | UnavailableError):
                _LOG.exception("a job failed and was taken back")
            job.error = error
        return job.error is None
