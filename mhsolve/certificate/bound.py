"""The dual bound: at any multipliers of the right sign, no contract beats the Lagrangian.

    bound = Σ_pools capacity × (the greatest maximised Lagrangian of its blocks) − prices · rhs

It uses nothing that a solver claims, so wrong multipliers can only make it loose.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.certificate.proof import Proof
from mhsolve.program.program import Program
from mhsolve.program.solution import Multipliers
from mhsolve.tolerances import LAST_DIGIT, SUM_ROUNDING

_CHUNK = 2_000_000  # cell weights built at a time
_WORTH_GROUPING = 2000  # multipliers, with their padding
_FEW_ROWS = 3  # most blocks price no more local rows than this


def block_values(
    program: Program,
    blocks: Ints,
    own: Multipliers,
    margin: bool = False,
    proof: Proof | None = None,
) -> Floats:
    """The maximised Lagrangians of the blocks whose multipliers are `own`.

    They are net of prices · rhs if each block has its own prices. With `margin`, each is raised by
    the most that rounding could have lowered it. Without a `proof`, they trust the cells' search.
    """
    values = np.empty(len(blocks))
    for family, which, local in program.by_family(blocks):
        size = max(1, _CHUNK // (family.p.shape[2] * (own.mu.shape[1] + len(family.level))))
        positions = np.arange(len(blocks))[which]
        for i in range(0, len(local), size):
            some, these = local[i : i + size], positions[i : i + size]
            at = own if len(these) == len(blocks) else own.among(these)
            weights = at.weights(family, some)
            lagrangian = family.lagrangian(some, weights, at.rows, at.mu)
            response = lagrangian.maximise()
            values[these] = response.value
            if proof is not None and proof.is_needed(lagrangian):
                room = _room(program, blocks[these], at, response.value)
                values[these] += proof.excess(lagrangian, response, room)
            if margin:
                gross = family.lagrangian(some, weights, at.rows, at.mu, gross=True)
                values[these] += SUM_ROUNDING * gross.at([abs(f) for f in response.curves])
                if family.obedience is not None:
                    level = abs(family.least_shift[family.obedience.account])
                    deviations = at.mu * (at.rows < family.obedience.count)
                    values[these] += SUM_ROUNDING * LAST_DIGIT * level * deviations.sum(1)
    if own.own_prices is not None:
        values -= own.own_prices @ program.target
        if margin:
            values += rhs_rounding(program, own.own_prices)
    return np.where(np.isnan(values), np.inf, values)


def _room(program: Program, blocks: Ints, own: Multipliers, values: Floats) -> Floats:
    """How far each block's value can rise before it matters to the bound."""
    prices = own.prices if own.own_prices is None else own.own_prices
    if own.own_prices is not None:
        values = values - own.own_prices @ program.target
    if not prices.any() or (own.own_prices is not None and not prices[:, 0].any()):
        return -values  # a proof that they are impossible
    best = np.full(len(program.capacity), -np.inf if program.filled else 0.0)
    np.fmax.at(best, program.pool[blocks], values)
    return best[program.pool[blocks]] - values


def rhs_rounding(program: Program, prices: Floats) -> Floats:
    """In prices · rhs, and in the last digit of rhs. A proof of infeasibility gets more room."""
    stated = abs(program.rhs)
    stated[0] = 0
    sizes = abs(program.target) + np.where(prices[..., :1] == 0, 1, LAST_DIGIT) * stated
    return SUM_ROUNDING * (abs(prices) * sizes).sum(-1)


def is_impossible(
    program: Program, blocks: Ints, own: Multipliers, proof: Proof | None = None
) -> Flags:
    """Farkas: a weighted sum of a block's rows that every contract leaves negative."""
    ray = replace(own, prices=0 * own.prices)
    if own.own_prices is not None:
        ray.own_prices = own.own_prices * (1 - program.objective_only)
    return block_values(program, blocks, ray, True, proof) < 0


def all_values(
    program: Program,
    multipliers: Multipliers,
    counted: Flags,
    margin: bool = False,
    proof: Proof | None = None,
) -> Floats:
    """The value of each block that is `counted`, and −∞ for the rest."""
    values = np.full(program.blocks, -np.inf)
    # The blocks that price many rows go apart, since they would pad out all the rest.
    groups = [counted]
    if multipliers.mu.size > _WORTH_GROUPING:
        wide = multipliers.mu[:, _FEW_ROWS:].any(1)
        groups = [counted & wide, counted & ~wide]
    for group in groups:
        if len(blocks := group.nonzero()[0]):
            values[blocks] = block_values(program, blocks, multipliers.among(blocks), margin, proof)
    return values


def combine(program: Program, multipliers: Multipliers, values: Floats) -> float:
    """The bound that the blocks' values give."""
    if multipliers.own_prices is not None:
        return float(values.max(initial=-np.inf))
    best = np.full(len(program.capacity), -np.inf if program.filled else 0.0)
    np.maximum.at(best, program.pool, values)
    return float(program.capacity @ best - multipliers.prices @ program.target)


def admissible(program: Program, multipliers: Multipliers) -> bool:
    """Whether they have the right signs, and price only rows that the program has."""
    prices, rows, mu = multipliers.prices, multipliers.rows, multipliers.mu
    if multipliers.own_prices is not None:
        if not program.one_block:
            return False
        prices = multipliers.own_prices
    for family, which, local in program.by_family(np.arange(program.blocks)):
        block, slot = mu[which].nonzero()
        priced, a, k = rows[which][block, slot], family.action[local], family.setting[local]
        if ((priced < 0) | (priced >= family.local.count)).any():
            return False
        if not family.local.holds_in(a[block], k[block], priced).all():
            return False
    return bool(((prices >= 0) | program.equal).all() and (mu >= 0).all())


def dual_bound(
    program: Program, multipliers: Multipliers | None, proof: Proof | None = None
) -> float:
    """An upper bound on the optimum: −∞ if they prove that nothing is feasible, ∞ if useless."""
    if multipliers is None or not admissible(program, multipliers):
        return np.inf
    counted = ~multipliers.impossible
    if len(claimed := multipliers.impossible.nonzero()[0]):
        counted[claimed] = ~is_impossible(program, claimed, multipliers.among(claimed), proof)
    values = all_values(program, multipliers, counted, True, proof)
    if multipliers.own_prices is not None:
        values[(multipliers.own_prices[:, 0] != 1) & counted] = np.inf
    bound, prices = combine(program, multipliers, values), multipliers.prices
    if multipliers.own_prices is not None:
        return bound
    bound += float(rhs_rounding(program, prices))
    if prices[0] != 1:
        return -np.inf if prices[0] == 0 and bound < 0 else np.inf
    return np.inf if np.isnan(bound) else bound


def perturbed(program: Program, prices: Floats, size: float) -> Floats:
    """Prices raised by a hair, for programs that are steep.

    A choice worth −1e15 ties for the best in its cell when its weight is about +1e-15, and rounding
    to −1e-15 would wreck the bound. Raising the prices, and shrinking those of incentives, tips it
    the safe way.
    """
    natural = program.natural_prices if prices[0] else abs(prices)
    two_sided = ~program.rewarding & (np.arange(len(prices)) > 0)
    return prices + size * (natural * program.rewarding - prices * two_sided)
