"""The reader of JSON and YAML, in the encodings that people save. Every file and request body is read here.

YAML scalars stay text, and the schema decides what each one means. So a node called ``no`` is a name,
and ``00:00:00:00:00:10`` is a MAC address, not a number in base 60.
"""

from __future__ import annotations

import codecs
import json
import os
import re
import sys
import unicodedata
from typing import Any

import yaml

from ryu_app.model.errors import InputError, LimitError, reading, show
from ryu_app.model.limits import MAX_FILE_BYTES, MAX_NESTING, MAX_VALUES

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_YAML_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_TOO_DEEP = f"nested more than {MAX_NESTING} levels deep"
_TOO_MANY = f"has more than {MAX_VALUES:,} keys and values"
# A thousand of the marks that come before a JSON key or value, skipping those inside strings.
_THOUSAND_VALUES = re.compile(r'(?:(?:[^",:\[{]++|"(?:[^"\\]++|\\.)*+")*+[,:\[{]){1000}')
# Tags that say only what the value's form says already. Any other would be dropped, and its meaning with it.
_HARMLESS_TAG = re.compile(
    r"tag:yaml\.org,2002:(?:str|int|float|bool|null|timestamp|seq|map|set|merge"
    r"|python/(?:str|unicode|int|long|float|bool|list|tuple|dict))"
)


def decode(data: bytes, encoding: str | None = None) -> str:
    """Return the text of bytes, with plain newlines and no byte-order mark. By default they are UTF-8, 16 or 32."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), encoding)
    if encoding is None:
        encoding = json.detect_encoding(data)  # finds unmarked UTF-16 and UTF-32 by their zero bytes
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        name = encoding.removesuffix("-sig").upper()
        raise InputError(
            f"line {line}", f"byte 0x{data[error.start]:02x} is not {name} text; save the file as UTF-8"
        ) from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def read_bytes(path: str | os.PathLike[str]) -> bytes:
    """Return a file's bytes (``-`` is standard input). Raises InputError naming the file."""
    try:
        if os.fspath(path) == "-":
            data = sys.stdin.buffer.read(MAX_FILE_BYTES + 1)
        else:
            with open(path, "rb") as file:
                data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(os.fspath(path), error.strerror or str(error)) from None
    if len(data) > MAX_FILE_BYTES:
        raise LimitError(os.fspath(path), f"larger than {MAX_FILE_BYTES // 2**20} MiB")
    return data


def read_document(path: str | os.PathLike[str]) -> Any:
    """Return the data in a JSON or YAML file. Raises InputError naming the file and the place."""
    data = read_bytes(path)
    with reading(os.fspath(path)):
        if not (text := decode(data)).strip():
            raise InputError("", "the file is empty")
        del data
        if text.lstrip().startswith("```"):
            raise InputError("", "starts with Markdown's ```; remove that line, and the one at the end")
        return parse_json(text) if os.fspath(path).lower().endswith(".json") else parse_text(text)


def parse_text(text: str) -> Any:
    """Return the data in text that is JSON or YAML."""
    if text.lstrip().startswith(("{", "[")):
        try:
            return parse_json(text)
        except _NotJsonError:
            pass  # YAML's flow style opens with the same brackets
    return _parse_yaml(text)


def stated(document: Any, key: str) -> Any:
    """Return a key's value in a document as it was written, in which keys have any letter case; None if it has none.

    >>> stated({" ID": "web"}, "id"), without({" ID": "web", "ttl": 5}, "id")
    ('web', {'ttl': 5})
    """
    items = document.items() if isinstance(document, dict) else ()
    return next((value for each, value in items if value is not None and _word(each) == key), None)


def without(document: dict[str, Any], *keys: str) -> dict[str, Any]:
    """Return a document as it was written, less some keys in any letter case."""
    return {key: value for key, value in document.items() if _word(key) not in keys}


def _word(key: Any) -> str:
    return str(key).strip().lower()


class _NotJsonError(InputError):
    pass


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    result = dict(pairs)
    if len(result) < len(pairs):
        seen = set()
        for key, _ in pairs:
            if key in seen:
                raise InputError("", f"duplicate key {show(key)}")
            seen.add(key)
    return result


_JSON = json.JSONDecoder(object_pairs_hook=_unique)


def parse_json(text: str) -> Any:
    """Return the data in JSON text. NaN passes, so that the schema can name the field that holds it."""
    if len(text) > MAX_VALUES:
        _check_size(text)
    try:
        data = _JSON.decode(text)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}" if "\n" in text else f"column {error.colno}"
        raise _NotJsonError(place, f"not valid JSON: {error.msg}") from None
    except RecursionError:
        raise LimitError("", _TOO_DEEP) from None
    except InputError:
        raise
    except ValueError:
        raise LimitError("", "a number has too many digits") from None
    if text.count("[") + text.count("{") > MAX_NESTING:
        _check_depth(data)
    return data


