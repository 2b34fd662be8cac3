"""A proof that the envelope stays below a level along one range.

A maximised Lagrangian is a convex function Φ of its weights w on the cells' curves. Over an
interval of width h,

    w(t) = (1 − t)² w₀ + 2t(1 − t) m + t² w₁,   where m = (w₀ + w₁) / 2 − h² w″ / 4

for some w″ that the weights' second derivative takes there. So Φ lies below the parabola with the
same coefficients on Φ(w₀), Φ(m) and Φ(w₁). Interval arithmetic gives a box that holds m. Since the
first-order condition has the technology's slope in it, that takes three derivatives.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.certificate.effort import intervals
from mhsolve.certificate.effort.intervals import Found, Intervals
from mhsolve.certificate.proof import Proof
from mhsolve.formula import taylor
from mhsolve.formula.expression import Expr
from mhsolve.formula.taylor import NOTHING, Expansion, added, exactly, multiplied, term
from mhsolve.program.effort.duals import Duals
from mhsolve.program.effort.mesh import Mesh
from mhsolve.program.effort.program import EffortProgram
from mhsolve.program.family import Lagrangian
from mhsolve.program.part import Part
from mhsolve.program.rows.by_output import ByOutput
from mhsolve.tolerances import SUM_ROUNDING

_MOST_WORK = 500_000  # intervals × outputs
_MOST_INTERVALS = 6_000
_FIRST = 24  # intervals along the range
_BESIDE = 2e-5, 1.6  # of the range, the least distance from the best action; and its growth

Mix = Callable[[Ints, Floats], Duals]  # the multipliers at points of simplices


def applies(program: EffortProgram) -> bool:
    """Whether only the technology and the payoffs' factors move with the action."""
    family, names = program.outline.families[0], set(program.actions.names)
    (part,) = family.parts
    fixed = [payoff.curve for payoff in part.payoffs]
    fixed += [test.test for test in (part.region.requirements if part.region else ())]
    for kind in family.kinds:
        if isinstance(kind, ByOutput):
            fixed += [piece.payoff.formula for piece in kind.measure.pieces]
    is_exact = part.cells.is_exact(len(part.payoffs)) and part.payoffs[-1].floor is None
    is_one = len(program.actions.ranges) == 1 and program.agent.technology.has_expansion
    return is_one and is_exact and not any(names & x.names for x in fixed)


