"""Changes to a token file that keep its comments and layout. Each is read back before it replaces the file."""

from __future__ import annotations

import contextlib
import fcntl
import json
import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import yaml

from ryu_app.cli.text import say
from ryu_app.model import fields
from ryu_app.model.documents import decode, parse_json, parse_text, read_bytes
from ryu_app.model.errors import InputError, reading, show, unknown
from ryu_app.model.output import write_file
from ryu_app.service.access.token_file import Token, Tokens, TokenSchema, parse_tokens

_Tokens = list[Token]
_Entries = list[Any]


def add(path: str, entry: dict[str, Any]) -> None:
    """Add an entry, given as in the file. Raises InputError."""
    entry = fields.validate(TokenSchema, entry, "token").model_dump(exclude_unset=True, warnings=False)
    entry |= {"hosts": list(entry["hosts"])} if "hosts" in entry else {}
    try:
        [new] = parse_tokens({"tokens": [entry]}).values()
    except InputError as error:
        raise InputError(error.field.removeprefix("tokens[0]: "), error.cause) from None
    flow = yaml.safe_dump(entry, default_flow_style=True, sort_keys=False, allow_unicode=True, width=10**9)

    def edit(text: str, tokens: _Tokens) -> tuple[str, _Tokens]:
        if any(token.name == new.name for token in tokens):
            raise InputError("name", f"{show(new.name)} has a token already; --replace gives it another")
        if (entries := _json_entries(text)) is not None:
            return _as_json([*entries, entry]), [*tokens, new]
        if not tokens:
            text = re.sub(r"(?im)^(tokens\s*:)\s*\[\s*\]", r"\1", text)
            text += "" if re.search(r"(?im)^tokens\s*:", text) else "tokens:\n"
        dash = re.search(r"(?m)^ *- +", text)
        return text + (dash[0] if dash else "  - ") + flow, [*tokens, new]

    _change(path, edit, create=True)


def replace(path: str, name: str, sha256: str) -> None:
    """Give a name another hash. Raises InputError."""

    def edit(text: str, tokens: _Tokens) -> tuple[str, _Tokens]:
        old = tokens[_index(tokens, name)]
        wanted = [token._replace(sha256=sha256) if token is old else token for token in tokens]
        return re.sub(old.sha256, sha256, text, flags=re.IGNORECASE), wanted

    _change(path, edit)


def revoke(path: str, name: str) -> None:
    """Take a name's entry out. Raises InputError."""

    def edit(text: str, tokens: _Tokens) -> tuple[str, _Tokens]:
        index = _index(tokens, name)
        wanted = tokens[:index] + tokens[index + 1 :]
        if (entries := _json_entries(text)) is not None:
            return _as_json(entries[:index] + entries[index + 1 :]), wanted
        root: Any = yaml.compose(text)
        first = last = root.value[0][1].value[index]
        while isinstance(last, yaml.CollectionNode) and not last.flow_style:  # a block ends only where the next begins
            last = last.value[-1][1] if isinstance(last, yaml.MappingNode) else last.value[-1]
        lines = text.split("\n")
        return "\n".join(lines[: first.start_mark.line] + lines[last.end_mark.line + 1 :]), wanted

    _change(path, edit)


def _index(tokens: _Tokens, name: str) -> int:
    names = [token.name for token in tokens]
    with contextlib.suppress(ValueError):
        return names.index(fields.name(name))
    raise InputError("name", unknown("token", name, names))


def _json_entries(text: str) -> _Entries | None:
    """Return the entries of a file that is JSON, and so has no comments to keep; None for YAML."""
    with contextlib.suppress(InputError):
        return next(iter(parse_json(text).values()), None) or []
    return None


def _as_json(entries: _Entries) -> str:
    return json.dumps({"tokens": entries}, indent=2, ensure_ascii=False) + "\n"


def _read(text: str) -> Tokens:
    document = parse_text(text)
    return parse_tokens({} if document is None else document)


def _tokens(text: str) -> _Tokens:
    return list(_read(text).values())


def _reads_as(text: str, tokens: _Tokens) -> bool:
    try:
        return _tokens(text) == tokens
    except InputError:
        return False


def _change(path: str, edit: Callable[[str, _Tokens], tuple[str, _Tokens]], create: bool = False) -> None:
    """Replace the file by the text that ``edit`` returns, if that reads as the tokens that it returns too."""
    file = Path(path).resolve()
    try:
        folder = os.open(file.parent, os.O_RDONLY | os.O_DIRECTORY)
        with contextlib.ExitStack() as held:
            held.callback(os.close, folder)
            fcntl.flock(folder, fcntl.LOCK_EX)  # on the folder, since the file is replaced
            data = b"" if create and not file.exists() else read_bytes(path)
            with reading(path):
                text = decode(data).rstrip() or ("{}" if file.suffix.lower() == ".json" else "")
                text, wanted = edit(text and f"{text}\n", _tokens(text))
                if not _reads_as(text, wanted):
                    raise InputError("", "cannot be changed in its layout; write it with one '- ' for each token")
            write_file(file, text, secret=True)
            say(*(f"Warning: {path}: {warning}" for warning in _read(text).warnings if wanted), err=True)
    except OSError as error:
        raise InputError(path, error.strerror or str(error)) from None
