"""Moral hazard with a continuous action. On any list of actions it is the plain model."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.certificate.effort.audit import EffortAudit, audit_fully
from mhsolve.certificate.verdict import Violation
from mhsolve.errors import refusal
from mhsolve.models import base
from mhsolve.models.moral_hazard.effort_technology import Technology, corners
from mhsolve.models.moral_hazard.plain import AGENT, PRINCIPAL, MoralHazard, extreme
from mhsolve.program.effort.actions import Actions, product
from mhsolve.program.effort.agent import Agent, Offer
from mhsolve.program.effort.duals import Duals
from mhsolve.program.effort.program import Choice, EffortProgram, EffortSolution, Slate
from mhsolve.program.program import Program
from mhsolve.program.rows.first_order import FirstOrder
from mhsolve.program.solution import Multipliers, Solution
from mhsolve.program.space import Space
from mhsolve.spec.problem import Problem, Role
from mhsolve.spec.technology import probabilities_at
from mhsolve.tolerances import NEGLIGIBLE_PRICE
from mhsolve.watch import Watch

_SHOWN = {1: 201, 2: 21, 3: 9}  # points along each range, in `utility_by_action`
_ONE_HILL = 2e-3  # of a range: priced deviations this near stand in for one between them
_DIRECTIONS = ("down", "up")


@dataclass(frozen=True, eq=False)
class _Listed(Role):
    """Actions that are listed one by one, and need not be a product of grids."""

    points: Floats = field(default_factory=lambda: np.zeros((0, 0)))

    @property
    def size(self) -> int:
        return len(self.points)

    def columns(self) -> dict[str, Floats]:
        return dict(zip(self.names, self.points.T))

    def at(self, index: int) -> dict[str, float]:
        return dict(zip(self.names, self.points[index].tolist()))


def check_supported(problem: Problem) -> None:
    name = next(grid.name for grid in problem.action.grids if grid.continuous)
    if problem.types or "output" in problem.formulation.hidden:
        raise refusal(
            f"grids.action.{name}",
            f"a problem with {'types' if problem.types else 'hidden output'} cannot take a "
            "continuous action. Put it on a grid: give points, and leave out continuous.",
        )


def on_points(problem: Problem) -> Problem:
    """The problem with each continuous action on its points, and on any that it implements."""
    check_supported(problem)
    wanted, grids = problem.formulation.implement, []
    for grid in problem.action.grids:
        if grid.continuous:
            points = np.union1d(grid.points, [wanted.get(grid.name, grid.points[0])])
            grid = replace(grid, points=points, is_range=False, continuous=False)
        grids.append(grid)
    action = Role(tuple(grids))
    technology = probabilities_at(problem, np.column_stack(list(action.columns().values())))
    return replace(problem, action=action, technology=technology)


def action_set(problem: Problem) -> Actions:
    grids = problem.action.grids
    continuous = np.array([grid.continuous for grid in grids])
    axes = tuple(np.array(g.ends) if g.continuous else np.sort(g.points) for g in grids)
    none = (np.zeros(0),) * len(grids)
    actions = Actions(problem.action.names, axes, continuous, none, problem.formulation.implement)
    his = [f.expr for f in (problem.agent, problem.density, *problem.probabilities) if f]
    others = [f.expr for f in (problem.principal, *(c.formula for c in problem.constraints)) if f]
    kinks, every = (corners(problem, actions, own) for own in (his, his + others))
    return replace(actions, corners=every, kinks=kinks)


class ContinuousEffort:
    def __init__(self, problem: Problem, space: Space) -> None:
        check_supported(problem)
        self.problem, self.space = problem, space
        actions = action_set(problem)
        technology = Technology(problem, actions)
        points = product(actions.lattice(9 if len(actions.ranges) == 1 else 3))
        outline = self._plain(points, technology(points)).program
        (part,), context = outline.parts, base.economy_context(problem)
        utility = part.payoffs[-1]
        observed = {name: x for name, x in context.items() if name not in actions.names}
        may_be_undefined = part.region is not None and outline.sure_choice
        agent = Agent(
            actions,
            technology,
            utility.rest,
            utility.place,
            space.names,
            observed,
            may_be_undefined,
        )
        hidden = "action" in problem.formulation.hidden
        self.program = EffortProgram(agent, self._program_on, outline, hidden)

    def _plain(self, points: Floats, p: Floats) -> MoralHazard:
        problem = self.problem
        listed = replace(
            problem,
            action=_Listed(problem.action.grids, points),
            technology=p,
            formulation=replace(problem.formulation, implement={}),
        )
        return MoralHazard(listed, self.space)

    def _program_on(self, points: Floats, p: Floats) -> Program:
        return self._plain(points, p).program

    def _of_slate(self, slate: Slate) -> MoralHazard:
        plain = self._plain(slate.points, slate.program.families[0].p)
        plain.program = slate.program
        return plain

    def describe(self, solution: EffortSolution, audit: EffortAudit) -> dict[str, Any]:
        assert solution.choice is not None
        slate, own, shadow = audit.slate, audit.solution, solution.choice.shadow
        if shadow is not None:
            own = replace(own, shadow=slate.multipliers(replace(shadow, nu=0 * shadow.nu)))
        fields = self._of_slate(slate).describe(own, audit.local)
        if "loss" in fields:
            fields["loss"] = max(audit.bound - audit.objective, 0.0)

        agent, actions = self.program.agent, self.program.actions
        points = product(actions.lattice(_SHOWN.get(len(actions.ranges), 3)))
        fields["actions"] = {name: x.tolist() for name, x in actions.columns(points).items()}
        incentives, p = [], agent.technology(points)
        level = self.program.outline.families[0].levels[:, AGENT]
        for i, told in enumerate(fields["recommendations"]):
            offer = slate.offer(own.contracts[i])
            utilities = agent.utilities(offer, points, p) + level[offer.setting]
            told["utility_by_action"] = utilities.tolist()
            if shadow is not None and slate.first_order is not None:
                rows = self._first_order(slate.first_order, own, audit, i)
                rows += self._distant(shadow[[i]], offer, audit.stake(i), audit.scale)
                incentives += [{"recommended": told["at"]} | row for row in rows]
        fields["multipliers"]["incentives"] = incentives
        return fields

    def _first_order(
        self, rows: FirstOrder, solution: Solution, audit: EffortAudit, position: int
    ) -> list[base.Row]:
        """The agent's first-order conditions that carry a price."""
        program, actions = audit.slate.program, self.program.actions
        own, block = audit.local.statements[position], program.block(position)
        return [
            {
                "deviation": actions.named(audit.slate.points[position]),
                "first_order": actions.names[rows.sides.axis[row]],
                "direction": _DIRECTIONS[row % 2],
            }
            | figures
            for kind, row, figures in base.binding_rows(program, solution, block, own)
            if kind is rows
        ]

    def _distant(self, duals: Duals, offer: Offer, stake: float, scale: float) -> list[base.Row]:
        agent, actions = self.program.agent, self.program.actions
        priced = duals.nu[0] * stake > NEGLIGIBLE_PRICE * scale
        points, nu, rows = duals.deviations[0, priced], duals.nu[0, priced], []
        while len(nu):
            apart = abs(points - points[nu.argmax()]) / actions.width
            near = (apart <= _ONE_HILL * actions.continuous).all(1)
            top = points[nu.argmax()]
            top = top + nu[near] @ (points[near] - top) / nu[near].sum()
            own, other = agent.utilities(offer, np.array([offer.told, top])).tolist()
            figures = {"multiplier": float(nu[near].sum()), "slack": own - other}
            rows.append({"deviation": actions.named(top)} | figures)
            points, nu = points[~near], nu[~near]
        return sorted(rows, key=lambda row: list(row["deviation"].values()))

    def explain(self, proof: EffortSolution, solver: base.Solver) -> str:
        form, program = self.problem.formulation, self.program
        account = AGENT if form.objective == "principal" else PRINCIPAL
        ends = [solver(program.mapped(partial(extreme, account=account, sign=s))) for s in (1, -1)]
        if ends[0][1].status == "infeasible":
            return (
                f"No contract can implement {base.spelt(self.problem, form.implement)}: whatever "
                "the pay, the agent does better with another action. Implement another, or widen "
                "the compensation range."
            )
        # The plain model has the words, given the most and the least that contracts can give.
        plain = MoralHazard(on_points(replace(self.problem, pay_rule=None)), self.space)
        answers = iter(ends)  # it asks for the most first
        return plain.explain(
            Solution.empty(Multipliers.zero(plain.program)), lambda _: next(answers)
        )

    def read(self, saved: Mapping[str, Any]) -> EffortSolution:
        problem, actions = self.problem, self.program.actions
        groups: dict[tuple[float, ...], list[tuple[int, base.Row]]] = defaultdict(list)
        atoms = defaultdict(list)
        for i, row in enumerate(base.rows_of(saved)):
            place, at = f"contract row {i + 1}", row.get("at")
            key = (*self._saved_action(at, place), base.locate(problem.input, at, place))
            output = base.locate(problem.output, at, place)
            groups[key].append((output, row))
            pay = base.saved_choice(self.space, at, place)
            atoms[key].append((output, pay, base.saved_share(row, place)))
        keys = np.array(list(groups))
        told, setting = keys[:, :-1], keys[:, -1].astype(int)
        slate = self.program.slate(told, setting, told[:0])
        if slate.blocks.min() < 0 or not actions.may_recommend(told):
            raise refusal(
                "contract",
                "formulation.implement, or an `always` test, rules its action out. Change either.",
            )
        blocks = dict(zip(groups, map(slate.program.block, slate.blocks)))
        masses, strays = zip(*(base.row_mass(b, groups[k], "contract") for k, b in blocks.items()))
        contracts = [base.saved_contract(block, atoms[key]) for key, block in blocks.items()]
        terms = None
        if problem.pay_rule is not None:
            names = problem.pay_rule.terms
            terms = np.array([base.number(saved.get("terms"), name, "terms") for name in names])
        choice = Choice(told, setting, contracts, np.array(masses), None, terms)
        return EffortSolution(choice, details={"stray": max(strays)})

    def _saved_action(self, at: Any, place: str) -> list[float]:
        point = []
        for grid in self.problem.action.grids:
            if not grid.continuous or grid.ends is None:
                point.append(float(grid.points[base.locate(Role((grid,)), at, place)]))
                continue
            point.append(base.number(at, grid.name, place))
            if not grid.ends[0] <= point[-1] <= grid.ends[1]:
                raise refusal(
                    place,
                    f"{grid.name} = {point[-1]:.10g} is outside its range, {grid.ends[0]:.10g} to "
                    f"{grid.ends[1]:.10g}. Correct it, or pass the --set of the run.",
                )
        return point

    def name(self, violation: Violation, solution: EffortSolution) -> str:
        assert solution.choice is not None
        report = audit_fully(self.program, solution.choice, self.problem.solver.tolerance, Watch())
        assert report is not None
        slate, actions, by = report.slate, self.program.actions, f"{violation.amount:.3g}"
        fault = ""
        if violation.kind == "deviation":
            best = actions.named(report.temptations[violation.where[0]].points[0])
            fault = f"the agent gains {by} by deviating to {base.spelt(self.problem, best)}"
        elif violation.kind == "local" and slate.first_order is not None:
            kind, row = slate.program.families[0].local.find(violation.where[1])
            if kind is slate.first_order:
                name = actions.names[slate.first_order.sides.axis[row]]
                change = ("lowering", "raising")[row % 2]
                fault = f"the agent gains by {change} {name} a little, at the rate {by}"
        if not fault:
            return self._of_slate(slate).name(violation, report.solution)
        position = violation.where[0]
        told = actions.named(slate.points[position])
        told |= self.problem.input.at(solution.choice.setting[position])
        return f"told to take {base.spelt(self.problem, told)}, {fault}"