class Prover:
    def __init__(self, program: EffortProgram, mesh: Mesh, simplices: Ints, enough: float) -> None:
        """A simplex has its lower action first. A bound of `enough` need not be bettered."""
        self.enough = enough
        self.program, self.mesh, self.simplices = program, mesh, simplices
        (self.axis,) = program.actions.free.tolist()
        self.ends = mesh.duals.at[simplices, self.axis]  # (simplices, 2)
        self.family = program.outline.families[0]

    def weights(self, owner: Ints, at: Floats) -> Floats:
        start, end = self.ends[owner].T
        share = (at - start) / (end - start)
        return np.column_stack([1 - share, share])

    def bounds(self, live: Intervals) -> tuple[Floats, Floats]:
        mesh, vertices = self.mesh, self.simplices[live.owner]
        ends, upper = np.full((2, len(live.low)), np.inf), np.full(len(live.low), np.inf)

        def among(which: Flags, mix: Mix) -> tuple[Floats, Floats]:
            return self._bounds(Intervals._make(x[which] for x in live), mix)

        if (doubted := np.asarray(mesh.has_ray[vertices].any(1))).any():
            proofs = among(doubted, mesh.rays_at)
            ends[:, doubted], upper[doubted] = (np.where(x < 0, -np.inf, np.inf) for x in proofs)
        for mix, applies in ((mesh.duals_at, True), (mesh.least_at, mesh.is_abrupt(vertices))):
            if (is_open := applies & ~(upper <= self.enough)).any():
                at_ends, most = among(is_open, mix)
                ends[:, is_open] = np.fmin(ends[:, is_open], at_ends)
                upper[is_open] = np.fmin(upper[is_open], most)
        return ends, upper

    def _bounds(self, live: Intervals, mix: Mix) -> tuple[Floats, Floats]:
        owner, at, index = intervals.distinct_ends(live)
        duals = mix(self.simplices[owner], self.weights(owner, at))
        duals.at[:, self.axis] = at
        slate = self.program.slate_for(duals)
        if slate.blocks.min() < 0:  # then so are they all, since no test asks about the action
            return np.full(index.shape, -np.inf), np.full(len(live.low), np.inf)
        relaxed, own = slate.relaxed, slate.multipliers(duals)
        family = relaxed.families[0]
        given = (slate.blocks, own.weights(family, slate.blocks), own.rows, own.mu)
        exact, gross = family.lagrangian(*given), family.lagrangian(*given, gross=True)
        constant = exact.constant - duals.prices @ relaxed.target + duals.prices[:, 0] * slate.lift
        (part,), (weights,), (variants,) = exact.parts, exact.weights, exact.variants

        left, right = duals[index[0]], duals[index[1]]
        most, rise = self._bends(part, left, right, given[1][index], live)
        control = weights[index].mean(0) - most / 4
        lifted = constant[index].mean(0) + rise / 4
        is_known = np.isfinite(lifted) & np.isfinite(control).all((1, 2))
        control[~is_known] = 0.0
        together = Lagrangian(
            exact.parts,
            np.append(constant, lifted),
            [np.concatenate([weights, control])],
            [np.concatenate([variants, variants[index[0]]])],
        ).maximise()
        n = len(at)
        sizes = gross.at([abs(together.curves[0][:n])]) + abs(duals.prices) @ abs(relaxed.target)
        values, middle = (together.value[:n] + SUM_ROUNDING * sizes)[index], together.value[n:]
        middle = np.where(is_known, middle + SUM_ROUNDING * sizes[index].max(0), np.inf)
        upper = intervals.arch(values[0], middle, values[1])

        # At an end of the range only one side of the first-order condition is priced. If the other
        # was dropped there, the weights jump, and the parabola says nothing.
        if slate.first_order is not None:
            dropped = (duals.mu[:, :2] * ~slate.first_order.holds).any(1)
            upper[dropped[index].any(0)] = np.inf
        return values, upper

    def _bends(
        self, part: Part, left: Duals, right: Duals, accounts: Floats, live: Intervals
    ) -> tuple[Floats, Floats]:
        """The most of h² w″ (n, outputs, curves), and the most of −h² × the constant's.

        A curve is measured from its top, so that Φ is greatest where its weights are least.

        `accounts` (2, n, accounts) is what each is worth at the two ends.
        """
        program, h = self.program, (live.high - live.low)[:, None]
        name = program.actions.names[self.axis]
        p = program.agent.technology.expansion(left.at, right.at, left.setting, self.axis, 3)
        known = {
            key: x[0, left.setting if x.shape[1] > 1 else [0], :, 0]
            for key, x in program.agent.context.items()
        }
        boxes = {k: exactly(x) for k, x in (known | program.actions.columns(left.at, 1)).items()}
        boxes[name] = live.low[:, None], live.high[:, None]

        def expected(factor: Expr, summed: bool) -> Expansion:
            f = taylor.expand(factor, boxes, name, 3)
            if summed and all(np.shape(x)[-1:] in ((), (1,)) for pair in f for x in pair):
                return f  # the same after every output, whose chances sum to 1
            f = taylor.product(p, f, 3)
            return [(x.sum(1)[:, None], y.sum(1)[:, None]) for x, y in f] if summed else f

        def bend(f: Expansion, order: int, start: Floats, end: Floats) -> taylor.Interval:
            """Of a linear multiplier × a derivative of f."""
            if not start.any() and not end.any():
                return NOTHING
            start, end = start[:, None], end[:, None]
            between = np.minimum(start, end) * h**2, np.maximum(start, end) * h**2
            return added(
                multiplied(exactly(2 * (end - start) * h), term(f, order + 1)),
                multiplied(between, term(f, order + 2)),
            )

        def bends(f: Expansion, worth: Floats, is_agents: bool) -> taylor.Interval:
            if not is_agents or not program.hidden:
                return bend(f, 0, *worth)
            obeying = worth + np.array([own.nu.sum(1) for own in (left, right)])
            slopes = (own.mu[:, 0] - own.mu[:, 1] for own in (left, right))
            return added(bend(f, 0, *obeying), bend(f, 1, *slopes))

        cells, constant = np.zeros((*p[0][0].shape, len(part.payoffs))), [NOTHING]
        for t, (payoff, account) in enumerate(zip(part.payoffs, part.accounts)):
            worth, is_agents = accounts[..., account], payoff is part.payoffs[-1]
            each, total = (expected(payoff.factors.scale, summed) for summed in (False, True))
            cells[..., t] = bends(each, worth, is_agents)[1]
            # A concave curve that rises or falls on a range has its top at an end.
            spare = added(bends(total, worth, is_agents), exactly(-cells[..., t].sum(1)[:, None]))
            constant.append(multiplied(exactly(float(payoff.table.max())), spare))
        # The shifts are those of the rows' own formulas, and so go by the rows' prices.
        prices, averages = np.stack([left.prices, right.prices]), self.family.averages
        plain = slice(len(prices[0, 0]) - len(averages))
        stated = prices[..., plain] @ self.family.coefficients[0, plain]
        for t in (0, -1):
            f = expected(part.payoffs[t].factors.shift, True)
            constant.append(bends(f, stated[..., part.accounts[t]], t < 0))
        for measure, column, _, _ in averages:
            f = expected(measure.pieces[0].payoff.factors.shift, True)
            constant.append(bends(f, prices[..., column], False))
        return cells, -(added(*constant)[0] + 0 * h)[:, 0]


