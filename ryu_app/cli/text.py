"""Plain text for a terminal. Names come from users, so nothing in them may act as markup or an escape."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable, Sequence
from typing import Any

import click
from rich.cells import cell_len

from ryu_app.model.errors import printable

Cell = str | float


def safe(text: str) -> str:
    """Return text with anything unprintable spelled out."""
    return printable(text)


def figure(value: float) -> str:
    """Return a number with no more digits than a reader wants.

    >>> figure(1234567.8), figure(0.000123456), figure(12.5)
    ('1,234,568', '0.0001235', '12.5')
    """
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"


def count(number: int, noun: str) -> str:
    """Return a number with its noun, as in '1 link' and '2 switches'."""
    return f"{number:,} {noun}" + ("" if number == 1 else "es" if noun.endswith("ch") else "s")


def table(rows: Iterable[Sequence[Cell]], header: Sequence[str] = ()) -> list[str]:
    """Return aligned lines. Numbers go to the right, and nothing is cut short or wrapped."""
    rows = list(rows)
    if not rows:
        return []
    numeric = [any(not isinstance(cell, str) for cell in column) for column in zip(*rows, strict=True)]
    texts = [[safe(c) if isinstance(c, str) else figure(c) for c in row] for row in (header, *rows) if row]
    widths = [max(map(cell_len, column)) for column in zip(*texts, strict=True)]

    def pad(text: str, width: int, right: bool) -> str:
        gap = " " * (width - cell_len(text))
        return gap + text if right else text + gap

    return ["  ".join(map(pad, row, widths, numeric)).rstrip() for row in texts]


def say(*lines: str, err: bool = False) -> None:
    """Print lines. What the terminal's encoding lacks is spelled out."""
    if lines:
        encoding = sys.stdout.encoding or "utf-8"
        click.echo("\n".join(map(safe, lines)).encode(encoding, "backslashreplace").decode(encoding), err=err)


def say_json(document: Any) -> None:
    """Print a document as one line of JSON."""
    click.echo(json.dumps(document))
