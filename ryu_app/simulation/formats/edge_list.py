"""The reader of edge lists in CSV: a link on each row, with or without a header, as spreadsheets save them."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import islice, zip_longest
from typing import NamedTuple

from ryu_app.model.errors import InputError, LimitError, show
from ryu_app.model.limits import MAX_NODES, MAX_VALUES
from ryu_app.simulation.formats.link_delays import is_delay_attribute
from ryu_app.simulation.formats.public_network import NetworkBuilder, examples
from ryu_app.simulation.formats.speeds import is_rate_attribute, speed_in_text, squeezed

_DELIMITERS = ",;\t|"
_HEAD_ROWS = 30  # the header is looked for among these, below any title
_THING = "(?:node|switch|site|router|device|city|end|endpoint|vertex|host|pop|name|id){0,2}"
_TAIL = re.compile(f"{_THING}(?:source|src|from|origin|start|tail|local|a|u|(?<=[a-z])1){_THING}")
_HEAD = re.compile(f"{_THING}(?:target|tgt|dst|dest|destination|to|end|head|sink|remote|b|z|v|(?<=[a-z])2){_THING}")
_INVISIBLE = re.compile("[\0\u200b\u200e\u200f\ufeff]")
_NUMBER = re.compile(r"([0-9][0-9.,' \u2019]{0,30}?)( ?[A-Za-z].*)?")

_Row = tuple[int, list[str]]  # the line's number, and its cells


class Table(NamedTuple):
    """How a file of text is laid out as an edge list."""

    delimiter: str
    first_line: int  # of the links
    header: list[str] | None
    ends: tuple[int, int]  # the columns of a link's two nodes
    sure: bool  # the header names the ends


def _rows(text: str, delimiter: str) -> Iterator[_Row]:
    """Yield the rows that hold anything, trimmed, and without the empty cells at their end."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = [" ".join(_INVISIBLE.sub("", unicodedata.normalize("NFKC", cell)).split()) for cell in row]
            while cells and not cells[-1]:
                cells.pop()
            if cells:
                yield reader.line_num, [re.sub(r'^="(.*)"$', r"\1", cell) for cell in cells]  # Excel's forced text
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}", f"not valid CSV: {error}") from None


def _is_remark(cells: list[str]) -> bool:
    return cells[0].lower().startswith(("#", "sep=", "```"))


def _is_speed(cell: str) -> bool:
    return bool(re.fullmatch(r"[0-9][0-9.,' eE+]*", cell) or speed_in_text(cell).amount)


def _named_ends(cells: list[str], above: list[_Row], below: list[_Row]) -> tuple[int, int] | None:
    """Return the columns of a link's ends, if this row is a header that names them."""
    names = [squeezed(cell) for cell in cells]
    tail, head = ([at for at, name in enumerate(names) if end.fullmatch(name)] for end in (_TAIL, _HEAD))
    if not (tail and head):
        return None
    ends = tail[0], head[0]
    if not all(len(names[at]) == 1 or names[at][-1].isdigit() for at in ends):
        return ends
    # "A,B" and "node1,node2" may as well be a link, which the cells around them show.
    others = [cell for at, cell in enumerate(cells) if cell and at not in ends]
    if others:
        return None if any(map(_is_speed, others)) or not any(_is_speed(c) for _, row in below for c in row) else ends
    is_link = names[ends[0]] == "a" or any(len(row) > 1 and not _is_remark(row) for _, row in above)
    return None if is_link or any(cells[at] in row for _, row in below for at in ends) else ends


