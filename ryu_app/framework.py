"""The one module that knows whether the framework is Ryu or os-ken, and mends what each gets wrong.

The framework does the handshake, parses messages and hands out events, to Pathfold as to any app. Pathfold supplies
only the sockets, because Ryu's listener shares a busy port silently and serves only one TLS connection.
"""

from __future__ import annotations

import contextlib
import importlib
import importlib.util
import logging
import os
import socket
import ssl
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any, TypeVar

from ryu_app.model.errors import InputError, unknown
from ryu_app.service.runtime import Runtime, spawn

_T = TypeVar("_T")
_LOG = logging.getLogger("pathfold")
_PACKAGES = {"ryu": "ryu", "os-ken": "os_ken"}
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

from ryu_app.switches.transport import Transport  # noqa: E402 (eventlet cannot patch once pydantic is loaded)

cfg = _module("cfg")
_apps = _module("base.app_manager")
_controller = _module("controller.controller")
_handler = _module("controller.handler")

App: Any = _apps.RyuApp if NAME == "ryu" else _apps.OSKenApp
_stopped = threading.Event()
OFP_VERSIONS = [4]  # OpenFlow 1.3
MAIN_DISPATCHER, DEAD_DISPATCHER = _handler.MAIN_DISPATCHER, _handler.DEAD_DISPATCHER
set_ev_cls = _handler.set_ev_cls
ofp_event = _module("controller.ofp_event")
packets = SimpleNamespace(
    **{name: _module(f"lib.packet.{name}") for name in ("packet", "ethernet", "arp", "ipv6", "icmpv6", "in_proto")}
)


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
    _module("topology.switches")  # it has flags, such as --observe-links, which must be known before any is read
    cfg.CONF(args=arguments, project="os_ken")
    logging.getLogger().addHandler(logging.StreamHandler())
    logging.getLogger().setLevel(logging.DEBUG if cfg.CONF.verbose else logging.INFO)
    manager = _apps.AppManager.get_instance()
    manager.load_apps(cfg.CONF.app)
    manager.instantiate_apps(**manager.create_contexts())
    with contextlib.suppress(KeyboardInterrupt):
        _stopped.wait()
    manager.close()
    if any(not thread.daemon for thread in threading.enumerate() if thread is not threading.main_thread()):
        logging.shutdown()
        sys.stdout.flush()
        os._exit(0)  # an app's thread cannot be killed, and Python would wait for it


@contextlib.contextmanager
def running_app(module: str) -> Iterator[None]:
    """Run a module's app beside the caller, with no manager, flags or configuration file."""
    cfg.CONF(args=[], default_config_files=[])
    manager = _apps.AppManager.get_instance()
    manager.load_apps([module])
    manager.instantiate_apps(**manager.create_contexts())
    try:
        yield
    finally:
        manager.close()


def serves_wsgi() -> bool:
    """Return whether the manager will start its own web server, for an app such as ``ofctl_rest``."""
    return any(type(each).__name__ == "WSGIApplication" for each in _apps.AppManager.get_instance().contexts.values())


def stop_manager() -> None:
    """Have the manager close all apps and return, as on Ctrl-C. By itself it would wait for their threads for ever."""
    if NAME == "ryu":
        events = importlib.import_module("eventlet.hubs").get_hub()
        events.schedule_call_global(0, events.greenlet.parent.throw, KeyboardInterrupt)
    else:
        _stopped.set()


class _GreenRuntime(Runtime):
    """Under Ryu a thread runs until it lets go, and a blocking call stops them all."""

    def __init__(self) -> None:
        super().__init__()
        self._pool = importlib.import_module("eventlet.tpool")
        self._pool.set_num_threads(6)  # three may be making previews, and a disk write must not wait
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


def _serve(connection: socket.socket, address: Any, tls: ssl.SSLContext | None = None) -> None:
    """Run one of the framework's own Datapaths on a connection, until that ends."""
    transport = Transport(connection, tls)
    try:
        datapath = _controller.Datapath(transport, address)
        datapath.xid = 0  # far from the xids of the hot messages

        def end() -> None:
            datapath.close()
            datapath.send(b"")  # os-ken cannot kill its sending thread, and would wait for it for ever

        transport.on_close = end
        datapath.serve()
    except Exception as error:
        transport.problem = str(error)
    finally:
        transport.close()
    if transport.problem:
        _LOG.warning("OpenFlow connection from %s ended: %s", address[0], transport.problem)


def accept_switches(listener: socket.socket, tls: ssl.SSLContext | None) -> None:
    """Serve each switch that connects, until the listener is closed."""
    while listener.fileno() >= 0:
        try:
            connection, address = listener.accept()
            spawn("openflow", partial(_serve, connection, address, tls))
        except (OSError, EOFError, RuntimeError):
            time.sleep(0.1)  # out of descriptors or threads, or closing


def take_over_sockets() -> None:
    """Keep the framework from listening, and give the switches that it dials a Transport. Call before apps start."""
    _controller.OpenFlowController.server_loop = lambda *_: None
    _controller.datapath_connection_factory = _serve
