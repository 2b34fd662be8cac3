"""Search one whole range for a deviation, however narrow its hill.

Over an interval of width h, the agent's utility lies below its chord plus t(1 − t) h² / 2 times
the most that it bends, and interval arithmetic bounds that.
"""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.certificate.effort import intervals
from mhsolve.certificate.effort.intervals import Intervals
from mhsolve.formula import taylor
from mhsolve.program.effort.actions import product
from mhsolve.program.effort.agent import Agent, Offer, Temptations
from mhsolve.watch import Watch

_FIRST = 49  # points along the range
_MOST_WORK = 600_000  # intervals × outputs
_MOST_INTERVALS = 20_000
_BESIDE = 1e-5, 2.0  # of the range, the least distance from the recommendation; and its growth


def hidden_temptation(
    agent: Agent, offer: Offer, stake: float, enough: float, watch: Watch
) -> Temptations | None:
    """A deviation that pays more than `enough`, if the search meets one before its work is done."""
    actions, (q, _, share) = agent.actions, offer.atoms
    (axis,), known = actions.ranges.tolist(), agent.variables(offer)
    name, low, high = actions.names[axis], actions.low[axis], actions.high[axis]
    axes = actions.lattice(_FIRST)
    sides = (actions.corners[axis][:, None] + np.array([-1, 1]) * actions.beside(axis)).ravel()
    near = intervals.toward(offer.told[axis], low, high, _BESIDE[0] * (high - low), _BESIDE[1])
    cuts = np.unique(np.concatenate([axes[axis], near, sides.clip(low, high)]))
    lines = product([x[:1] if i == axis else x for i, x in enumerate(axes)])
    own = float(agent.utilities(offer, offer.told[None])[0])

    def placed(owner: Floats, values: Floats) -> Floats:
        points = lines[owner]
        points[:, axis] = values
        return points

    def bounds(live: Intervals) -> tuple[Floats, Floats]:
        starts, ends = placed(live.owner, live.low), placed(live.owner, live.high)
        owner, at, index = intervals.distinct_ends(live)
        gains = agent.utilities(offer, placed(owner, at))[index] - own
        boxes = {key: taylor.exactly(x) for key, x in (known | actions.columns(starts, 1)).items()}
        boxes[name] = live.low[:, None], live.high[:, None]
        u = taylor.expand(agent.utility, boxes, name, 2)
        # Chances sum to 1, so utility can be measured from its mean, where they matter least.
        middle = (u[0][0] + u[0][1]) / 2 + np.zeros((len(starts), len(q)))
        setting = np.full(len(starts), offer.setting)
        p = [
            (x[:, q], y[:, q])
            for x, y in agent.technology.expansion(starts, ends, setting, axis, 2)
        ]
        mean = np.nan_to_num((middle * p[0][1]) @ share / (p[0][1] @ share))[:, None]
        total = taylor.product(p, [(u[0][0] - mean, u[0][1] - mean), *u[1:]], 2)
        bend = -(total[2][0] @ share) * (live.high - live.low) ** 2 / 4
        upper = np.fmin(
            intervals.arch(gains[0], gains.mean(0) + bend, gains[1]),
            total[0][1] @ share + mean[:, 0] - own,
        )
        is_corner = live.high - live.low <= 2 * actions.beside(axis)
        return gains, np.where(is_corner | np.isinf(gains).all(0), gains.max(0), upper)

    count = len(cuts) - 1
    owner = np.arange(len(lines)).repeat(count)
    first = Intervals(np.tile(cuts[:-1], len(lines)), np.tile(cuts[1:], len(lines)), owner)
    most = min(_MOST_WORK // len(q), _MOST_INTERVALS)
    if len(owner) > most or not agent.technology.has_expansion:
        return None
    found = intervals.maximise(bounds, first, len(lines), 0.0, enough, most, len(q), watch)
    if found.height <= enough:
        return None
    top = placed(np.array([found.owner]), np.array([found.at]))
    return agent.climbed(offer, top, np.full(1, _BESIDE[0] / 10), own, stake)
