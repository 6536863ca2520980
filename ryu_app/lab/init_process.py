"""The first process in a lab's namespaces. When it ends, the kernel ends all else that the lab made."""

from __future__ import annotations

import json
import os
import shutil
import signal
import socket
import sys
import threading
import traceback
from contextlib import suppress
from pathlib import Path
from typing import Any, NoReturn

from ryu_app.lab.system import LabError
from ryu_app.model.errors import InputError


def _reap(main: int, folder: Path) -> NoReturn:
    """Be the namespace's init: collect orphans until the lab's main process ends."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    while (ended := os.wait())[0] != main:
        pass
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1 if ended[1] else 0)


def _run(settings: dict[str, Any]) -> NoReturn:
    from ryu_app.lab.testbed import Testbed

    lifeline, *listeners = (socket.socket(fileno=each) for each in (settings["lifeline"], *settings["listeners"]))
    for descriptor in (settings["lifeline"], *settings["listeners"], settings["lock"]):
        os.set_inheritable(descriptor, False)
    testbed = Testbed(
        Path(settings["folder"]), settings["topology"], settings["state"], settings["datapath"], listeners
    )

    terminal_is_free = threading.Event()

    def stop(status: int) -> NoReturn:
        try:
            testbed.stop()
        finally:
            os._exit(status)

    def stop_with_launcher() -> None:
        with suppress(OSError):
            while lifeline.recv(1):
                terminal_is_free.set()
        stop(0)

    def tell(error: str) -> None:
        with suppress(OSError):
            lifeline.sendall(json.dumps(error).encode() + b"\n")

    threading.Thread(target=stop_with_launcher, daemon=True).start()
    signal.signal(signal.SIGINT, lambda *_: None)  # at a terminal the launcher gets it too, and decides
    try:
        testbed.build()
    except Exception as error:
        tell(str(error) if isinstance(error, LabError | InputError) else traceback.format_exc())
        stop(1)
    tell("")
    if settings["prompt"]:
        terminal_is_free.wait()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        testbed.prompt()
    else:
        threading.Event().wait()
    stop(0)


def main() -> NoReturn:
    """Run the lab that the one argument, from launch.py, describes."""
    settings = json.loads(sys.argv[1])
    signal.signal(signal.SIGHUP, lambda *_: None)
    if child := os.fork():
        _reap(child, Path(settings["folder"]))
    _run(settings)


if __name__ == "__main__":
    main()
