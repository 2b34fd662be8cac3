"""The dual bound: for any multipliers of the right sign, no contract beats the Lagrangian's maximum.

    bound = Σ_pools capacity × max over its blocks of (the block's maximised Lagrangian) − prices · rhs

It uses nothing that a solver claims, so wrong multipliers can only make it loose.
"""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.program.family import Lagrangian
from mhsolve.program.program import Multipliers, Program

_CHUNK = 2_000_000  # cell weights built at a time
_ROUNDING = 2e-15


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
                if family.has_incentives:
                    weights = abs(weights)
                    weights[:, family.motive] += 2 * mu[these].sum(1)
                sizes = family.lagrangian(some, abs(weights), to[these, :0], mu[these, :0])
                base = abs(family.base[family.action[some], family.setting[some]])
                sizes = sizes._replace(constant=(abs(weights) * base).sum(1))
                values[these] += _ROUNDING * _magnitude(sizes, response.curves)
    if prices.ndim == 2:
        values -= prices @ program.rhs - margin * _ROUNDING * abs(prices) @ abs(program.rhs)
    return np.where(np.isnan(values), np.inf, values)


def _magnitude(sizes: Lagrangian, curves: list[Floats]) -> Floats:
    own = [abs(values[..., : w.shape[2]]) for values, w in zip(curves, sizes.weights)]
    return sizes._replace(weights=[abs(w) for w in sizes.weights]).at(own)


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
    return float(program.capacity @ best - prices @ program.rhs)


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
    if prices.ndim == 1 and prices[0] == 0:
        values = all_values(program, multipliers, counted, margin=True)
        slack = combine(program, prices, values) + _ROUNDING * abs(prices) @ abs(program.rhs)
        return -np.inf if slack < 0 else np.inf
    values = all_values(program, multipliers, counted)
    values[(prices[..., 0] != 1) & (values > -np.inf)] = np.inf
    bound = combine(program, prices, values)
    return np.inf if np.isnan(bound) else bound


def nudged(program: Program, prices: Floats, size: float) -> Floats:
    """Prices raised by a hair, for programs that are steep.

    A choice worth −1e15 ties for the best in its cell when its weight is about +1e-15, and rounding
    to −1e-15 would wreck the bound. Raising the prices, and shrinking μ, tips it the safe way.
    """
    natural = program.natural_prices if prices[0] else abs(prices)
    return np.append(prices[0], prices[1:] + size * natural[1:])
