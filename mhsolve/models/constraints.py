"""The user's `[constraints]`: into a family of blocks, and back out as prices and as words."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mhsolve.arrays import Flags, Floats
from mhsolve.certificate.audit import Audit
from mhsolve.certificate.verdict import Violation
from mhsolve.constraint_kinds import KINDS
from mhsolve.errors import refusal
from mhsolve.formula.expression import apply
from mhsolve.models import base
from mhsolve.program.block import Block
from mhsolve.program.family import Family
from mhsolve.program.measure import Average, Measure, Piece
from mhsolve.program.part import Part
from mhsolve.program.payoff import NotFiniteError, Payoff
from mhsolve.program.program import Program
from mhsolve.program.region import Region, Requirement
from mhsolve.program.rows import by_output
from mhsolve.program.rows.kind import RowKind
from mhsolve.program.rows.truth_telling import Lies
from mhsolve.program.solution import Solution
from mhsolve.program.space import Space
from mhsolve.spec.problem import Constraint, Formula, Problem

_LEAST_UTILITY = -1e60  # on a range, where −∞ is left out: its slopes and products stay finite


class Constraints:
    """Builds one family under the constraints: each `part` in turn, and then `imposed_on`."""

    def __init__(
        self, problem: Problem, p: Floats, accounts: int, sure: bool = False, one_part: bool = False
    ) -> None:
        """`accounts` counts the family's own. `sure` says that choices are not random.

        With `one_part`, no other part feeds the same accounts, so `on_average` rows can use them.
        """
        self.problem, self.p, self.accounts = problem, p, accounts
        self.sure, self.one_part = sure, one_part
        self.parts: list[Part] = []
        self.notes: list[str] = []
        self._pieces: dict[str, list[Piece]] = defaultdict(list)

    def part(
        self,
        formulas: tuple[Formula, Formula],
        context: Mapping[str, Floats],
        space: Space,
        accounts: tuple[int, int],
        motivates: bool,
        constraints: Sequence[Constraint] | None = None,
    ) -> Part:
        """A part whose two `formulas`, the principal's and the agent's, feed these accounts.

        By default all of the problem's constraints bear on it.
        """
        constraints = self.problem.constraints if constraints is None else constraints
        tests = [
            Requirement(c.name, c.formula.place, c.formula.expr)
            for c in constraints
            if c.kind == "always"
        ]
        try:
            region, payoffs = _within(tests, formulas, context, space)
        except NotFiniteError:
            if (finite := self._finite_utility(formulas[1], context, space)) is None:
                raise
            region, payoffs = _within([*tests, finite], formulas, context, space)
            self.notes = ["Pay at which the agent's utility is −∞ is left out."]
        fed = list(accounts)
        for constraint in constraints:
            if constraint.kind != "always":
                place, expr = constraint.formula.place, constraint.formula.expr
                payoff = Payoff(expr, context, payoffs[0].space, place, region)
                self._pieces[constraint.name].append(self._piece(constraint, payoff, payoffs, fed))
        if motivates and region is not None:
            self._after_deviations(payoffs[-1], region)
        self.parts.append(Part(self.p, payoffs, fed, motivates, region))
        return self.parts[-1]

    def _finite_utility(
        self, utility: Formula, context: Mapping[str, Floats], space: Space
    ) -> Requirement | None:
        """The test that leaves out pay worth −∞, if that takes no threat from the principal."""
        least = _LEAST_UTILITY if space.free_names else -np.inf
        test = Requirement(utility.place, utility.place, apply("<", least, utility.expr), True)
        region = Region([test], context, space)
        allowed = region.allowed[region.number]
        same_for_every_action = (allowed == allowed[:1]).all()
        if not same_for_every_action or not self.p.all() or region.is_empty.any():
            return None
        return test

    def _piece(
        self, constraint: Constraint, payoff: Payoff, payoffs: list[Payoff], accounts: list[int]
    ) -> Piece:
        """The payoff as a multiple of one of the part's curves, which gains one if it must."""
        curve, factor = None, payoff.scale
        if not payoff.is_constant:
            for i, known in enumerate(payoffs):
                multiple = payoff.multiple_of(known)
                # A coupling row can only take a whole account, at one coefficient.
                if multiple is not None and (
                    constraint.kind != "on_average"
                    or (self.one_part and np.ptp(multiple / known.scale) == 0)
                ):
                    curve, factor = (-1 if known is payoffs[-1] else i), multiple
                    break
            else:
                curve = len(payoffs) - 1  # the agent's stays last
                payoffs.insert(curve, payoff)
                accounts.insert(curve, self._new_account())
        factor, shift = (np.broadcast_to(x[..., 0], self.p.shape) for x in (factor, payoff.shift))
        return Piece(len(self.parts), curve, factor, shift, payoff)

    def _new_account(self) -> int:
        self.accounts += 1
        return self.accounts - 1

    def _after_deviations(self, utility: Payoff, region: Region) -> None:
        """Deal with pay that is allowed, but is worth nothing finite after a deviation or a lie."""
        hidden = self.problem.formulation.hidden
        axes = tuple(axis for axis, what in ((0, "action"), (2, "output")) if what in hidden)
        if utility.undefined is None or not axes:
            return
        offered = region.allowed[region.number].any(axes)
        if not (offered & utility.undefined[utility.variant].any(axes)).any():
            return
        if not self.sure:
            raise refusal(
                utility.place,
                "after a deviation or a lie, it is undefined or infinite at some pay that "
                "`always` allows. A vanishing chance of that pay would deter anything. Give it a "
                "finite value there with where(test, yes, no), or forbid random pay with "
                "formulation.lotteries.",
            )
        utility.deter()

    def imposed_on(self, family: Family, first_row: int, each_part: bool = False) -> Family:
        """The family of these parts, under the constraints.

        The `on_average` rows are the program's from `first_row` on. With `each_part`, the local
        kinds hold for every part by itself, and otherwise for their sum.
        """
        if not self.problem.constraints and not self.notes:
            return family
        kinds, averaged = list(family.kinds), []
        for constraint in self.problem.constraints:
            pieces = self._pieces[constraint.name]
            if constraint.kind == "on_average":
                averaged.append((Measure(constraint.name, tuple(pieces)), self._new_account()))
            elif constraint.kind != "always":
                groups = [(piece,) for piece in pieces] if each_part else [tuple(pieces)]
                kinds += [self._kind(constraint, Measure(constraint.name, g)) for g in groups]

        settings, rows, accounts = family.coefficients.shape
        ledger = np.zeros((settings, rows + len(averaged), self.accounts))
        ledger[:, :rows, :accounts] = family.coefficients
        averages = [self._average(*pair, rows + i, ledger) for i, pair in enumerate(averaged)]
        further = np.tile(first_row + np.arange(len(averaged)), (settings, 1))
        kept = self._possible()[family.action, family.setting]
        return replace(
            family,
            action=family.action[kept],
            setting=family.setting[kept],
            kinds=tuple(kinds),
            coupling=np.hstack([family.coupling, further]),
            coefficients=ledger,
            averages=tuple(averages),
        )

    def _possible(self) -> Flags:
        """(actions, settings): whether every output leaves something to choose."""
        possible = np.ones(self.p.shape[:2], bool)
        for part in self.parts:
            if part.region is not None:
                possible &= ~part.region.is_empty[part.region.number].any((2, 3))
        return possible

    def _average(self, measure: Measure, account: int, column: int, ledger: Floats) -> Average:
        """Enter the measure's row in the ledger."""
        ledger[:, column, account], earnings = 1, np.zeros(self.p.shape[:2])
        for piece in measure.pieces:
            shift = piece.payoff.net_shift[..., 0]
            if piece.curve is not None:
                part = self.parts[piece.part]
                known = part.payoffs[piece.curve]
                scale = np.broadcast_to(known.scale[..., 0], self.p.shape)
                where = np.unravel_index(abs(scale).argmax(), scale.shape)
                ratio = piece.factor[where] / scale[where] if scale[where] else 0.0
                ledger[:, column, part.accounts[piece.curve]] += ratio
                shift = shift - ratio * known.net_shift[..., 0]
            earnings += (self.p * shift).sum(2) + piece.payoff.level[:, :, 0, 0]
        return Average(measure, column, account, earnings)

    def _kind(self, constraint: Constraint, measure: Measure) -> RowKind:
        rows: type[by_output.ByOutput] = getattr(by_output, str(KINDS[constraint.kind].rows))
        grids = [grid.points for grid in self.problem.output.grids]
        return rows(self.parts, measure, grids, self.sure)


