"""What simulate, compare, generate and import share: options read by the model's parsers, and writing files."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from ryu_app.model import fields
from ryu_app.model.errors import InputError

POLICY_HELP = "accstdby, adaptive, greedy, place-first, or your own as file.py:Name or module:Name."

retry_order_option = click.option(
    "--retry-order",
    metavar="ORDER",
    default="densest",
    show_default=True,
    help="Who is retried first: densest, oldest, or your own sort key as file.py:name or module:name.",
)
seed_option = click.option("--seed", type=int, default=1, show_default=True, help="The same seed gives the same file.")
output_option = click.option("-o", "--output", metavar="FILE", default="-", help="Default: standard output.")


class Parsed(click.ParamType):  # type: ignore[type-arg]
    """A value read by a function that raises ValueError."""

    def __init__(self, name: str, parse: Callable[[Any], Any]) -> None:
        self.name = name
        self._parse = parse

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._parse(value)
        except ValueError as error:
            raise InputError(param.opts[-1] if param else "", str(error)) from None


def above_zero(parse: Callable[[Any], float]) -> Callable[[Any], float]:
    """Return ``parse``, refusing 0 and less."""

    def positive(value: Any) -> float:
        if (result := parse(value)) <= 0:
            raise ValueError(f"must be above 0, not {result}")
        return result

    return positive


RATE = Parsed("rate", above_zero(fields.rate))
POSITIVE = Parsed("number", above_zero(fields.number))


@contextmanager
def writing(path: str) -> Iterator[None]:
    """Turn a failure to write ``path`` into an InputError."""
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(path, f"cannot be written: {error.strerror or error}") from None


def write_output(path: str, text: str) -> None:
    """Write a file whole or not at all; ``-`` is standard output."""
    regular = os.path.isfile(path) or not os.path.exists(path)  # /dev/null must not be replaced
    with writing(path), click.open_file(path, "w", encoding="utf-8", atomic=regular) as file:
        file.write(text)
