"""The style that every figure shares, and its way to the disk. It needs no display."""

from __future__ import annotations

import textwrap
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib.style
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mhsolve.report.destination import picture_format, replacing

Drawing = Callable[[Axes], None]

# Okabe and Ito's colours, which colour-blind readers can tell apart. Dashes do so in grey print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
MARKERS = ("o", "s", "^", "D", "v", "P")
GREY = "#666666"

_PANEL_INCHES = (3.4, 2.7)  # two panels fill the width of a page
_LETTERS_PER_INCH = 14
_STYLE: dict[str, Any] = {
    "text.parse_math": False,  # a title with two dollar signs is about money
    "font.family": ["STIXGeneral", "DejaVu Serif", "DejaVu Sans"],
    "font.size": 10,
    "figure.titlesize": 11,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.linewidth": 0.6,
    "axes.formatter.useoffset": False,
    "axes.prop_cycle": cycler(color=COLOURS) + cycler(linestyle=DASHES),
    "xtick.labelsize": 9,
    "ytick.labelsize": 9,
    "lines.linewidth": 1.3,
    "lines.markersize": 4,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "savefig.dpi": 200,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "svg.hashsalt": "mhsolve",
}
# With no date in it, the same figure is the same file.
_UNDATED: dict[str, dict[str, None]] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}


def draw(path: str, title: str, drawings: Sequence[Drawing]) -> None:
    """A panel for each drawing, two to a row or three in one. The figure replaces `path` whole."""
    form = picture_format(path)
    columns = len(drawings) if len(drawings) <= 3 else 2
    rows = -(-len(drawings) // columns)
    width, height = max(_PANEL_INCHES[0] * columns, 4.8), _PANEL_INCHES[1] * rows + 0.4
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(figsize=(width, height), layout="constrained")
        if title:
            figure.suptitle(textwrap.fill(title, int(_LETTERS_PER_INCH * width), max_lines=2))
        for i, drawing in enumerate(drawings, 1):
            drawing(figure.add_subplot(rows, columns, i))
        with replacing(path) as file:
            figure.savefig(file, format=form, metadata=_UNDATED.get(form))


def key_below(panel: Axes, handles: Sequence[Any] | None = None) -> None:
    """A legend under the whole figure, for a panel that has no room for one."""
    handles = handles or panel.get_legend_handles_labels()[0]
    panel.figure.legend(handles=handles, loc="outside lower right", ncols=min(len(handles), 3))


def whole_ticks(panel: Axes) -> None:
    panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
