"""The audit: a contract's value and violations, recomputed from the formulas as written.

Everything is in the user's units, and is summed without the payoffs' levels. A violation is judged
against what is at stake, and an incentive conditionally on the recommendation, however rare.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.certificate.verdict import Violation
from mhsolve.errors import Fault
from mhsolve.program import precision
from mhsolve.program import stakes as at_stake
from mhsolve.program.block import Block, Contract
from mhsolve.program.part import Part
from mhsolve.program.program import Program
from mhsolve.program.rows.kind import Atoms, Delivery
from mhsolve.program.rows.obedience import net_base
from mhsolve.tolerances import (
    CONSTANT_WEIGHT,
    LEAST_STAKE,
    PAY_IN_INCENTIVES,
    ROUNDING_WEIGHT,
    STATED_WEIGHT,
    UNSEEN_CHANCE,
)


class Statement(NamedTuple):
    """One contract's audited accounts."""

    net: Floats  # (accounts,): what it delivers in each, apart from the levels
    levels: Floats  # (accounts,)
    variation: Floats  # (accounts,): the size of each, apart from any constant
    scales: Floats  # (accounts,): what a violation is judged against
    utilities: Floats  # (actions,): what the acting agent would get from each action, net
    slack: Floats  # (local rows,): infinite for those that do not hold in the block
    stakes: Floats  # (local rows,): what a violation of each is judged against
    amounts: Floats  # (r,): what a unit of mass adds to the block's coupling rows, less `carried`
    sizes: Floats  # (r,): what is at stake in those
    blur: float  # the greatest share of a payoff's spread that is rounding
    underflow: Fault | None

    @property
    def totals(self) -> Floats:
        return self.net + self.levels


@dataclass(frozen=True)
class Audit:
    statements: list[Statement]
    rows: Floats  # each row's value, the objective first
    scales: Floats  # the size of each row
    violations: list[Violation]  # the worst first
    net_objective: float  # without the program's offset
    blur: float  # the greatest share of what is at stake that is rounding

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
    # A payoff's `spread` is how far it differs between outputs, and `moved` how far pay moves it.
    net, variation, size, spread, moved, widest = np.zeros((6, block.accounts))
    utilities, cost, underflow = np.zeros(len(family.p)), 0.0, None
    atoms = block.atoms(contract)
    for part, drawn in zip(family.parts, atoms):
        (q, x, share), own = drawn, part.accounts
        chance = share * family.p[a, k, q]
        values, moves = np.empty((2, len(q), len(own)))
        both = at_stake.with_neighbours(part.space, q, x)
        for payoff, span in zip(part.payoffs, part.spans):
            values[:, span], moves[:, span] = at_stake.at_neighbours(payoff, a, k, *both)
            if payoff.grain:
                size[own[span]] += payoff.grain
            lost = payoff.may_underflow and chance @ precision.underflows(payoff, a, k, q, x)
            if lost > UNSEEN_CHANCE:
                underflow = precision.underflow(payoff)
        likeliest = int(chance.argmax())
        apart = abs(values - values[likeliest])
        net[own] += chance @ values
        size[own] += chance @ abs(values)
        if len(part.space.free_names) > 1:
            size[own] += chance @ _cancelled(part, part.variant[a, k, q], x)
        variation[own] += chance @ abs(values - net_base(part)[a, k])
        spread[own] += chance @ apart
        moved[own] += chance @ moves
        widest[own] += (apart + moves).max(0)
        if part.motivates:
            worth, dearest = _under_each_action(part, a, k, drawn, likeliest)
            utilities, cost = utilities + worth, cost + dearest
    earnings = abs(family.base[a, k])
    variation += earnings
    least = LEAST_STAKE * family.resolution
    scales = at_stake.scale(variation, spread + moved + earnings, size) + least
    net[0], scales[0] = 1, CONSTANT_WEIGHT
    incentives = scales
    if family.obedience is not None and cost > 0:
        i, incentives = family.obedience.account, scales.copy()
        tempting = spread[i] + cost + PAY_IN_INCENTIVES * moved[i]
        incentives[i] = np.fmin(scales[i], at_stake.stake(tempting, size[i]))
    delivery = Delivery(a, k, atoms, utilities, incentives)
    amounts = block.coefficients @ (net + family.lift[k])
    sizes = abs(block.coefficients) @ scales
    for measure, column, account, _ in family.averages:
        chances = block.coefficients[column, account] * family.p[a, k]  # types count by their mass
        amounts[column], sizes[column] = np.array(measure.by_output(delivery)) @ chances
    slack, stakes = np.empty((2, family.local.count))
    for kind, start in zip(family.local.kinds, family.local.starts):
        rows = slice(start, start + kind.count)
        slack[rows], stakes[rows] = kind.audit(delivery)
    slack[~family.local.holds_in(a, k, np.arange(len(slack)))] = np.inf
    blur = max(map(at_stake.blur, (widest + earnings).tolist(), size.tolist()))
    figures = (variation, scales, utilities, slack, stakes, amounts, sizes)
    return Statement(net, family.levels[k], *figures, blur, underflow)


