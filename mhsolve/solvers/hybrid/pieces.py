"""The pieces of a cell's range on which every payoff is smooth, and every choice is allowed.

SQP needs derivatives, so each choice is held to the piece that it starts in. A kink, a jump or a
test in one variable *cuts* that variable's range. One in several variables is a *wall*: a row.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mhsolve.arrays import Floats, Ints, pick
from mhsolve.certificate.audit import audit
from mhsolve.formula.calculus import breaks, derivative
from mhsolve.formula.expression import Expr, apply
from mhsolve.program.block import Block
from mhsolve.program.part import Part
from mhsolve.program.payoff import Payoff
from mhsolve.program.pieces import margins, switches
from mhsolve.program.program import Program
from mhsolve.program.solution import Solution
from mhsolve.program.space import Box

_HALVINGS = 70  # enough to reach the last digit, except next to 0
_CUTS_PER_STEP = 3  # that are found between two neighbouring points of a scan
_INSIDE = 1e-11  # in the choices' scales: how far from a wall a choice stays
_SPOILT = 1e-4  # of what is at stake: more than rounding does, even where a slope is infinite


class Cuts(NamedTuple):
    line: Ints  # (cuts,): which of the lines asked about each is on
    below: Floats  # the last number before it
    above: Floats  # the first after


def _branches(formula: Expr, name: str, free: frozenset[str]) -> list[Expr]:
    """Formulas that are constant on each piece of this variable's range."""
    found = []
    for node in breaks(formula, [name]):
        if node.names & free != {name} or node.op in ("where", "lookup"):
            continue
        if node.op in ("min", "max", "abs"):
            found.append(apply("<=", node.args[0], 0 if node.op == "abs" else node.args[1]))
        else:
            found.append(node)
    return found


class Pieces:
    """Those of one part of a block, in the payoffs that the accounts and these local rows weigh."""

    def __init__(self, block: Block, part: Part, rows: Ints) -> None:
        self.block, self.part, space = block, part, part.space
        self.own = block.variants(part, np.arange(block.outputs))
        free = frozenset(space.free_names)
        self.tested = len(free) == 1 and part.region is not None and not part.region.is_box
        # For each axis: a formula, its payoff, and the variants (outputs, n) that are in use.
        self.branches: list[list[tuple[Expr, Payoff, Ints]]] = [[] for _ in space.names]
        for t, payoff in enumerate(part.payoffs):
            for axis, name in enumerate(space.names):
                for branch in _branches(payoff.curve, name, free) if name in free else ():
                    shifts = payoff is part.payoffs[-1] and branch.names & payoff.arguments.keys()
                    variants = self._tempting(rows) if shifts else self.own[:, t, None]
                    self.branches[axis].append((branch, payoff, variants))

    def _tempting(self, rows: Ints) -> Ints:
        """The variants of the agent's curve: his own, and those after a deviation or a lie."""
        block, found = self.block, [self.own[:, -1:]]
        for term in block.family.local.terms(block.action, block.setting, rows):
            _, _, weight, _, variant = term.spread(block.outputs)
            if variant is not None and block.family.parts[term.part] is self.part:
                found.append(np.where(weight.T != 0, variant.T, found[0]))
        return np.hstack(found)

    def _labels(self, q: Ints, x: Floats, axis: int) -> Floats:
        """Numbers (n, labels) that differ between the pieces that these points (n, d) are in."""
        point = {name: x[:, i, None] for i, name in enumerate(self.part.space.names)}
        found = [self.part.cells.admits(self.own[q], x)[:, None]] if self.tested else []
        for branch, payoff, variants in self.branches[axis]:
            known = {name: column[variants[q]] for name, column in payoff.arguments.items()}
            found.append(branch(known | point))
        labels = np.hstack(found, dtype=float)
        return np.where(np.isnan(labels), np.inf, labels)

    def cuts(self, q: Ints, x: Floats, axis: int) -> Cuts:
        """Along one axis, on the line through each of the points x (n, d), after outputs q."""
        space, found = self.part.space, [Cuts(np.zeros(0, int), np.zeros(0), np.zeros(0))]
        if not space.free[axis] or not (self.tested or self.branches[axis]):
            return found[0]

        def labels(line: Ints, at: Floats) -> Floats:
            points = x[line]
            points[:, axis] = at
            return self._labels(q[line], points, axis)

        scan = np.sort(np.column_stack([np.tile(space.axes[axis], (len(x), 1)), x[:, axis]]))
        seen = labels(np.arange(len(x)).repeat(scan.shape[1]), scan.ravel())
        seen = seen.reshape(*scan.shape, -1)
        line, step = (seen[:, 1:] != seen[:, :-1]).any(2).nonzero()
        start, end, last = scan[line, step], scan[line, step + 1], seen[line, step + 1]
        for _ in range(_CUTS_PER_STEP):
            first = labels(line, start)
            if not (more := (first != last).any(1)).any():
                break
            line, below, end, first, last = (a[more] for a in (line, start, end, first, last))
            above = end
            for _ in range(_HALVINGS):
                middle = (below + above) / 2
                if ((middle == below) | (middle == above)).all():
                    break
                same = (labels(line, middle) == first).all(1)
                below, above = np.where(same, middle, below), np.where(same, above, middle)
            found.append(Cuts(line, below, start := above))
        return Cuts._make(map(np.concatenate, zip(*found)))

    def box(self, q: Ints, x: Floats) -> Box:
        """The limits (n, d) of the pieces that these choices are in."""
        low, high = (end + 0 * x for end in self.block.box(self.part, q))
        for axis in range(x.shape[1]):
            line, below, above = self.cuts(q, x, axis)
            passed = above <= x[line, axis]
            np.maximum.at(low[:, axis], line[passed], above[passed])
            np.minimum.at(high[:, axis], line[~passed], below[~passed])
        return Box(low, high)


