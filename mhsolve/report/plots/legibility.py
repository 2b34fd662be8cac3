"""The last pass over every figure: no axis that magnifies rounding, and no overprinted names."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from itertools import pairwise

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FixedLocator, MaxNLocator

_FLAT = 1e-7  # of the values' size: a smaller spread is the solver's tolerance, not a slope
_ROOM = 0.05  # of the values' size, shown on each side of a flat line
_TITLE_LETTERS = 46
_LABEL_LETTERS = 34
_GAP_POINTS = 3
_SLANT = 40  # degrees
_KEY_ROW_INCHES = 0.17


def flat_range(low: float, high: float) -> tuple[float, float] | None:
    """Limits in which values that differ only by rounding look equal, if these are such."""
    size = max(abs(low), abs(high))
    if math.isfinite(size) and size and high - low <= _FLAT * size:
        return low - _ROOM * size, high + _ROOM * size
    return None


def make_legible(figure: Figure, panels: Sequence[Axes]) -> None:
    for panel in panels:
        if panel.get_autoscalex_on() and (limits := flat_range(*panel.dataLim.intervalx)):
            panel.set_xlim(limits)
        if panel.get_autoscaley_on() and (limits := flat_range(*panel.dataLim.intervaly)):
            panel.set_ylim(limits)
        _wrap(panel.title, _TITLE_LETTERS)
        _wrap(panel.xaxis.label, _TITLE_LETTERS)
        _wrap(panel.yaxis.label, _LABEL_LETTERS)
    for legend in figure.legends:  # which must not take its room from the panels
        height = legend.get_window_extent().height / figure.dpi
        figure.set_figheight(figure.get_figheight() + max(height - _KEY_ROW_INCHES, 0))
    figure.draw_without_rendering()
    for panel in panels:
        _part_names(panel, _GAP_POINTS * figure.dpi / 72)


def _wrap(text: Text, letters: int) -> None:
    text.set_text("\n".join(textwrap.fill(line, letters) for line in text.get_text().split("\n")))


def _part_names(panel: Axes, gap: float) -> None:
    """Where the x axis's labels collide, give numbers fewer ticks, and slant and thin names."""
    labels = [label for label in panel.get_xticklabels() if label.get_text()]
    boxes = sorted((label.get_window_extent() for label in labels), key=lambda box: box.x0)
    crowded = any(left.x1 + gap > right.x0 for left, right in pairwise(boxes))
    if not crowded or labels[0].get_rotation() or panel.get_xscale() != "linear":
        return
    width = panel.get_window_extent().width
    if not isinstance(panel.xaxis.get_major_locator(), FixedLocator):
        fitting = int(width / (max(box.width for box in boxes) + gap))
        panel.xaxis.set_major_locator(MaxNLocator(max(fitting - 1, 2), steps=[1, 2, 2.5, 5, 10]))
        return
    needed = (max(box.height for box in boxes) + gap) / math.sin(math.radians(_SLANT))
    kept = labels[:: math.ceil(len(labels) * needed / width)]
    places, names = [k.get_position()[0] for k in kept], [k.get_text() for k in kept]
    panel.set_xticks(places, names, rotation=_SLANT, ha="right", rotation_mode="anchor")
