"""``pathfold backup`` and ``pathfold restore``."""

from __future__ import annotations

from collections.abc import Callable

import click

from ryu_app.cli.text import count, safe, say
from ryu_app.settings import variable
from ryu_app.store.base import Contents, NoStore, StoreError
from ryu_app.store.copies import back_up, restore, shown


def _a_file(context: click.Context, option: click.Parameter, state: str) -> str:
    if state == NoStore.name or not state:
        raise click.BadParameter(f"must name a file or a database; with {NoStore.name} a controller keeps none")
    return state


_state_option = click.option(
    "--state",
    metavar="FILE|URL",
    required=True,
    envvar=variable("state"),
    show_envvar=True,
    callback=_a_file,
    help="The controller's state file, which it names when it starts, or its postgresql:// URL.",
)


def _run(copy: Callable[[str, str], Contents], source: str, target: str, done: str) -> None:
    try:
        contents = copy(source, target)
    except StoreError as error:
        raise click.ClickException(safe(str(error))) from None
    say(f"{done} {count(len(contents.requests), 'request')}, up to event {contents.last_event}, to {shown(target)}")


@click.command("backup")
@click.argument("copy")
@_state_option
def backup_command(copy: str, state: str) -> None:
    """Write the controller's state to the file COPY. The controller may be running.

    \b
    Examples:
      pathfold backup monday.db --state /var/lib/pathfold/state.db
      pathfold backup monday.db --state postgresql://pathfold@db.example.net/pathfold
    """
    _run(back_up, state, copy, "backed up")


@click.command("restore")
@click.argument("copy")
@_state_option
def restore_command(copy: str, state: str) -> None:
    """Replace the controller's state with the backup COPY. Stop the controller first, or all that share it.

    \b
    Examples:
      pathfold restore monday.db --state /var/lib/pathfold/state.db
      pathfold restore /var/lib/pathfold/state.db --state postgresql://pathfold@db.example.net/pathfold
    """
    _run(restore, copy, state, "restored")
