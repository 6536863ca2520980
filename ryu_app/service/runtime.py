"""Starts threads, and says how long work shares the process.

Under Ryu threads are green, and the framework supplies its own Runtime.
"""

from __future__ import annotations

import gc
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar
from weakref import WeakSet

from ryu_app.service.exceptions import NotLeaderError, UnavailableError

_T = TypeVar("_T")
_LOG = logging.getLogger("pathfold")
_SLICE, _REST = 0.002, 0.0005  # seconds of long work between two rests, and of a rest
_SWITCH_INTERVAL = 0.0005  # seconds
_MANY = 2000  # entries


@contextmanager
def many_objects(entries: int) -> Iterator[None]:
    """Keep the cycle collector from walking again and again over what is made for many entries, now and later."""
    if entries < _MANY or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
        gc.freeze()
    finally:
        gc.enable()


def pacer() -> Callable[[], None]:
    """Return a function for one piece of long work to call often. It lets every other thread have its turn."""
    rest_at = time.monotonic() + _SLICE

    def pause() -> None:
        nonlocal rest_at
        if time.monotonic() > rest_at:
            # A shorter rest takes the GIL back before the thread that writes to disk has woken, time after time.
            time.sleep(_REST)
            rest_at = time.monotonic() + _SLICE

    return pause


def spawn(name: str, work: Callable[[], None]) -> threading.Event:
    """Run work on a thread, and return an event that is set when it ends.

    Wait on that for a limited time: under eventlet on Python 3.13, ``Thread.join`` raises when its time is up.
    """
    ended = threading.Event()

    def run() -> None:
        try:
            work()
        finally:
            ended.set()

    threading.Thread(target=run, name=f"pathfold-{name}", daemon=True).start()
    return ended


class Runtime:
    """For native threads, which need no help."""

    def __init__(self) -> None:
        self._dead: list[str] = []
        self._leading = threading.Event()
        self._leading.set()
        self._news: WeakSet[threading.Event] = WeakSet()
        self._sharers: list[None] = []
        self._switch_interval = sys.getswitchinterval()

    @property
    def leading(self) -> bool:
        """False while the controller is a follower."""
        return self._leading.is_set()

    def set_leading(self, leading: bool) -> None:
        """Hold back the steps of ``keep_repeating``, or have them taken at once."""
        if not leading:
            self._leading.clear()
            return
        self._leading.set()
        for news in list(self._news):
            news.set()

    def clock(self) -> float:
        """Return the time in seconds, for timeouts."""
        return time.monotonic()

    def now(self) -> float:
        """Return the Unix time, for deadlines that outlive the process."""
        return time.time()

    def pause(self) -> None:
        """Let other threads run if they have been kept waiting. Cheap enough to call in any loop."""

    def offload(self, work: Callable[[], _T]) -> _T:
        """Run work that blocks outside Python (a disk write, an LP) while other threads go on."""
        return work()

    @contextmanager
    def sharing(self) -> Iterator[None]:
        """Have Python change threads often for a while, during long work that has no pauses."""
        self._sharers.append(None)
        sys.setswitchinterval(_SWITCH_INTERVAL)
        try:
            yield
        finally:
            self._sharers.pop()
            if not self._sharers:
                sys.setswitchinterval(self._switch_interval)

    def in_background(self, work: Callable[[], _T]) -> _T:
        """Run long Python work that has no pauses and takes no lock, while other threads go on."""
        with self.sharing():
            return self.offload(work)

    def keep_running(self, name: str, work: Callable[[], None]) -> threading.Event:
        """As ``spawn``, for a thread that the controller needs. If an exception ends it, ``dead_threads`` says so."""

        def run() -> None:
            try:
                work()
            except BaseException:
                self._dead.append(name)
                _LOG.critical("the %s thread has died; restart the controller", name, exc_info=True)

        return spawn(name, run)

    def keep_repeating(
        self,
        name: str,
        step: Callable[[], None],
        period: float,
        stop: threading.Event,
        news: threading.Event | None = None,
        on_followers: bool = False,
    ) -> None:
        """Call ``step`` on such a thread each ``period``, and sooner on ``news``. To end it, set both events.

        Steps are taken only while the controller leads, unless ``on_followers`` is set.
        """
        if news:
            self._news.add(news)

        def repeat() -> None:
            while True:
                (news or stop).wait(period)
                while not (on_followers or stop.is_set() or self._leading.wait(1)):
                    pass
                if stop.is_set():
                    return
                if news:
                    news.clear()
                try:
                    step()
                except Exception as error:
                    if not isinstance(error, UnavailableError):
                        _LOG.exception("the %s thread met an error, and goes on", name)
                    stop.wait(0.05 if isinstance(error, NotLeaderError) else 1)
                    if news:
                        news.set()

        self.keep_running(name, repeat)

    def dead_threads(self) -> list[str]:
        """Return the names of the threads that the controller needs and that have died."""
        return list(self._dead)