def prove(
    program: EffortProgram, mesh: Mesh, simplices: Ints, best: int, level: float, proof: Proof
) -> tuple[Found, Duals]:
    """A bound on each simplex, and the multipliers where the envelope was highest.

    `best` is the highest node, beside which the intervals must be narrow.
    """
    prover, actions = Prover(program, mesh, simplices, level), program.actions
    axis, width = prover.axis, actions.width[prover.axis]
    even = np.linspace(actions.low[axis], actions.high[axis], _FIRST + 1)
    top, pieces = mesh.duals[[best]], []
    near = intervals.toward(top.at[0, axis], even[0], even[-1], _BESIDE[0] * width, _BESIDE[1])
    first_nodes = mesh.duals[simplices[:, 0]]
    beside = (np.delete(first_nodes.at - top.at, axis, 1) == 0).all(1)
    for i, (low, high) in enumerate(prover.ends.tolist()):
        cuts = (
            np.union1d(even, near) if beside[i] and first_nodes.setting[i] == top.setting else even
        )
        cuts = np.concatenate([[low], cuts[(cuts > low) & (cuts < high)], [high]])
        pieces.append((cuts[:-1], cuts[1:], np.full(len(cuts) - 1, i)))
    first = Intervals._make(map(np.concatenate, zip(*pieces)))
    outputs = prover.family.p.shape[2]
    most = min(_MOST_WORK // outputs, _MOST_INTERVALS)
    if len(first.low) > most:
        return Found(np.full(len(simplices), np.inf), -np.inf, 0.0, 0), top
    found = intervals.maximise(
        prover.bounds, first, len(simplices), level, proof.accuracy, most, outputs, proof.watch
    )
    owner = np.array([found.owner])
    return found, mesh.duals_at(simplices[owner], prover.weights(owner, np.array([found.at])))
