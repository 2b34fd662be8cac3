"""The audit: a contract's value and violations, recomputed from the formulas as written.

Everything is in the user's units. A violation is judged against the size of what the contract
delivers, and an incentive conditionally on the recommendation, however rarely that is made.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.certificate.verdict import Violation
from mhsolve.program.block import Block, Contract
from mhsolve.program.part import Part
from mhsolve.program.program import Program
from mhsolve.program.rows.kind import Delivery
from mhsolve.tolerances import CONSTANT_WEIGHT


class Statement(NamedTuple):
    """One contract's audited accounts."""

    totals: Floats  # (accounts,)
    variation: Floats  # (accounts,): the size of each, apart from any constant
    scales: Floats  # (accounts,): what a violation is judged against
    utilities: Floats  # (actions,): what the acting agent would get from each action
    slack: Floats  # (local rows,): infinite for those that do not hold in the block
    stakes: Floats  # (local rows,): what a violation of each is judged against
    amounts: Floats  # (r,): what a unit of mass adds to each of the block's coupling rows
    sizes: Floats  # (r,): what is at stake in those


@dataclass(frozen=True)
class Audit:
    statements: list[Statement]
    rows: Floats  # each row's value, the objective first
    scales: Floats  # the size of each row
    violations: list[Violation]  # the worst first

    @property
    def objective(self) -> float:
        return float(self.rows[0])

    @property
    def scale(self) -> float:
        return float(self.scales[0])

    def passes(self, tolerance: float) -> bool:
        return self.violations[0].relative <= tolerance

    @property
    def max_violation(self) -> float:
        return max(violation.amount for violation in self.violations)


def statement(block: Block, contract: Contract) -> Statement:
    family, a, k = block.family, block.action, block.setting
    totals, variation, size = np.zeros((3, block.accounts))
    utilities = np.zeros(len(family.p))
    everyone = np.arange(len(family.p))[:, None]
    atoms = block.atoms(contract)
    for part, (q, x, share) in zip(family.parts, atoms):
        chance = share * family.p[a, k, q]
        values = np.empty((len(q), len(part.accounts)))
        for payoff, span in zip(part.payoffs, part.spans):
            values[:, span] = payoff.exact(a, k, q, x)
        totals[part.accounts] += chance @ values
        size[part.accounts] += chance @ abs(values)
        if part.space.free.sum() > 1:
            size[part.accounts] += chance @ _cancelled(part, part.variant[a, k, q], x)
        variation[part.accounts] += chance @ abs(values - part.base[a, k])
        if part.motivates:
            theirs = part.payoffs[-1].exact(everyone, k, q, x) + np.zeros((1, 1, 1))
            if part.region is not None:  # a deviation to an undefined utility is not open
                theirs = np.where(np.isnan(theirs), -np.inf, theirs)
                theirs = np.where(family.p[:, k, q, None] > 0, theirs, 0.0)
            utilities += (family.p[:, k, q] * theirs[..., 0]) @ share
    variation += abs(family.base[a, k])
    scales = variation + CONSTANT_WEIGHT * size + 1e-3 * family.resolution
    totals[0], scales[0] = 1, CONSTANT_WEIGHT
    delivery = Delivery(a, k, atoms, utilities, scales)
    amounts, sizes = block.coefficients @ totals, abs(block.coefficients) @ scales
    for measure, column, _, _ in family.averages:
        amounts[column], sizes[column] = np.array(measure.by_output(delivery)) @ family.p[a, k]
    slack, stakes = np.empty((2, family.local.count))
    for kind, start in zip(family.local.kinds, family.local.starts):
        own = slice(start, start + kind.count)
        slack[own], stakes[own] = kind.audit(delivery)
    slack[~family.local.holds_in(a, k, np.arange(len(slack)))] = np.inf
    return Statement(totals, variation, scales, utilities, slack, stakes, amounts, sizes)


def _cancelled(part: Part, variants: Ints, x: Floats) -> Floats:
    """The size of terms that may cancel, as in θ × quality − price = 0, leaving their rounding."""
    sizes = np.nan_to_num(abs(part.curves(variants, x, 1) * x[:, None]), posinf=0).sum(2)
    for payoff, span in zip(part.payoffs, part.spans):
        sizes[:, span] = np.minimum(sizes[:, span], payoff.unit)  # a slope may be all but infinite
    return sizes


def _violation(amount: float, scale: float, kind: str, *where: int) -> Violation:
    if not amount <= np.inf:
        return Violation(np.inf, np.inf, kind, where)
    amount = max(float(amount), 0.0)
    return Violation(amount and (amount / scale if scale else np.inf), amount, kind, where)


def _local_violations(block: Block, own: Statement, position: int) -> list[Violation]:
    """The worst row of each kind."""
    found, local = [], block.family.local
    relative = np.where(own.slack >= 0, 0, -own.slack / own.stakes)
    for kind, start in zip(local.kinds, local.starts):
        row = start + int(relative[start : start + kind.count].argmax())
        found.append(_violation(-own.slack[row], own.stakes[row], "local", position, row))
    return found


def audit(
    program: Program, contracts: list[Contract], masses: Floats, terms: Floats | None = None
) -> Audit:
    """With `terms`, the choices must also be what the program's schedule gives for them."""
    rows, scales = np.zeros(len(program.rhs)), CONSTANT_WEIGHT * abs(program.rhs)
    pools = np.zeros(len(program.capacity))
    statements, found = [], [_violation(-masses.min(), 1, "mass")]
    for position, (contract, mass) in enumerate(zip(contracts, masses)):
        block = program.block(contract.block)
        own = statement(block, contract)
        statements.append(own)
        rows[block.coupling] += mass * own.amounts
        scales[block.coupling] += mass * own.sizes
        pools[block.pool] += mass
        found += _local_violations(block, own, position)
        missing = abs(np.bincount(contract.cell, contract.share, block.cells) - 1).max()
        found.append(_violation(max(missing, -contract.share.min()), 1, "lottery", position))
        if not all(
            part.space.contains(contract.x[i]) for part, i, _ in block.by_part(contract.cell)
        ):
            found.append(_violation(1, 1, "choice", position))
        for part, (q, x, _) in zip(block.family.parts, block.atoms(contract)):
            failed = part.region.failed(block.action, block.setting, q, x) if part.region else []
            found += [_violation(1, 1, "always", position, test) for test in failed]
        if program.sure_choice and not contract.is_sure:
            found.append(_violation(1, 1, "class", position))
        if program.schedule is not None and terms is not None:
            due = program.schedule.choices(block.setting, terms)[contract.cell]
            scale = abs(due).max() + 1e-3 * block.family.parts[0].space.width.max()
            found.append(_violation(abs(due - contract.x).max(), scale, "schedule", position))
            if (
                not (program.schedule.low <= terms).all()
                or not (terms <= program.schedule.high).all()
            ):
                found.append(_violation(1, 1, "terms"))
    if program.one_block and len(contracts) > 1:
        found.append(_violation(1, 1, "class"))
    if program.filled:
        found.append(_violation(abs(pools / program.capacity - 1).max(), 1, "mass"))
    else:  # here the rows are what counts heads
        scales += abs(program.rhs)
    short = np.where(program.equal, abs(rows - program.rhs), program.rhs - rows)
    short[0] = 0 * rows[0]
    missed = np.flatnonzero(~(short <= 0)).tolist()
    found += [_violation(short[r], scales[r], "row", r) for r in missed]
    return Audit(statements, rows, scales, sorted(found, reverse=True))
