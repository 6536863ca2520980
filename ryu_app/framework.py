"""The one module that knows whether the framework is Ryu or os-ken, and mends what each gets wrong.

Both keep the handshake, echo replies and the events of other apps. Pathfold does the listening, because
Ryu's shares a busy port silently and serves only one TLS connection.
"""

from __future__ import annotations

import contextlib
import importlib
import importlib.util
import logging
import os
import socket
import ssl
import struct
import sys
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from ryu_app.model.errors import InputError, unknown
from ryu_app.service.runtime import Runtime

_T = TypeVar("_T")
_LOG = logging.getLogger("pathfold")
_PACKAGES = {"ryu": "ryu", "os-ken": "os_ken"}
_HEADER = struct.Struct("!xBHI")  # an OpenFlow message's type, length and xid
_SLICE = 0.005  # seconds that one green thread may keep the others waiting


def _choose() -> str:
    if "ryu.base.app_manager" in sys.modules:
        return "ryu"
    name = os.environ.get("PATHFOLD_FRAMEWORK", "").strip().lower().replace("_", "-")
    if not name:
        return "ryu" if importlib.util.find_spec("ryu") else "os-ken"
    if name not in _PACKAGES:
        raise InputError("PATHFOLD_FRAMEWORK", unknown("framework", name, _PACKAGES))
    if not importlib.util.find_spec(_PACKAGES[name]):
        raise InputError("PATHFOLD_FRAMEWORK", f"{name} is not installed; scripts/setup installs both frameworks")
    return name


def _module(name: str) -> Any:
    return importlib.import_module(f"{_PACKAGES[NAME]}.{name}")


NAME = _choose()
with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # eventlet's advice against new uses of eventlet
    hub = _module("lib.hub")
if NAME == "ryu":
    hub.patch()
    vars(importlib.import_module("eventlet.wsgi")).setdefault("ALREADY_HANDLED", object())  # Ryu imports it

cfg = _module("cfg")
_apps = _module("base.app_manager")
_controller = _module("controller.controller")
_handler = _module("controller.handler")

App: Any = _apps.RyuApp if NAME == "ryu" else _apps.OSKenApp
OFP_VERSIONS = [4]  # OpenFlow 1.3
on_state_change = _handler.set_ev_cls(_module("controller.ofp_event").EventOFPStateChange, _handler.MAIN_DISPATCHER)


def run_manager(arguments: Sequence[str] | None = None) -> None:
    """Run ``ryu-manager``, or under os-ken, which has no such command, the same steps with the same flags."""
    try:
        (_module("cmd.manager").main if NAME == "ryu" else _os_ken_manager)(arguments)
    except (importlib.import_module("oslo_config.cfg").Error, UnicodeDecodeError) as error:
        print(f"pathfold: --config-file: {error}; it must be an INI file in plain UTF-8", file=sys.stderr)
        raise SystemExit(2) from None


def _os_ken_manager(arguments: Sequence[str] | None) -> None:
    flags = [cfg.StrOpt("wsapi-host"), cfg.IntOpt("wsapi-port", default=8080), cfg.BoolOpt("verbose", default=False)]
    cfg.CONF.register_cli_opts([*flags, cfg.MultiStrOpt("app", positional=True)])
    cfg.CONF(args=arguments, project="os_ken")
    logging.basicConfig(level=logging.DEBUG if cfg.CONF.verbose else logging.INFO, format="%(message)s")
    _apps.AppManager.run_apps(cfg.CONF.app)


class _GreenRuntime(Runtime):
    """Under Ryu a thread runs until it lets go, and a blocking call stops them all."""

    def __init__(self) -> None:
        self._pool = importlib.import_module("eventlet.tpool")
        self._pool.set_num_threads(4)
        self._native_id = importlib.import_module("eventlet.patcher").original("_thread").get_ident
        self._home = self._native_id()
        self._due = 0.0

    def pause(self) -> None:
        if time.monotonic() > self._due and self._native_id() == self._home:
            hub.sleep(1e-6)  # unlike sleep(0), this always lets the sockets be polled
            self._due = time.monotonic() + _SLICE

    def offload(self, work: Callable[[], _T]) -> _T:
        result: _T = self._pool.execute(work)
        return result


