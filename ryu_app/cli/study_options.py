"""What simulate, compare, sweep, generate and import share: options read by the model's parsers, and writing files."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click

from ryu_app.model import fields
from ryu_app.model.errors import InputError
from ryu_app.simulation.delay_bounds import parse_delay_range

POLICY_HELP = "accstdby, adaptive, greedy, place-first, or your own as file.py:Name or module:Name."
POLICIES_HELP = f"{POLICY_HELP} Add +lend or +no-lend to override the topology."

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


def _bandwidth(text: str) -> tuple[float, float]:
    ends = [above_zero(fields.rate)(end) for end in re.split(r"(?<=[^eE])-", text, maxsplit=1)]
    if ends[0] > ends[-1]:
        raise ValueError(f"the range {text} runs backwards")
    return ends[0], ends[-1]


def _spread(text: str) -> float:
    if not 1 <= (spread := fields.number(text)) <= 1e9:
        raise ValueError(f"must be from 1 to 1e9, not {spread}")
    return spread


def _share(text: str) -> float:
    if not 0 <= (share := fields.number(text)) <= 1:
        raise ValueError(f"must be from 0 to 1, not {share}")
    return share


RATE = Parsed("rate", above_zero(fields.rate))
POSITIVE = Parsed("number", above_zero(fields.number))
SPREAD = Parsed("number", _spread)

_WORKLOAD_OPTIONS = (
    click.option(
        "--bandwidth",
        type=Parsed("low-high", _bandwidth),
        help="Mbit/s, one value or a range. Default: 0.5% to 4% of the median link.",
    ),
    click.option(
        "--functions", type=click.IntRange(0, 100), metavar="N", default=3, show_default=True, help="In a chain."
    ),
    click.option(
        "--max-delay",
        type=Parsed("low-high", parse_delay_range),
        help="Bound each request's delay: ms as in 20-50, or multiples of its least delay as in 1.2x-2x.",
    ),
    click.option(
        "--protected", type=Parsed("share", _share), default=0, help="The share, 0 to 1, that asks for a backup."
    ),
    click.option("--split", type=click.IntRange(1, 16), metavar="N", default=1, help="Split all but the protected."),
    click.option("--stateful", is_flag=True, help="Make every request stateful, which changes no decision."),
)


def workload_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options that shape random requests. Each is named after its field of Workload."""
    for option in reversed(_WORKLOAD_OPTIONS):
        command = option(command)
    return command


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
