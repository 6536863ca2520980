"""The lab's own Open vSwitch: its database, its daemon and their sockets are in the lab's folder."""

from __future__ import annotations

from pathlib import Path

from ryu_app.lab.programs import Program
from ryu_app.lab.system import LabError, run, stretched


def ovs_environment(folder: Path) -> dict[str, str]:
    """Return the variables that point every ovs- command at the lab's Open vSwitch."""
    return dict.fromkeys(("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR", "OVS_SYSCONFDIR"), str(folder))


def timeout_option(seconds: float) -> str:
    """Return the option that limits an ovs- command's time."""
    return f"--timeout={round(stretched(seconds))}"


def _succeeds(*words: str) -> bool:
    try:
        run(*words)
    except LabError:
        return False
    return True


def _kernel_has_datapath() -> bool:
    """Return whether the kernel's Open vSwitch module works in this network namespace."""
    return _succeeds("ovs-dpctl", "add-dp", "probe") and _succeeds("ovs-dpctl", "del-dp", "probe")


def choose_datapath(wanted: str) -> str:
    """Return "kernel" or "user" for one of those or "auto". Raises LabError if the kernel's is wanted and missing."""
    if wanted != "user" and _kernel_has_datapath():
        return "kernel"
    if wanted == "kernel":
        raise LabError("the kernel's datapath needs the module openvswitch, which this kernel lacks; choose 'user'")
    return "user"


def start_ovs(folder: Path) -> list[Program]:
    """Start ovsdb-server and ovs-vswitchd, with no bridge yet."""
    database = str(folder / "conf.db")
    run("ovsdb-tool", "create", database)
    common = ["--pidfile", "--overwrite-pidfile", "-vsyslog:off", "-vconsole:info"]
    programs = [
        Program(
            "ovsdb-server",
            ["ovsdb-server", database, f"--remote=punix:{folder}/db.sock", *common],
            folder / "ovsdb-server.log",
            is_ready=lambda _: _succeeds("ovs-vsctl", "--no-wait", timeout_option(5), "init"),
        ),
        Program(
            "ovs-vswitchd",
            ["ovs-vswitchd", f"unix:{folder}/db.sock", *common],
            folder / "ovs-vswitchd.log",
            is_ready=lambda _: _succeeds("ovs-appctl", timeout_option(5), "version"),
        ),
    ]
    for program in programs:
        program.start()
        program.wait_ready()
    return programs
