"""One period of a repeated contract, built from the user's formulas.

Whatever enters every formula additively can be chosen in a cell of its own, at no loss. So a step
has two parts. The last chooses the next promise, the variables that decide the next state or an
ending, and any that a formula ties to those. The first chooses the rest, and is usually just pay.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from mhsolve.arrays import Flags, Floats
from mhsolve.formula.calculus import ZERO, plus
from mhsolve.formula.expression import Expr, apply, as_expr, variable
from mhsolve.models import base
from mhsolve.models.constraints import Constraints, averaged_names
from mhsolve.models.moral_hazard.plain import AGENT, PRINCIPAL, recommendations
from mhsolve.models.repeated.transitions import after_ending, check_landing, routes_of
from mhsolve.program.dynamic.routes import NOWHERE
from mhsolve.program.dynamic.step import PROMISE, Step
from mhsolve.program.part import Part
from mhsolve.program.payoff import Payoff
from mhsolve.program.program import Program
from mhsolve.program.space import Space
from mhsolve.spec.problem import Constraint, Formula, Problem, Role

KEEPABLE = "the next promise can be kept"  # the name of our own `always` test
_SAMPLE = 2_000  # choices at which utility is tried, to find its range
_NOTHING = np.zeros(1)  # the only promise after the last period


class Steps:
    def __init__(self, problem: Problem, space: Space) -> None:
        form = problem.formulation
        assert form.discount is not None
        self.discount = form.discount
        self.principal_discount = form.principal_discount or form.discount
        # To one period, the state is one more thing that both sides see before the action.
        self.static = replace(problem, input=Role(problem.state.grids + problem.input.grids))
        self.space = space
        self.promise = problem.promise.names[0] if problem.promise.grids else "next promise"
        self.names = (*space.names, self.promise)
        self.routes = routes_of(problem, self.names)
        self.context = base.economy_context(self.static) | self.routes.context
        self.notes: list[str] = []
        self.later = self._tied()
        self.parts = [self.later] if self.later == set(self.names) else [set(), self.later]
        if (self.routes.destination == NOWHERE).any():
            grid = problem.promise.grids[0].points if problem.promise.grids else _NOTHING
            tests = self._constraints(self._formulas(False)[1], last_part=True)
            check_landing(problem, self.routes, tests, self.context, self._space(True, grid))

    def next_promise(self, last: bool) -> Expr:
        """The agent's lifetime utility from the next period on."""
        endings = self.static.endings
        if not endings:
            return ZERO if last else variable(self.promise)
        ended = after_ending(endings, [as_expr(1)] * len(endings))
        # A factor where the choice has no say, so that the curve is the promise in every cell.
        going = ZERO if last else (1 - ended) * variable(self.promise)
        return plus(going, after_ending(endings, [ending.agent.expr for ending in endings]))

    def _formulas(self, last: bool) -> tuple[list[Formula], list[Constraint]]:
        """Each side's lifetime utility, less the principal's continuation; and the constraints."""
        problem, promise = self.static, self.next_promise(last)
        assert problem.principal is not None and problem.agent is not None
        ends = problem.endings
        sold = after_ending(ends, [e.principal.expr for e in ends])
        utilities = [
            _lifetime(
                problem.principal, self.principal_discount * sold, [e.principal for e in ends]
            ),
            _lifetime(problem.agent, self.discount * promise, [e.agent for e in ends]),
        ]
        return utilities, [
            _restated(c, c.formula.expr.substitute({self.promise: promise}))
            if self.promise in c.formula.expr.names
            else c
            for c in problem.constraints
        ]

    def _tied(self) -> set[str]:
        """The variables of the last part."""
        utilities, constraints = self._formulas(last=False)
        terms = [term for formula in utilities for term in _terms(formula.expr, self.names)]
        for each in constraints:
            expr = each.formula.expr
            terms += [expr] if each.kind == "always" else _terms(expr, self.names)
        tied, size = {self.promise, *self.routes.links}, 0
        while size < (size := len(tied)):
            tied = tied.union(*(t.names & set(self.names) for t in terms if t.names & tied))
        return tied

    def _share(self, expr: Expr, last_part: bool) -> Expr:
        """The terms of a sum that belong to one part."""
        if len(self.parts) == 1:
            return expr
        terms = _terms(expr, self.names)
        own = [term for term in terms if bool(term.names & self.later) == last_part]
        return expr if len(own) == len(terms) else reduce(plus, own, ZERO)

    def _constraints(self, every: Sequence[Constraint], last_part: bool) -> list[Constraint]:
        """What bears on one part. A test that mentions no choice bears on both."""
        found = []
        for each in every:
            expr = each.formula.expr
            if each.kind != "always":
                share = self._share(expr, last_part)
                if share is not ZERO or not last_part or len(self.parts) == 1:
                    found.append(_restated(each, share))
            elif not expr.names & set(self.names) or bool(expr.names & self.later) == last_part:
                found.append(each)
        return found

    def _space(self, last_part: bool, promises: Floats) -> Space:
        """Both parts choose in the same coordinates, and each holds the other's fixed."""
        space = self.space
        own = [(name in self.later) == last_part for name in self.names]
        axes, given = (
            tuple(axis if chosen else axis[:1] for axis, chosen in zip((*each, promises), own))
            for each in (space.axes, space.given)
        )
        free = tuple(flag and chosen for flag, chosen in zip((*space.continuous, False), own))
        return Space(self.names, axes, free, given)

    def build(self, promises: Floats, kept: Flags | None) -> Step:
        """The step after which these of the promises may be owed, or None in the last period."""
        problem, routes = self.static, self.routes
        utilities, stated = self._formulas(last=kept is None)
        open_ = np.ones((routes.states, 1), bool) if kept is None else kept
        used = open_.any(0) if open_.any() else np.arange(len(promises)) == 0
        axis, open_ = (_NOTHING if kept is None else promises[used]), open_[:, used]

        builder = Constraints(problem, base.probabilities(problem), accounts=3)
        for names in self.parts:
            last_part = names is self.later
            principal, agent = (replace(f, expr=self._share(f.expr, last_part)) for f in utilities)
            constraints, flow = self._constraints(stated, last_part), principal.expr
            if last_part and (not open_.all() or (routes.destination == NOWHERE).any()):
                test = apply("==", routes.table(axis, 1.0 - open_, nowhere=1.0), 0)
                constraints.append(Constraint("always", KEEPABLE, Formula("transition", "", test)))
            if last_part and kept is not None and any(c.kind != "always" for c in constraints):
                # So that no constraint is taken for a multiple of a curve that `revalue` replaces.
                principal = replace(principal, expr=plus(flow, routes.table(axis, 0.0 * open_)))
            space = self._space(last_part, axis if last_part else _NOTHING)
            part = builder.part(
                (principal, agent), self.context, space, (PRINCIPAL, AGENT), True, constraints
            )
        self.notes = builder.notes

        def revalue(values: Floats) -> tuple[Part, float]:
            values, level = self.principal_discount * values[:, used], 0.0
            real = values[open_] if open_.any() else np.zeros(1)
            if not problem.endings:  # what is common to every next node is sure to be had
                level = float(np.clip(0, real.min(), real.max()))
            # A node that may not follow takes a value among the rest, so as not to stretch units.
            expr = plus(flow, routes.table(axis, np.where(open_, values, real.max()) - level))
            first = Payoff(expr, self.context, part.space, principal.place, part.region)
            payoffs = [first, *part.payoffs[1:]]
            return Part(part.p, payoffs, part.accounts.tolist(), True, part.region), level

        return Step(self._program(builder, axis), routes, promises, revalue)

    def lifetime_range(self) -> Floats:
        """Two numbers between which the agent's utility lies, over any number of periods."""
        agent, endings = self.static.agent, self.static.endings
        assert agent is not None
        x = self.space.points(np.linspace(0, self.space.size - 1, _SAMPLE).astype(int))
        values = self.context | dict(zip(self.space.names, x.T))
        found = [np.ravel(agent.expr(values)) / (1 - self.discount)]
        found += [np.ravel(ending.agent.expr(values)) for ending in endings]
        every = np.concatenate(found)
        return np.array([f(every[np.isfinite(every)]) for f in (np.min, np.max)])

    def _program(self, builder: Constraints, promises: Floats) -> Program:
        family = recommendations(self.static, tuple(builder.parts), np.eye(3)[[PRINCIPAL, AGENT]])
        family = builder.imposed_on(family, first_row=PROMISE + 1)
        if (region := family.parts[-1].region) is not None:
            empty = np.broadcast_to(region.is_empty[region.number].any((2, 3)), family.p.shape[:2])
            possible = ~empty[family.action, family.setting]
            family = replace(
                family, action=family.action[possible], setting=family.setting[possible]
            )
        rhs = np.zeros(PROMISE + 1 + len(averaged_names(self.static)))
        rhs[PROMISE] = promises[len(promises) // 2]
        return Program((family,), rhs, np.arange(len(rhs)) == PROMISE, np.ones(1))


def _lifetime(flow: Formula, later: Expr, at_endings: Sequence[Formula]) -> Formula:
    """A fault in it may lie in any of the formulas that vary."""
    places = [flow.place, *(formula.place for formula in at_endings if formula.expr.names)]
    return replace(flow, place=" or ".join(places), expr=plus(flow.expr, later))


def _restated(constraint: Constraint, expr: Expr) -> Constraint:
    return replace(constraint, formula=replace(constraint.formula, expr=expr))


def _terms(expr: Expr, choices: Collection[str]) -> list[Expr]:
    """Formulas that sum to this one, with brackets multiplied out where a factor has no choice."""

    def visit(node: Expr, args: list[tuple[list[Expr], bool]]) -> tuple[list[Expr], bool]:
        chosen = node.value in choices if node.op == "name" else any(has for _, has in args)
        if not chosen or not args:
            return [node], chosen
        (x, in_x), (y, in_y) = args[0], args[-1]
        if node.op in ("+", "-"):
            return x + (y if node.op == "+" else [-term for term in y]), True
        if node.op == "neg":
            return [-term for term in x], True
        if node.op in ("*", "/") and not in_y:
            return [apply(node.op, term, node.args[1]) for term in x], True
        if node.op == "*" and not in_x:
            return [node.args[0] * term for term in y], True
        return [node], True

    return expr.fold(visit)[0]
