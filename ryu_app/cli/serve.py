"""``pathfold serve`` and ``pathfold manager``: the controller, under whichever framework is installed."""

from __future__ import annotations

import os
from typing import Any

import click

from ryu_app.model.errors import InputError
from ryu_app.settings import KEYS, variable

# option: the manager's flag
_FLAGS = {
    "config_file": "--config-file",
    "openflow_host": "--ofp-listen-host",
    "openflow_port": "--ofp-tcp-listen-port",
    "openflow_cert": "--ctl-cert",
    "openflow_key": "--ctl-privkey",
    "openflow_ca": "--ca-certs",
}
_PORT = click.IntRange(0, 65535)
_FILE = click.Path(exists=True, dir_okay=False)


@click.command("serve")
@click.argument("topology")
@click.option("--host", metavar="ADDRESS", help="Where REST listens. Beyond loopback it needs a token.  [127.0.0.1]")
@click.option("--port", type=_PORT, metavar="N", help="The REST port; 0 picks a free one.  [8080]")
@click.option("--openflow-host", metavar="ADDRESS", help="Where OpenFlow listens.  [127.0.0.1]")
@click.option("--openflow-port", type=_PORT, metavar="N", help="The OpenFlow port.  [6653 and 6633]")
@click.option(
    "--state",
    metavar="FILE|URL",
    help="The state file, :memory: for none, or a postgresql:// URL that several controllers share.  "
    "[under ~/.local/state/pathfold]",
)
@click.option("--advertise", metavar="URL", help="The URL that followers give while this one leads.  [its own]")
@click.option("--leader-timeout", metavar="SECONDS", help="How long a silent leader keeps the lead.  [2]")
@click.option("--no-switches", is_flag=True, help="Decide, but program nothing.")
@click.option("--force", is_flag=True, help="Start even if the topology's changes strand accepted requests.")
@click.option("--token", metavar="TOKEN", help="An admin's token. PATHFOLD_TOKEN keeps it out of the process list.")
@click.option("--tokens", metavar="FILE", help="The token file, with roles and quotas. 'pathfold token' adds to it.")
@click.option("--tls-cert", type=_FILE, help="Serve REST over TLS with this certificate.")
@click.option("--tls-key", type=_FILE, help="Its private key.")
@click.option("--allowed-hosts", metavar="NAMES", help="More names by which clients may call, with commas between.")
@click.option("--openflow-cert", type=_FILE, help="Serve OpenFlow over TLS with this certificate.")
@click.option("--openflow-key", type=_FILE, help="Its private key.")
@click.option("--openflow-ca", type=_FILE, help="Admit only switches with a certificate from this authority.")
@click.option("--audit-interval", metavar="SECONDS", help="How often each switch's table is compared.  [10]")
@click.option("--policy", metavar="P", help="A built-in policy, or your own as file.py:Name.  [the topology's]")
@click.option("--launcher", metavar="PROGRAM", help="For on_demand functions: PROGRAM start|stop SERVER FUNCTION.")
@click.option("--launcher-timeout", metavar="SECONDS", help="How long a start or a stop may take.  [30]")
@click.option("--config-file", type=_FILE, help="A ryu-manager configuration file, with a [pathfold] section.")
def serve_command(**options: Any) -> None:
    """Run the controller on TOPOLOGY until SIGINT or SIGTERM. SIGHUP reloads the topology and the tokens.

    \b
    Examples:
      pathfold serve topologies/small.yaml --no-switches
      pathfold serve network.yaml --state /var/lib/pathfold/state.db --openflow-host 192.0.2.10
      pathfold serve network.yaml --state postgresql://pathfold@db.example.net/pathfold
    """
    given = {key: str(value) for key, value in options.items() if value is not None and value is not False}
    given |= {f"rest_{key}": given[key] for key in ("host", "port") if key in given}  # a flag wins over a variable
    os.environ.update({variable(key): given[key] for key in KEYS if key in given})
    from ryu_app import framework  # importing it patches the sockets, so --help does not

    framework.run_manager(
        [*(f"{flag}={given[key]}" for key, flag in _FLAGS.items() if key in given), "ryu_app.controller"]
    )


@click.command("manager", options_metavar="", context_settings={"ignore_unknown_options": True})
@click.argument("arguments", nargs=-1, required=True, type=click.UNPROCESSED, metavar="[FLAGS] APP...")
def manager_command(arguments: tuple[str, ...]) -> None:
    """Run apps as ryu-manager does, with its flags, on Ryu or os-ken. Pathfold is the app ryu_app.controller.

    \b
    Examples:
      PATHFOLD_TOPOLOGY=network.yaml pathfold manager ryu_app.controller my_app.py
      PATHFOLD_TOPOLOGY=network.yaml PATHFOLD_REST_PORT=8081 pathfold manager ryu_app.controller ryu.app.ofctl_rest
    """
    from ryu_app import framework

    try:
        framework.run_manager(list(arguments))
    except ImportError as error:
        raise InputError("APP", f"{framework.NAME} cannot load it: {error}") from None
