"""The options of the study functions, read alike from Python values and from a command line's text."""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Iterable
from typing import Any

from ryu_app.model import fields
from ryu_app.model.errors import InputError, show, unknown
from ryu_app.simulation.delay_bounds import parse_delay_range
from ryu_app.simulation.formats.speeds import UNITS, unit_power

Note = Callable[[str], object]  # is told of each guess, and of each option that has no effect
_Parser = Callable[[Any], Any]


def no_notes(text: str) -> None:
    """Drop a note."""


def flag(option: str) -> str:
    """Return the flag that an option has on the command line. Errors and notes name options so."""
    return f"--{option.replace('_', '-')}"


def checked(option: str, value: Any) -> Any:
    """Return an option's value, parsed. Raises InputError."""
    try:
        return _PARSERS[option](value)
    except (TypeError, ValueError) as error:
        raise InputError(flag(option), str(error)) from None


def stated(**options: Any) -> dict[str, Any]:
    """Return the options that are neither None nor False, parsed. Raises InputError."""
    return {name: checked(name, value) for name, value in options.items() if value is not None and value is not False}


def function_names(value: str | Iterable[str]) -> list[str]:
    """Return the names in a list, or in text with commas or spaces between them. Raises InputError."""
    try:
        words = value.replace(",", " ").split() if isinstance(value, str) else value
        return list(dict.fromkeys(map(fields.name, words)))
    except ValueError as error:
        raise InputError("--functions", str(error)) from None


def _above_zero(parse: _Parser) -> _Parser:
    def positive(value: Any) -> Any:
        if (result := parse(value)) <= 0:
            raise ValueError(f"must be above 0, not {result}")
        return result

    return positive


def _between(low: float, high: float) -> _Parser:
    def bounded(value: Any) -> float:
        if not low <= (result := fields.number(value)) <= high:
            raise ValueError(f"must be from {low:g} to {high:g}, not {result}")
        return result

    return bounded


def _one_of(kind: str, *words: str) -> _Parser:
    def choice(value: Any) -> str:
        if (word := str(value).lower()) not in words:
            raise ValueError(unknown(kind, str(value), words))
        return word

    return choice


def _range_text(value: Any) -> str:
    """Return a number, or a pair of them, as it is typed on a command line."""
    return "-".join(map(str, value)) if isinstance(value, (tuple, list)) else str(value)


def _bandwidth(value: Any) -> tuple[float, float]:
    text = _range_text(value)
    ends = [_above_zero(fields.rate)(end) for end in re.split(r"(?<=[^eE])-", text, maxsplit=1)]
    if ends[0] > ends[-1]:
        raise ValueError(f"the range {text} runs backwards")
    return ends[0], ends[-1]


def _text(value: Any) -> str:
    if not str(value).strip():
        raise ValueError("is empty")
    return str(value)


def _speed_unit(value: Any) -> str:
    for unit, power in UNITS.items():
        if power == unit_power(str(value)):
            return unit
    raise ValueError(unknown("unit", str(value), UNITS))


def _encoding(value: Any) -> str:
    try:
        b"\0\0\0\0".decode(str(value))
    except (LookupError, ValueError):
        raise ValueError(f"{show(value)} is not an encoding, such as cp1251 or shift_jis") from None
    return str(value)


_PARSERS: dict[str, _Parser] = {
    # Traces
    "kind": _one_of("kind", "random", "rising", "patient", "nested"),
    "traffic": _one_of("traffic", "poisson", "pareto", "shift", "rising", "nested", "patient"),
    "stays": _one_of("distribution", "exponential", "pareto"),
    **dict.fromkeys(("load", "active", "duration"), _above_zero(fields.number)),
    "bandwidth": _bandwidth,
    "spread": _between(1, 1e9),
    "functions": fields.whole(0, 100),
    "processing": _between(1e-3, 1e3),
    "max_delay": lambda value: parse_delay_range(_range_text(value)),
    "protected": _between(0, 1),
    "split": fields.whole(1, 16),
    **dict.fromkeys(("shift", "stateful", "within_theorem", "ignore_speeds", "ignore_delays"), bool),
    # Measuring
    "samples": fields.whole(1, 100_000),
    "warm_up": fields.number,
    "policy": _text,
    "seed": operator.index,  # NumPy's whole numbers too
    # Importing
    "hosts": fields.whole(0, 4000),
    "servers": fields.whole(0, 1000),
    **dict.fromkeys(("link_capacity", "server_capacity"), _above_zero(fields.rate)),
    **dict.fromkeys(("matrix", "speed_attribute", "delay_attribute", "server_attribute"), str),  # empty is the default
    "speed_unit": _speed_unit,
    "encoding": _encoding,
}
