"""Tells the format of a network's file by its content, and hands the file to that format's reader."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Callable
from functools import partial
from xml.etree import ElementTree

from ryu_app.model.documents import decode, parse_json, read_bytes
from ryu_app.model.errors import InputError, LimitError, reading, show
from ryu_app.model.limits import MAX_FILE_BYTES, MAX_VALUES
from ryu_app.simulation.formats import edge_list, graph_files, sndlib
from ryu_app.simulation.formats.public_network import NetworkBuilder, PublicNetwork, ReadOptions

_Reader = Callable[[NetworkBuilder], None]
_PACKED = {
    b"PK\x03\x04": "is a workbook or a ZIP archive; save the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "is a workbook; save the sheet as CSV",
    b"\x1f\x8b": "is compressed; unpack it with gunzip",
}
_UNICODE = ("ascii", "utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")
_MAX_ITEMS = MAX_VALUES // 5  # lines, elements or lists: each becomes several objects


def read_public_network(source: str, options: ReadOptions | None = None) -> PublicNetwork:
    """Return the network in a file, or of a topohub name. Raises InputError."""
    builder = NetworkBuilder(options or ReadOptions())
    is_file = source == "-" or os.path.isfile(source) or re.search(r"\.[A-Za-z]+$|^/dev/", source)
    data = read_bytes(source) if is_file else None
    with reading(source):
        if data is None:
            graph_files.read_topohub(source, builder)
            if builder.options.encoding:
                builder.notes.append("--encoding has no effect, since a topohub name is no file")
        else:
            _detect(source, data, builder)[1](builder)
        return builder.build()


def importable_format(path: str) -> str | None:
    """Return the name of a file's format, if it is one that ``pathfold import`` reads."""
    try:
        return _detect(path, read_bytes(path), NetworkBuilder(ReadOptions()))[0] if os.path.isfile(path) else None
    except (InputError, MemoryError):
        return None


def _detect(path: str, data: bytes, builder: NetworkBuilder) -> tuple[str, _Reader]:
    for start, cause in _PACKED.items():
        if data.startswith(start):
            raise InputError("", cause)
    text = unicodedata.normalize("NFC", _text(data, builder)).replace("\u00a0", " ")
    if not (first := text.lstrip()[:1]):
        raise InputError("", "the file is empty")
    if re.match(r"\s*+(?:(?://|```).*+\s*+)?\{", text):  # JSON; its parser points to a comment or a fence above it
        if re.search(r'"nodes"\s*+:\s*+\[', text, re.IGNORECASE) and not re.search(r'"ends"\s*+:', text):
            return "node-link JSON", lambda builder: graph_files.read_node_link(parse_json(text), builder)
    elif max(text.count("<") - text.count("</"), text.count("["), text.count("\n") // 5) > _MAX_ITEMS:
        raise LimitError("", f"has more than {_MAX_ITEMS:,} elements or {5 * _MAX_ITEMS:,} lines")
    elif first == "<":
        return _xml(text.lstrip())
    elif sndlib.NATIVE_START.search(text):
        return "an SNDlib network", partial(sndlib.read_sndlib_native, text)
    elif graph_files.GML_START.search(text):
        return "GML", partial(graph_files.read_gml, text)
    elif first != "[" and (table := edge_list.find_table(text, path.lower().endswith((".csv", ".tsv")))):
        return "an edge list", partial(edge_list.read_edge_list, text, table)
    if re.search(r'^nodes:|"nodes"\s*+:\s*+\{', text, re.MULTILINE):
        raise InputError("", "looks like a topology file, which needs no import; 'pathfold check' reads it")
    raise InputError("", "is not GraphML, GML, an SNDlib network, node-link JSON or an edge list in CSV")


def _text(data: bytes, builder: NetworkBuilder) -> str:
    """Return a file's text: in the encoding that the user or the file states, or else Unicode or Windows-1252."""
    import chardet

    # A few names are too little to tell Latin code pages apart by, so the candidates are limited. But chardet holds an
    # XML declaration to that limit too, and gives None for a short file with a control character, such as Ctrl-Z.
    candidates = None if b"encoding=" in data[:200] else (*_UNICODE, "cp1252")
    encoding = builder.options.encoding
    if not encoding:
        encoding = chardet.detect(data, max_bytes=MAX_FILE_BYTES, include_encodings=candidates)["encoding"] or "cp1252"
        if not encoding.lower().startswith(_UNICODE):
            builder.notes.append(f"the file is read as {encoding}; if names come out wrong, state its --encoding")
    return decode(data, encoding)


def _xml(text: str) -> tuple[str, _Reader]:
    try:
        root = ElementTree.fromstring(text)
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError("", f"not valid XML: {error}") from None
    kind = root.tag.rpartition("}")[2]
    if kind == "graphml":
        return "GraphML", partial(graph_files.read_graphml, root)
    if kind == "network":
        return "an SNDlib network", partial(sndlib.read_sndlib_xml, root)
    raise InputError("", f"its root element is {show(kind)}, not GraphML's 'graphml' or SNDlib's 'network'")
