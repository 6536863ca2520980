"""The compiler of chain expressions to pr-graphs, by Glushkov's construction: one vertex for each name."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from functools import lru_cache, reduce
from typing import NamedTuple

from ryu_app.model.errors import InputError, LimitError, show
from ryu_app.model.limits import MAX_CHAIN_LENGTH, MAX_NESTING, MAX_PR_EDGES, MAX_PR_VERTICES

WORD = re.compile(r"(?:(?!->|(?<=-)>)[^\s()|?*+])+")  # a function's name in an expression
_TOKEN = re.compile(rf"->|[()|?*+]|{WORD.pattern}")
_NOT_A_START = (None, "->", ")", "|", "?", "*", "+")


class ChainShape(NamedTuple):
    """A pr-graph without demands. Vertex 0 is the source, the last is the sink, and actions lie between."""

    names: tuple[str, ...]
    functions: tuple[str, ...]  # of the actions
    edges: tuple[tuple[int, int], ...]


class _Part(NamedTuple):
    optional: bool
    first: frozenset[int]
    last: frozenset[int]


_EMPTY = _Part(True, frozenset(), frozenset())


@lru_cache(maxsize=1024)
def compile_chain(chain: str | tuple[str, ...]) -> ChainShape:
    """Return the shape of an expression, or of a sequence of function names. Raises InputError.

    >>> compile_chain("firewall -> nat?").edges
    ((0, 1), (1, 2), (1, 3), (2, 3))
    """
    builder = _Builder()
    if isinstance(chain, str):
        return builder.shape(builder.parse(chain))
    return builder.shape(reduce(builder.join, map(builder.function, chain), _EMPTY))


class _Builder:
    def __init__(self) -> None:
        self._functions: list[str] = []
        self._edges: set[tuple[int, int]] = set()
        self._tokens: list[tuple[str | None, int]] = []

    def parse(self, text: str) -> _Part:
        if len(text) > MAX_CHAIN_LENGTH:
            raise LimitError("chain", f"is longer than {MAX_CHAIN_LENGTH} characters")
        text = unicodedata.normalize("NFC", text)
        found = [(token[0], token.start()) for token in _TOKEN.finditer(text)]
        self._tokens = [(None, len(text)), *reversed(found)]
        part = self._choice(0) if found else _EMPTY
        if self._next is not None:
            raise self._error("the end")
        return part

    def join(self, left: _Part, right: _Part) -> _Part:
        self._connect(left.last, right.first)
        return _Part(
            left.optional and right.optional,
            left.first | right.first if left.optional else left.first,
            left.last | right.last if right.optional else right.last,
        )

    def shape(self, whole: _Part) -> ChainShape:
        source, sink = frozenset([0]), frozenset([len(self._functions) + 1])
        self.join(self.join(_Part(False, source, source), whole), _Part(False, sink, sink))
        taken = {"s", "t"}
        copies: Counter[str] = Counter()
        names = []
        for function in self._functions:
            name = function
            while name in taken:
                copies[function] += 1
                name = f"{function}#{copies[function] + 1}"
            taken.add(name)
            names.append(name)
        return ChainShape(("s", *names, "t"), tuple(self._functions), tuple(sorted(self._edges)))

    @property
    def _next(self) -> str | None:
        return self._tokens[-1][0]

    def _take(self, token: str) -> bool:
        return self._next == token and bool(self._tokens.pop())

    def _error(self, expected: str) -> InputError:
        token, position = self._tokens[-1]
        found = "the end" if token is None else show(token)
        return InputError("chain", f"expected {expected} at character {position + 1}, found {found}")

    def _connect(self, tails: frozenset[int], heads: frozenset[int]) -> None:
        # A simple path can never take a loop, so `f+` needs no edge from f to itself.
        self._edges.update((tail, head) for tail in tails for head in heads if tail != head)
        if len(self._edges) > MAX_PR_EDGES:
            raise LimitError("chain", f"makes a pr-graph of more than {MAX_PR_EDGES} edges")

    def _choice(self, depth: int) -> _Part:
        part = self._sequence(depth)
        while self._take("|"):
            other = self._sequence(depth)
            part = _Part(part.optional or other.optional, part.first | other.first, part.last | other.last)
        return part

    def _sequence(self, depth: int) -> _Part:
        part = self._repeat(depth)
        while self._take("->") or self._next not in _NOT_A_START:
            part = self.join(part, self._repeat(depth))
        return part

    def _repeat(self, depth: int) -> _Part:
        part = self._atom(depth)
        marks = set()
        while self._next in ("?", "*", "+"):
            marks.add(self._tokens.pop()[0])
        if marks - {"?"}:
            self._connect(part.last, part.first)
        return part._replace(optional=True) if marks - {"+"} else part

    def _atom(self, depth: int) -> _Part:
        if self._next in _NOT_A_START:
            raise self._error("a function name or '('")
        if self._take("("):
            if depth >= MAX_NESTING:
                raise LimitError("chain", f"has brackets more than {MAX_NESTING} deep")
            part = self._choice(depth + 1)
            if not self._take(")"):
                raise self._error("')'")
            return part
        if self._next in (">", ",", "=>"):
            raise self._error("a space or '->' between functions")
        return self.function(str(self._tokens.pop()[0]))

    def function(self, name: str) -> _Part:
        if len(self._functions) + 2 >= MAX_PR_VERTICES:
            raise LimitError("chain", f"names more than {MAX_PR_VERTICES - 2} functions")
        self._functions.append(name)
        vertex = frozenset([len(self._functions)])
        return _Part(False, vertex, vertex)
