"""The one error that bad input raises, and the wording it shares."""

from __future__ import annotations

import difflib
import reprlib
from collections.abc import Iterable
from itertools import islice


class InputError(ValueError):
    """A file or request is wrong. ``field`` says where and ``cause`` says why; the text is one line."""

    def __init__(self, field: str, cause: str) -> None:
        super().__init__(field, cause)
        self.field = field
        self.cause = cause

    def __str__(self) -> str:
        text = f"{self.field}: {self.cause}" if self.field else self.cause
        return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)

    def within(self, place: str) -> InputError:
        """Return the same error, located inside ``place`` (a file name, a line of a trace)."""
        return type(self)(f"{place}: {self.field}" if self.field else place, self.cause)


class LimitError(InputError):
    """The input is well formed, but larger than a stated limit."""


class _Brief(reprlib.Repr):
    def repr_int(self, x: int, level: int) -> str:
        return "a huge number" if x.bit_length() > 190 else repr(x)


_BRIEF = _Brief()
_BRIEF.maxlevel = 3


def show(value: object) -> str:
    """Quote a user's value for a message, cut to a readable length."""
    text = repr(value[:60]) if isinstance(value, str) else _BRIEF.repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Say that ``name`` is no known ``kind``, and suggest the nearest one.

    >>> unknown("function", "firewal", ["firewall", "nat"])
    "unknown function 'firewal'; did you mean 'firewall'?"
    """
    folded = {option.casefold(): option for option in islice(known, 20_000)}
    text = f"unknown {kind} {show(name)}"
    if close := difflib.get_close_matches(name[:200].casefold(), folded, n=1, cutoff=0.5):
        return f"{text}; did you mean {folded[close[0]]!r}?"
    if 0 < len(folded) <= 12:
        return f"{text}; choose from {', '.join(folded.values())}"
    return text
