"""Copies frames between a function's interfaces, through its handler. A tap only reads them."""

from __future__ import annotations

import json
import os
import select
import socket
from contextlib import suppress
from pathlib import Path

from ryu_app.lab.workers import packets
from ryu_app.lab.workers.handlers import Handler, make_handler

_ETH_P_ALL = 3
_SO_RCVBUFFORCE = 33
_SOL_PACKET, _PACKET_IGNORE_OUTGOING = 263, 23
_FRAMES_A_TURN = 64


def _open(interface: str) -> socket.socket:
    port = socket.socket(socket.AF_PACKET, socket.SOCK_RAW | socket.SOCK_NONBLOCK, 0)
    port.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 21)
    port.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
    port.bind((interface, _ETH_P_ALL))
    return port


def _process(frame: bytes, handler: Handler, reply: bool | None, router_mac: bytes | None) -> bytes | None:
    if packet := packets.parse(frame):
        result = handler(packet, reply)
        return packets.routed(result, router_mac) if result and router_mac else result
    return None if router_mac or packets.is_ip(frame) else frame


def main() -> None:
    """Forward until killed."""
    folder = Path(os.environ["PATHFOLD_FOLDER"])
    settings = json.loads((folder / "settings.json").read_text())
    handler = make_handler(settings, folder)
    ports = [_open(name) for name in dict.fromkeys((os.environ["PATHFOLD_IN"], os.environ["PATHFOLD_OUT"]))]
    ways = {
        source: (
            target,
            bool(side) if settings["has_sides"] else None,
            target.getsockname()[4] if settings["routed"] else None,
        )
        for side, (source, target) in enumerate(zip(ports, reversed(ports), strict=True))
    }
    forwards = not settings["tap"]
    print(settings["ready"])
    while True:
        for source in select.select(ports, [], [])[0]:
            target, reply, router_mac = ways[source]
            with suppress(OSError):  # nothing more to read, or a frame that the link will not take
                for _ in range(_FRAMES_A_TURN):
                    if (frame := _process(source.recv(1 << 14), handler, reply, router_mac)) and forwards:
                        target.send(frame)


if __name__ == "__main__":
    main()
