"""The app that ``ryu-manager ryu_app.controller`` loads. It wires the parts together, and hands on the events."""

from __future__ import annotations

import gc
import logging
from contextlib import ExitStack
from functools import partial
from typing import Any, cast

from ryu_app import framework, listening, log_format
from ryu_app.api import check_api, start_api
from ryu_app.cli import effect_text
from ryu_app.framework import DEAD_DISPATCHER, MAIN_DISPATCHER, ofp_event, set_ev_cls
from ryu_app.model.errors import InputError, printable, some_of
from ryu_app.model.network import Network
from ryu_app.model.topology import load_network
from ryu_app.model.warnings import network_warnings
from ryu_app.plugins import find_policy
from ryu_app.rules.wire_constraints import WireConstraints
from ryu_app.service.access.caller import called_by
from ryu_app.service.access.keyring import Keyring
from ryu_app.service.access.token_file import Token
from ryu_app.service.background.housekeeping import shorten_garbage_collection
from ryu_app.service.background.launcher import TIMEOUT, Launcher
from ryu_app.service.bound.certifier import Certifier
from ryu_app.service.exceptions import NotLeaderError, UnavailableError
from ryu_app.service.service import Service
from ryu_app.settings import Settings, read_settings
from ryu_app.store.base import StoreError
from ryu_app.store.pg_connection import names_a_database
from ryu_app.store.postgres import LEADER_TIMEOUT, PostgresStore
from ryu_app.store.sqlite import open_store
from ryu_app.switches.dpid_guard import DpidGuard
from ryu_app.switches.mastership import Mastership
from ryu_app.switches.openflow_switching import AUDIT_INTERVAL, OpenFlowSwitching

_LOG = logging.getLogger("pathfold")
_REPLIES = [
    ofp_event.EventOFPBarrierReply,
    ofp_event.EventOFPErrorMsg,
    ofp_event.EventOFPGetConfigReply,
    ofp_event.EventOFPMeterFeaturesStatsReply,
    ofp_event.EventOFPPortDescStatsReply,
    ofp_event.EventOFPRoleReply,
    ofp_event.EventOFPSwitchFeatures,
]


