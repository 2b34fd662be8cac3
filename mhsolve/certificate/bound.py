"""The dual bound: at any multipliers of the right sign, no contract beats the Lagrangian.

    bound = Σ_pools capacity × (the greatest maximised Lagrangian of its blocks) − prices · rhs

It uses nothing that a solver claims, so wrong multipliers can only make it loose.
"""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.program import Multipliers, Program

NUDGES = (1e-12, 1e-11, 1e-10, 1e-9, 1e-7)  # sizes for `nudged`, where the first hair is too fine
_CHUNK = 2_000_000  # cell weights built at a time
_ROUNDING = 1e-15  # of a sum, relative to the sizes of its terms
_LAST_DIGIT = 0.12  # of one number, relative to that


def block_values(
    program: Program, blocks: Ints, prices: Floats, to: Ints, mu: Floats, margin: bool = False
) -> Floats:
    """The blocks' maximised Lagrangians, net of prices · rhs if each has its own prices.

    With `margin`, each is raised by the most that rounding could have lowered it.
    """
    values = np.empty(len(blocks))
    for family, which, local in program.by_family(blocks):
        size = max(1, _CHUNK // (family.p.shape[2] * (mu.shape[1] + len(family.level))))
        positions = np.arange(len(blocks))[which]
        for i in range(0, len(local), size):
            some, these = local[i : i + size], positions[i : i + size]
            weights = family.weights(some, prices if prices.ndim == 1 else prices[these])
            lagrangian = family.lagrangian(some, weights, to[these], mu[these])
            response = lagrangian.maximise()
            values[these] = response.value
            if margin:
                gross = family.lagrangian(some, weights, to[these], mu[these], gross=True)
                values[these] += _ROUNDING * gross.at([abs(f) for f in response.curves])
                if family.has_incentives:
                    blur = _ROUNDING * _LAST_DIGIT * abs(family.level[family.motive])
                    values[these] += blur * mu[these].sum(1)
    if prices.ndim == 2:
        values -= prices @ program.target - margin * _rounding(program, prices)
    return np.where(np.isnan(values), np.inf, values)


def _rounding(program: Program, prices: Floats) -> Floats:
    """In prices · rhs, and in the last digit of rhs. A proof of infeasibility gets more room."""
    sizes = abs(program.target) + np.where(prices[..., :1] == 0, 1, _LAST_DIGIT) * abs(program.rhs)
    return _ROUNDING * (abs(prices) * sizes).sum(-1)


def is_impossible(program: Program, blocks: Ints, prices: Floats, to: Ints, mu: Floats) -> Flags:
    """Farkas: a weighted sum of a block's rows that every contract leaves negative."""
    prices = prices * (np.arange(len(program.rhs)) > 0) if prices.ndim == 2 else 0 * prices
    return block_values(program, blocks, prices, to, mu, margin=True) < 0


def all_values(
    program: Program, multipliers: Multipliers, counted: Flags, margin: bool = False
) -> Floats:
    """The value of each block that is `counted`, and −∞ for the rest."""
    values = np.full(program.blocks, -np.inf)
    # Most blocks price one or two deviations. Those with many would pad out all the rest.
    wide = multipliers.mu[:, 3:].any(1) & (multipliers.mu.size > 2000)
    for group in (counted & wide, counted & ~wide):
        if len(blocks := np.flatnonzero(group)):
            prices, (to, mu) = multipliers.prices_of(blocks), multipliers.among(blocks)
            values[blocks] = block_values(program, blocks, prices, to, mu, margin)
    return values


def combine(program: Program, prices: Floats, values: Floats) -> float:
    """The bound that the blocks' values give."""
    if prices.ndim == 2:
        return float(values.max())
    best = np.full(len(program.capacity), -np.inf if program.filled else 0.0)
    np.maximum.at(best, program.pool, values)
    return float(program.capacity @ best - prices @ program.target)


def _admissible(program: Program, multipliers: Multipliers) -> bool:
    prices, mu = multipliers.prices, multipliers.mu
    if prices.ndim == 2 and not program.one_block:
        return False
    for family, which, local in program.by_family(np.arange(program.blocks)):
        if family.allowed is not None:
            is_open = family.allowed[multipliers.to[which], family.setting[local, None]]
            if mu[which][~is_open].any():
                return False
    return bool(((prices >= 0) | program.equal).all() and (mu >= 0).all())


def dual_bound(program: Program, multipliers: Multipliers | None) -> float:
    """An upper bound on the optimum: −∞ if they prove that nothing is feasible, ∞ if useless."""
    if multipliers is None or not _admissible(program, multipliers):
        return np.inf
    prices, counted = multipliers.prices, ~multipliers.impossible
    if len(claimed := np.flatnonzero(multipliers.impossible)):
        ray = multipliers.prices_of(claimed), *multipliers.among(claimed)
        counted[claimed] = ~is_impossible(program, claimed, *ray)
    values = all_values(program, multipliers, counted, margin=True)
    if prices.ndim == 2:
        values[(prices[:, 0] != 1) & counted] = np.inf
        return combine(program, prices, values)
    bound = combine(program, prices, values) + float(_rounding(program, prices))
    if prices[0] != 1:
        return -np.inf if prices[0] == 0 and bound < 0 else np.inf
    return np.inf if np.isnan(bound) else bound


def nudged(program: Program, prices: Floats, size: float) -> Floats:
    """Prices raised by a hair, for programs that are steep.

    A choice worth −1e15 ties for the best in its cell when its weight is about +1e-15, and rounding
    to −1e-15 would wreck the bound. Raising the prices, and shrinking those of incentives, tips it
    the safe way.
    """
    natural = program.natural_prices if prices[0] else abs(prices)
    two_sided = ~program.rewarding & (np.arange(len(prices)) > 0)
    return prices + size * (natural * program.rewarding - prices * two_sided)