def _under_each_action(
    part: Part, a: int, k: int, drawn: Atoms, usual: int
) -> tuple[Floats, float]:
    """The agent's net utility from each action; and the most that one changes it at usual pay."""
    (q, x, share), p = drawn, part.p[:, k, drawn.output]
    theirs = part.payoffs[-1].net(np.arange(len(p))[:, None], k, q, x) + np.zeros((1, len(q), 1))
    theirs = theirs[..., 0]
    cost = float(np.fmax.reduce(abs(theirs[:, usual] - theirs[a % len(theirs), usual])))
    if part.region is not None:  # a deviation to an undefined utility is not open
        theirs = np.where(p > 0, np.where(np.isnan(theirs), -np.inf, theirs), 0.0)
    return (p * theirs) @ share, cost


def _cancelled(part: Part, variants: Ints, x: Floats) -> Floats:
    """The size of terms that may cancel, as in θ × quality − price = 0, leaving their rounding."""
    sizes = np.nan_to_num(abs(part.curves(variants, x, 1) * x[:, None]), posinf=0).sum(2)
    for payoff, span in zip(part.payoffs, part.spans):
        sizes[:, span] = np.minimum(sizes[:, span], payoff.unit)  # a slope may be all but infinite
    return sizes


def violation_of(amount: float, scale: float, kind: str, *where: int) -> Violation:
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
        found.append(violation_of(-own.slack[row], own.stakes[row], "local", position, row))
    return found


def _form_violations(
    program: Program, block: Block, contract: Contract, position: int, terms: Floats | None
) -> Iterator[Violation]:
    """Whether it is a contract at all, and of the class that was asked for."""
    missing = abs(np.bincount(contract.cell, contract.share, block.cells) - 1).max()
    yield violation_of(max(missing, -contract.share.min()), 1, "lottery", position)
    for part, (q, x, _) in zip(block.family.parts, block.atoms(contract)):
        if not part.space.contains(x):
            yield violation_of(1, 1, "choice", position)
        for test in part.region.failed(block.action, block.setting, q, x) if part.region else ():
            yield violation_of(1, 1, "always", position, test)
    if program.sure_choice and not contract.is_sure:
        yield violation_of(1, 1, "class", position)
    if (schedule := program.schedule) is not None and terms is not None:
        due = schedule.choices(block.setting, terms)[contract.cell]
        scale = abs(due).max() + LEAST_STAKE * block.family.parts[0].space.width.max()
        yield violation_of(abs(due - contract.x).max(), scale, "schedule", position)
        if not ((schedule.low <= terms) & (terms <= schedule.high)).all():
            yield violation_of(1, 1, "terms")


def audit(
    program: Program, contracts: list[Contract], masses: Floats, terms: Floats | None = None
) -> Audit:
    """With `terms`, the choices must also be what the program's schedule gives for them."""
    rows, scales = np.zeros((2, len(program.rhs)))
    pools = np.zeros(len(program.capacity))
    statements, found = [], [violation_of(-masses.min(), 1, "mass")]
    for position, (contract, mass) in enumerate(zip(contracts, masses)):
        block = program.block(contract.block)
        own = statement(block, contract)
        statements.append(own)
        rows[block.coupling] += mass * own.amounts
        scales[block.coupling] += mass * own.sizes
        pools[block.pool] += mass
        found += _local_violations(block, own, position)
        found += _form_violations(program, block, contract, position, terms)
    if program.one_block and len(contracts) > 1:
        found.append(violation_of(1, 1, "class"))
    if program.filled:
        found.append(violation_of(abs(pools / program.capacity - 1).max(), 1, "mass"))
    carried = program.carried
    wanted = program.rhs - carried
    short = np.where(program.equal, abs(rows - wanted), wanted - rows)
    short[0] = 0 * rows[0]
    blur = max(own.blur for own in statements)
    for r in carried.nonzero()[0].tolist():  # a stated level is only known to its last digit
        if r and short[r] > -np.spacing(abs(carried[r])):
            blur = max(blur, at_stake.blur(scales[r], abs(carried[r])))
    # Where pools need not be filled, the rows are what counts heads.
    weight = ROUNDING_WEIGHT if program.filled else 1
    scales[1:] += (weight * abs(wanted) + STATED_WEIGHT * abs(carried))[1:]
    missed = (~(short <= 0)).nonzero()[0].tolist()
    found += [violation_of(short[r], scales[r], "row" if r else "value", r) for r in missed]
    stated = rows + carried
    stated[0] = rows[0] + program.offset
    return Audit(statements, stated, scales, sorted(found, reverse=True), float(rows[0]), blur)
