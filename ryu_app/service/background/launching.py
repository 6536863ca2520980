"""Starts the instances on demand that placements need, and stops those that are idle.

    stopped -> starting -> running -> stopping -> stopped
                 ^   |        |          |
                 |   v        v          v
                 +--------- failed ------+

A state is on record before the launcher is run for it. So only a leader launches, the next run or leader takes up
whatever was under way, and the switches hear of states and of placements in the same order.
"""

from __future__ import annotations

import logging
import threading
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

from ryu_app.model.network import Instance, instance_name
from ryu_app.service.background.launcher import Launcher, Run
from ryu_app.service.records.launches import STOPPED, Launch, recorded_launches, with_launches
from ryu_app.service.runtime import Runtime
from ryu_app.service.state.state import State
from ryu_app.service.state.writer import Writer
from ryu_app.service.switching import Listener, Switching

_LOG = logging.getLogger("pathfold")
NO_LAUNCHER = "it is on demand, and the controller has no launcher; start that with --launcher PROGRAM"
# Seconds.
_TICK, _TICK_WITHOUT_LAUNCHER = 0.05, 1.0
FIRST_PROBE = 2.0  # that a start waits for a probe to pass, if none ever has
DOWN_FOR = 5.0  # after which an instance that ran has failed
FIRST_RETRY, LONGEST_RETRY = 5.0, 300.0
_STILL_USED = 0.5  # between looks at whether the switches have let go of an idle instance
_LACKS = {"no_ports": "its ports are down or missing", "no_probes": "it passes no probe"}


@dataclass
class _Watch:
    """What this term knows of an instance in one state. Times are by the runtime's clock."""

    launch: Launch
    entered: float
    failures: int  # since it last stopped in order, or ran for long
    run: Run | None = None
    overdue: bool = False  # the run was killed
    since: float | None = None  # while it starts: its ports have been up. While it runs: it has been down
    stop_at: float | None = None