def _within(
    tests: list[Requirement],
    formulas: Sequence[Formula],
    context: Mapping[str, Floats],
    space: Space,
) -> tuple[Region | None, list[Payoff]]:
    region = Region(tests, context, space) if tests else None
    if region is None or region.is_everything:
        return None, [Payoff(f.expr, context, space, f.place) for f in formulas]
    return region, [Payoff(f.expr, context, region.space, f.place, region) for f in formulas]


def averaged_names(problem: Problem) -> list[str]:
    """The `on_average` constraints, in the order of their coupling rows."""
    return [c.name for c in problem.constraints if c.kind == "on_average"]


def constraint_prices(
    problem: Problem, program: Program, solution: Solution, audit: Audit, about: Sequence[base.Row]
) -> dict[str, Any]:
    """The entry `constraints` of a result's multipliers. `about` says whose each contract is."""
    priced = [c for c in problem.constraints if c.kind != "always"]
    if not priced:
        return {}
    found: dict[str, Any] = {constraint.name: [] for constraint in priced}
    prices, family = base.reported_prices(program, solution), program.families[0]
    for measure, column, _, _ in family.averages:
        found[measure.name] = float(prices[family.coupling[0, column]])
    for contract, mass, own, whose in zip(
        solution.contracts, solution.masses, audit.statements, about
    ):
        block = program.block(contract.block)
        for kind, row, figures in base.binding_rows(program, solution, block, own):
            if kind.name in found:
                rate = kind.per_stated_unit(block.action, block.setting, row, block.atoms(contract))
                figures["multiplier"] *= float(mass * rate)
                found[kind.name].append(whose | outputs_named(problem, kind, row) | figures)
    return {"constraints": found}


def outputs_named(problem: Problem, kind: RowKind, row: int) -> base.Row:
    return {key: problem.output.at(output) for key, output in kind.outputs_of(row).items()}


def local_fault(problem: Problem, block: Block, violation: Violation) -> str:
    """A failed `always` test or local row, in words."""
    number, by = violation.where[1], f"{violation.amount:.3g}"
    if violation.kind == "always":
        names = [r.name for p in block.family.parts if p.region for r in p.region.requirements]
        return f"a choice fails the constraint {names[number]}"
    kind, row = block.family.local.find(number)
    if kind is block.family.obedience:
        return f"the agent gains {by} by deviating to {base.spelt(problem, problem.action.at(row))}"
    outputs = {
        key: base.spelt(problem, at) for key, at in outputs_named(problem, kind, row).items()
    }
    if "reports" in outputs:
        return f"after {outputs['at']}, the agent gains {by} by reporting {outputs['reports']}"
    if isinstance(kind, Lies):
        words = base.strategy_words(problem, block.action, *kind.strategy(block.action, row))
        return f"the agent gains {by} by {words}"
    where = f" at {' and '.join(outputs.values())}" if outputs else ""
    return f"the constraint {kind.name} is missed by {by}{where}"