def make_runtime() -> Runtime:
    """Return the way in which long work shares the process."""
    return _GreenRuntime() if NAME == "ryu" else Runtime()


class _Sieve:
    """A socket that reads in bulk, and gives the framework only the messages that ``receive`` does not take."""

    def __init__(self, connection: socket.socket) -> None:
        self.receive: Callable[[int, int, bytes], bool] = lambda kind, xid, data: False
        self._connection = connection
        self._pending = b""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._connection, name)

    def recv(self, _: int) -> bytes:
        passed: list[bytes] = []
        while not passed and (news := self._connection.recv(1 << 16)):
            data, start = self._pending + news, 0
            while len(data) - start >= _HEADER.size:
                kind, length, xid = _HEADER.unpack_from(data, start)
                if length < _HEADER.size:
                    raise ValueError("it does not speak OpenFlow")
                if start + length > len(data):
                    break
                message = data[start : (start := start + length)]
                if not self.receive(kind, xid, message):
                    passed.append(message)
            self._pending = data[start:]
        return b"".join(passed)


class Datapath(_controller.Datapath):  # type: ignore[name-defined]
    """A connection whose queue never blocks the sender. A switch that stops reading is cut off by the timeout."""

    def __init__(self, connection: socket.socket, address: Any) -> None:
        self._on_end: Callable[[], None] = lambda: None
        self._ended = False
        super().__init__(_Sieve(connection), address)
        self.send_q, self._send_q_sem = hub.Queue(), hub.Semaphore(sys.maxsize)
        self.xid = 0  # far from the xids that Pathfold uses

    def attach(self, receive: Callable[[int, int, bytes], bool], on_end: Callable[[], None]) -> None:
        """Show each message to ``receive``, which returns True to keep it from the framework and other apps."""
        self.socket.receive, self._on_end = receive, on_end
        if self._ended:
            on_end()

    def write(self, data: bytes) -> None:
        """Queue whole messages."""
        with contextlib.suppress(AttributeError):  # the framework drops the queue when sending fails
            self.send(data)

    def hang_up(self) -> None:
        """End the connection."""
        with contextlib.suppress(OSError, ValueError):
            self.socket.shutdown(socket.SHUT_RDWR)

    def _recv_loop(self) -> None:
        try:
            super()._recv_loop()
        finally:
            self._ended = True
            self._on_end()
            self.close()
            self.write(b"")  # os-ken cannot kill its sending thread, and would wait for it for ever


def _serve(connection: socket.socket, address: Any, tls: ssl.SSLContext | None = None) -> None:
    try:
        if tls:
            connection.settimeout(cfg.CONF.socket_timeout)
            connection = tls.wrap_socket(connection, server_side=True)
        Datapath(connection, address).serve()
    except Exception as error:
        _LOG.warning("OpenFlow connection from %s ended: %s", address[0], error)
    finally:
        connection.close()


def accept_switches(listener: socket.socket, tls: ssl.SSLContext | None) -> None:
    """Serve each switch that connects, until the listener is closed."""
    while listener.fileno() >= 0:
        try:
            connection, address = listener.accept()
        except (OSError, EOFError):
            time.sleep(0.1)  # out of descriptors, or closing
        else:
            threading.Thread(target=_serve, args=(connection, address, tls), daemon=True).start()


def take_over_openflow() -> None:
    """Keep the framework from listening, and have it use ``Datapath``. Call before the apps start."""
    _controller.OpenFlowController.server_loop = lambda *_: None
    _controller.datapath_connection_factory = _serve  # for --ofp-switch-address-list
