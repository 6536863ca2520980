"""``pathfold lab``, ``demo`` and ``doctor``."""

from __future__ import annotations

import math
import os
import signal
import sys
import termios
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, NoReturn

import click

from ryu_app.cli.text import say, say_json, table
from ryu_app.lab.doctor import examine, examine_running
from ryu_app.lab.running import RunningLab, await_lab
from ryu_app.lab.system import LabError
from ryu_app.model.errors import InputError
from ryu_app.settings import variable

_ENDING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
_SI_KERNEL = 0x80
_name = click.option("--name", default="default", show_default=True, help="Tells labs that run side by side apart.")


class _Stopped(BaseException):
    """A signal asked for the end."""


@contextmanager
def _reported() -> Iterator[None]:
    try:
        yield
    except LabError as error:
        raise click.ClickException(str(error)) from None


@contextmanager
def _terminal_restored(needed: bool) -> Iterator[None]:
    """Undo what a prompt that is ended by a signal leaves set."""
    modes = termios.tcgetattr(0) if needed and os.isatty(0) else None
    try:
        yield
    finally:
        if modes:
            with suppress(termios.error):
                termios.tcsetattr(0, termios.TCSANOW, modes)


def _stop_on_signals() -> None:
    def stop(*_: Any) -> NoReturn:
        for number in _ENDING:
            signal.signal(number, signal.SIG_IGN)  # a second one must not cut the clearing up short
        raise _Stopped

    for number in _ENDING:
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # as nohup leaves it
            signal.signal(number, stop)


@click.group()
def lab_command() -> None:
    """Build a topology in Mininet, on its own Open vSwitch, and run commands on its nodes. Needs root.

    \b
    Examples:
      pathfold lab up topologies/small.yaml
      pathfold lab exec h1 -- ping -c 3 10.0.0.2
      pathfold lab counters
    """


@lab_command.command("up")
@click.argument("topology")
@_name
@click.option("--port", type=click.IntRange(0, 65535), default=8080, show_default=True, help="For REST; 0: any.")
@click.option("--state", metavar="FILE", help="The controller's state file.  [default: a new one, removed at the end]")
@click.option(
    "--datapath",
    type=click.Choice(["auto", "kernel", "user"], case_sensitive=False),
    help="Open vSwitch's datapath.  [default: PATHFOLD_LAB_DATAPATH, or the kernel's if it has one]",
)
@click.option("--policy", metavar="P", help="Built in, or your own as file.py:Name.  [default: the topology's]")
@click.option(
    "--controllers", type=click.IntRange(1, 9), default=1, metavar="N", help="Run several, on a private PostgreSQL."
)
@click.option("--cli", "prompt", is_flag=True, help="Open Mininet's prompt. Leaving it ends the lab.")
def _up(
    topology: str,
    name: str,
    port: int,
    state: str | None,
    datapath: str | None,
    policy: str | None,
    controllers: int,
    prompt: bool,
) -> None:
    """Run the lab and its controller, until Ctrl-C or SIGTERM.

    \b
    Examples:
      pathfold lab up topologies/small.yaml
      pathfold lab up topologies/small.yaml --name second --port 8081 --cli
      pathfold lab up topologies/small.yaml --controllers 2
    """
    from ryu_app.lab.cabling import can_delay
    from ryu_app.lab.functions import near_misses
    from ryu_app.lab.launch import Launch
    from ryu_app.model.warnings import network_warnings
    from ryu_app.plugins import find_policy

    if policy:
        find_policy(policy)
        os.environ[variable("policy")] = policy
    _stop_on_signals()
    with (
        suppress(_Stopped),
        _reported(),
        _terminal_restored(prompt),
        Launch(topology, name, port, state=state, controllers=controllers, datapath=datapath, prompt=prompt) as launch,
    ):
        warnings = network_warnings(launch.network) + near_misses(launch.network)
        say(*(f"Warning: {topology}: {warning}" for warning in warnings), err=True)
        if launch.network.has_delays and not can_delay():
            cure = "admission counts them, but packets are not delayed; try 'modprobe sch_netem'"
            say(f"Warning: {topology} has delays, and this kernel has no netem: {cure}", err=True)
        lab = launch.ready()
        click.echo(f"Lab {name!r} is up, on Open vSwitch's {lab.datapath} datapath.")
        click.echo(f"API and dashboard: {lab.url}/\nLogs: {lab.folder}")
        if controllers > 1:
            click.echo(f"Controllers: {', '.join(lab.controllers)}. For the commands to find the leader:")
            click.echo(f"export PATHFOLD_URL={','.join(lab.urls)}")
        for node, alias in lab.aliases.items():
            if alias != node:
                click.echo(f"{node} is {alias} in interface names and at Mininet's prompt.")
        if prompt:
            signal.signal(signal.SIGINT, signal.SIG_IGN)  # it now interrupts a command at the prompt
        else:
            click.echo("Ctrl-C ends it.")
        if launch.wait():
            raise LabError("the lab ended unexpectedly")


