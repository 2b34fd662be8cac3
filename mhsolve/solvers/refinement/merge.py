"""Replace a lottery between points on the same hill of a cell by one point."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.program.block import Block, Contract
from mhsolve.program.cells.batch import heights
from mhsolve.program.part import Part
from mhsolve.program.program import Program
from mhsolve.program.solution import Multipliers, Solution


def merge_solution(program: Program, solution: Solution) -> Solution:
    """Merge atoms between which their cell's Lagrangian is concave. Real lotteries remain."""
    assert solution.multipliers is not None
    contracts = [
        c if c.is_sure else _merge(program.block(c.block), c, solution.multipliers)
        for c in solution.contracts
    ]
    return replace(solution, contracts=contracts)


def _merge(block: Block, contract: Contract, multipliers: Multipliers) -> Contract:
    lagrangian = block.lagrangian(
        multipliers.prices_of(block.number), *multipliers.of(block.number)
    )
    x = contract.x.copy()
    for i, (part, atoms, q) in enumerate(block.by_part(contract.cell)):
        if part.space.free_names:
            points, variants = contract.x[atoms], lagrangian.variants[i][0, q]
            hill = _hills(part, lagrangian.weights[i][0, q], variants, q, points)
            x[atoms] = _centres(part, hill, points, contract.share[atoms], variants)
    return contract._replace(x=x).tidied()


def collapse(block: Block, contract: Contract) -> Contract:
    """One point for every cell: the lottery's centre, and on a grid its likeliest point."""
    x = contract.x.copy()
    for part, atoms, q in block.by_part(contract.cell):
        points, share = contract.x[atoms], contract.share[atoms]
        likeliest = np.lexsort((-share, q))[q.searchsorted(q)]
        variants = part.variant[block.action, block.setting, q]
        x[atoms] = _centres(part, likeliest, points, share, variants)
    return contract._replace(x=x).tidied()


def _between_neighbours(block: Block, contract: Contract, axis: int) -> bool:
    """Whether the variable is on a grid, and no lottery reaches past two points in a row."""
    for part, atoms, q in block.by_part(contract.cell):
        place = part.space.axes[axis].searchsorted(contract.x[atoms, axis])
        ahead = place - place[q.searchsorted(q)]  # of the cell's first atom
        if part.space.free[axis] or ahead.max() > 1 or ahead.min() < 0:
            return False
    return True


def narrowed(block: Block, contract: Contract, axis: int) -> Contract:
    """Each wide lottery over one variable, replaced by the narrowest with the same mean."""
    if contract.is_sure or _between_neighbours(block, contract, axis):
        return contract
    x, share = np.stack([contract.x] * 2), np.stack([contract.share, 0 * contract.share])
    for part, atoms, q in block.by_part(contract.cell):
        grid, values = part.space.axes[axis], contract.x[atoms, axis]
        mean = np.bincount(q, contract.share[atoms] * values)[q]
        position = np.interp(mean, grid, np.arange(len(grid))).round(11)
        wide = np.bincount(q, abs(grid.searchsorted(values) - position) >= 1)[q] > 0
        if part.space.free[axis]:
            # A mean within a hair of an end is noise, which would only make a row harder to meet.
            hair = 1e-6 * (grid[-1] - grid[0])
            inner = (np.bincount(q)[q] > 1) & (mean > grid[0] + hair) & (mean < grid[-1] - hair)
            x[:, atoms, axis] = np.where(inner, mean, values)
        else:
            ends = grid[np.array([np.floor(position), np.ceil(position)], int)]
            x[:, atoms, axis] = np.where(wide, ends, values)
            upper = wide * (position % 1)
            share[:, atoms] = contract.share[atoms] * np.array([1 - upper, upper])
    if (x == contract.x).all():
        return contract
    return Contract(
        block.number, np.tile(contract.cell, 2), np.concatenate(x), share.ravel()
    ).tidied()


def _hills(part: Part, weights: Floats, variants: Ints, output: Ints, x: Floats) -> Ints:
    """For each atom, the first atom on its hill."""
    hill = np.arange(len(x))
    for offset in range(1, np.bincount(output).max()):
        first = np.flatnonzero(output[:-offset] == output[offset:])
        second = first + offset
        points = np.stack([x[first], (x[first] + x[second]) / 2, x[second]], axis=1)
        level = heights(part.terms(weights[first], variants[first]), points)
        size = abs(weights[first] * part.curves(variants[first], x[first])).sum(1)
        joined = level[:, 1] >= (level[:, 0] + level[:, 2]) / 2 - 1e-13 * size
        joined &= ((x[first] == x[second]) | part.space.free).all(1)
        joined &= part.cells.admits(variants[first], points[:, 1])
        np.minimum.at(hill, second[joined], first[joined])
    while (hill[hill] != hill).any():
        hill = hill[hill]
    return hill


def _centres(part: Part, leader: Ints, x: Floats, share: Floats, variants: Ints) -> Floats:
    """For each atom, the centre of those with its leader. Grid coordinates follow the leader."""
    share = share / np.bincount(leader, share)[leader]
    offsets = np.column_stack([np.bincount(leader, share * d)[leader] for d in (x - x[leader]).T])
    box = part.cells.box(variants)
    centre = np.clip(x[leader] + offsets * part.space.free, *box)
    centre = np.where(part.cells.admits(variants, centre)[:, None], centre, x[leader])
    if not part.strictly_concave:
        return centre
    # The certainty equivalent leaves every incentive as it was. It lies on the worse side.
    wanted = np.bincount(leader, share * part.curves(variants, x)[:, -1])[leader]
    worse = np.where(part.payoffs[-1].concave_trend > 0, *box) + 0 * x
    mixed = np.flatnonzero(share < 1)
    worse, better, variants, wanted = (
        worse[mixed],
        centre[mixed],
        variants[mixed, -1:],
        wanted[mixed],
    )
    for _ in range(70):
        trial = (worse + better) / 2
        enough = part.payoffs[-1].evaluate(variants, trial) >= wanted[:, None]
        worse, better = np.where(enough, worse, trial), np.where(enough, trial, better)
    centre[mixed] = better
    return centre
