"""Blocks whose cells weigh two curves on a grid: the dual simplex method on their hulls."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.family import Family
from mhsolve.program.program import Program
from mhsolve.program.solution import Multipliers
from mhsolve.solvers.blocks.frontier_simplex import Batch, FrontierSimplex
from mhsolve.solvers.blocks.task import BlockAnswer, BlockTask, as_ray
from mhsolve.watch import Watch

_FAR_ALONG = 1e4  # a ray, where a block that cannot be implemented falls below any likely cutoff


def suits(program: Program, family: Family) -> bool:
    """A position on a segment 1e15 long cannot be held in a double, so steep programs do not."""
    return family.hull is not None and not program.steep


def applies(task: BlockTask, start: BlockAnswer) -> bool:
    return suits(task.program, task.block.family)


def solve(task: BlockTask, start: BlockAnswer) -> BlockAnswer:
    program, block, alone, cutoff, watch = task
    prices, unit = start.prices.copy(), program.block_unit(block, start.prices)
    free = slice(1, len(prices) if alone else 0)
    ledger, natural = (
        (prices[block.coupling] @ block.coefficients)[None],
        unit / program.row_units[free],
    )
    if alone:
        ledger = block.coefficients.copy()
        ledger[:, 0] -= program.target
        ledger[1:] *= natural[:, None]
    family, blocks = block.family, np.array([block.local])
    simplex = FrontierSimplex(
        family, blocks, ledger[None], program.equal[free], unit, program.units(family)
    )
    end = simplex.solve(
        (prices[free] / natural)[None], start.rows[None], start.mu[None], np.array([cutoff]), watch
    )
    prices[free], priced = end.prices[0] * natural, end.mu[0] > 0
    answer = BlockAnswer(end.value[0], prices, end.rows[0, priced], end.mu[0, priced])
    if end.solved[0]:
        return replace(answer, contract=block.on_hull(end.vertex[0], end.share[0]))
    if end.unbounded[0]:
        return as_ray(task, answer) or start
    return answer if answer.value < start.value else start


def solve_together(
    program: Program,
    family: Family,
    blocks: Ints,
    weights: Floats,
    start: Multipliers,
    cutoff: Floats,
    watch: Watch,
) -> Batch:
    """Many blocks of one family, each at its own weights on the accounts."""
    watch.work["frontier batch"] += 1
    units = program.units(family)
    unit = float((abs(weights) @ units).min()) or 1.0
    simplex = FrontierSimplex(family, blocks, weights[:, None], np.zeros(0, bool), unit, units)
    end = simplex.solve(start.mu[:, :0], start.rows, start.mu, cutoff, watch)
    if len(lost := end.unbounded.nonzero()[0]):
        end.mu[lost] *= _FAR_ALONG
        far = family.lagrangian(blocks[lost], weights[lost], end.rows[lost], end.mu[lost])
        values = far.maximise().value
        end.value[lost] = np.where(values <= cutoff[lost], values, np.inf)
    return end
