"""One block with strictly concave cells, solved by Newton's method on its dual.

The dual D(ν) = max_x L(x, ν) is then convex and smooth. Its gradient is the rows' slack at the
maximiser, and its Hessian is Σ_cells g gᵀ / −L″, where g holds the slopes of the rows in that cell.
"""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.block import Contract
from mhsolve.program.family import Lagrangian, Response
from mhsolve.solvers.blocks.task import BlockAnswer, BlockTask
from mhsolve.tolerances import ROW_SLACK

_MOST_STEPS = 80
_RAREST = 1e-8  # chance of an output, as far as damping is concerned
_PATIENCE = 3  # exchanges of whole sets that may fail to bring the count of wrong signs down


class BlockDual:
    """The Lagrangian as row 0 + Σ ν × row. Rows are scaled to their natural units.

    Row 0 is the objective, with the coupling rows at their fixed prices. For a block that must
    satisfy them alone, the coupling rows follow it instead. The local `rows` come last.
    """

    def __init__(self, task: BlockTask, start: BlockAnswer) -> None:
        program, block, self.fixed = task.program, task.block, start.prices
        self.program, self.block = program, block
        self.unit = program.block_unit(block, start.prices)
        free = slice(1, len(start.prices) if task.alone else 0)
        self.natural, self.signed = self.unit / program.row_units[free], program.equal[free]
        self.coupling = len(self.natural)
        ledger = (start.prices[block.coupling] @ block.coefficients)[None]
        if task.alone:
            ledger = block.coefficients * np.append(start.prices[0], self.natural)[:, None]
            ledger[:, 0] -= np.append(start.prices[0], self.natural) * program.target
        a, k = block.action, block.setting
        self.constant = ledger @ block.constants()  # (rows,)
        # per part: (rows, outputs, terms)
        self.weights = [ledger[:, None, p.accounts] * p.weight[a, k] for p in block.family.parts]
        self.nu, self.rows = start.prices[free] / self.natural, start.rows[:0]
        self.add(start.rows, start.mu)

    def add(self, rows: Ints, mu: Floats | float = 0.0) -> None:
        if not len(rows):
            return
        natural = self.unit / self.program.local_units(self.block, rows)
        constants, weights = self.block.row_weights(rows)
        self.constant = np.concatenate([self.constant, natural * constants])
        added = [natural[:, None, None] * w for w in weights]
        self.weights = [np.concatenate(pair) for pair in zip(self.weights, added)]
        self.rows = np.concatenate([self.rows, rows])
        self.natural = np.concatenate([self.natural, natural])
        self.nu = np.concatenate([self.nu, mu / natural])
        self.signed = np.concatenate([self.signed, np.zeros(len(rows), bool)])

    def stiffness(self) -> Floats:
        """How hard to damp each multiplier. One on a rare output's own row moves its pay fast."""
        block, family = self.block, self.block.family
        stiffness = np.ones(len(self.nu))
        deviations = family.obedience.count if family.obedience else 0
        if len(others := self.coupling + np.flatnonzero(self.rows >= deviations)):
            chance = np.maximum(family.p[block.action, block.setting], _RAREST)
            units = self.program.units(family) / self.unit
            for part, weights in zip(family.parts, self.weights):
                stiffness[others] += (abs(weights[1 + others]) @ units[part.accounts]) ** 2 @ (
                    1 / chance
                )
        return stiffness

    def drop_idle(self) -> None:
        """Forget the local rows whose multipliers are zero."""
        kept = (self.nu > 0) | (np.arange(len(self.nu)) < self.coupling)
        held, self.rows = np.append(True, kept), self.rows[kept[self.coupling :]]
        self.constant, self.weights = self.constant[held], [w[held] for w in self.weights]
        self.nu, self.natural, self.signed = self.nu[kept], self.natural[kept], self.signed[kept]

    def answer(self, value: float, contract: Contract | None = None) -> BlockAnswer:
        prices = self.fixed.copy()
        actual = np.where(self.signed, self.nu, np.maximum(self.nu, 0)) * self.natural
        prices[1 : 1 + self.coupling] = actual[: self.coupling]
        return BlockAnswer(value, prices, self.rows, actual[self.coupling :], contract)


def _evaluate(dual: BlockDual, nu: Floats) -> tuple[Lagrangian, Response]:
    full, block = np.concatenate([[1], nu]), dual.block
    weights = [(full @ w.reshape(len(full), -1)).reshape(1, *w.shape[1:]) for w in dual.weights]
    variants = [part.variant[block.action, block.setting, None] for part in block.family.parts]
    at = Lagrangian(block.family.parts, full @ dual.constant[:, None], weights, variants)
    return at, at.maximise()


