"""The files of a study: the topology that it reads, and the folders and tables that it writes."""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

from ryu_app.model.empty_keys import as_lines
from ryu_app.model.errors import InputError, printable
from ryu_app.model.network import Network
from ryu_app.model.output import write_file
from ryu_app.model.topology import load_network, parse_network

_FORMULA_STARTS = ("=", "+", "-", "@")


def as_network(network: Any, note: Callable[[str], object] = lambda _: None) -> Network:
    """Return the Network for a file's path, a topology document, a NetworkX graph or a Network. Raises InputError.

    ``note`` is told of a file's keys that have no value.
    """
    if isinstance(network, (str, os.PathLike)):
        loaded = load_network(network)
        for line in as_lines(loaded.empty_keys):
            note(f"{os.fspath(network)}: {line}")
        return loaded
    return network if isinstance(network, Network) else parse_network(network)


def make_folder(path: str | os.PathLike[str]) -> Path:
    """Return a folder, which is made if need be. Raises InputError."""
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(os.fspath(path), f"cannot be written: {error.strerror}") from None
    return Path(path)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table, whole or not at all. None is an empty cell. Raises InputError."""
    text = io.StringIO()
    csv.writer(text).writerows([_cell(value) for value in row] for row in (header, *rows))
    write_file(path, text.getvalue().encode(errors="backslashreplace"))


def _cell(value: Any) -> Any:
    """Return a value as a cell. Text that a spreadsheet would run as a formula gets an apostrophe before it."""
    if isinstance(value, float):
        return f"{value:.10g}"
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(_FORMULA_STARTS) else value


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return Markdown that is also readable as it stands."""
    cells = [[printable(cell).replace("|", r"\|") for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "".join(f"| {' | '.join(map(str.ljust, row, widths))} |\n" for row in cells)
