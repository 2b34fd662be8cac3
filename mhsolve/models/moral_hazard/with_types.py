"""Moral hazard with types. The agent reports a type, is given an input and a recommendation, acts,
sees the output, reports it if it is hidden, and is paid.

A block is a type with an action and its inputs. Accounts: mass, the principal's utility, the
agent's. Coupling rows: resources or each type's participation, then the user's averages.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mhsolve import limits
from mhsolve.arrays import Floats
from mhsolve.certificate.mechanism import MenuAudit, best_options
from mhsolve.certificate.verdict import Violation
from mhsolve.errors import did_you_mean, refusal
from mhsolve.models import base
from mhsolve.models.constraints import Constraints, averaged_names, local_fault
from mhsolve.models.moral_hazard.plain import AGENT, PRINCIPAL
from mhsolve.models.moral_hazard.with_types_prices import misreports_of, recommended, shadow_prices
from mhsolve.program.block import Block
from mhsolve.program.family import Family
from mhsolve.program.mechanism import Mechanism, Menu, Prices, TypeSeen
from mhsolve.program.part import Part
from mhsolve.program.rows.kind import RowKind
from mhsolve.program.rows.obedience import Obedience
from mhsolve.program.rows.truth_telling import TruthTelling, ranks_alike
from mhsolve.program.space import Space
from mhsolve.spec.problem import Problem

_PER_VARIABLE = 20  # what a column costs HiGHS in memory, counted in nonzeros
_NAMED = 6  # constraints in a message


def obstacle(problem: Problem, method: str) -> str | None:
    if method == "lagrangian":
        return "its iteration has no prices for lying about a type and then disobeying"
    if method == "hybrid" and problem.formulation.lotteries in ("all", "compensation"):
        return 'with types it is only for pay that is not random (lotteries = "none" or "action")'
    if method == "lp":
        types, actions, most = (
            len(problem.types),
            problem.action.size,
            problem.solver.lp.max_nonzeros,
        )
        deviations = actions if "action" in problem.formulation.hidden else 1
        claims = types if "type" in problem.formulation.hidden else 1
        size = (
            problem.technology.size * problem.choice.size * max(claims * deviations, _PER_VARIABLE)
        )
        if size > most:
            return f"the whole LP has {size:,} nonzeros, past solver.lp.max_nonzeros = {most:,}"
    return None


def _check(problem: Problem) -> None:
    if problem.pay_rule is not None:
        raise refusal(
            "contract",
            "a pay formula cannot be combined with types, since each type is offered a schedule of "
            "its own. Remove [contract], and restrict pay with [constraints].",
        )
    types = len(problem.types)
    options = problem.technology.size * (types if "type" in problem.formulation.hidden else 1)
    if options > limits.TABLE_ENTRIES // 10:
        raise refusal(
            "grids",
            f"{types:,} types, with every claim, action, input and output, make {options:,} cases, "
            f"past the limit of {limits.TABLE_ENTRIES // 10:,}. Use fewer types or coarser grids.",
        )


class WithTypes:
    def __init__(self, problem: Problem, space: Space) -> None:
        _check(problem)
        self.problem, self.space, form = problem, space, problem.formulation
        self.names = [kind.name for kind in problem.types]
        self.mass = np.array([kind.mass for kind in problem.types])
        self.weight = np.array([kind.weight for kind in problem.types])
        self.for_principal = form.objective == "principal"
        levels = [kind.reservation_utility for kind in problem.types]
        # The types that may refuse, in the order of their rows.
        self.free = [
            t for t, level in enumerate(levels) if level is not None and self.for_principal
        ]
        rhs = [0.0, *(levels[t] for t in self.free)] if self.for_principal else [0.0, -form.wealth]
        self.first_average = len(rhs)
        rhs += [0.0] * len(averaged_names(problem))

        sure = base.forbids_random_choice(problem, space)
        p = base.probabilities(problem)
        constraints = Constraints(problem, p, accounts=3, sure=sure, one_part=True)
        assert problem.principal is not None and problem.agent is not None
        utilities = problem.principal, problem.agent
        pay = constraints.part(
            utilities, self._context(), space, (PRINCIPAL, AGENT), motivates=True
        )
        if "type" in form.hidden:
            self._after_claims(pay, sure)
        family = constraints.imposed_on(self._family(pay), self.first_average)
        self.notes = constraints.notes
        program = TypeSeen(
            families=(self._by_type(family),),
            rhs=np.array(rhs),
            equal=np.isin(np.arange(len(rhs)), range(1, self.first_average)) & form.binding,
            capacity=np.ones(len(self.names)),
            one_block=form.lotteries in ("compensation", "none"),
            sure_choice=sure,
        )
        axes = [axis for axis, what in enumerate(("action", "type")) if what in form.hidden]
        alike = all(ranks_alike([pay], axis) for axis in axes)
        self.program = Mechanism(program, form.hidden, "output" in form.hidden and not alike)

    def _context(self) -> dict[str, Floats]:
        problem, types = self.problem, len(self.names)
        inputs = {name: np.tile(x, types) for name, x in problem.input.columns().items()}
        own = {n: x.repeat(problem.input.size) for n, x in base.type_parameters(problem).items()}
        return base.economy_context(problem) | base.along(inputs | own, 1)

    def _after_claims(self, pay: Part, sure: bool) -> None:
        """Deal with pay that one type may be given, but that is worth nothing finite to another."""
        utility, region = pay.payoffs[-1], pay.region
        if utility.undefined is None or region is None:
            return
        hidden = self.problem.formulation.hidden
        axes = [axis for axis, what in ((0, "action"), (3, "output")) if what in hidden]

        def anywhere(flags: Any) -> Any:
            """(actions, types, inputs, outputs, ...), over all that the agent can change."""
            count = len(self.names) if flags.shape[1] > 1 else 1
            return flags.reshape(len(flags), count, -1, *flags.shape[2:]).any((1, *axes))

        offered, undefined = region.allowed[region.number], utility.undefined[utility.variant]
        if not (anywhere(offered) & anywhere(undefined)).any():
            return
        if not sure:
            raise refusal(
                utility.place,
                "for one type it is undefined or infinite at some pay that another may be given. A "
                "vanishing chance of that pay would deter any lie. Give it a finite value there "
                "with where(test, yes, no), or forbid random pay with formulation.lotteries.",
            )
        if utility.floor is None:
            utility.deter()

    def _family(self, pay: Part) -> Family:
        problem, types, hidden = self.problem, len(self.names), self.problem.formulation.hidden
        wanted = np.ones(problem.action.size, bool)
        for name, value in problem.formulation.implement.items():
            wanted &= problem.action.columns()[name] == value
        actions, settings = np.flatnonzero(wanted), types * problem.input.size
        kinds: list[RowKind] = []
        if "action" in hidden and problem.action.size > 1:
            kinds.append(Obedience([pay]))
        if "output" in hidden:
            kinds.append(TruthTelling([pay]))

        coupling = np.zeros((types, min(self.first_average, 2)), int)
        ledger = np.zeros((*coupling.shape, 3))
        if not self.for_principal:
            coupling[:, 1] = 1
            ledger[:, 0, AGENT], ledger[:, 1, PRINCIPAL] = self.mass * self.weight, self.mass
        else:
            ledger[:, 0, PRINCIPAL] = self.mass
            if self.free:  # a type that cannot refuse adds nothing to the first such row
                coupling[:, 1] = 1
                coupling[self.free, 1], ledger[self.free, 1, AGENT] = (
                    1 + np.arange(len(self.free)),
                    1,
                )
        pool = np.arange(settings) // problem.input.size
        return Family(
            p=pay.p,
            parts=(pay,),
            action=np.tile(actions, settings),
            setting=np.repeat(np.arange(settings), len(actions)),
            kinds=tuple(kinds),
            coupling=coupling[pool],
            coefficients=ledger[pool],
            pool=pool,
        )

    def _by_type(self, family: Family) -> Family:
        """In an average, types count by their mass. Each keeps its levels out of the accounts."""
        ledger = family.coefficients.copy()
        for average in family.averages:
            ledger[:, average.column] *= self.mass[family.pool, None]
        own = family.levels[family.pool * self.problem.input.size]
        return replace(family, coefficients=ledger, exempt=own)

    def told(self, block: Block) -> dict[str, float]:
        return recommended(self.problem, self.program, block.number)

    def describe(self, menu: Menu, audit: MenuAudit) -> dict[str, Any]:
        problem, program = self.problem, self.program.program
        rows: dict[int, list[base.Row]] = defaultdict(list)
        blocks, totals = [], np.zeros((len(self.names), 3))
        for contract, mass, own in zip(menu.contracts, menu.masses, audit.statements):
            block = program.block(contract.block)
            at, pay = self.told(block), dict(zip(self.space.names, contract.x.T))
            whose = {"type": self.names[block.pool]}
            drawn = base.outcome_rows(problem, block, at, contract.cell, pay, contract.share, mass)
            rows[block.pool] += [whose | row for row in drawn]
            totals[block.pool] += mass * own.totals[:3]
            figures = {
                "at": at,
                "probability": float(mass),
                "agent_utility": float(own.totals[AGENT]),
                "principal_utility": float(own.totals[PRINCIPAL]),
                "utility_by_action": (own.utilities + own.levels[AGENT]).tolist(),
            }
            blocks.append(whose | figures)
        types = {
            kind.name: {
                "mass": kind.mass,
                "parameters": dict(kind.parameters),
                "utility": float(totals[t, AGENT]),
                "payment": float(totals[t, PRINCIPAL]),
                "expected": base.expectations(rows[t]),
            }
            for t, kind in enumerate(problem.types)
        }
        contract_rows = [row for t in sorted(rows) for row in rows[t]]
        weights = [self.mass[t] for t in sorted(rows) for _ in rows[t]]
        weight = self.mass if self.for_principal else self.mass * self.weight
        return {
            "contract": contract_rows,
            "agent_utility": float(weight @ totals[:, AGENT]),
            "principal_utility": float(self.mass @ totals[:, PRINCIPAL]),
            "multipliers": shadow_prices(problem, self.program, self.free, menu, audit),
            "notes": self.notes,
            "expected": base.expectations(contract_rows, weights),
            "recommendations": blocks,
            "actions": {name: a.tolist() for name, a in problem.action.columns().items()},
            "types": types,
        }

    def _row_name(self, row: int) -> str:
        if row >= self.first_average:
            return f"the constraint {averaged_names(self.problem)[row - self.first_average]}"
        if self.for_principal:
            return f"the reservation_utility of {self.names[self.free[row - 1]]}"
        return "the resource constraint"

    def explain(self, proof: Menu, solver: base.Solver) -> str:
        """Names what the proof prices."""
        form, program = self.problem.formulation, self.program.program
        leaves = [step for step in proof.proofs if isinstance(step, Prices)]
        rows = {
            int(row): None
            for leaf in leaves
            for row in np.flatnonzero(leaf.multipliers.prices * (1 - leaf.multipliers.prices[0]))
        }
        claims = [
            f"keeping {self.names[true]} from claiming to be {self.names[claimed]}"
            for leaf in leaves
            if not leaf.multipliers.prices[0]
            for true, claimed in leaf.claims.tolist()
        ]
        implement = (
            f" that implements {base.spelt(self.problem, form.implement)}" if form.implement else ""
        )
        if not any(not leaf.multipliers.prices[0] for leaf in leaves) and program.sure_choice:
            return (
                f"No menu{implement} meets the constraints with sure pay on this grid, though one "
                'with lotteries does. Set lotteries = "all", or make pay continuous.'
            )
        if not rows:
            return (
                f"No menu{implement} has every type report truthfully and obey. Implement another "
                "action, or widen the compensation range."
            )
        named = list(dict.fromkeys([*map(self._row_name, sorted(rows)), *claims]))[:_NAMED]
        remedies = ["Change reservation_utility" if self.for_principal else "Change wealth"]
        remedies += ["set binding = false"] * form.binding
        remedies += ['set lotteries = "all"'] * (len(leaves) > 1)
        return (
            f"No menu{implement} meets {' together with '.join(named)}. {', '.join(remedies)}, or "
            "widen the compensation range."
        )

    def _saved_block(self, row: base.Row, place: str) -> Block:
        problem, family, name = self.problem, self.program.family, row.get("type")
        if name not in self.names:
            raise refusal(place, f"unknown type {name!r}. {did_you_mean(str(name), self.names)}")
        a, k = (base.locate(role, row.get("at"), place) for role in (problem.action, problem.input))
        k += self.names.index(name) * problem.input.size
        if not len(found := np.flatnonzero((family.action == a) & (family.setting == k))):
            raise refusal(
                place,
                "formulation.implement, or an `always` test, rules this action out. Change either.",
            )
        return self.program.program.block(int(found[0]))

    def read(self, saved: Mapping[str, Any]) -> Menu:
        grouped, atoms = defaultdict(list), defaultdict(list)
        for i, row in enumerate(base.rows_of(saved)):
            place, at = f"contract row {i + 1}", row.get("at")
            number = self._saved_block(row, place).number
            output = base.locate(self.problem.output, at, place)
            grouped[number].append((output, row))
            choice = base.saved_choice(self.space, at, place)
            atoms[number].append((output, choice, base.saved_share(row, place)))
        blocks = [self.program.program.block(number) for number in grouped]
        masses, strays = zip(*(base.row_mass(b, grouped[b.number], "contract") for b in blocks))
        contracts = [base.saved_contract(block, atoms[block.number]) for block in blocks]
        return Menu(contracts, np.array(masses), details={"stray": max(strays)})

    def name(self, violation: Violation, menu: Menu) -> str:
        program, by = self.program.program, f"{violation.amount:.3g}"
        if violation.kind == "row":
            return f"{self._row_name(violation.where[0])} is missed by {by}"
        if violation.kind == "claim":
            true, claimed = violation.where
            blocks = [program.block(contract.block) for contract in menu.contracts]
            steps = [
                f"told to take {base.spelt(self.problem, self.told(block))}, {words}"
                if self.told(block)
                else words
                for i, block in enumerate(blocks)
                if block.pool == claimed and (words := self._strategy(menu, i, true))
            ]
            then = f", and then: {'; '.join(steps)}" if steps else ""
            return (
                f"type {self.names[true]} gains {by} by claiming to be {self.names[claimed]}{then}"
            )
        block = program.block(menu.contracts[violation.where[0]].block)
        if violation.kind == "strategy":
            words = (
                f"the agent gains {by} by {self._strategy(menu, violation.where[0], block.pool)}"
            )
        else:
            words = local_fault(self.problem, block, violation)
        told = f" told to take {base.spelt(self.problem, at)}" if (at := self.told(block)) else ""
        return f"for type {self.names[block.pool]}{told}, {words}"

    def _strategy(self, menu: Menu, position: int, true: int) -> str:
        """The true type's best response to one contract in words, and none if he just obeys."""
        best = best_options(self.program, menu.contracts[position])
        told = self.program.program.block(menu.contracts[position].block).action
        lies = misreports_of(best.reports[true])
        return base.strategy_words(self.problem, told, best.action[true], lies)