def _derivatives(dual: BlockDual, at: Lagrangian, response: Response) -> tuple[Floats, Floats]:
    gradient, hessian = dual.constant[1:], np.zeros((len(dual.nu),) * 2)
    for i, part in enumerate(at.parts):
        gradient = gradient + np.einsum("rqt,qt->r", dual.weights[i][1:], response.curves[i][0])
        axis, x = int(part.space.free.argmax()), response.choices[i][0]
        low, high = part.cells.box(at.variants[i][0])
        (inner,) = ((x > low) & (x < high))[:, axis].nonzero()
        variants, x = at.variants[i][0, inner], x[inner]
        bends = (part.curves(variants, x, 2)[..., axis, axis] * at.weights[i][0, inner]).sum(1)
        g = np.einsum(
            "rqt,qt->rq", dual.weights[i][1:, inner], part.curves(variants, x, 1)[..., axis]
        )
        g = np.where(bends < 0, g / np.sqrt(-bends), 0)
        hessian += g @ g.T
    return gradient / dual.unit, hessian / dual.unit


def applies(task: BlockTask, start: BlockAnswer) -> bool:
    return task.block.family.strictly_concave and start.prices[0] > 0


def solve(task: BlockTask, start: BlockAnswer) -> BlockAnswer:
    """The best multipliers found, with a contract only if the iteration converged."""
    program, block, _, cutoff, watch = task
    dual = BlockDual(task, start)
    at, response = _evaluate(dual, dual.nu)
    lowest = max(cutoff, response.value[0] - 1e4 * dual.unit)  # below it, suspect infeasibility
    damping, moved = 1e-2, True
    for _ in range(_MOST_STEPS):
        watch.check()
        value = float(response.value[0])
        if value <= lowest or damping > 1e12:
            break
        if moved:
            contract = block.contract(response)
            if len(entering := program.most_violated(block, contract, dual.rows)):
                dual.drop_idle()
                dual.add(entering)
            gradient, hessian = _derivatives(dual, at, response)
            stiffness = dual.stiffness()
            short, size = np.where(dual.signed, abs(gradient), -gradient), abs(dual.nu)
            if short.max(initial=0) <= ROW_SLACK and size @ abs(gradient) <= ROW_SLACK / 10 * (
                1 + size.sum()
            ):
                return dual.answer(value, contract)
            if not np.isfinite(hessian).all():
                break
        damped = hessian + np.diag(damping * stiffness)
        step = _bounded_step(damped, gradient, dual.nu, dual.signed)
        expected = -(gradient @ step + step @ hessian @ step / 2)
        trial = _evaluate(dual, dual.nu + step)
        gained = (value - trial[1].value[0]) / dual.unit
        rounding = 4e-15 * (1 + size.sum() + abs(value) / dual.unit)
        if moved := bool(gained >= 1e-4 * expected - rounding):
            dual.nu, (at, response) = dual.nu + step, trial
            damping = max(damping * (0.03 if gained >= expected / 2 - rounding else 1), 1e-14)
        else:
            damping = max(8 * damping, expected / (stiffness @ step**2))
    value = float(response.value[0])
    return dual.answer(value) if value < start.value else start


def _bounded_step(hessian: Floats, gradient: Floats, nu: Floats, signed: Flags) -> Floats:
    """Minimise the quadratic model subject to ν + step ≥ 0, by Júdice and Pires' block pivoting."""
    free, fewest, patience = signed | (nu > 0) | (gradient < 0), len(nu) + 1, _PATIENCE
    step = np.zeros(len(nu))
    for _ in range(4 * len(nu) + 4):
        step = np.where(free, 0, -nu)
        block = hessian[free][:, free]
        block += np.diag(1e-14 * np.diag(block))  # duplicate actions give identical rows
        step[free] = np.linalg.solve(block, -(gradient + hessian @ step)[free])
        pull = gradient + hessian @ step
        (wrong,) = np.where(free, ~signed & (nu + step < 0), pull < -ROW_SLACK / 100).nonzero()
        if not len(wrong):
            break
        fewest, patience = (
            (len(wrong), _PATIENCE) if len(wrong) < fewest else (fewest, patience - 1)
        )
        free[wrong if patience >= 0 else wrong[-1]] ^= True
    return np.where(signed, step, np.maximum(step, -nu))