class Walls:
    """Rows ≥ 0, one for each wall and choice, that keep the choices x on their sides of them."""

    def __init__(self, block: Block, part: Part, q: Ints, x: Floats, scale: Floats) -> None:
        """`scale` (n, free variables) is how far each choice may be expected to move."""
        self.names, free = part.space.names, part.space.free_names
        tests = margins(part.region) if len(free) > 1 else []
        turns = [s for p in part.payoffs for s in switches(p.formula, free)] if free[1:] else []
        self.formulas = tests + [turn for turn in turns if len(turn.names & set(free)) > 1]
        self.count = len(self.formulas) * len(x)
        if not self.count:
            return
        self.derivatives = [[derivative(wall, name) for name in free] for wall in self.formulas]
        contexts = [p.context for p in part.payoffs] + [part.region.context if part.region else {}]
        cell = (block.action, block.setting, q, 0)
        self.context = {name: pick(a, cell) for known in contexts for name, a in known.items()}
        self.factor = np.ones((len(self.formulas), len(x)))
        side = np.where(self.rows(x).reshape(-1, len(x)) < -_INSIDE, -1, 1)
        side[: len(tests)] = 1
        reach = (abs(self.slopes(x)) * abs(scale)).sum(2)
        self.factor = side / np.where(reach > 0, reach, 1)

    def _values(self, x: Floats) -> Mapping[str, Any]:
        return self.context | dict(zip(self.names, x.T))

    def rows(self, x: Floats) -> Floats:
        values = self._values(x)
        found = np.array([wall(values) + 0 * x[:, 0] for wall in self.formulas])
        return np.minimum(found * self.factor - _INSIDE, 1e6).ravel()

    def slopes(self, x: Floats) -> Floats:
        """(walls, n, free variables)"""
        values = self._values(x)
        found = np.array([[d(values) + 0 * x[:, 0] for d in own] for own in self.derivatives])
        return np.where(np.isfinite(found), found, 0).swapaxes(1, 2) * self.factor[..., None]


def rounding_notes(program: Program, solution: Solution) -> list[str]:
    """A note if the contract leans on a jump, so that pay as it is printed would not do."""
    if not solution.contracts or not any(
        breaks(payoff.curve, part.space.free_names)
        for part in program.parts
        for payoff in part.payoffs
    ):
        return []
    printed = np.vectorize(lambda x: float(f"{x:.10g}"))
    rounded = [contract._replace(x=printed(contract.x)) for contract in solution.contracts]
    exact, after = (audit(program, own, solution.masses) for own in (solution.contracts, rounded))
    missed = max((v.relative for v in after.violations if v.kind in ("row", "local")), default=0)
    if max(missed, (exact.net_objective - after.net_objective) / (exact.scale or 1)) < _SPOILT:
        return []
    return [
        "Some pay stands just beside a jump in utility, and rounding it would cross the jump. "
        "The JSON and CSV formats give every digit."
    ]