def _check_size(text: str) -> None:
    """Refuse JSON of too many values before they are built, since each takes up to 50 times its text."""
    position = 0
    for _ in range(MAX_VALUES // 1000 + 1):
        if not (found := _THOUSAND_VALUES.match(text, position)):
            return
        position = found.end()
    raise LimitError("", _TOO_MANY)


def _check_depth(data: Any) -> None:
    level = [data]
    for _ in range(MAX_NESTING + 1):
        level = [item for item in level if isinstance(item, dict | list)]
        if not level:
            return
        level = [child for item in level for child in (item.values() if isinstance(item, dict) else item)]
    raise LimitError("", _TOO_DEEP)


def _parse_yaml(text: str) -> Any:
    try:
        return _YamlReader(text).document()
    except yaml.MarkedYAMLError as error:
        raise InputError(_place(error.problem_mark), f"not valid YAML: {_problem(error, text)}") from None
    except (yaml.YAMLError, UnicodeError) as error:
        raise InputError("", f"not valid YAML: {str(error).splitlines()[0]}") from None


def _problem(error: yaml.MarkedYAMLError, text: str) -> str:
    """Return the parser's complaint or, where a character that cannot be seen is the cause, that character."""
    for mark in filter(None, (error.problem_mark, error.context_mark)):
        start = text.rfind("\n", 0, mark.index) + 1
        line, before = text[start : start + 1000].partition("\n")[0], text[max(0, start - 1000) : start]
        if "\t" in line[: len(line) - len(line.lstrip())] or line[mark.column : mark.column + 1] == "\t":
            return f"line {mark.line + 1} has a tab; indent with spaces"
        # A key with an odd space after it is noticed only on the line that follows.
        for number, each in ((mark.line + 1, line), (mark.line, before[:-1].rpartition("\n")[2])):
            if found := re.search(r"(?:^ *+|[:-])([^\S \t])", each):
                return f"line {number} has {_character(found[1])} where a plain space is needed"
    if "tag" in f"{error.context} {error.problem}".split():
        return f"{error.problem}; '!' starts a tag, so put text that starts with it in quotes"
    return str(error.problem)


def _character(character: str) -> str:
    return f"U+{ord(character):04X} ({unicodedata.name(character, 'a control character').lower()})"


def _check_tag(event: Any) -> None:
    if event.tag and not _HARMLESS_TAG.fullmatch(event.tag):
        tag = event.tag.replace("tag:yaml.org,2002:", "!!")
        raise InputError(
            _place(event.start_mark),
            f"{show(tag)} is a YAML tag, which has no meaning here: '!' does not negate, and text that starts "
            "with it needs quotes",
        )


def _place(mark: Any) -> str:
    return f"line {mark.line + 1}, column {mark.column + 1}" if mark else ""


class _YamlReader:
    """Builds data from the parser's events, which bounds depth and alias expansion as it goes."""

    def __init__(self, text: str) -> None:
        self._events = yaml.parse(text, Loader=_YAML_LOADER)
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._values = 0

    def document(self) -> Any:
        data = None
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                value = self._value(event, 0)
                if value is not None and data is not None:
                    raise InputError(_place(event.start_mark), "a second YAML document; keep one a file")
                data = data if value is None else value
        return data

    def _value(self, event: Any, depth: int) -> Any:
        before = self._values
        self._values += 1
        if self._values > MAX_VALUES:
            raise LimitError("", _TOO_MANY)
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event)
        _check_tag(event)
        value: Any
        if isinstance(event, yaml.ScalarEvent):
            value = None if not event.style and event.value in ("", "~", "null") else event.value
        elif depth >= MAX_NESTING:
            raise LimitError(_place(event.start_mark), _TOO_DEEP)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = []
            while not isinstance(item := next(self._events), yaml.SequenceEndEvent):
                value.append(self._value(item, depth + 1))
        else:
            value = self._mapping(depth)
        if event.anchor:
            self._anchors[event.anchor] = value, self._values - before
        return value

    def _alias(self, event: Any) -> Any:
        if event.anchor not in self._anchors:
            raise InputError(_place(event.start_mark), f"alias {show(event.anchor)} has no anchor before it")
        value, size = self._anchors[event.anchor]
        self._values += size
        if self._values > MAX_VALUES:
            raise LimitError(_place(event.start_mark), f"aliases expand to over {MAX_VALUES:,} values")
        return value

    def _mapping(self, depth: int) -> dict[str, Any]:
        own: dict[str, Any] = {}
        value: Any = ""
        while not isinstance(key := next(self._events), yaml.MappingEndEvent):
            if not isinstance(key, yaml.ScalarEvent):
                raise InputError(_place(key.start_mark), "a key must be plain text")
            if key.value in own:
                raise InputError(_place(key.start_mark), f"duplicate key {show(key.value)}")
            _check_tag(key)
            if value is None and not key.style and key.value[:1].isspace():  # meant to lie under the key before it
                raise InputError(_place(key.start_mark), f"is indented with {_character(key.value[0])}; use spaces")
            self._values += 1
            own[key.value] = value = self._value(next(self._events), depth + 1)
        bases = own.pop("<<", [])
        for base in bases if isinstance(bases, list) else [bases]:
            if not isinstance(base, dict):
                raise InputError(_place(key.start_mark), "'<<' merges mappings only")
            own |= {name: value for name, value in base.items() if name not in own}
        return own
