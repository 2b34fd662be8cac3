"""One block with strictly concave cells, solved by Newton's method on its dual.

The dual D(ν) = max_x L(x, ν) is then convex and smooth. Its gradient is the rows' slack at the
maximiser, and its Hessian is Σ_cells g gᵀ / −L″, where g holds the slopes of the rows in that cell.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.methods.lottery_lp import margin_unit, tempting
from mhsolve.methods.subproblem import BlockAnswer
from mhsolve.methods.watch import Watch
from mhsolve.program.block import Block
from mhsolve.program.family import Lagrangian, Response
from mhsolve.program.program import Program

_MOST_STEPS = 80
_SLACK = 1e-11  # in each row's own unit


class _Dual:
    """The dual over the free prices and a working set of deviations, each in its natural unit."""

    def __init__(self, program: Program, block: Block, prices: Floats, alone: bool) -> None:
        self.program, self.block, self.alone = program, block, alone
        self.free = np.arange(1, len(prices) if alone else 1)
        self.fixed = prices.copy()
        self.fixed[self.free] = 0
        self.margin_unit = margin_unit(program, block)
        weights = abs(prices[block.rows] @ block.coefficients)
        self.unit = float(weights @ program.units(block.family)) or 1.0

    def work_on(self, to: Ints) -> None:
        """Build the Lagrangian of the fixed prices, then that of each variable row."""
        block, n, m = self.block, 1 + len(self.free), len(to)
        self.to = to
        units = [self.program.row_units[self.free], block.margin_units(self.margin_unit, to)]
        self.natural = self.unit / np.concatenate(units)
        self.signed = np.append(self.program.equal[self.free], np.zeros(m, bool))
        prices, mu = np.zeros((n + m, len(self.fixed))), np.zeros((n + m, m))
        prices[0] = self.fixed
        prices[np.arange(1, n), self.free] = self.natural[: n - 1]
        mu[n:] = np.diag(self.natural[n - 1 :])
        weights = prices[:, block.rows] @ block.coefficients
        rows = block.family.lagrangian(
            np.full(n + m, block.local), weights, np.tile(to, (n + m, 1)), mu
        )
        self.rows = rows._replace(constant=rows.constant - self.alone * prices @ self.program.rhs)

    def evaluate(self, nu: Floats) -> tuple[Lagrangian, Response]:
        full, rows = np.append(1, nu), self.rows
        weights = [(full @ w.reshape(len(full), -1)).reshape(1, *w.shape[1:]) for w in rows.weights]
        at = Lagrangian(
            rows.parts, full @ rows.constant[:, None], weights, [r[:1] for r in rows.rows]
        )
        return at, at.maximise()

    def derivatives(self, at: Lagrangian, response: Response) -> tuple[Floats, Floats]:
        gradient = self.rows.at(response.curves)[1:]
        hessian = np.zeros((len(gradient),) * 2)
        for i, part in enumerate(at.parts):
            axis, x = int(part.space.free.argmax()), response.choices[i][0]
            inner = np.flatnonzero(((x > part.space.low) & (x < part.space.high))[:, axis])
            rows = at.rows[i][0, inner]
            slopes = part.curves(rows, x[inner], 1)[..., axis]
            bends = (part.curves(rows, x[inner], 2)[..., axis, axis] * at.weights[i][0, inner]).sum(
                1
            )
            g = np.einsum("rqt,qt->rq", self.rows.weights[i][1:, inner], slopes)
            g = np.where(bends < 0, g / np.sqrt(-bends), 0)
            hessian += g @ g.T
        return gradient / self.unit, hessian / self.unit

    def answer(self, nu: Floats, value: float) -> BlockAnswer:
        prices, actual = self.fixed.copy(), nu * self.natural
        prices[self.free] = actual[: len(self.free)]
        return BlockAnswer(value, prices, self.to, actual[len(self.free) :])


def solve_by_newton(
    program: Program, block: Block, start: BlockAnswer, cutoff: float, alone: bool, watch: Watch
) -> BlockAnswer:
    """The best multipliers found, with a contract only if the iteration converged."""
    dual = _Dual(program, block, start.prices, alone)
    dual.work_on(start.to)
    nu = np.append(start.prices[dual.free], start.mu) / dual.natural
    at, response = dual.evaluate(nu)
    lowest = max(cutoff, response.value[0] - 1e4 * dual.unit)  # below it, suspect infeasibility
    damping, moved, coupling = 1e-2, True, len(dual.free)
    for _ in range(_MOST_STEPS):
        watch.check()
        value = float(response.value[0])
        if value <= lowest or damping > 1e12:
            break
        if moved:
            contract = block.contract(response)
            entering = tempting(block, contract, dual.margin_unit, dual.to)
            if len(entering):
                kept = nu[coupling:] > 0
                nu = np.concatenate([nu[:coupling], nu[coupling:][kept], np.zeros(len(entering))])
                dual.work_on(np.append(dual.to[kept], entering))
            gradient, hessian = dual.derivatives(at, response)
            short = np.where(dual.signed, abs(gradient), -gradient).max(initial=0)
            if short <= _SLACK and abs(nu) @ abs(gradient) <= _SLACK / 10 * (1 + abs(nu).sum()):
                return replace(dual.answer(nu, value), contract=contract)
            if not np.isfinite(hessian).all():
                break
        step = _bounded_step(hessian + damping * np.eye(len(nu)), gradient, nu, dual.signed)
        expected = -(gradient @ step + step @ hessian @ step / 2)
        trial = dual.evaluate(nu + step)
        gained = (value - trial[1].value[0]) / dual.unit
        rounding = 4e-15 * (1 + abs(nu).sum() + abs(value) / dual.unit)
        if moved := bool(gained >= 1e-4 * expected - rounding):
            nu, (at, response) = nu + step, trial
            damping *= 0.03 if gained >= expected / 2 - rounding else 1
            damping = max(damping, 1e-14)
        else:
            damping = max(8 * damping, expected / (step @ step))
    answer = dual.answer(nu, float(response.value[0]))
    return answer if answer.value < start.value else start


def _bounded_step(hessian: Floats, gradient: Floats, nu: Floats, signed: Flags) -> Floats:
    """Minimise the quadratic model subject to ν + step ≥ 0, by Lawson and Hanson's active sets."""
    step, free = np.zeros(len(nu)), signed | (nu > 0) | (gradient < 0)
    for _ in range(4 * len(nu) + 4):
        target = np.where(free, 0, -nu)
        block = hessian[free][:, free]
        block += np.diag(1e-14 * np.diag(block))  # duplicate actions give identical rows
        target[free] = np.linalg.solve(block, -(gradient + hessian @ target)[free])
        crossing = np.flatnonzero(free & ~signed & (nu + target < 0))
        if len(crossing):
            reach = (nu + step)[crossing] / (step - target)[crossing]
            step += reach.min() * (target - step)
            free[crossing[reach.argmin()]] = False
            continue
        step = target
        pull = np.where(free, 0, gradient + hessian @ step)
        if pull.min(initial=0) >= -_SLACK / 100:
            break
        free[pull.argmin()] = True
    return np.where(signed, step, np.maximum(step, -nu))
