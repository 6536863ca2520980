"""The floor under an install: an app whose POST only syncs a file and sends ready-made messages and barriers."""

import os
import pickle
import queue
import socket
from pathlib import Path

import flask

from ryu_app import framework
from ryu_app.switches import openflow
from ryu_app.webserver import Server


class Bare(framework.App):
    """BARE_PLAN names a pickle of (REST port, {method: [{dpid: bytes} for each step]})."""

    OFP_VERSIONS = framework.OFP_VERSIONS

    def __init__(self, *args, **kwargs):
        super().__init__(*args, **kwargs)
        framework.take_over_sockets()
        plan = Path(os.environ["BARE_PLAN"])
        port, self._steps = pickle.loads(plan.read_bytes())
        self._file = os.open(plan.with_suffix(".log"), os.O_WRONLY | os.O_CREAT)
        self._datapaths, self._barriers = {}, queue.Queue()
        app = flask.Flask("bare")
        app.route("/<path:_>", methods=["POST", "DELETE"])(self._send)
        app.route("/switches", endpoint="switches")(lambda: list(self._datapaths))
        self._server = Server(app, "127.0.0.1", port, None, framework.make_runtime())

    def start(self):
        super().start()
        listener = socket.create_server(("127.0.0.1", 6653))
        return framework.hub.spawn(framework.accept_switches, listener, None)

    @framework.set_ev_cls(framework.ofp_event.EventOFPStateChange, framework.MAIN_DISPATCHER)
    def _switch_ready(self, event):
        event.datapath.socket.intercept = self._receive
        self._datapaths[event.datapath.id] = event.datapath

    def _receive(self, kind, xid, data):
        if kind == openflow.OFPT_BARRIER_REPLY and xid == 1:
            self._barriers.put(None)
        return kind in (openflow.OFPT_BARRIER_REPLY, openflow.OFPT_FLOW_REMOVED)

    def _send(self, _):
        os.pwrite(self._file, bytes(4096), 0)
        os.fdatasync(self._file)
        for step in self._steps[flask.request.method]:
            for dpid, data in step.items():
                self._datapaths[dpid].socket.sendall(data + openflow.message(openflow.OFPT_BARRIER_REQUEST, 1))
            for _ in step:
                self._barriers.get(timeout=30)
        return {"installed": True}
