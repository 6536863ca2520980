"""What all plots share: the policies' styles, safe labels, and saving."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator
from itertools import cycle
from pathlib import Path
from typing import Any

from matplotlib import rc_context
from matplotlib.figure import Figure

from ryu_app.model.errors import printable
from ryu_app.model.output import write_file

_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#555555", "#56b4e9")
_FORMATS: dict[str, dict[str, None]] = {"png": {}, "pdf": {"CreationDate": None}, "svg": {"Date": None}}


def styles(markers: bool = True) -> Iterator[dict[str, Any]]:
    """Yield a line's style for each policy. They differ in dash and marker as well as in colour."""
    for colour, dash, marker in zip(cycle(_COLOURS), cycle(("-", "--", "-.", ":")), cycle("os^xDv+*P")):
        yield {"color": colour, "linestyle": dash, "marker": marker if markers else "", "markersize": 4}


def plain(name: str) -> str:
    """Return a name as a label. Matplotlib reads $ as mathematics, and hides a label that starts with _."""
    return " " + printable(name).replace("$", r"\$")


def new_figure(columns: int, rows: int = 1, size: tuple[float, float] = (3, 2.5), **sharing: Any) -> Figure:
    """Return a figure with a grid of axes, each of about ``size`` inches."""
    figure = Figure(figsize=(max(7, 0.8 + size[0] * columns), 1.2 + size[1] * rows), layout="constrained")
    for axes in figure.subplots(rows, columns, squeeze=False, **sharing).flat:
        axes.grid(alpha=0.3)
        axes.set_axisbelow(True)
    return figure


def save_figure(figure: Figure, stem: Path) -> None:
    """Add the legend, and write a plot in each format. The same plot gives the same bytes. Raises InputError."""
    handles, names = figure.axes[0].get_legend_handles_labels()
    if widths := [0.6 + 0.08 * len(name) for name in names]:  # in inches, roughly
        columns = len(names) if sum(widths) < figure.get_figwidth() else int(figure.get_figwidth() / max(widths))
        figure.legend(handles, names, loc="outside lower center", ncols=max(1, columns), frameon=False)
    fonts = rc_context({"pdf.fonttype": 42, "svg.hashsalt": "pathfold"})  # publishers refuse the default, Type 3
    with fonts, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        for kind, metadata in _FORMATS.items():
            figure.savefig(image := io.BytesIO(), format=kind, dpi=120, metadata=metadata)
            figure.set_layout_engine("none")  # the first layout serves all formats
            write_file(f"{stem}.{kind}", image.getvalue())
