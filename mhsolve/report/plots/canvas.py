"""The style that every figure shares, and its way to the disk. It needs no display."""

from __future__ import annotations

import io
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.style
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mhsolve.report.destination import picture_format, save
from mhsolve.report.plots.legibility import make_legible

Drawing = Callable[[Axes], None]

# Okabe and Ito's colours, which colour-blind readers can tell apart. Dashes do so in grey print.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)), (0, (8, 2)))
MARKERS = ("o", "s", "^", "D", "v", "P")
GREY = "#666666"

_PANEL_INCHES = (3.4, 2.7)  # two panels fill the width of a page
_LETTERS_PER_INCH = 14
_KEY_LETTERS_PER_INCH = 17
_KEY_LETTERS = 10  # the room that a legend's sample and spacing take
_LONGEST_KEY_INSIDE = 28
_SCREEN_DPI = 120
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
    "legend.edgecolor": "#BBBBBB",  # without a frame, a key's marker would pass for a point
    "legend.fancybox": False,
    "savefig.dpi": 200,
    "pdf.fonttype": 42,  # journals refuse Type 3 fonts
    "svg.hashsalt": "mhsolve",
}
# With no date in it, the same figure is the same file.
_UNDATED: dict[str, dict[str, None]] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}


@contextmanager
def _styled() -> Iterator[None]:
    """The user's own settings are put back afterwards."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


class PaperFigure(Figure):
    """A figure that shows in a notebook without pyplot."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        # Ticks are made as it is drawn, and fonts embedded as it is saved. Both read the style.
        kept: Any = {k: _STYLE[k] for k in ("text.parse_math", "font.family", "pdf.fonttype")}
        with matplotlib.rc_context(kept):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        with _styled():
            self.savefig(picture := io.BytesIO(), format="png", dpi=_SCREEN_DPI)
        return picture.getvalue()


def compose(title: str, drawings: Sequence[Drawing]) -> Figure:
    """A panel for each drawing, two to a row or three in one."""
    columns = len(drawings) if len(drawings) <= 3 else 2
    rows = -(-len(drawings) // columns)
    width, height = max(_PANEL_INCHES[0] * columns, 4.8), _PANEL_INCHES[1] * rows + 0.4
    with _styled():
        figure = PaperFigure(figsize=(width, height), dpi=_STYLE["savefig.dpi"])
        figure.set_layout_engine("constrained")
        if title:
            figure.suptitle(textwrap.fill(title, int(_LETTERS_PER_INCH * width), max_lines=2))
        panels = [figure.add_subplot(rows, columns, i + 1) for i in range(len(drawings))]
        for drawing, panel in zip(drawings, panels):
            drawing(panel)
        make_legible(figure, panels)
    return figure


def save_figure(figure: Figure, path: str) -> str:
    """The figure replaces `path` whole. The answer is where it went."""
    form = picture_format(path)
    with _styled():
        return save(path, lambda f: figure.savefig(f, format=form, metadata=_UNDATED.get(form)))


def key_below(panel: Axes, handles: Sequence[Any] | None = None) -> None:
    """A legend under the whole figure, for a panel that has no room for one.

    Panels share it, so a name must have the same colour in each.
    """
    figure = panel.get_figure()
    assert isinstance(figure, Figure)
    every: list[Any] = [handle for legend in figure.legends for handle in legend.legend_handles]
    every += handles or panel.get_legend_handles_labels()[0]
    keys = {str(handle.get_label()): handle for handle in every}
    figure.legends.clear()
    if keys:
        longest = max(map(len, keys)) + _KEY_LETTERS
        fitting = int(_KEY_LETTERS_PER_INCH * figure.get_figwidth() / longest)
        columns = max(min(len(keys), fitting), 1)
        figure.legend(keys.values(), keys, loc="outside lower center", ncols=columns, frameon=False)


def key(panel: Axes) -> None:
    """The panel's legend: inside it if that is small, and otherwise under the figure."""
    names = panel.get_legend_handles_labels()[1]
    if len(names) > 3 or any(len(name) > _LONGEST_KEY_INSIDE for name in names):
        key_below(panel)
    elif names:
        panel.legend()


def whole_ticks(panel: Axes) -> None:
    panel.xaxis.set_major_locator(MaxNLocator(6, integer=True))
