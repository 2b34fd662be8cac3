"""One block with strictly concave cells, solved by Newton's method on its dual.

The dual D(ν) = max_x L(x, ν) is then convex and smooth. Its gradient is the rows' slack at the
maximiser, and its Hessian is Σ_cells g gᵀ / −L″, where g holds the slopes of the rows in that cell.
"""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Flags, Floats
from mhsolve.program.block import Block
from mhsolve.program.family import Lagrangian, Response
from mhsolve.program.program import Program
from mhsolve.solvers.blocks.dual import SLACK, BlockAnswer, BlockDual, tempting
from mhsolve.watch import Watch

_MOST_STEPS = 80


def _evaluate(dual: BlockDual, nu: Floats) -> tuple[Lagrangian, Response]:
    full, block = np.concatenate([[1], nu]), dual.block
    weights = [(full @ w.reshape(len(full), -1)).reshape(1, *w.shape[1:]) for w in dual.weights]
    rows = [part.row[block.action, block.setting, None] for part in block.family.parts]
    at = Lagrangian(block.family.parts, full @ dual.constant[:, None], weights, rows)
    return at, at.maximise()


def _derivatives(dual: BlockDual, at: Lagrangian, response: Response) -> tuple[Floats, Floats]:
    gradient, hessian = dual.constant[1:], np.zeros((len(dual.nu),) * 2)
    for i, part in enumerate(at.parts):
        gradient = gradient + np.einsum("rqt,qt->r", dual.weights[i][1:], response.curves[i][0])
        axis, x = int(part.space.free.argmax()), response.choices[i][0]
        (inner,) = ((x > part.space.low) & (x < part.space.high))[:, axis].nonzero()
        rows, x = at.rows[i][0, inner], x[inner]
        bends = (part.curves(rows, x, 2)[..., axis, axis] * at.weights[i][0, inner]).sum(1)
        g = np.einsum("rqt,qt->rq", dual.weights[i][1:, inner], part.curves(rows, x, 1)[..., axis])
        g = np.where(bends < 0, g / np.sqrt(-bends), 0)
        hessian += g @ g.T
    return gradient / dual.unit, hessian / dual.unit


def solve_by_newton(
    program: Program, block: Block, start: BlockAnswer, cutoff: float, alone: bool, watch: Watch
) -> BlockAnswer:
    """The best multipliers found, with a contract only if the iteration converged."""
    dual = BlockDual(program, block, start, alone)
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
            if len(entering := tempting(program, block, block.margins(contract), dual.to)):
                dual.drop_idle()
                dual.add(entering)
            gradient, hessian = _derivatives(dual, at, response)
            short, size = np.where(dual.signed, abs(gradient), -gradient), abs(dual.nu)
            if short.max(initial=0) <= SLACK and size @ abs(gradient) <= SLACK / 10 * (
                1 + size.sum()
            ):
                return dual.answer(value, dual.nu, contract)
            if not np.isfinite(hessian).all():
                break
        damped = hessian + damping * np.eye(len(gradient))
        step = _bounded_step(damped, gradient, dual.nu, dual.signed)
        expected = -(gradient @ step + step @ hessian @ step / 2)
        trial = _evaluate(dual, dual.nu + step)
        gained = (value - trial[1].value[0]) / dual.unit
        rounding = 4e-15 * (1 + size.sum() + abs(value) / dual.unit)
        if moved := bool(gained >= 1e-4 * expected - rounding):
            dual.nu, (at, response) = dual.nu + step, trial
            damping = max(damping * (0.03 if gained >= expected / 2 - rounding else 1), 1e-14)
        else:
            damping = max(8 * damping, expected / (step @ step))
    value = float(response.value[0])
    return dual.answer(value, dual.nu) if value < start.value else start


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
        if pull.min(initial=0) >= -SLACK / 100:
            break
        free[pull.argmin()] = True
    return np.where(signed, step, np.maximum(step, -nu))
