"""What the lab asks of Linux: namespaces, kernel settings and short commands."""

from __future__ import annotations

import array
import ctypes
import fcntl
import os
import socket
import struct
import subprocess
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from ryu_app.model.errors import InputError, show

_PATIENCE = "PATHFOLD_LAB_PATIENCE"
_TCP_LISTEN = "0A"  # a socket's state in /proc/net/tcp
_SIOCETHTOOL = 0x8946
_ETHTOOL_GTXCSUM = 0x16
_OFFLOADS = (0x17, 0x1F, 0x24, 0x2C)  # ETHTOOL_STXCSUM, ETHTOOL_STSO, ETHTOOL_SGSO, ETHTOOL_SGRO


class LabError(Exception):
    """The lab cannot do what was asked. The text is for the user."""


def stretched(seconds: float) -> float:
    """Return a time limit multiplied by PATHFOLD_LAB_PATIENCE, which suits the lab to a slow machine."""
    text = os.environ.get(_PATIENCE) or "1"
    try:
        factor = float(text)
    except ValueError:
        factor = 0
    if not 1 <= factor <= 1000:
        raise InputError(_PATIENCE, f"must be a number from 1 to 1000, not {show(text)}")
    return seconds * factor


def search_path() -> str:
    """Return PATH with the folders of system programs, which sudo and su may leave out."""
    folders = [*os.environ.get("PATH", os.defpath).split(os.pathsep), "/usr/local/sbin", "/usr/sbin", "/sbin"]
    return os.pathsep.join(dict.fromkeys(folders))


def run(*words: str, stdin: str = "") -> str:
    """Return a command's output. Raises LabError, with its complaint, if it fails."""
    environment = os.environ | {"PATH": search_path()}
    done = subprocess.run(words, input=stdin, capture_output=True, text=True, env=environment, check=False)
    if done.returncode:
        raise LabError(f"{' '.join(words[:4])} failed: {done.stderr.strip()[:1000]}")
    return done.stdout


def batch(lines: Iterable[str], *program: str) -> None:
    """Run many ``ip`` or ``tc`` commands in one process."""
    if script := "".join(f"{line}\n" for line in lines):
        run(*program, "-batch", "-", stdin=script)


def _setns(descriptor: int) -> None:
    if ctypes.CDLL(None, use_errno=True).setns(descriptor, 0):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


@contextmanager
def entered(process: Path, kind: str = "net") -> Iterator[None]:
    """Put this thread in a namespace of ``process``, a folder of /proc. Sockets and children made there stay."""
    with open(f"/proc/thread-self/ns/{kind}") as home, open(process / "ns" / kind) as target:
        _setns(target.fileno())
        try:
            yield
        finally:
            _setns(home.fileno())


def command_in(process: Path, words: Sequence[str], folder: str) -> list[str]:
    """Return the command that runs ``words`` in ``folder``, with the network and mounts of ``process``."""
    enter = ["nsenter", f"--net={process}/ns/net", f"--mount={process}/ns/mnt"]
    return [*enter, "sh", "-c", 'cd "$1" && shift && exec "$@"', "pathfold", folder, *words]


def set_kernel(settings: Mapping[str, int | str]) -> None:
    """Write files of /proc/sys/net, which belong to the present network namespace."""
    for name, value in settings.items():
        Path("/proc/sys/net", name).write_text(str(value))


def disable_offloads(interface: str) -> None:
    """Make an interface send finished frames: a userspace switch or function completes no checksum or segment."""
    for offload in _OFFLOADS:
        _ethtool(interface, offload)


def offloads_checksums(interface: str) -> bool:
    """Return whether an interface leaves its packets' checksums for the next device to finish."""
    return bool(_ethtool(interface, _ETHTOOL_GTXCSUM))


def _ethtool(interface: str, command: int) -> int:
    """Read a setting, or set it to 0."""
    value = array.array("I", (command, 0))
    with socket.socket(type=socket.SOCK_DGRAM) as handle:
        fcntl.ioctl(handle, _SIOCETHTOOL, struct.pack("16sP16x", os.fsencode(interface), value.buffer_info()[0]))
    return value[1]


def listens(port: int, process: Path = Path("/proc/self")) -> bool:
    """Return whether a TCP port of IPv4 is open in the network namespace of ``process``. It connects to nothing."""
    rows = (line.split() for line in (process / "net/tcp").read_text().splitlines())
    return any(row[1].endswith(f":{port:04X}") and row[3] == _TCP_LISTEN for row in rows)


def wait_until(condition: Callable[[], object], what: str, seconds: float) -> None:
    """Return once ``condition`` holds. Raises LabError, naming ``what``, after ``seconds``, stretched."""
    seconds = stretched(seconds)
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise LabError(f"gave up waiting for {what} after {seconds:g} s")
        time.sleep(0.05)