def find_table(text: str, is_csv: bool) -> Table | None:
    """Return the layout of an edge list, or None if the text is none. ``is_csv`` says that its name promises one."""
    try:
        heads = {each: list(islice(_rows(text[:100_000], each), _HEAD_ROWS)) for each in _DELIMITERS}
    except InputError:
        return None
    if not is_csv and re.search(r"^[ -]*[\w\"]+:(\s|$)|[{}]", text[:2000], re.MULTILINE):
        return None  # YAML has commas too
    for delimiter, rows in heads.items():
        for at, (line, cells) in enumerate(rows):
            if ends := _named_ends(cells, rows[:at], rows[at + 1 :]):
                return Table(delimiter, line + 1, cells, ends, sure=True)
            if sum(map(bool, cells)) > 2 and any(map(_is_speed, cells[2:])) and not _is_remark(cells):
                break  # the links have begun
    # With no known header, the delimiter is the one that divides most rows. A comma may be a decimal one instead.
    plain = {each: [row for row in rows if not _is_remark(row[1])] for each, rows in heads.items()}
    delimiter = max(_DELIMITERS, key=lambda each: (sum(len(c) > 1 for _, c in plain[each]), each != ","))
    rows = [(line, cells) for line, cells in plain[delimiter] if sum(map(bool, cells)) > 1]
    if not rows or not (is_csv or (len(rows) == len(plain[delimiter]) > 1 and len({len(c) for _, c in rows}) == 1)):
        return None
    (line, first), rest = rows[0], [cells for _, cells in rows[1:]]
    left = min(next(at for at, cell in enumerate(cells) if cell) for _, cells in rows)
    if any(len(cell) > 3 and is_rate_attribute(cell) for cell in first[left : left + 2]):
        raise InputError(f"line {line}", "the header needs both a 'source' and a 'target' column")
    third = [cells[left + 2] for cells in rest if len(cells) > left + 2]
    titled = len(first) > left + 2 and not _is_speed(first[left + 2]) and any(map(_is_speed, third))
    if titled or any(map(is_rate_attribute, first[left + 2 :])):
        return Table(delimiter, line + 1, first, (left, left + 1), sure=False)
    return Table(delimiter, line, None, (left, left + 1), sure=False)


def _link_rows(text: str, table: Table, builder: NetworkBuilder) -> tuple[list[str], list[_Row]]:
    """Return the columns' names, and the rows that are links, each with a cell in every column."""
    if text.count("\n") > MAX_NODES or text.count(table.delimiter) > MAX_VALUES:
        raise LimitError("", f"has more than {MAX_NODES:,} rows or {MAX_VALUES:,} cells")
    tail, head = table.ends
    rows = [
        (line, cells)
        for line, cells in _rows(text, table.delimiter)
        if line >= table.first_line and cells != table.header and not (_is_remark(cells) and _is_comment(cells, table))
    ]
    header = table.header or [f"column {at + 1}" for at in range(max((len(c) for _, c in rows), default=0))]
    if len(header) * len(rows) > MAX_VALUES:
        raise LimitError("", f"has more than {MAX_VALUES:,} cells")
    if not table.sure:
        where = f"columns {tail + 1} and {head + 1}, from line {table.first_line} on"
        builder.notes.append(f"no header says 'source' and 'target', so the links' ends are read from {where}")
    if rows and not any(rows[0][1][at] for at in table.ends if at < len(rows[0][1])):
        units = rows[0][1]
        if not any(map(_is_speed, units)):  # a second row of the header
            header = [f"{name} {unit}".strip() for name, unit in zip_longest(header, units, fillvalue="")]
            del rows[0]
    if (
        rows
        and re.fullmatch(r"(grand )?(total|sum)s?:?", rows[-1][1][0].lower())
        and not any(rows[-1][1][1 : head + 1])
    ):
        builder.notes.append(f"line {rows.pop()[0]} is a total, and is left out")
    for line, cells in rows:
        if len(cells) > len(header):
            raise InputError(f"line {line}", f"has {len(cells)} cells, and the header has {len(header)}")
        cells += [""] * (len(header) - len(cells))
        if not (cells[tail] and cells[head]):
            raise InputError(f"line {line}", f"needs a node in each of columns {tail + 1} and {head + 1}")
    return header, rows


