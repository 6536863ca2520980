"""The Ryu app of ``pathfold discover``: hands the switches' events to a survey, and decides when it is over."""

from __future__ import annotations

import logging
import signal
import socket
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from ryu_app import framework
from ryu_app.discovery.frames import Prefix
from ryu_app.discovery.survey import TICK, Survey
from ryu_app.framework import DEAD_DISPATCHER, MAIN_DISPATCHER, ofp_event, set_ev_cls
from ryu_app.service.runtime import spawn

FIRST_SWITCH_TIMEOUT = 20  # seconds
_LONGEST_BACKOFF = 8  # seconds between Open vSwitch's attempts to connect, once a few have failed
_QUIET_PERIOD = 2  # seconds with no new switch, after which no more are expected


class Run:
    """One discovery, for ``seconds`` or else until no more switches come. A process can make only one."""

    def __init__(
        self, listeners: list[socket.socket], prefixes: Sequence[Prefix], vlans: Sequence[int], seconds: float | None
    ) -> None:
        self.survey = Survey(prefixes, vlans, time.monotonic)
        self.lock = threading.Lock()  # around every call of the survey
        self.stopped_by: int | None = None  # a signal
        self._listeners = listeners
        self._seconds = seconds

    def complete(self) -> None:
        """Return once the survey is over and its rules are gone. Call it in the main thread."""
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
            if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as nohup leaves it
                signal.signal(number, lambda number, _: setattr(self, "stopped_by", number))
        logging.disable(logging.WARNING)  # the framework's remarks on connections; the notes say what matters
        Discovery.run = self
        with framework.running_app(__name__):
            for listener in self._listeners:
                spawn("listener", partial(framework.accept_switches, listener, None))
            started = time.monotonic()
            try:
                self._tick_until(lambda: bool(self.stopped_by) or self._is_over(started))
            finally:
                with self.lock:
                    self.survey.withdraw()
                self._tick_until(self.survey.withdrawn)

    def _tick_until(self, done: Callable[[], bool]) -> None:
        while True:
            with self.lock:
                if done():
                    return
                self.survey.tick()
            time.sleep(TICK)

    def _is_over(self, started: float) -> bool:
        if self._seconds is not None:
            end = started + self._seconds
        elif self.survey.last_arrival is None:
            end = started + FIRST_SWITCH_TIMEOUT
        else:
            end = self.survey.last_arrival + _QUIET_PERIOD
            if self.survey.has_silent_port():  # which may lead to a switch that has yet to try again
                end = max(end, started + _LONGEST_BACKOFF + 1)
        overtime = time.monotonic() - end
        return overtime > 0 and (self.survey.settled() or self.survey.give_up_after(overtime))


class Discovery(framework.App):
    """Finds switches, links and hosts over OpenFlow 1.3."""

    OFP_VERSIONS = framework.OFP_VERSIONS
    run: Run  # the framework makes the app, and passes it nothing

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        framework.take_over_sockets()

    @set_ev_cls(ofp_event.EventOFPStateChange, [MAIN_DISPATCHER, DEAD_DISPATCHER])
    def state_change_handler(self, event: Any) -> None:
        """A switch has finished its handshake, or its connection has ended."""
        survey = self.run.survey
        with self.run.lock:
            (survey.on_connect if event.state == MAIN_DISPATCHER else survey.on_disconnect)(event.datapath)

    @set_ev_cls(ofp_event.EventOFPPortDescStatsReply, MAIN_DISPATCHER)
    def ports_handler(self, event: Any) -> None:
        """A switch has listed its ports."""
        with self.run.lock:
            self.run.survey.on_ports(event.msg.datapath, event.msg.body)

    @set_ev_cls(ofp_event.EventOFPPortStatus, MAIN_DISPATCHER)
    def port_status_handler(self, event: Any) -> None:
        """A port has come, changed or gone."""
        datapath = event.msg.datapath
        with self.run.lock:
            self.run.survey.on_ports(datapath, [event.msg.desc], event.msg.reason == datapath.ofproto.OFPPR_DELETE)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet_in_handler(self, event: Any) -> None:
        """A switch has sent up a frame."""
        with self.run.lock:
            self.run.survey.on_frame(event.msg.datapath, event.msg.match["in_port"], bytes(event.msg.data))

    @set_ev_cls(ofp_event.EventOFPBarrierReply, MAIN_DISPATCHER)
    def barrier_handler(self, event: Any) -> None:
        """A switch has done all that it was sent."""
        with self.run.lock:
            self.run.survey.on_barrier(event.msg.datapath, event.msg.xid)

    @set_ev_cls(ofp_event.EventOFPErrorMsg, MAIN_DISPATCHER)
    def error_handler(self, event: Any) -> None:
        """A switch has refused a message."""
        with self.run.lock:
            self.run.survey.on_error(event.msg.datapath, event.msg)
