"""`make bench`, or `make bench ONLY="million start-up"`. The tables go in docs/benchmarks.md.

The exit code is 1 if an answer differs from its peer's or a solve fails. A missed target is marked.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable
from pathlib import Path

from benchmarks import shell, topics
from benchmarks.cases import CASES, DIMENSIONS, Case
from benchmarks.measure import Measure, measure
from mhsolve.sweeping import THREAD_VARIABLES

_FIGURE = Path(__file__).resolve().parents[1] / "docs" / "scaling.png"


def _row(cells: Iterable[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def _header(*names: str) -> None:
    print()
    _row(names)
    print("|---" * len(names) + "|")


def _cost(found: Measure) -> str:
    if found.failure:
        return found.failure
    time = f"{found.seconds:.3g} s" if found.seconds >= 1 else f"{1000 * found.seconds:.3g} ms"
    return f"{time}, {found.megabytes:,.0f} MB"


def _side_by_side(name: str, case: Case) -> bool:
    ours, theirs = measure(case), measure(case, peer=True) if case.peer else None
    ratio, agree = float("nan"), True
    if theirs and not theirs.failure:
        ratio = theirs.seconds / ours.seconds
        agree = abs(ours.answer - theirs.answer) <= case.agreement * abs(theirs.answer)
    targets = []
    if case.ratio:
        targets.append((f"{case.ratio:,}×", ratio >= case.ratio))
    if case.seconds:
        targets.append((f"{case.seconds} s", ours.seconds <= case.seconds))
    if case.megabytes:
        targets.append((f"{case.megabytes} MB", ours.megabytes <= case.megabytes))
    _row(
        [
            name,
            f"{ours.answer:.8g}"
            + (f" **but the peer has {theirs.answer}**" if theirs and not agree else ""),
            _cost(ours),
            _cost(theirs) if theirs else "",
            f"{ratio:,.{0 if ratio > 20 else 1}f}×" if ratio > 0 else "",
            ", ".join(text + " **missed**" * (not met) for text, met in targets),
        ]
    )
    return agree and not ours.failure


def _scaling() -> bool:
    _header("dimension", "size", "mhsolve")
    curves = {}
    for name, (file, overrides, key, sizes) in DIMENSIONS.items():
        curves[name] = {size: measure(Case(file, overrides | {key: size})) for size in sizes}
        for size, found in curves[name].items():
            _row([name, f"{size:,}", _cost(found)])

    from functools import partial

    from matplotlib.axes import Axes

    from mhsolve.report.plots.canvas import compose, save_figure

    times = [1000 * m.seconds for found in curves.values() for m in found.values() if not m.failure]

    def curve(panel: Axes, name: str) -> None:
        panel.loglog(list(curves[name]), [1000 * m.seconds for m in curves[name].values()], "o-")
        panel.set(xlabel=name, ylabel="milliseconds", ylim=(min(10, min(times)), 1.3 * max(times)))
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_formatter("{x:,.0f}")
            axis.set_minor_formatter("")

    figure = compose("Load plus solve, audit included", [partial(curve, name=n) for n in curves])
    save_figure(figure, str(_FIGURE))
    return not any(found.failure for curve in curves.values() for found in curve.values())


def main(only: list[str]) -> int:
    every = CASES | topics.cases()
    known = [*every, "start-up", "sweeps", "sqp", "scaling"]
    if unknown := set(only) - set(known):
        sys.exit(f"Unknown: {', '.join(unknown)}. Choose from: {' '.join(known)}")
    chosen, sound = only or known, True
    if {"start-up", "sweeps"} & set(chosen):
        _header("whole process", "measured", "target")
        for name, rows in (("start-up", shell.start_up), ("sweeps", shell.sweeps)):
            for label, figure, target, met in rows() if name in chosen else ():
                _row([label, figure, target + " **missed**" * (not met)])
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))  # one core for each side
    if cases := [name for name in chosen if name in every]:
        _header("case", "answer", "mhsolve", "peer", "ratio", "target")
        sound &= all([_side_by_side(name, every[name]) for name in cases])  # noqa: C419
    if "scaling" in chosen:
        sound &= _scaling()
    if "sqp" in chosen:
        from benchmarks.sqp import compared

        _header("problem", "solver", "calls", "time in the solver", "objective")
        for cells in compared():
            _row(cells)
    return 0 if sound else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