@lab_command.command("wait")
@_name
@click.option(
    "--timeout", type=click.FloatRange(0), default=120, metavar="SECONDS", help="Then exit 1.  [default: 120]"
)
def _wait(name: str, timeout: float) -> None:
    """Wait until a lab's controller has every switch, and print its URL. Several have commas between.

    \b
    Example:
      pathfold lab up topologies/small.yaml --port 0 &
      PATHFOLD_URL=$(pathfold lab wait) && export PATHFOLD_URL
    """
    if math.isnan(timeout):
        raise InputError("--timeout", "must be a number of seconds")
    with _reported():
        click.echo(",".join(await_lab(name, timeout).urls))


@lab_command.command("exec", context_settings={"ignore_unknown_options": True})
@_name
@click.argument("node")
@click.argument("command", nargs=-1, required=True)
def _exec(name: str, node: str, command: tuple[str, ...]) -> None:
    """Run a command on a host, server or switch, and pass on its exit status.

    \b
    Examples:
      pathfold lab exec h1 -- ping -c 3 10.0.0.2
      pathfold lab exec m1 -- tcpdump -n -i firewall-in
      pathfold lab exec s1 -- ovs-ofctl -O OpenFlow13 dump-flows s1
    """
    with _reported():
        process = RunningLab(name).spawn(node, command)
    watched = {*_ENDING, signal.SIGQUIT, signal.SIGUSR1, signal.SIGUSR2, signal.SIGCHLD}
    signal.pthread_sigmask(signal.SIG_BLOCK, watched)
    while process.poll() is None:
        received = signal.sigwaitinfo(watched)
        if received.si_signo != signal.SIGCHLD and received.si_code != _SI_KERNEL:  # a terminal's reach it directly
            os.kill(process.pid, received.si_signo)
    sys.exit(process.returncode if process.returncode >= 0 else 128 - process.returncode)


@lab_command.command("counters")
@_name
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@click.argument("servers", metavar="[SERVER]...", nargs=-1)
def _counters(name: str, as_json: bool, servers: tuple[str, ...]) -> None:
    """Show what each function has seen.

    \b
    Examples:
      pathfold lab counters
      pathfold lab counters m2 --json
    """
    with _reported():
        rows = RunningLab(name).counters(*servers)
    if as_json:
        say_json({"functions": rows})
        return
    numbers = ("packets", "bytes", "reply_packets", "reply_bytes")
    cells = [
        [
            f"{row['server']}/{row['function']}",
            *(row[key] for key in numbers),
            ", ".join(f"{key}={count}" for key, count in row["details"].items() if count),
        ]
        for row in rows
    ]
    say(*table(cells, [key.upper().replace("_", " ") for key in ("function", *numbers, "details")]))