def read_edge_list(text: str, table: Table, builder: NetworkBuilder) -> None:
    """Read the rows of ``table``."""
    tail, head = table.ends
    header, rows = _link_rows(text, table, builder)
    columns = {at: name for at, name in enumerate(header) if name and at not in table.ends}
    chosen = builder.options.speed_attribute
    delays = builder.options.delay_attribute
    free = len(header) > head + 1 and not (delays and is_delay_attribute(header[head + 1], delays))
    if not table.header and not chosen and free and any(_is_speed(c[head + 1]) for _, c in rows if len(c) > head + 1):
        chosen = header[head + 1]
        builder.options = builder.options._replace(speed_attribute=chosen)
    for name, number in Counter(map(squeezed, columns.values())).items():
        if number > 1 and is_rate_attribute(name):
            raise InputError(f"line {table.first_line - 1}", f"two columns are named {show(name)}")
    for at, name in columns.items():
        if (
            squeezed(name) == squeezed(chosen) if chosen else is_rate_attribute(name)
        ) and not builder.options.ignore_speeds:
            _plain_numbers(rows, at, name, table.delimiter)
        elif is_delay_attribute(name, builder.options.delay_attribute) and not builder.options.ignore_delays:
            try:
                _plain_numbers(rows, at, name, table.delimiter)
            except InputError as error:  # the links are of use without
                builder.notes.append(f"a column of delays is left out: {error}")
                for _, cells in rows:
                    cells[at] = ""

    spellings = defaultdict(list)
    for node in dict.fromkeys(cells[at] for _, cells in rows for at in table.ends):
        builder.add_node(node, node)
        spellings[node.casefold()].append(show(node))
    if alike := [" and ".join(names[:3]) for names in spellings.values() if len(names) > 1]:
        builder.notes.append(f"names that differ only in letter case are different nodes: {examples(alike)}")
    for line, cells in rows:
        builder.add_edge(cells[tail], cells[head], {name: cells[at] for at, name in columns.items()}, False, line)


def _is_comment(cells: list[str], table: Table) -> bool:
    """Return whether a row that starts with ``#`` is a comment, and not a link of a node such as ``#4``."""
    return not re.match(r"#[0-9]", cells[0]) or len(cells) <= max(table.ends)


def _plain_numbers(rows: list[_Row], column: int, name: str, delimiter: str) -> None:
    """Rewrite a column's numbers without grouping, and with a decimal point. Raises InputError if one is unclear.

    ``1,544`` may have a decimal comma or group thousands. The column's other numbers settle that, or the delimiter.
    """
    numbers = [(line, cells, found) for line, cells in rows if (found := _NUMBER.fullmatch(cells[column]))]
    marks = {mark for _, _, found in numbers if (mark := _decimal_mark(found[1]))}
    for line, cells, found in numbers:
        digits = found[1]
        mark = _decimal_mark(digits) or (next(iter(marks)) if len(marks) == 1 else None)
        if not mark and (delimiter == "," or (delimiter != ";" and "," not in digits)):
            mark = "."
        if not mark and re.search("[.,]", digits):
            raise InputError(
                f"line {line}: {name}",
                f"{show(digits)} may have decimals or group thousands; save the column without thousands separators, "
                "or with two or four decimals",
            )
        whole, _, decimals = digits.partition(mark or ".")
        if re.fullmatch(r"[0-9]+|[0-9]{1,3}(?:[^0-9][0-9]{2,3})*[^0-9][0-9]{3}", whole):
            cells[column] = re.sub("[^0-9]", "", whole) + (f".{decimals}" if decimals else "") + (found[2] or "")


def _decimal_mark(digits: str) -> str | None:
    """Return the decimal mark that a number's own spelling proves, if any."""
    marks = re.findall("[.,]", digits)
    if not marks or re.fullmatch(r"[1-9][0-9]{0,2}[.,][0-9]{3}", digits):
        return None
    last: str = marks[-1]
    return last if marks.count(last) == 1 else ".,".replace(last, "")
