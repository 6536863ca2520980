"""Files of requests, as ``submit``, ``apply`` and ``check`` read them, and the places that messages name."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

from ryu_app.model.documents import read_document, stated, without
from ryu_app.model.errors import InputError

_ENDINGS = (".yaml", ".yml", ".json")
_FIRST_ITEM = re.compile(r"requests\[(\d+)\]: ")  # how the controller starts the refusal of a list
_OTHER_ITEM = re.compile(r"(?<=is also )requests\[(\d+)\]$")


class Item(NamedTuple):
    """A request as it was read. ``index_in_list`` is None if the file holds no list."""

    document: Any
    file: str
    index_in_list: int | None = None

    @property
    def place(self) -> str:
        """The file, and the request's index in it."""
        return self.file if self.index_in_list is None else f"{self.file}[{self.index_in_list}]"

    def stated(self, key: str) -> str | None:
        """Return the name that the document gives for a key, if any."""
        value = stated(self.document, key)
        return str(value).strip() if isinstance(value, str | int) else None

    def with_keys(self, keys: dict[str, Any]) -> Item:
        """Return the request with these keys in place of its own."""
        if not isinstance(self.document, dict):
            return self
        return self._replace(document=without(self.document, *keys) | keys)

    def locate(self, message: str) -> str:
        """Return a message with the file and the item before it."""
        place = self.place.removeprefix("-") if self.file == "-" else self.place
        return f"{place}: {message}" if place else message


def files_in(paths: Iterable[str]) -> list[str]:
    """Return each file once, with a folder's YAML and JSON files in its place. Raises InputError."""
    files: dict[str, str] = {}
    for path in paths:
        found = list(_files_under(path, set())) if path != "-" and os.path.isdir(path) else [path]
        if not found:
            raise InputError(path, f"holds no file that ends in {', '.join(_ENDINGS)}")
        for file in found:
            files.setdefault(os.path.realpath(file), file)
    return list(files.values())


def _files_under(top: str, visited: set[str]) -> Iterator[str]:
    """Yield a folder's files by name, and then those of its folders. Hidden ones, such as .git, are left out."""

    def refuse(error: OSError) -> NoReturn:  # to skip a folder would be to prune its requests
        raise InputError(error.filename, error.strerror or str(error))

    for folder, folders, names in os.walk(top, onerror=refuse, followlinks=True):
        if (real := os.path.realpath(folder)) in visited:
            folders.clear()
            continue
        visited.add(real)
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        for name in sorted(names):
            if name.lower().endswith(_ENDINGS) and not name.startswith("."):
                yield os.path.join(folder, name)


def read_items(file: str, may_be_empty: bool = False) -> list[Item]:
    """Return the requests in a file. Raises InputError."""
    return items_in(read_document(file), file, may_be_empty)


def items_in(document: Any, file: str, may_be_empty: bool = False) -> list[Item]:
    """Return the requests in a file's document: one, a list, or a list under ``requests``. Raises InputError."""
    if isinstance(document, dict) and [key.strip().lower() for key in document] == ["requests"]:
        [document] = document.values()
        if not isinstance(document, list):
            raise InputError("requests", "must be a list").within(file)
    if document is None or (document == [] and not may_be_empty):
        raise InputError(file, "holds no request")
    if not isinstance(document, list):
        return [Item(document, file)]
    if None in document:
        raise InputError(f"{file}[{document.index(None)}]", "holds no request")
    return [Item(each, file, index) for index, each in enumerate(document)]


def blamed(message: str, items: Sequence[Item]) -> tuple[int | None, str]:
    """Return the index of the item that the refusal of a list is about, if any, and the rest of the message."""
    if not (found := _FIRST_ITEM.match(message)):
        return None, message
    return int(found[1]), _OTHER_ITEM.sub(
        lambda other: f"the id of {items[int(other[1])].place}", message[found.end() :]
    )
