"""The one error that bad input raises, and the wording it shares."""

from __future__ import annotations

import difflib
import heapq
import re
import reprlib
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import islice

_COMPARED = 40  # characters
_JOINER = re.compile(r"(?<=[^\0-\u05ff\u200c\u200d])[\u200c\u200d](?=[^\0-\u05ff\u200c\u200d])")


class InputError(ValueError):
    """A file or request is wrong. ``field`` says where and ``cause`` says why; the text is one line."""

    def __init__(self, field: str, cause: str) -> None:
        super().__init__(field, cause)
        self.field = field
        self.cause = cause

    def __str__(self) -> str:
        text = f"{self.field}: {self.cause}" if self.field else self.cause
        return printable(text)

    def within(self, place: str) -> InputError:
        """Return the same error, located inside ``place`` (a file name, a line of a trace)."""
        return type(self)(f"{place}: {self.field}" if self.field else place, self.cause)


class LimitError(InputError):
    """The input is well formed, but larger than a stated limit."""


@contextmanager
def reading(place: str) -> Iterator[None]:
    """Locate any InputError inside ``place``, a file's name. Running out of memory becomes a LimitError."""
    try:
        yield
    except InputError as error:
        raise error.within(place) from None
    except MemoryError:
        raise LimitError(place, "is too large for the memory that is free") from None


def printable(text: str) -> str:
    """Return text with control and invisible characters spelled out.

    Spaces of any width stay, and so do the joiners that Persian, Indic scripts and emoji put inside a word.
    """
    if text.isprintable():
        return text
    joiners = {found.start() for found in _JOINER.finditer(text)}
    return "".join(
        c if c.isprintable() or unicodedata.category(c) == "Zs" or at in joiners else ascii(c)[1:-1]
        for at, c in enumerate(text)
    )


class _Brief(reprlib.Repr):
    def repr_int(self, x: int, level: int) -> str:
        return "a huge number" if x.bit_length() > 190 else repr(x)


_BRIEF = _Brief()
_BRIEF.maxlevel = 3


def show(value: object) -> str:
    """Quote a user's value for a message, cut to a readable length."""
    text = repr(value[:60]) if isinstance(value, str) else _BRIEF.repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."


def some_of(names: Sequence[str]) -> str:
    """List the first names, and count the rest."""
    return ", ".join(names[:20]) + (f" and {len(names) - 20} more" if len(names) > 20 else "")


def unknown(kind: str, name: str, known: Iterable[str]) -> str:
    """Say that ``name`` is no known ``kind``, and suggest the nearest one.

    >>> unknown("function", "firewal", ["firewall", "nat"])
    "unknown function 'firewal'; did you mean 'firewall'?"
    """
    # Comparing takes cubic time at worst, so only the start of the few likeliest is compared.
    wanted = name[:_COMPARED].casefold()
    folded = {option[:_COMPARED].casefold(): option for option in islice(known, 20_000)}
    likeliest = heapq.nlargest(50, folded, key=lambda option: sum(map(str.__eq__, option, wanted)))
    text = f"unknown {kind} {show(name)}"
    if close := difflib.get_close_matches(wanted, likeliest, n=1, cutoff=0.5):
        return f"{text}; did you mean {folded[close[0]]!r}?"
    if 0 < len(folded) <= 12:
        return f"{text}; choose from {', '.join(folded.values())}"
    return text