class Pathfold(framework.App):
    """Service chaining over OpenFlow 1.3, with its REST API."""

    OFP_VERSIONS = framework.OFP_VERSIONS

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        log_format.add_times()
        self._parts = ExitStack()
        self._switching: OpenFlowSwitching | None = None
        framework.take_over_sockets()
        try:
            self._open(read_settings(framework.cfg, wsapi_taken=framework.serves_wsgi()))
        except (InputError, StoreError, UnavailableError) as error:
            self._parts.close()
            _LOG.error("pathfold: %s", error)
            raise SystemExit(2 if isinstance(error, InputError) else 1) from None

    def _open(self, settings: Settings) -> None:
        self._runtime = runtime = framework.make_runtime()
        openflow, shared = "no switches", names_a_database(settings.state)
        if not settings.no_switches:
            tls, host = listening.openflow_tls(settings), settings.openflow_host
            sockets = listening.openflow_sockets(host, settings.openflow_port, settings.old_openflow_port, _LOG.warning)
            self._accepts = [partial(framework.accept_switches, self._parts.enter_context(s), tls) for s in sockets]
            make = partial(OpenFlowSwitching, runtime, framework.packets, settings.audit_interval or AUDIT_INTERVAL)
            switching = cast(OpenFlowSwitching, Mastership(make, runtime)) if shared else make()
            self._switching = cast(OpenFlowSwitching, DpidGuard(switching, runtime))
            openflow = f"OpenFlow on {'ssl' if tls else 'tcp'}:{listening.listening_text(host, sockets)}"
        policy = find_policy(settings.policy, "policy") if settings.policy else None
        launcher = Launcher(settings.launcher, settings.launcher_timeout or TIMEOUT) if settings.launcher else None
        keyring = Keyring(settings.tokens)
        timeout = settings.leader_timeout or LEADER_TIMEOUT
        store = PostgresStore(settings.state, timeout) if shared else open_store(settings.state)
        try:  # before the store is written, which would migrate it
            check_api(
                settings.host, settings.port, settings.token, settings.tls_cert, settings.tls_key, settings.tokens
            )
        except InputError:
            store.close()
            raise
        self._service = service = Service(
            partial(self._read_network, settings.topology),
            store,
            WireConstraints,
            self._switching,
            runtime,
            settings.force,
            policy,
            keyring,
            launcher,
        )
        self._parts.callback(service.close)
        warnings = [f"{settings.topology}: {warning}" for warning in network_warnings(self._file_network)]
        for warning in warnings + keyring.warnings:
            _LOG.warning("%s", printable(warning))
        shorten_garbage_collection()
        self._signals = listening.Signals()
        api = start_api(
            service,
            host=settings.host,
            port=settings.port,
            token=settings.token,
            tls_cert=settings.tls_cert,
            tls_key=settings.tls_key,
            allowed_hosts=[*settings.allowed_hosts, *listening.advertised_hosts(settings)],
            runtime=runtime,
        )
        self._parts.callback(api.close)
        self._parts.callback(Certifier(service, runtime).close)
        self._parts.callback(service.leadership.close)  # first, so that another takes over at once
        service.leadership.advertise(listening.advertised_url(settings, api.port))
        gc.freeze()  # else a full collection would walk all the modules, perhaps in the middle of a failover
        url = f"http{'s' if settings.tls_cert else ''}://{listening.address_text(settings.host, api.port)}"
        _LOG.info("Pathfold on %s: REST on %s, %s, state in %s", framework.NAME, url, openflow, store.name)

    def _read_network(self, path: str, previous: Network | None) -> Network:
        """Read the topology file. Under Ryu a reload does so on a native thread, which must not log."""
        self._file_network = load_network(path, previous=previous)
        return self._file_network

    def start(self) -> Any:
        """Let the switches in. The manager runs until the returned thread ends."""
        super().start()
        if self._switching:
            for accept in self._accepts:
                self._runtime.keep_running("listener", accept)
        return framework.hub.spawn(self._obey_signals)

    def close(self) -> None:
        """Finish the work in hand. The switches keep their rules."""
        self._parts.close()

    @set_ev_cls(ofp_event.EventOFPStateChange, [MAIN_DISPATCHER, DEAD_DISPATCHER])
    def state_change_handler(self, event: Any) -> None:
        """A switch has finished its handshake, or its connection has ended."""
        if self._switching:
            connected = event.state == MAIN_DISPATCHER
            (self._switching.on_connect if connected else self._switching.on_disconnect)(event.datapath)

    @set_ev_cls(ofp_event.EventOFPPortStatus, MAIN_DISPATCHER)
    def port_status_handler(self, event: Any) -> None:
        """A port has changed."""
        if self._switching:
            self._switching.on_port_status(event.msg)

    @set_ev_cls(ofp_event.EventOFPPacketIn, MAIN_DISPATCHER)
    def packet_in_handler(self, event: Any) -> None:
        """A switch has sent up a frame."""
        if self._switching:
            self._switching.on_packet_in(event.msg)

    @set_ev_cls(_REPLIES, MAIN_DISPATCHER)
    def reply_handler(self, event: Any) -> None:
        """A switch has answered a question."""
        if self._switching:
            self._switching.on_reply(event.msg)

    def _obey_signals(self) -> None:
        for _ in self._signals.hangups():
            try:
                with called_by(Token("SIGHUP", "admin") if self._service.keyring.path else None):
                    answer = self._service.reload()
            except NotLeaderError as error:
                _LOG.info("only the leader reloads the topology: %s", error)
            except (InputError, UnavailableError):
                continue  # the service has logged it, and shows it in the status
            else:
                if not answer["changed"]:
                    _LOG.info("the topology has not changed")
                for words, affected, loss in effect_text.grouped(answer["effects"]):
                    _LOG.log(logging.WARNING if loss else logging.INFO, "%s: %s", words, some_of(affected))
                if ids := answer.get("not_allowed"):
                    _LOG.warning("active, but no longer allowed by the tokens: %s", some_of(ids))
        self.close()
        framework.stop_manager()
