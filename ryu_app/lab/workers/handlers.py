"""What each worker does with a packet."""

from __future__ import annotations

import os
import re
import zlib
from collections.abc import Callable, Mapping
from ipaddress import ip_address
from pathlib import Path
from typing import Any

from ryu_app.lab.workers.capture import Capture
from ryu_app.lab.workers.counters import SharedCounters
from ryu_app.lab.workers.packets import Packet

# Given a packet and whether it is a reply (None where its port does not tell): the frame to send, if any.
Handler = Callable[[Packet, bool | None], bytes | None]

_MAX_REPORTS = 1000  # lines in the log for each pattern; the counter goes on
_MAX_PAYLOAD = 9000


class Inspector:
    """ids and dpi: matches patterns in each packet's payload, in both directions."""

    def __init__(self, patterns: Mapping[str, str], drop: bool, folder: Path) -> None:
        self._patterns = {f"matched {name}": re.compile(pattern.encode()) for name, pattern in patterns.items()}
        self._drop = drop
        self._counters = SharedCounters(folder, ["matched", "dropped", *self._patterns])

    def __call__(self, packet: Packet, reply: bool | None) -> bytes | None:
        payload = packet.payload
        found = [name for name, pattern in self._patterns.items() if payload and pattern.search(payload)]
        if not found:
            return packet.frame
        self._counters.add("matched")
        half = len(packet.addresses) // 2
        for name in found:
            if self._counters.add(name) <= _MAX_REPORTS:
                print(f"{ip_address(packet.addresses[:half])} > {ip_address(packet.addresses[half:])} {name}")
        self._counters.add("dropped", self._drop)
        return None if self._drop else packet.frame


class Deflate:
    """Compresses a payload with zlib, behind a marker, if that makes it shorter."""

    counters = ("compressed", "decompressed")
    rejects_plain = False
    _MARKER = b"\xf0\x1dPZ"

    def __init__(self, level: int) -> None:
        self._level = level

    def encode(self, packet: Packet) -> bytes | None:
        """Return the packed payload, or None to leave it."""
        payload = packet.payload
        packed = self._MARKER + zlib.compress(payload, self._level)
        # A fragment's length places the next one. What looks packed already must be wrapped, to come out the same.
        worthwhile = len(packed) < len(payload) and not packet.fragment
        return packed if worthwhile or payload.startswith(self._MARKER) else None

    def decode(self, payload: bytes) -> bytes | None:
        """Return the original of a packed payload, or None if this is not one."""
        if not payload.startswith(self._MARKER):
            return None
        stream = zlib.decompressobj()
        try:
            original = stream.decompress(payload[len(self._MARKER) :], _MAX_PAYLOAD)
        except zlib.error:
            return None
        return original if stream.eof else None


class Cipher:
    """AES-256-GCM with a random nonce: a payload grows by 28 bytes."""

    counters = ("encrypted", "decrypted")
    rejects_plain = True
    _NONCE = 12

    def __init__(self, key: bytes) -> None:
        from cryptography.exceptions import InvalidTag
        from cryptography.hazmat.primitives.ciphers.aead import AESGCM

        self._aead = AESGCM(key)
        self._forged = (InvalidTag, ValueError)

    def encode(self, packet: Packet) -> bytes | None:
        """Return the nonce and the sealed payload."""
        nonce = os.urandom(self._NONCE)
        return nonce + self._aead.encrypt(nonce, packet.payload, None)

    def decode(self, payload: bytes) -> bytes | None:
        """Return the plain text, or None if this key did not seal the payload."""
        try:
            return self._aead.decrypt(payload[: self._NONCE], payload[self._NONCE :], None)
        except self._forged:
            return None


class Transformer:
    """Encodes one way and decodes the other, so that a pair of them protects replies too."""

    def __init__(self, codec: Deflate | Cipher, encodes_replies: bool, folder: Path) -> None:
        self._codec = codec
        self._encodes_replies = encodes_replies
        refusals = ["rejected"] if codec.rejects_plain else []
        self._counters = SharedCounters(folder, [*codec.counters, *refusals, "payload_bytes_in", "payload_bytes_out"])

    def __call__(self, packet: Packet, reply: bool | None) -> bytes | None:
        payload, codec = packet.payload, self._codec
        if not payload:
            return packet.frame
        encoding = reply == self._encodes_replies
        result = None if encoding else codec.decode(payload)
        if result is None and (encoding or reply is None):
            encoding, result = True, codec.encode(packet)
        if result is None and codec.rejects_plain:
            self._counters.add("rejected")
            return None
        self._counters.add("payload_bytes_in", len(payload))
        self._counters.add("payload_bytes_out", len(payload if result is None else result))
        if result is None:
            return packet.frame
        self._counters.add(codec.counters[not encoding])
        return packet.with_payload(result)


def make_handler(settings: Mapping[str, Any], folder: Path) -> Handler:
    """Return the handler for a function's kind and options. It keeps its counters in ``folder``."""
    kind = settings["kind"]
    if kind == "capture":
        return Capture(folder)
    if kind in ("ids", "dpi"):
        return Inspector(settings["patterns"], settings["action"] == "drop", folder)
    codec = Deflate(settings["level"]) if kind.endswith("compress") else Cipher(bytes.fromhex(settings["key"]))
    return Transformer(codec, kind.startswith("de"), folder)
