"""Runs jobs on several cores, and keeps each result on disk so that no finished job is run twice."""

from __future__ import annotations

import hashlib
import json
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from ryu_app.model.output import write_file
from ryu_app.simulation.files import make_folder


class Job(NamedTuple):
    """``work`` must pickle, and its result must survive a trip through JSON. ``key`` has all that it depends on."""

    key: tuple[Any, ...]
    work: Callable[[], Any]


class JobPool:
    """``results`` takes what it can from ``folder``, and runs the rest."""

    def __init__(self, folder: Path, executor: ProcessPoolExecutor) -> None:
        self._folder = folder
        self._executor = executor

    def results(self, jobs: Sequence[Job], advance: Callable[[bool], object]) -> list[Any]:
        """Return the jobs' results in order. ``advance`` is told of each, and whether it had been kept."""
        paths = [self._folder / f"{hashlib.sha256(repr(job.key).encode()).hexdigest()[:32]}.json" for job in jobs]
        results, running = {}, {}
        for path, job in zip(paths, jobs, strict=True):
            try:
                results[path] = json.loads(path.read_bytes())
            except (FileNotFoundError, ValueError):  # the machine may have crashed before it was on disk
                running[self._executor.submit(_run_and_keep, job.work, path)] = path
            else:
                advance(True)
        for future in as_completed(running):
            results[running[future]] = json.loads(future.result())
            advance(False)
        return [results[path] for path in paths]


@contextmanager
def job_pool(folder: Path, processes: int) -> Iterator[JobPool]:
    """Yield a pool. An exception ends its processes at once, and so does the death of this one."""
    make_folder(folder)
    others = set(multiprocessing.active_children())
    executor = ProcessPoolExecutor(processes, multiprocessing.get_context("spawn"), _start_worker)
    try:
        yield JobPool(folder, executor)
    except BaseException:
        for process in set(multiprocessing.active_children()) - others:
            process.terminate()
        raise
    finally:
        executor.shutdown(cancel_futures=True)


def _start_worker() -> None:
    def follow_parent() -> None:
        parent = multiprocessing.parent_process()
        assert parent
        parent.join()
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the parent too
    threading.Thread(target=follow_parent, daemon=True).start()


def _run_and_keep(work: Callable[[], Any], path: Path) -> str:
    write_file(path, text := json.dumps(work()))
    return text
