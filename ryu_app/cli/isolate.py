"""``pathfold isolate``: a shell or command in namespaces of its own, where Mininet cannot harm the machine."""

from __future__ import annotations

import os
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NoReturn

import click

from ryu_app.lab.doctor import obstacles
from ryu_app.lab.ovs import ovs_environment, start_ovs
from ryu_app.lab.programs import python_module
from ryu_app.lab.system import LabError, run, search_path

_UNSHARE = ["unshare", "--net", "--pid", "--uts", "--mount-proc", "--fork", "--kill-child"]
_DIE_WITH_PARENT = ["setpriv", "--pdeathsig", "KILL"]


@click.command("isolate", context_settings={"allow_interspersed_args": False})
@click.argument("command", nargs=-1, type=click.UNPROCESSED)
def isolate_command(command: tuple[str, ...]) -> None:
    """Run COMMAND, or a shell, with a network, processes and an Open vSwitch of its own. Needs root.

    Use it for your own Mininet scripts. They see none of the machine's bridges or processes and cannot change its
    kernel settings, and all that they start ends with the command. Files are shared.

    \b
    Examples:
      pathfold isolate
      pathfold isolate python network.py
    """
    if found := obstacles():
        raise click.ClickException(f"this needs {found[0].needs}: {found[0].remedy}")
    path = f"{Path(sys.executable).parent}{os.pathsep}{search_path()}"  # so that python and pathfold are these ones
    with tempfile.TemporaryDirectory(prefix="pathfold-ovs-") as folder:
        inside = python_module(__name__, folder, *(command or [os.environ.get("SHELL") or "sh"]))
        environment = os.environ | ovs_environment(Path(folder)) | {"PATH": path}
        signal.signal(signal.SIGINT, lambda *_: None)  # at a terminal the command gets it too, and decides
        with subprocess.Popen([*_DIE_WITH_PARENT, *_UNSHARE, *inside], env=environment) as process:
            for number in (signal.SIGTERM, signal.SIGHUP):
                signal.signal(number, lambda *_: process.kill())
    raise SystemExit(process.returncode if process.returncode >= 0 else 128 - process.returncode)


def _prepare(folder: Path) -> None:
    run("mount", "-t", "sysfs", "sysfs", "/sys")
    for settings in Path("/proc/sys").iterdir():
        if settings.name != "net":  # those are the namespace's own
            run("mount", "-o", "bind,ro", str(settings), str(settings))
    run("ip", "link", "set", "lo", "up")
    start_ovs(folder)


def _first_process(folder: str, *command: str) -> NoReturn:
    """Be the namespaces' init: start the command, and collect orphans until it ends. The kernel then ends the rest."""
    signal.signal(signal.SIGINT, lambda *_: None)
    if not (child := os.fork()):
        try:
            _prepare(Path(folder))
            for number in (signal.SIGPIPE, signal.SIGXFSZ):  # which Python ignores
                signal.signal(number, signal.SIG_DFL)
            os.execvp(command[0], command)
        except (LabError, OSError) as error:
            print(f"Error: cannot run {command[0]}: {error}", file=sys.stderr, flush=True)
            os._exit(1)
    while (ended := os.wait())[0] != child:
        pass
    status = os.waitstatus_to_exitcode(ended[1])
    os._exit(status if status >= 0 else 128 - status)


if __name__ == "__main__":
    _first_process(*sys.argv[1:])