def _resolved(lab: RunningLab, part: str) -> str:
    if (found := lab.resolve(part)) != part:
        click.echo(f"The leader was {found.partition('/')[0]}. To undo this: pathfold lab mend {found}")
    return found


@lab_command.command("cut")
@_name
@click.argument("part")
def _cut(name: str, part: str) -> None:
    """Break a link, a server or a program, to watch what the controller does.

    PART is a link's id, a server, SERVER/FUNCTION, controller, ovs-vswitchd or ovsdb-server. With several
    controllers it may be controller-2, leader, database, or leader/database to cut one off from that.

    \b
    Examples:
      pathfold lab cut north
      pathfold lab cut controller
      pathfold lab cut leader
    """
    with _reported():
        (lab := RunningLab(name)).cut(_resolved(lab, part))


@lab_command.command("hang")
@_name
@click.argument("part")
def _hang(name: str, part: str) -> None:
    """Have a function stop forwarding while its ports stay up, or pause a program.

    PART is SERVER/FUNCTION, FUNCTION@SERVER, or a program as for 'cut'. 'mend' undoes it.

    \b
    Examples:
      pathfold lab hang m2/ids
      pathfold lab hang controller
    """
    with _reported():
        (lab := RunningLab(name)).hang(_resolved(lab, part))


@lab_command.command("silence")
@_name
@click.option("--from", "sender", metavar="NODE", help="Drop only what this end sends.  [default: both directions]")
@click.argument("link")
def _silence(name: str, link: str, sender: str | None) -> None:
    """Have a link drop every frame while its carrier stays up. 'mend' undoes it.

    \b
    Examples:
      pathfold lab silence north
      pathfold lab silence north --from s2
    """
    with _reported():
        RunningLab(name).silence(link, sender)


@lab_command.command("mend")
@_name
@click.argument("part")
def _mend(name: str, part: str) -> None:
    """Bring back what was cut, hung or silenced, or a program that has ended.

    \b
    Example:
      pathfold lab mend north
    """
    with _reported():
        RunningLab(name).mend(part)


@click.command()
@click.option("--keep", is_flag=True, help="Leave the lab and the dashboard up afterwards, until Ctrl-C.")
@click.option("--port", type=click.IntRange(0, 65535), help="For REST.  [default: 8080 with --keep if free, else any]")
def demo_command(keep: bool, port: int | None) -> None:
    """Show a chain, a standby and a loan, with real packets.

    Exits 0 only if the traffic did what it reports. Without root it shows the decisions alone.

    \b
    Examples:
      pathfold demo
      pathfold demo --keep
    """
    from ryu_app.cli.demo import run_demo

    _stop_on_signals()
    finished: list[bool] = []
    with suppress(_Stopped), _reported(), run_demo(keep, port):
        finished.append(True)
        while keep:
            signal.pause()
    if not finished:
        raise click.Abort


@click.command()
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def doctor_command(as_json: bool) -> None:
    """Say what this machine lacks for the lab, and how to get it. Exits 1 if it lacks anything.

    It also checks any Mininet that is running, yours too, for bridges that lack their datapath, and for the checksum
    offload that lets ping work and TCP hang.

    \b
    Example:
      sudo pathfold doctor
    """
    findings = examine()
    ready = not any(finding.remedy for finding in findings)
    running = examine_running()
    sound = not any(finding.remedy for finding in running)
    findings += running
    if as_json:
        checks = [{"needs": needs, "met": not remedy, "remedy": remedy or None} for needs, remedy in findings]
        say_json({"ready": ready, "checks": checks})
    else:
        for needs, remedy in findings:
            click.echo(f"{click.style('missing', fg='red')}  {needs}: {remedy}" if remedy else f"ok       {needs}")
        advice = "The lab cannot run yet. 'pathfold serve' and 'simulate' need none of this."
        click.echo("\nThe lab can run here." if ready else f"\n{advice}")
        if not sound:
            click.echo("A network that is running needs what is missing above.")
    sys.exit(0 if ready and sound else 1)
