"""The program in a pay formula's terms, with its derivatives, at many points at once.

A point is a block and values for the terms. Its rows are, in order:

    the objective; the coupling rows, and any equations among them again, negated; the local rows;
    then for every output the limits on pay, the `always` tests, and the switches.

A switch changes sign at a kink or a jump, of pay or of a utility. Points at which every switch has
the same sign make up a *piece*, and within a piece the program is smooth.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from mhsolve.arrays import Floats, Ints, pick
from mhsolve.formula.calculus import derivative
from mhsolve.formula.expression import Expr
from mhsolve.program.block import Block, Contract
from mhsolve.program.pieces import margins, switches
from mhsolve.program.program import Program
from mhsolve.program.solution import Multipliers

_ON_LIMIT = 1e-12  # of the scale of pay: pay this near a limit is put on it
_EVEN_SHARE = 0.01  # of an output's weight, so that pay after a rare output counts for something


class Formula:
    """A formula of the terms, with its first and second derivatives."""

    def __init__(self, expr: Expr, names: tuple[str, ...]) -> None:
        slopes = [derivative(expr, name) for name in names]
        self.exprs = [expr, *slopes]
        pairs = ((i, j) for i in range(len(names)) for j in range(i + 1))
        bends = {(i, j): derivative(slopes[i], names[j]) for i, j in pairs}
        self.bends = {pair: bend for pair, bend in bends.items() if not bend.equals(0)}

    def with_slopes(self, values: Mapping[str, Any], shape: tuple[int, int]) -> Floats:
        """(points, 1 + terms, outputs): its value, and then its slope in each term."""
        result = np.empty((shape[0], len(self.exprs), shape[1]))
        for i, expr in enumerate(self.exprs):
            result[:, i] = expr(values)
        _zero_undefined(result[:, 1:])
        return result

    def add_bends(self, hessian: Floats, values: Mapping[str, Any], weight: Floats) -> None:
        for (i, j), bend in self.bends.items():
            hessian[:, j, i] += _zero_undefined(weight * bend(values)).sum(1)
            hessian[:, i, j] = hessian[:, j, i]


class BlockRows(NamedTuple):
    """One block's objective, coupling rows and local rows, each in its own unit."""

    units: Floats  # (rows,)
    constants: Floats  # (rows,)
    weights: Floats  # (curves × outputs, rows)
    # Where a deviation or a lie changes the agent's curve: weights, variants (outputs, rows).
    others: list[tuple[Floats, Ints]]


class Expansion(NamedTuple):
    """The program near some points."""

    rows: Floats  # (points, 1 + terms, rows): each row's value, then its slopes
    hessian: Floats  # (points, terms, terms): of the Lagrangian
    scale: Floats  # (points, terms): how far each term must move to change pay by its own scale


