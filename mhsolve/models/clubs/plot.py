"""The panels of this model's figure."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from mhsolve.report.document import point
from mhsolve.report.plots.canvas import GREY, Drawing
from mhsolve.report.plots.schedules import MOST_SERIES, schedules
from mhsolve.report.schedule import grouped

if TYPE_CHECKING:
    from mhsolve.models.clubs.result import ClubsResult
    from mhsolve.report.plots.sweeps import Sweep
    from mhsolve.spec.problem import Problem


def drawings(result: ClubsResult) -> list[Drawing]:
    largest = sorted(enumerate(result.clubs, 1), key=lambda pair: -pair[1]["mass"])[:MOST_SERIES]
    series = {
        f"club {i}, {job} ({club['members'][job]})": [row for row in rows if row["probability"]]
        for i, club in largest
        for job, rows in grouped(club["contract"], lambda row: row["job"]).items()
    }

    def masses(panel: Axes) -> None:
        labels = [f"{i}: {club['kind']}\n{point(club['at'])}" for i, club in largest]
        panel.barh(labels, [club["mass"] for _, club in largest], color=GREY, height=0.6)
        panel.invert_yaxis()
        some = f": the {len(largest)} largest" if len(largest) < len(result.clubs) else ""
        panel.set(title=f"Clubs that form{some}", xlabel="mass")

    outputs, (pay,) = result.roles["output"], result.roles["choice"]
    return [masses, partial(schedules, series=series, outputs=outputs, pay=pay)]


def sweep_drawings(problem: Problem, sweep: Sweep) -> list[Drawing]:
    own: Drawing = partial(sweep.words, column="formed", title="clubs that form")
    if len(sweep.axes) == 1:
        masses = {k.name: np.array(sweep.column(f"masses.{k.name}"), float) for k in problem.clubs}
        own = partial(sweep.lines, series=masses, label="mass of clubs")
    return [partial(sweep.panel, column="objective"), own]