class Launching:
    """With no ``launcher``, the instances that do not run are down; but with no ``switching`` either, nothing is."""

    def __init__(
        self,
        state: State,
        writer: Writer,
        runtime: Runtime,
        launcher: Launcher | None,
        switching: Switching | None,
        listener: Listener,
    ) -> None:
        self._state = state
        self._writer = writer
        self._runtime = runtime
        self._clock = runtime.clock
        self._launcher = launcher
        self._has_switches = switching is not None
        self._switching = switching or Switching()
        self._listener = listener
        self._watches: dict[Instance, _Watch] = {}
        self._unlaunchable: set[Instance] = set()  # those that the log has named
        self._lock = threading.Lock()
        self._stop = threading.Event()
        if launcher or switching:
            period = _TICK if launcher else _TICK_WITHOUT_LAUNCHER
            runtime.keep_repeating("launching", self._step, period, self._stop, state.launch_due, on_followers=True)

    def explain(self, row: dict[str, object]) -> dict[str, object]:
        """Return an instance's row of the status, with the reason if it is down for lack of a launcher."""
        lacking = self._has_switches and not self._launcher and self._runtime.leading and row["state"] != "running"
        return row | {"state": "failed", "reason": NO_LAUNCHER} if lacking else row

    def close(self) -> None:
        """End the launcher's runs. The instances stay as they are."""
        self._stop.set()
        self._state.launch_due.set()
        with self._lock:
            self._forget()

    def _forget(self) -> None:
        while self._watches:
            if run := self._watches.popitem()[1].run:
                run.kill()

    def _step(self) -> None:
        with self._lock:
            if self._stop.is_set() or not self._runtime.leading:
                self._forget()
                return
            if self._launcher and (changes := self._changes(self._launcher)):
                self._writer.write(partial(self._record, changes))
                self._state.launch_due.set()
            self._report()

    def _changes(self, launcher: Launcher) -> dict[Instance, Launch]:
        """Run the launcher for the states that are new on record. Return the states that are due next."""
        launches, changes = recorded_launches(self._state.observed), {}
        for instance in self._watches.keys() - launches.keys():
            del self._watches[instance]
        for instance in self._state.engine.network.on_demand:
            if instance not in launches and self._is_needed(instance):
                changes[instance] = Launch("starting")
        for instance, launch in launches.items():
            watch = self._watches.get(instance)
            if not watch or watch.launch != launch:
                self._watches[instance] = watch = self._enter(launcher, instance, launch, watch)
            if self._is_done(launcher, watch) and (following := self._following(launcher, instance, watch)):
                changes[instance] = following
        return changes

    def _record(self, changes: Mapping[Instance, Launch]) -> None:
        """For the writer. A request may have come to an idle instance since the changes were worked out."""
        due = {at: launch for at, launch in changes.items() if launch.state != "stopping" or not self._is_needed(at)}
        self._state.observed = with_launches(self._state.observed, due)

    def _is_needed(self, instance: Instance) -> bool:
        return bool(self._state.engine.directory.users.get(instance))

    def _enter(self, launcher: Launcher, instance: Instance, launch: Launch, before: _Watch | None) -> _Watch:
        """Run the launcher for a state. At the start of a term, that repeats what may have been done."""
        watch, name = _Watch(launch, self._clock(), before.failures if before else 0), instance_name(*instance)
        if launch.state == "failed":
            watch.failures += 1
            _LOG.warning("function %s is down: %s", name, launch.reason)
        else:
            _LOG.info("function %s is %s", name, launch.state)
        if launch.state in ("stopping", "failed"):
            watch.run = launcher.run("stop", instance)
        elif launch.state == "starting" or (not before and self._is_needed(instance)):
            watch.run = launcher.run("start", instance)
        return watch

    def _is_done(self, launcher: Launcher, watch: _Watch) -> bool:
        """Return whether an instance has no run under way. One that takes too long is killed."""
        if not watch.run or watch.run.has_ended() or watch.overdue:
            return True
        if self._clock() >= watch.entered + launcher.timeout:
            watch.overdue = True
            watch.run.kill()
        return False

    def _following(self, launcher: Launcher, instance: Instance, watch: _Watch) -> Launch | None:
        """Return the state that an instance should enter now, if any."""
        network, state = self._state.engine.network, watch.launch.state
        if instance not in network.on_demand:  # a reload has taken it away, or has made it one that always runs
            gone = instance_name(*instance) not in network.instances
            return Launch("stopping") if gone and state in ("starting", "running") else STOPPED
        if state == "running":
            return self._after_running(instance, watch, network.on_demand[instance].idle_timeout)
        if state == "failed":
            return self._after_failure(instance, watch)
        assert watch.run
        if error := f"did not end within {launcher.timeout:g} s" if watch.overdue else watch.run.error:
            return Launch("failed", f"the launcher's {'start' if state == 'starting' else 'stop'} {error}")
        return self._after_start(instance, watch, launcher.timeout) if state == "starting" else STOPPED

    def _after_start(self, instance: Instance, watch: _Watch, timeout: float) -> Launch | None:
        readiness, now = self._switching.check_instance(instance), self._clock()
        if readiness != "unchecked":
            watch.since = None
        elif watch.since is None:
            watch.since = now
        if readiness == "up" or (watch.since is not None and now >= watch.since + FIRST_PROBE):
            return Launch("running")
        if readiness == "unknown":  # the time that its switch is away does not count against it
            watch.entered = now
        if readiness in _LACKS and now >= watch.entered + timeout:
            return Launch("failed", f"{_LACKS[readiness]} {timeout:g} s after its start")
        return None

    def _after_running(self, instance: Instance, watch: _Watch, idle_timeout: float) -> Launch | None:
        now = self._clock()
        if ("function", instance_name(*instance)) in self._state.outages.down:
            watch.since = now if watch.since is None else watch.since
            return Launch("failed", "it went down while it was running") if now >= watch.since + DOWN_FOR else None
        watch.since = None
        if now >= watch.entered + LONGEST_RETRY:
            watch.failures = 0
        if self._is_needed(instance):
            watch.stop_at = None
        elif watch.stop_at is None:
            watch.stop_at = now + idle_timeout
        elif now >= watch.stop_at:
            if not self._switching.sends_to(instance):
                return Launch("stopping")
            watch.stop_at = now + _STILL_USED
        return None

    def _after_failure(self, instance: Instance, watch: _Watch) -> Launch | None:
        """It is tried again while it is still down, so that no request has to find out whether it works."""
        outages, wait = self._state.outages, min(FIRST_RETRY * 2 ** min(watch.failures - 1, 16), LONGEST_RETRY)
        server, itself = ("node", instance[0]), ("function", instance_name(*instance))
        if server in outages.down or not outages.drained.isdisjoint((server, itself)):
            return None
        return Launch("starting", watch.launch.reason) if self._clock() >= watch.entered + wait else None

    def _report(self) -> None:
        """Say which instances are down. The switches, if there are any, speak for those that run."""
        launches, down = recorded_launches(self._state.observed), self._state.outages.down
        for instance in self._state.engine.network.on_demand:
            launch, name = launches.get(instance, STOPPED), instance_name(*instance)
            if launch.state == "running" and self._has_switches:
                continue
            if not (self._launcher or instance in self._unlaunchable):
                self._unlaunchable.add(instance)
                _LOG.error("function %s is down: %s", name, NO_LAUNCHER)
            up = bool(self._launcher and not launch.reason)
            if up == (("function", name) in down):
                self._listener.report_health({("function", name): up})