class TermProgram:
    def __init__(self, program: Program, pay_scale: Floats, spans: Floats) -> None:
        """`pay_scale` (d,) is how much pay varies, and `spans` how much each term usually does."""
        assert program.schedule is not None
        self.program, self.schedule = program, program.schedule
        self.pay_scale, self.spans = pay_scale, spans
        (self.family,), (self.part,) = program.families, program.parts
        self.outputs, names = self.family.p.shape[2], self.schedule.names
        self.equations = np.flatnonzero(program.equal)
        self.stated = len(program.rhs) + len(self.equations) + self.family.local.count

        part, formulas = self.part, self.schedule.formulas
        pay = dict(zip(part.space.names, formulas))
        turns = [s for formula in formulas for s in switches(formula, names)]
        turns += [s.substitute(pay) for p in part.payoffs for s in switches(p.formula, pay)]
        tests = [test.substitute(pay) for test in margins(part.region)]
        self.pay, self.tests, self.switches = (
            [Formula(expr, names) for expr in exprs] for exprs in (formulas, tests, turns)
        )
        contexts = [p.context for p in part.payoffs] + [part.region.context if part.region else {}]
        self.context = {name: x for context in contexts for name, x in context.items()}
        self.limits = list(self._limits_in_reach())
        self.first_test = self.stated + len(self.limits) * self.outputs
        self.first_switch = self.first_test + len(tests) * self.outputs
        self.count = self.first_switch + len(turns) * self.outputs

    def _limits_in_reach(self) -> Iterator[tuple[int, int]]:
        """Each variable of pay, with +1 for its floor or −1 for its cap, if terms can pass it."""
        schedule, box = self.schedule, self.part.cells.box(self.part.variant)
        settings = range(self.family.p.shape[1])
        ranges = np.array([schedule.ranges(k, schedule.low, schedule.high) for k in settings])
        for axis in range(len(self.pay)):
            if not (ranges[:, 0] >= box.low)[..., axis].all():
                yield axis, 1
            if not (ranges[:, 1] <= box.high)[..., axis].all():
                yield axis, -1

    def block_rows(self, number: int) -> BlockRows:
        program, part, block = self.program, self.part, self.program.block(number)
        a, k, rows = block.action, block.setting, np.arange(self.family.local.count)
        coupling = np.append(np.arange(len(program.rhs)), self.equations)
        sign = np.where(np.arange(len(coupling)) < len(program.rhs), 1, -1)
        ledger = sign[:, None] * block.coefficients[coupling]
        constants = ledger @ block.constants() - sign * program.target[coupling]
        units, others = program.row_units[coupling], []
        weights = np.zeros((len(part.payoffs), self.outputs, self.stated))
        weights[..., : len(coupling)] = (
            part.weight[a, k].T[..., None] * ledger.T[part.accounts, None]
        )
        if len(rows):
            local, holds = self.family.local, self.family.local.holds_in(a, k, rows)
            units = np.append(units, program.local_units(block, rows))
            own = np.where(holds, local.constants(a, k, rows), units[len(coupling) :])
            constants = np.append(constants, own)
            for term in (term.spread(self.outputs) for term in local.terms(a, k, rows)):
                weight = np.zeros((self.outputs, self.stated))
                weight[:, len(coupling) :] = np.where(holds, term.weight.T, 0)
                if term.variant is None:
                    weights[term.curve] += weight
                else:
                    variants = np.pad(term.variant.T, ((0, 0), (len(coupling), 0)))
                    others.append((weight / units, variants))
        return BlockRows(units, constants / units, weights.reshape(-1, self.stated) / units, others)

    def values(self, blocks: Ints, terms: Floats) -> dict[str, Any]:
        """What each name in the formulas stands for, at these points."""
        a, k = self.family.action[blocks], self.family.setting[blocks]
        known = {name: pick(x, (a, k))[..., 0] for name, x in self.context.items()}
        return known | self.schedule.values(k, terms)

    def held(self, pay: Floats, variants: Ints) -> Floats:
        """The nearest pay (..., d) within the cells' limits."""
        (low, high), near = self.part.cells.box(variants), _ON_LIMIT * self.pay_scale
        return np.where(pay < low + near, low, np.where(pay > high - near, high, pay))

    def expand(
        self, blocks: Ints, terms: Floats, mu: Floats, edge: Floats, known: Mapping[int, BlockRows]
    ) -> Expansion:
        """With multipliers mu (points, rows). The blocks are in order, and `known` has their rows.

        A curve's slope may be infinite where pay is at a limit, so it is taken `edge` inside.
        """
        part, shape, size = self.part, (len(blocks), self.outputs), terms.shape[1]
        a, k = self.family.action[blocks], self.family.setting[blocks]
        values, variants = self.values(blocks, terms), part.variant[a, k]
        # (points, 1 + terms, outputs, d), of which `chain` is the slopes.
        both = np.stack([formula.with_slopes(values, shape) for formula in self.pay], axis=-1)
        pay, chain, box = both[:, 0], both[:, 1:], part.cells.box(variants)
        held = self.held(pay, variants)
        room = np.minimum(edge[:, None, None] * self.pay_scale, (box.high - box.low) / 2)
        inner = np.minimum(np.maximum(held, box.low + room), box.high - room)

        # Each is (points, curves, outputs), with a further d for each derivative.
        level, slope, bend = (
            np.stack([self._curve(t, variants, x, order) for t in range(len(part.payoffs))], axis=1)
            for order, x in enumerate((held, inner, inner))
        )
        curves = np.empty((len(blocks), 1 + size, *level.shape[1:]))
        curves[:, 0] = level
        np.einsum("niqd,ntqd->nitq", chain, slope, out=curves[:, 1:])
        rows, worth = np.empty((len(blocks), 1 + size, self.count)), np.empty(level.shape)
        flat = curves.reshape(len(blocks) * (1 + size), -1)
        for own, block in _by_block(blocks, known):
            found = flat[own.start * (1 + size) : own.stop * (1 + size)] @ block.weights
            rows[own, :, : self.stated] = found.reshape(-1, 1 + size, self.stated)
            rows[own, 0, : self.stated] += block.constants
            worth[own] = (mu[own, : self.stated] @ block.weights.T).reshape(-1, *level.shape[1:])
        # The Lagrangian's first and second derivatives in each cell's pay.
        first, second = (
            np.einsum("ntq,ntqd->nqd", worth, slope),
            np.einsum("ntq,ntqde->nqde", worth, bend),
        )
        for own, block in _by_block(blocks, known) if not self.family.local.own_curves else ():
            for weight, variant in block.others:
                utility, stated = part.payoffs[-1], rows[own, :, : self.stated]
                stated[:, 0] += (weight * utility.evaluate(variant, held[own])).sum(1)
                slopes = _zero_undefined(
                    weight[..., None] * utility.evaluate(variant, inner[own], 1)
                )
                stated[:, 1:] += np.einsum("niqd,nqrd->nir", chain[own], slopes, optimize=True)
                priced = np.flatnonzero(mu[own, : self.stated].any(0))
                first[own] += np.einsum("nr,nqrd->nqd", mu[own, priced], slopes[:, :, priced])
                bends = _zero_undefined(utility.evaluate(variant[:, priced], inner[own], 2))
                second[own] += np.einsum(
                    "nr,qr,nqrde->nqde", mu[own, priced], weight[:, priced], bends
                )

        chance = self.family.p[a, k] + _EVEN_SHARE / self.outputs
        speed = np.einsum("niqd,nq->ni", (chain / self.pay_scale) ** 2, chance) ** 0.5
        scale = self.spans / np.maximum(speed * self.spans, 1)

        hessian = np.zeros((len(blocks), size, size))
        places = (slice(s, s + self.outputs) for s in range(self.stated, self.count, self.outputs))
        for (axis, sign), place in zip(self.limits, places):
            rows[..., place] = sign * both[..., axis] / self.pay_scale[axis]
            limit = (box.low if sign > 0 else box.high)[..., axis]
            rows[:, 0, place] = sign * (pay[..., axis] - limit) / self.pay_scale[axis]
            first[..., axis] += sign * mu[:, place] / self.pay_scale[axis]
        for formula, place in zip(self.tests + self.switches, places):
            found = formula.with_slopes(values, shape)
            # The unit makes each a distance, in the terms' scales.
            unit = (scale[:, None] @ abs(found[:, 1:]))[:, 0] + 1e-6 * abs(found[:, 0])
            unit = np.where(unit > 0, unit, np.inf)
            rows[..., place] = _zero_undefined(found / unit[:, None])
            formula.add_bends(hessian, values, mu[:, place] / unit)
        for axis, formula in enumerate(self.pay):
            formula.add_bends(hessian, values, first[..., axis])
        bent = np.einsum("niqd,nqde->niqe", chain, second).reshape(len(blocks), size, -1)
        hessian += bent @ chain.reshape(bent.shape).swapaxes(1, 2)
        return Expansion(rows, _zero_undefined(hessian), scale)

    def _curve(self, number: int, variants: Ints, x: Floats, order: int) -> Floats:
        found = self.part.payoffs[number].evaluate(variants[..., number, None], x, order)
        if order:
            return _zero_undefined(found[:, :, 0])
        return np.broadcast_to(found, (*x.shape[:2], 1))[..., 0]

    def contract(self, block: Block, terms: Floats) -> Contract:
        cells = np.arange(self.outputs)
        pay = self.held(
            self.schedule.choices(block.setting, terms), block.variants(self.part, cells)
        )
        return Contract(block.number, cells, pay, np.ones(self.outputs))

    def prices(self, number: int, mu: Floats) -> Multipliers:
        """The multipliers of one point's rows, in the user's units."""
        units, coupling = self.block_rows(number).units, len(self.program.rhs)
        mu = mu[: self.stated] * units[0] / units
        prices, negated, local = np.split(mu, [coupling, coupling + len(self.equations)])
        prices[self.equations] -= negated
        multipliers = Multipliers.zero(self.program, prices)
        multipliers.store_one(number, np.arange(len(local)), local)
        return multipliers


def _by_block(blocks: Ints, known: Mapping[int, BlockRows]) -> Iterator[tuple[slice, BlockRows]]:
    ends = [0, *(np.flatnonzero(blocks[1:] != blocks[:-1]) + 1).tolist(), len(blocks)]
    return ((slice(start, stop), known[blocks[start]]) for start, stop in pairwise(ends))


def _zero_undefined(x: Floats) -> Floats:
    """In place."""
    if not np.isfinite(x.sum()):
        x[~np.isfinite(x)] = 0
    return x
