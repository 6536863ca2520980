"""The tap tells a change that an old master got past a switch from one that was refused, or was the master's."""

import socket
import struct
from contextlib import ExitStack, closing
from types import SimpleNamespace

from mininet_tests import openflow_tap as of
from ryu_app.rules.identifiers import cookie


def passes(sender, receiver, kind, xid, body):
    sender.sendall(message := struct.pack("!BBHI", 4, kind, 8 + len(body), xid) + body)
    assert receiver.recv(99) == message


def test_the_tap_sees_an_old_masters_change_land():
    targets = []
    lab = SimpleNamespace(
        controllers=["one"],
        bridges={"s1": "s1"},
        beside_switches=lambda: "s1",
        open_socket=lambda _, *kind: socket.socket(*kind),
        vsctl=lambda *words: targets.extend(word for word in words if word.startswith("tcp:")) or "",
    )
    with ExitStack() as stack:
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        tap, lines = stack.enter_context(closing(of.OpenFlowTap(lab, listener.getsockname()[1]))), []
        for generation in (1, 2):
            switch = stack.enter_context(socket.create_connection(("127.0.0.1", int(targets[0].split(":")[2]))))
            lines.append((controller := stack.enter_context(listener.accept()[0]), switch))
            passes(switch, controller, of.OFPT_FEATURES_REPLY, 1, struct.pack("!Q", 7))
            passes(switch, controller, of.OFPT_ROLE_REPLY, 2, struct.pack("!I4xQ", of.OFPCR_ROLE_MASTER, generation))
        old, new = lines
        passes(*old[::-1], of.OFPT_ROLE_REPLY, 3, struct.pack("!I4xQ", of.OFPCR_ROLE_MASTER, 1))  # it comes late
        passes(*new, of.OFPT_FLOW_MOD, 4, struct.pack("!Q14xH", cookie(5, 0), 65000))
        passes(*old, of.OFPT_METER_MOD, 5, b"")
        passes(*old, of.OFPT_GROUP_MOD, 6, b"")
        passes(*old[::-1], of.OFPT_ERROR, 5, b"")
    assert [change[:4] for change in tap.changes] == [
        (7, True, False, 5),
        (7, False, True, None),
        (7, False, False, None),
    ]
