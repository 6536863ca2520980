"""Stands between a lab's switches and its controllers, and notes whether each change comes from the master."""

import socket
import struct
import threading
import time
from contextlib import suppress

from mininet_tests.takeover_history import SwitchChange
from ryu_app.lab.controllers import OPENFLOW_PORT
from ryu_app.rules.identifiers import dependent_tag

OFPT_ERROR, OFPT_FEATURES_REPLY, OFPT_FLOW_MOD, OFPT_GROUP_MOD, OFPT_ROLE_REPLY, OFPT_METER_MOD = 1, 6, 14, 15, 25, 29
OFPCR_ROLE_MASTER = 2
LINGER = 1.0  # seconds that a switch is given to refuse a late change from a controller that has hung up


def _owner(flow_mod):
    """Return the tag of the walk that a rule is for. Claims and shared rules have none."""
    return dependent_tag(*struct.unpack_from("!Q", flow_mod, 8))


class OpenFlowTap:
    """Making one points every bridge at it. ``changes`` has a SwitchChange for each that has passed since."""

    def __init__(self, lab, first_port=OPENFLOW_PORT):
        self.changes = []
        self._lab = lab
        self._lock = threading.Lock()
        self._masters = {}  # by dpid: the highest generation id that was granted, and the connection that has it
        self._listeners = [self._socket() for _ in lab.controllers]
        for port, listener in enumerate(self._listeners, first_port):
            listener.bind(("127.0.0.1", 0))
            listener.listen()
            threading.Thread(target=self._accept, args=[listener, port], daemon=True).start()
        targets = [f"tcp:127.0.0.1:{listener.getsockname()[1]}" for listener in self._listeners]
        for bridge in lab.bridges.values():
            lab.vsctl("set-controller", bridge, *targets)
        for row in lab.vsctl("--bare", "--columns=_uuid", "list", "controller").split():
            lab.vsctl("set", "controller", row, "max_backoff=1000")

    def close(self):
        for listener in self._listeners:
            listener.shutdown(socket.SHUT_RDWR)
            listener.close()

    def _socket(self):
        opened = self._lab.open_socket(self._lab.beside_switches(), socket.AF_INET, socket.SOCK_STREAM)
        opened.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return opened

    def _accept(self, listener, port):
        with suppress(OSError):
            while True:
                threading.Thread(target=self._join, args=[listener.accept()[0], port], daemon=True).start()

    def _join(self, switch, port):
        dpid, doubtful = None, {}  # by xid: the place in ``changes`` of those that were not the master's

        def from_switch(kind, xid, message):
            nonlocal dpid
            if kind == OFPT_FEATURES_REPLY:
                [dpid] = struct.unpack_from("!Q", message, 8)
            elif kind == OFPT_ROLE_REPLY:
                role, generation = struct.unpack_from("!I4xQ", message, 8)
                if role == OFPCR_ROLE_MASTER and generation >= self._masters.get(dpid, [0])[0]:
                    self._masters[dpid] = generation, switch
            elif kind == OFPT_ERROR and xid in doubtful:
                self.changes[doubtful[xid]] = self.changes[doubtful[xid]]._replace(refused=True, tag=None)

        def from_controller(kind, xid, message):
            if kind in (OFPT_FLOW_MOD, OFPT_GROUP_MOD, OFPT_METER_MOD):
                tag = _owner(message) if kind == OFPT_FLOW_MOD else None
                if not (from_master := switch in self._masters.get(dpid, ())):
                    doubtful[xid] = len(self.changes)
                self.changes.append(SwitchChange(dpid, from_master, tag=tag, message=message))

        def upward():
            self._copy(switch, controller, from_switch)
            with suppress(OSError):
                controller.shutdown(socket.SHUT_RDWR)

        with switch, suppress(OSError), self._socket() as controller:
            controller.connect(("127.0.0.1", port))
            threading.Thread(target=upward, daemon=True).start()
            self._copy(controller, switch, from_controller)
            time.sleep(LINGER * bool(doubtful))
            switch.shutdown(socket.SHUT_RDWR)

    def _copy(self, source, target, note):
        """Pass whole messages on, each after it was noted."""
        data = b""
        with suppress(OSError):
            while more := source.recv(1 << 16):
                data, at = data + more, 0
                with self._lock:
                    while len(data) >= at + 8 and len(data) >= at + (head := struct.unpack_from("!xBHI", data, at))[1]:
                        note(head[0], head[2], data[at : at + head[1]])
                        at += head[1]
                with suppress(OSError):
                    target.sendall(data[:at])
                data = data[at:]
