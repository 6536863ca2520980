"""``pathfold examples``: copies the example files out of the package."""

from __future__ import annotations

from pathlib import Path

import click

from ryu_app.examples import example_files
from ryu_app.model.errors import InputError
from ryu_app.model.output import write_file


@click.command("examples")
@click.argument("folder", default=".", type=click.Path(file_okay=False, path_type=Path))
def examples_command(folder: Path) -> None:
    """Copy the example topologies, requests and monitoring files into FOLDER. Those that are there stay as they are.

    \b
    Example:
      pathfold examples . && pathfold serve topologies/small.yaml --no-switches
    """
    for source, relative in example_files():
        target = folder / relative
        if target.exists():
            click.echo(f"kept  {target}")
            continue
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            write_file(target, source.read_bytes())
        except OSError as error:
            raise click.ClickException(f"{target}: {error.strerror}") from None
        except InputError as error:
            raise click.ClickException(str(error)) from None
        click.echo(f"wrote {target}")
