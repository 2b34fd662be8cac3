"""Newton's method on the optimality conditions, from a lottery that is nearly optimal.

Linear programs reach a continuous optimum only as a lottery between near neighbours. Here the
neighbours are merged, and then choices x, weights z and multipliers ν move together until

    each atom's choice is stationary,  atoms and blocks in use tie,  the active rows hold exactly.

The choices are eliminated atom by atom, so the system is as small as the set of active rows.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.certificate.audit import audit
from mhsolve.certificate.bound import dual_bound
from mhsolve.program.block import Block, Contract
from mhsolve.program.cells.climb import ascent_model
from mhsolve.program.part import Part
from mhsolve.program.program import Program
from mhsolve.program.solution import Solution
from mhsolve.program.space import Box
from mhsolve.solvers.refinement.merge import merge_solution
from mhsolve.solvers.refinement.stacking import Stack
from mhsolve.tolerances import NEGLIGIBLE_PRICE, ROW_SLACK
from mhsolve.watch import Watch

_MOST_STEPS = 25
_MOST_ACTIVE_SETS = 8
_PATIENCE, _ASTRAY = 7, 1e-3  # give up after this many steps with larger errors, and no progress
_FLAT = 1e-6  # the curvature given to a linear direction, on the scale of its cell


@dataclass
class _Piece:
    block: Block
    contract: Contract
    mass: float
    rows: Ints
    mu: Floats
    limits: Box | None = None  # (cells, d), if they are narrower than what the cells allow

    def box(self, part: Part, atoms: Ints | slice, q: Ints) -> Box:
        if self.limits is None:
            return self.block.box(part, q)
        return Box(*(end[self.contract.cell[atoms]] for end in self.limits))


def merged(program: Program, solution: Solution, tolerance: float, watch: Watch) -> Solution:
    """The solution polished, or failing that merely merged, provided that it loses nothing."""
    before = audit(program, solution.contracts, solution.masses)
    least = before.objective - 0.1 * tolerance * before.scales[0]
    relaxed = replace(program, sure_choice=False)
    plain = merge_solution(program, solution)
    for candidate in (polish(program, plain, tolerance, watch), plain):
        if candidate is None:
            continue
        after = audit(relaxed, candidate.contracts, candidate.masses)
        if after.passes(tolerance) and after.objective >= least:
            choices = [solution.multipliers, candidate.multipliers]
            best = min(choices, key=lambda multipliers: dual_bound(program, multipliers))
            return replace(candidate, multipliers=best)
    return solution


def polish(
    program: Program, start: Solution, tolerance: float, watch: Watch, limits: Sequence[Box] = ()
) -> Solution | None:
    """A feasible stationary point near the start, with its multipliers, if Newton finds one.

    `limits` may hold each contract's choices to narrower ranges.
    """
    assert start.multipliers is not None
    pieces = [
        _Piece(program.block(contract.block), contract, mass, *start.multipliers.of(contract.block))
        for contract, mass in zip(start.contracts, start.masses)
    ]
    for piece, box in zip(pieces, limits):
        piece.limits = box
    prices = start.multipliers.prices_of(pieces[0].block.number).copy()
    active = program.equal | (prices > NEGLIGIBLE_PRICE * program.natural_prices)
    for _ in range(_MOST_ACTIVE_SETS):
        active[0] = False
        prices[1:] *= active[1:]
        system = _System(program, pieces, prices, np.flatnonzero(active))
        try:
            converged = system.solve(watch)
        except np.linalg.LinAlgError:
            return None
        if not _revise(program, pieces, prices, active):
            break
    else:
        return None
    contracts, masses = [p.contract.tidied() for p in pieces], np.array([p.mass for p in pieces])
    relaxed = replace(program, sure_choice=False)
    if not converged or not audit(relaxed, contracts, masses).passes(tolerance / 10):
        return None
    multipliers = start.multipliers.copy()
    for piece in pieces:
        multipliers.store_one(piece.block.number, piece.rows, piece.mu)
    multipliers.set_prices(pieces[0].block.number, prices)
    return replace(start, contracts=contracts, masses=masses, multipliers=multipliers)


def _revise(program: Program, pieces: list[_Piece], prices: Floats, active: np.ndarray) -> bool:
    """Drop what has turned negative, or else add what is violated. False if nothing changes."""
    lightest = min(range(len(pieces)), key=lambda i: pieces[i].mass)
    if pieces[lightest].mass <= 0 and len(pieces) > 1:
        del pieces[lightest]
        return True
    changed = False
    for piece in pieces:
        if not (piece.contract.share > 0).all():
            piece.contract, changed = piece.contract.tidied(), True
        if (kept := piece.mu >= 0).sum() < len(kept):
            piece.rows, piece.mu, changed = piece.rows[kept], piece.mu[kept], True
    if (wrong := (prices < 0) & ~program.equal).any():
        active &= ~wrong
        prices[wrong], changed = 0, True
    if changed:
        return True
    masses = np.array([piece.mass for piece in pieces])
    levels = program.slack([piece.contract for piece in pieces], masses)
    for piece in pieces:
        block = piece.block
        if len(rows := program.most_violated(block, piece.contract, piece.rows)):
            piece.rows, piece.mu, changed = (
                np.append(piece.rows, rows[0]),
                np.append(piece.mu, 0),
                True,
            )
    missed = (levels < -ROW_SLACK * program.row_units) & ~active
    missed[0] = False
    active |= missed
    return changed or bool(missed.any())


class _System:
    """The conditions for one active set."""

    def __init__(self, program: Program, pieces: list[_Piece], prices: Floats, rows: Ints) -> None:
        self.program, self.pieces, self.prices = program, pieces, prices
        pools = np.arange(len(program.capacity) * program.filled)
        self.stack = Stack(program, [(p.block, p.rows) for p in pieces], np.append(0, rows), pools)
        self.nu = self.stack.scaled(prices, [piece.mu for piece in pieces])

    def solve(self, watch: Watch) -> bool:
        errors = [np.inf]
        for _ in range(_MOST_STEPS):
            watch.check()
            errors.append(self._step())
            before, error = errors[-2:]
            if min(errors[-_PATIENCE:]) > max(min(errors), _ASTRAY):
                raise np.linalg.LinAlgError  # nearly singular, as where many types pool
            weights = [min(piece.mass, piece.contract.share.min()) for piece in self.pieces]
            if error < 1e-13 or before / 2 < error < 1e-9 or min(weights) <= 0:
                break
        return error < 1e-9

    def _step(self) -> float:
        """One Newton step. Returns the size of what it had to correct."""
        size = len(self.nu)
        residual, drift, hessian = -self.stack.target, np.zeros(size), np.zeros((size, size))
        columns, models = [], []
        for piece, lift in zip(self.pieces, self.stack.lifts):
            self._respond(piece)
            block, contract, price = piece.block, piece.contract, lift @ self.nu
            entries = [block.entries(contract.cell, contract.x, piece.rows, n) for n in range(3)]
            atoms, slopes = entries[0] @ lift, np.einsum("ncd,cr->ndr", entries[1], lift)
            whole = block.constants(piece.rows) @ lift + contract.share @ atoms
            residual = residual + piece.mass * whole
            slope, inverse = self._local_model(piece, price, entries[1], entries[2])
            slopes = np.where(inverse.any(2, keepdims=True), slopes, 0)
            reaction = inverse @ slopes  # how x moves with ν
            joint = (piece.mass * contract.share)[:, None, None]
            hessian += (joint * slopes).reshape(-1, size).T @ reaction.reshape(-1, size)
            drift += np.einsum("ndr,nd->r", joint * reaction, slope)
            key = contract.cell.searchsorted(contract.cell)
            extra = np.flatnonzero(key != np.arange(len(key)))
            columns += [whole, *(atoms[extra] - atoms[key[extra]])]
            models.append((np.einsum("nde,ne->nd", inverse, slope), reaction, key, extra))

        ties = np.array(columns)
        matrix = np.block(
            [[hessian[1:, 1:], ties[:, 1:].T], [ties[:, 1:], np.zeros((len(ties),) * 2)]]
        )
        target = -np.append((residual + drift)[1:], ties @ self.nu)
        if not np.isfinite(matrix).all() or not np.isfinite(target).all():
            raise np.linalg.LinAlgError
        scale = 1 / np.sqrt(np.maximum(abs(matrix).max(1), 1e-30))
        step = scale * np.linalg.lstsq(matrix * scale * scale[:, None], target * scale, 1e-14)[0]
        change = np.append(0, step[: size - 1])
        moved = self._move(change, step[size - 1 :], models)
        return max(moved, float(abs(residual[1:]).max(initial=0)))

    def _respond(self, piece: _Piece) -> None:
        """A strictly concave cell's choice follows from ν exactly, even next to a singular end."""
        if piece.block.family.strictly_concave and piece.contract.is_sure:
            lagrangian = piece.block.lagrangian(self.prices, piece.rows, piece.mu)
            best = piece.block.contract(lagrangian.maximise())
            priced = np.concatenate([weights[0].all(1) for weights in lagrangian.weights])
            piece.contract = best._replace(x=np.where(priced[:, None], best.x, piece.contract.x))

    def _local_model(
        self, piece: _Piece, price: Floats, slopes: Floats, bends: Floats
    ) -> tuple[Floats, Floats]:
        block, x = piece.block, piece.contract.x
        slope, bend = np.einsum("ncd,c->nd", slopes, price), np.einsum("ncde,c->nde", bends, price)
        units = self.program.units(block.family)
        flatness = _FLAT * abs(price[: block.accounts]) @ units
        deviations = block.family.obedience.count if block.family.obedience else 0
        actions = np.append(piece.rows[piece.rows < deviations], block.action)
        for part, atoms, q in block.by_part(piece.contract.cell):
            chance = block.family.p[actions, block.setting].max(0)[q]
            slope[atoms], bend[atoms] = ascent_model(
                part.space,
                piece.box(part, atoms, q),
                x[atoms],
                slope[atoms],
                bend[atoms],
                flatness * chance + 1e-100,
            )
        return slope, bend

    def _move(self, change: Floats, shifts: Floats, models: Sequence[tuple[Floats, ...]]) -> float:
        self.nu += change
        self.prices[:], mus = self.stack.unscaled(self.nu)
        moved, used = 0.0, 0
        for piece, (ascent, reaction, key, extra), mu in zip(self.pieces, models, mus):
            piece.mu = mu
            contract = piece.contract
            x, share = contract.x + ascent + reaction @ change, contract.share.copy()
            for part, atoms, q in piece.block.by_part(contract.cell):
                space, box, old = part.space, piece.box(part, atoms, q), contract.x[atoms]
                # Approach an end by degrees: its slope may be infinite, and would trap the atom.
                below, above = old - box.low, box.high - old
                low = box.low + 0.05 * below * (below > 1e-9 * space.width)
                high = box.high - 0.05 * above * (above > 1e-9 * space.width)
                x[atoms] = np.where(space.free, np.clip(x[atoms], low, high), old)
                if not part.strictly_concave:
                    moved = max(moved, (abs(x[atoms] - old) / space.width).max())
            shift = shifts[used + 1 : used + 1 + len(extra)] / piece.mass
            share[extra] += shift
            np.subtract.at(share, key[extra], shift)
            piece.contract = contract._replace(x=x, share=share)
            piece.mass += float(shifts[used])
            used += 1 + len(extra)
        return max(moved, float(abs(change).max() / (1 + abs(self.nu).max())))
