"""Neighbouring moral-hazard problems as one stack, and the figures that a sweep shows of each."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.certificate.stack import StackCertificate
from mhsolve.models import base
from mhsolve.models.constraints import averaged_names
from mhsolve.models.moral_hazard.plain import MoralHazard, least_expected, recommended
from mhsolve.program.stack import Stack, StackSolution, at_atoms
from mhsolve.spec.problem import Problem, Role
from mhsolve.spec.result_labels import with_labels


class Neighbours:
    """Problems that differ from a solved one only in numbers."""

    def __init__(self, model: MoralHazard) -> None:
        self.leader = leader = model.problem
        self.program = model.program
        self.for_principal = leader.formulation.objective == "principal"
        self._shape = (*leader.technology.shape, leader.choice.size)
        self._context = _context(leader)

    @staticmethod
    def suit(model: MoralHazard) -> bool:
        program, family = model.program, model.program.families[0]
        only_obedience = len(family.kinds) == (family.obedience is not None)
        sure = program.one_block or program.sure_choice or program.schedule is not None
        (part,) = family.parts
        whole_grids = all(map(np.array_equal, part.space.axes, part.space.given))
        return only_obedience and whole_grids and not (sure or program.continuous)

    def admit(self, problem: Problem) -> bool:
        """Whether it has the leader's blocks, rows and choices, and asks for the same solve."""
        leader = self.leader
        same_form = _form(problem) == _form(leader) and problem.solver == leader.solver
        if not same_form or problem.model != leader.model or problem.types or problem.pay_rule:
            return False
        if len(problem.constraints) != len(leader.constraints):
            return False
        for new, old in zip(problem.constraints, leader.constraints):
            if new != old and (new.kind, new.name) != ("on_average", old.name):
                return False
        return all(map(_same_points, _roles(problem), _roles(leader)))

    def stack(self, problems: Sequence[Problem]) -> Stack:
        family, (part,) = self.program.families[0], self.program.parts
        sources = [_sources(problem) for problem in problems]
        if all(x is y for other in sources for x, y in zip(other, sources[0])):
            sources = sources[:1]
        p = np.array([technology for technology, *_ in sources])
        tables = np.empty((len(sources), len(sources[0]) - 1, *self._shape))
        for i, formulas in enumerate(zip(*(source[1:] for source in sources))):
            if all(formula is formulas[0] for formula in formulas):
                tables[:, i] = formulas[0].expr(self._context)
            else:
                for table, formula in zip(tables, formulas):
                    table[i] = formula.expr(self._context)
        # A problem with an infinite payoff has notes or refusals of its own, and must fail here.
        tables[~np.isfinite(tables).reshape(len(tables), -1).all(1)] = np.nan

        rhs = np.zeros((len(problems), len(self.program.rhs)))
        rows = [0, 1] if self.for_principal else [1, 0]
        if least_expected(self.leader) is None:
            rows.pop()
        else:
            rhs[:, 1] = [least_expected(problem) for problem in problems]
        rows += range(2, tables.shape[1])
        self._principal = tables[:, 0]
        allowed = np.ones(self._shape, bool)
        if part.region is not None:
            allowed &= part.region.allowed[part.region.number[..., 0]]
        a, k, hidden = family.action, family.setting, family.obedience is not None
        p, equal = p / p.sum(3, keepdims=True), self.program.equal
        return Stack(p, tables[:, 1], tables[:, rows], rhs, equal, a, k, allowed[a, k], hidden)

    def figures(
        self, stack: Stack, solution: StackSolution, found: StackCertificate
    ) -> Iterator[dict[str, Any]]:
        """For each problem, those of a result's fields that a sweep shows."""
        grids = [np.broadcast_to(values, self._shape) for values in self._context.values()]
        means: Floats = np.zeros((len(found.rows), 2 + len(grids)))
        for drawn in solution.contracts:
            a, k = stack.action[drawn.block], stack.setting[drawn.block]
            chance = drawn.mass[:, None] * stack.p[:, a, k][:, drawn.output] * drawn.share
            for i, table in enumerate((self._principal, stack.utility, *grids)):
                means[:, i] += (chance * at_atoms(table, a, k, drawn)).sum(1)
        prices = base.without_rounding(self.program, solution.prices) + 0 * found.rows
        names = averaged_names(self.leader)
        first = prices.shape[1] - len(names)
        row = "participation" if self.for_principal else "resources"
        blocks = [self.program.block(drawn.block) for drawn in solution.contracts]
        told = {"recommendations": [{"at": recommended(self.leader, block)} for block in blocks]}
        told = with_labels(self.leader, told)
        for (principal, agent, *expected), price in zip(means.tolist(), prices.tolist()):
            yield told | {
                "agent_utility": agent,
                "principal_utility": principal,
                "expected": dict(zip(self._context, expected)),
                "multipliers": {
                    row: sum(price[1:first], 0.0),
                    "constraints": dict(zip(names, price[first:])),
                },
            }


def _context(problem: Problem) -> dict[str, Floats]:
    return base.economy_context(problem) | base.along(problem.choice.columns(), 3)


def _sources(problem: Problem) -> tuple[Any, ...]:
    """What the tables are made from."""
    averages = [line.formula for line in problem.constraints if line.kind == "on_average"]
    return problem.technology, problem.principal, problem.agent, *averages


def _form(problem: Problem) -> tuple[Any, ...]:
    form = problem.formulation
    return replace(form, reservation_utility=None, wealth=0.0), least_expected(problem) is None


def _roles(problem: Problem) -> tuple[Role, ...]:
    return problem.action, problem.input, problem.output, problem.choice


def _same_points(new: Role, old: Role) -> bool:
    return new is old or (
        new.names == old.names
        and all(
            x.continuous == y.continuous and np.array_equal(x.points, y.points)
            for x, y in zip(new.grids, old.grids)
        )
    )
