"""Gives tagged hosts their VLAN interfaces, without the kernel's 802.1Q devices, which many machines lack.

Such a host has its addresses on a tap device. One thread moves frames between each tap and the host's cable, and adds
or removes the tag.
"""

from __future__ import annotations

import fcntl
import os
import selectors
import socket
import struct
import threading
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from ryu_app.lab.cabling import bring_up
from ryu_app.lab.layout import Layout
from ryu_app.lab.system import batch, entered, set_kernel

_TUNSETIFF, _IFF_TAP, _IFF_NO_PI = 0x400454CA, 0x0002, 0x1000
_SOL_PACKET, _PACKET_AUXDATA, _SO_RCVBUFFORCE = 263, 8, 33
_ETH_P_ALL, _ETH_P_8021Q = 0x0003, 0x8100
_AUXDATA = struct.Struct("16xH2x")  # struct tpacket_auxdata, for its tp_vlan_tci
_VLAN_ID_MASK = 0xFFF
_ADDRESSES = 12  # bytes before the tag
_MAX_FRAME = 1 << 16


class _VlanInterface:
    """A tap device named ``name``, on top of the interface ``wire``. Both are in the present namespace."""

    def __init__(self, name: str, wire: str, mac: str, vlan: int) -> None:
        self._vlan = vlan
        self._tag = struct.pack("!HH", _ETH_P_8021Q, vlan)
        self.tap = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
        fcntl.ioctl(self.tap, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _IFF_TAP | _IFF_NO_PI))
        self.wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
        self.wire.setsockopt(_SOL_PACKET, _PACKET_AUXDATA, 1)
        self.wire.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 22)
        self.wire.bind((wire, _ETH_P_ALL))
        # The host's IP stack must not take untagged frames from the wire.
        set_kernel({f"ipv6/conf/{wire}/disable_ipv6": 1, f"ipv4/conf/{wire}/rp_filter": 1})
        batch([f"link set dev {wire} arp off", f"link set dev {name} address {mac}"], "ip")
        bring_up([name])

    def send(self) -> None:
        """Tag the host's next frame, and put it on the wire."""
        frame = os.read(self.tap, _MAX_FRAME)
        self.wire.send(frame[:_ADDRESSES] + self._tag + frame[_ADDRESSES:])

    def receive(self) -> None:
        """Hand the wire's next frame to the host, if it has the tag. The kernel reports a tag apart from the frame."""
        frame, [(_, _, auxdata)], _, (_, _, kind, *_) = self.wire.recvmsg(_MAX_FRAME, socket.CMSG_SPACE(_AUXDATA.size))
        if kind != socket.PACKET_OUTGOING and _AUXDATA.unpack(auxdata)[0] & _VLAN_ID_MASK == self._vlan:
            os.write(self.tap, frame)


def start_tagging(layout: Layout, processes: Mapping[str, Path]) -> None:
    """Make each tagged host's interface, and serve them for as long as this process lives."""
    selector = selectors.DefaultSelector()
    for name, interface in layout.host_interfaces.items():
        host = layout.network.nodes[name]
        if host.vlan:
            with entered(processes[layout.aliases[name]]):
                device = _VlanInterface(interface, layout.wire_interface(name), host.mac or "", host.vlan)
            selector.register(device.tap, selectors.EVENT_READ, device.send)
            selector.register(device.wire, selectors.EVENT_READ, device.receive)
    if selector.get_map():
        threading.Thread(target=_serve, args=[selector], daemon=True).start()


def _serve(selector: selectors.BaseSelector) -> None:
    while True:
        for key, _ in selector.select():
            with suppress(OSError):  # a full queue or a pulled cable loses the frame
                key.data()
