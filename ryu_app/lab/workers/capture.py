"""The tap that records: writes each frame to ``capture.pcap``, which tcpdump and Wireshark read."""

from __future__ import annotations

import struct
import time
from pathlib import Path

from ryu_app.lab.workers.counters import SharedCounters
from ryu_app.lab.workers.packets import Packet

MAX_BYTES = 16 << 20  # of the file. The lab's folder is in memory
_MAGIC, _VERSION, _LONGEST_FRAME, _ETHERNET = 0xA1B2C3D4, (2, 4), 1 << 16, 1


class Capture:
    """Starts the file anew, and adds IP packets until it is full. It forwards nothing."""

    def __init__(self, folder: Path) -> None:
        self._counters = SharedCounters(folder, ["captured", "over_the_limit"])
        self._file = (folder / "capture.pcap").open("wb", buffering=0)
        self._size = self._file.write(struct.pack("=IHHiIII", _MAGIC, *_VERSION, 0, 0, _LONGEST_FRAME, _ETHERNET))

    def __call__(self, packet: Packet, reply: bool | None) -> None:
        frame = packet.frame
        record = struct.pack("=IIII", *divmod(time.time_ns() // 1000, 10**6), len(frame), len(frame)) + frame
        if fits := self._size + len(record) <= MAX_BYTES:
            self._size += self._file.write(record)
        self._counters.add("captured" if fits else "over_the_limit")
