"""The ``pathfold`` command. Each subcommand's module is imported only when it runs, to start quickly.

Commands that call a running controller:
    client_commands   leave, list, show, trace, status, network, watch
    submit, update    submit; update
    apply             apply, export; ``export_text`` has the latter's YAML
    request_files     the reading of files of requests; ``request_text`` writes them, and their diffs
    explain           explain, unmatched
    maintenance       drain, undrain, rebalance, reload
    history, top      history; top
    token_commands    whoami; also token, which changes a file through token_editing
    api_client        their client and shared options
    leader_search     which of several controllers leads; ``endpoint`` calls one
    event_stream      following events, across restarts and takeovers
    render, text      the API's answers as lines; tables and numbers
    backup_text       the same for a protected request's backup
    tap_text          the lines about taps
    share_text        the words about a split request's shares
    grace_text        the words about closing walks
    effect_text       the words for what a drain or a reload does
    suggestions       the command that an unknown word probably meant
Commands that need none: the other modules, as ``_COMMANDS`` lists them.
"""

from __future__ import annotations

import errno
import importlib
from typing import Any

import click

from ryu_app import __version__
from ryu_app.cli.suggestions import unknown_command
from ryu_app.model.errors import InputError

# command: (module in this package, one-line summary). The module holds a click command named `<command>_command`.
_COMMANDS = {
    "demo": ("lab", "Show a chain, a standby and a loan, with real packets."),
    "serve": ("serve", "Run the controller."),
    "manager": ("serve", "Run the controller and other apps, as ryu-manager does."),
    "lab": ("lab", "Build a topology in Mininet, run commands on it, and break it."),
    "doctor": ("lab", "Say what this machine lacks for the lab."),
    "isolate": ("isolate", "Run your own Mininet script apart from the machine's network."),
    "discover": ("discover", "Write the topology file of the switches that connect."),
    "examples": ("copy_examples", "Copy the example topologies and requests into a folder."),
    "check": ("check", "Check a topology, requests and tokens, with no controller."),
    "schema": ("check", "Print the JSON Schema of a file format."),
    "submit": ("submit", "Send requests."),
    "update": ("update", "Change a request in place, or renew its ttl."),
    "apply": ("apply", "Make the active requests as files say, and show the diff."),
    "export": ("apply", "Print the active requests as a file for apply."),
    "leave": ("client_commands", "End requests."),
    "list": ("client_commands", "List the active requests."),
    "show": ("client_commands", "Show one request."),
    "trace": ("client_commands", "Show which rule takes a request's packets where."),
    "explain": ("explain", "Say what happens to a packet, and why."),
    "unmatched": ("explain", "Count the frames at each port that matched no request."),
    "status": ("client_commands", "Show what is down or displaced, the benefit and the switches."),
    "network": ("client_commands", "Show the load on links and servers."),
    "top": ("top", "Show measured traffic beside what is reserved, busiest first."),
    "watch": ("client_commands", "Print events as they happen."),
    "history": ("history", "Show what happened to a request, and who asked."),
    "whoami": ("token_commands", "Show your token's role, hosts and quotas."),
    "token": ("token_commands", "Make a token and print it once, or revoke one."),
    "drain": ("maintenance", "Move requests off a link, server, switch or function instance."),
    "undrain": ("maintenance", "Give back what was drained."),
    "rebalance": ("maintenance", "Move the requests that would gain by another walk."),
    "reload": ("maintenance", "Read the topology file and the token file again."),
    "backup": ("backup", "Copy the controller's state, also while it runs."),
    "restore": ("backup", "Replace the controller's state with a backup."),
    "simulate": ("simulate", "Replay a trace through the engine."),
    "compare": ("compare", "Run several policies on one trace."),
    "sweep": ("sweep", "Run policies over networks, loads and seeds."),
    "paper": ("paper", "Measure and draw the paper's guarantee and lower bound."),
    "generate": ("generate", "Write a seeded trace."),
    "import": ("importing", "Turn GraphML, GML, SNDlib, JSON or CSV into a topology file."),
}


class _BadInput(click.ClickException):
    exit_code = 2


class _Pathfold(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            if ctx.resilient_parsing:
                return None
            ctx.fail(unknown_command(cmd_name, _COMMANDS))
        module = importlib.import_module(f"{__name__}.{_COMMANDS[cmd_name][0]}")
        command: click.Command = getattr(module, f"{cmd_name}_command")
        return command

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Commands"):
            formatter.write_dl([(name, summary) for name, (_, summary) in _COMMANDS.items()])

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except InputError as error:
            raise _BadInput(str(error)) from None
        except OSError as error:
            if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
                raise
            raise click.ClickException(
                f"{error.filename or 'the output'} cannot be written: {error.strerror}"
            ) from None


@click.group(cls=_Pathfold, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="pathfold")
def main() -> None:
    """Service chaining: routes and servers chosen together, installed as OpenFlow rules.

    \b
    Examples:
      pathfold demo
      pathfold serve topologies/small.yaml --no-switches
      pathfold submit request_specs/regular_expression.yaml

    Exit status: 0 done, 1 failed or refused, 2 bad input, 3 controller unreachable.
    """
