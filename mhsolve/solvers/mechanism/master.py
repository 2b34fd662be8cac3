"""A mechanism as one linear program, over whichever atoms and rows it has been given.

`lp` gives it all of them. `dw` decomposes it by cell: the master prices the rows, each cell answers
with its best atom, and rows join as they are violated.

Where everyone's utility has the same curve v, the rows see a cell only through one variable, its
mean of top − v. An atom then has three or four entries, and not one for every deviation and liar.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.certificate.mechanism import best_of_pools, lagrangian
from mhsolve.options import SolverOptions
from mhsolve.program.block import Contract
from mhsolve.program.mechanism import Mechanism, Prices
from mhsolve.program.sparse import (
    NO_ENTRIES,
    CurveWeights,
    Entries,
    Points,
    Rows,
    atom_entries,
    contracts_of,
    grid_points,
    joined,
    together,
)
from mhsolve.solvers.backends.elastic import Phase
from mhsolve.solvers.backends.sparse_elastic import SparseLP
from mhsolve.solvers.mechanism.held import NEIGHBOURS, Held, Keys, deviations, everything, unseen
from mhsolve.tolerances import LARGER_PERTURBATIONS, NEGLIGIBLE_GAIN, PERTURBATION
from mhsolve.watch import Stopped, Watch

_ROUGH = 1e-3  # of the objective's unit: a gap so small shows where to branch
_HEAVY = 10  # an atom whose column was scaled down by more can matter with next to no mass
_LEAST_MASS = 1e-12  # a smaller one is the LP's rounding


@dataclass
class Relaxation:
    """The best known with lotteries over some blocks. It is filled in as the search goes."""

    allowed: Flags  # (blocks,)
    prices: Prices  # that give the bound
    bound: float = np.inf
    contracts: list[Contract] = field(default_factory=list)  # which satisfy every row
    masses: Floats = field(default_factory=lambda: np.zeros(0))


class Master:
    def __init__(self, mechanism: Mechanism, options: SolverOptions, watch: Watch) -> None:
        self.mechanism, self.options, self.watch, self.rounds = mechanism, options, watch, 0
        program, self.held = mechanism.program, Held(mechanism)
        self.lp = lp = SparseLP(watch, program.row_units[0], Phase.TWO, options.lp.algorithm)
        blocks, cells = np.arange(program.blocks), np.arange(program.blocks * mechanism.outputs)
        self._cell_rows = lp.add_balances(np.zeros(len(cells)))
        pools = lp.add_balances(np.ones(mechanism.types))
        rows, none = self.held.rows, np.zeros((len(program.rhs) - 1, 0))
        coupling, _ = lp.add_rows(rows.rhs[1:], rows.equal[1:], rows.unit[1:], blocks[:0], none)
        self._position = np.append(-1, coupling)  # of each held row in the LP
        utility = mechanism.part.payoffs[-1]
        shared = len(utility.table) == 1 and not program.steep
        watch.work["shared curve"] += shared
        self._top = utility.table.max() + mechanism.unit if shared else None
        self._mean_rows = lp.add_balances(np.zeros(len(cells) * shared))
        masses, means, self._direct = self._split(rows)
        own = Entries(
            self._mean_rows, cells[: len(self._mean_rows)], -np.ones(len(self._mean_rows))
        )
        self._means = self._add_columns(len(self._mean_rows), means, own)
        balances = Entries(
            np.append(self._cell_rows, pools[program.pool]),
            np.append(cells // mechanism.outputs, blocks),
            np.append(-np.ones(len(cells)), np.ones(len(blocks))),
        )
        self._masses = self._add_columns(len(blocks), masses, balances)
        self._temptations = np.full(len(blocks) * mechanism.types, -1)
        self.points = Points(cells[:0], np.zeros((0, len(mechanism.part.space.axes))))
        self._atoms, self._seen = cells[:0], set[bytes]()
        self.latest = Prices.zero(mechanism)  # the LP's own prices, whatever bound they give

    def _split(self, rows: Rows) -> tuple[Entries, Entries, CurveWeights]:
        """The rows' entries for the masses and the means, and what they weigh atom by atom."""
        if self._top is None:
            return rows.masses, NO_ENTRIES, rows.curves
        his = rows.curves.payoff == len(self.mechanism.part.payoffs) - 1
        row, cell, _, _, weight = (column[his] for column in rows.curves)
        tops = Entries(row, cell // self.mechanism.outputs, weight * self._top)
        means = Entries(row, cell, -weight * self.mechanism.unit)
        return together(rows.masses, tops), means, CurveWeights(*(x[~his] for x in rows.curves))

    def _add_columns(self, count: int, entries: Entries, balances: Entries) -> Ints:
        gain = entries.row == 0
        objective = np.bincount(entries.column[gain], entries.value[gain], count)
        placed = self._position[entries.row[~gain]], entries.column[~gain], entries.value[~gain]
        return self.lp.add_sparse_columns(objective, *map(np.concatenate, zip(placed, balances)))

    def _place(self, points: Points) -> Ints:
        count = len(points.cell)
        entries = atom_entries(self.mechanism.part, self._direct, points)
        balances = Entries(self._cell_rows[points.cell], np.arange(count), np.ones(count))
        if self._top is not None:
            v = self.mechanism.part.payoffs[-1].evaluate(np.zeros((count, 1), int), points.x)
            below = (self._top - v + np.zeros((count, 1)))[:, 0] / self.mechanism.unit
            balances = together(balances, Entries(self._mean_rows[points.cell], balances[1], below))
        return self._add_columns(count, entries, balances)

    def add_atoms(self, points: Points) -> bool:
        """False if none is new."""
        if not len(new := unseen(np.column_stack(points), self._seen)):
            return False
        points = Points(new[:, 0].astype(int), new[:, 1:])
        self._atoms = np.append(self._atoms, self._place(points))
        self.points = Points(*map(np.concatenate, zip(self.points, points)))
        return True

    def add_rows(self, keys: Keys) -> bool:
        """False if none is new."""
        if (rows := self.held.take(keys)) is None:
            return False
        wanted = np.unique(rows.temptations.column)
        if len(new := wanted[self._temptations[wanted] < 0]):
            none = new[:0]
            self._temptations[new] = self.lp.add_sparse_columns(0.0 * new, none, none, 0.0 * none)
        masses, means, direct = self._split(rows)
        atoms = atom_entries(self.mechanism.part, direct, self.points)
        tempted = rows.temptations._replace(value=rows.temptations.value * self.mechanism.unit)
        numbers = self._masses, self._means, self._atoms, self._temptations
        kinds = zip((masses, means, atoms, tempted), numbers)
        entries = together(*(own._replace(column=columns[own.column]) for own, columns in kinds))
        positions, retired = self.lp.add_sparse_rows(rows.unit, *entries)
        self._direct = joined([self._direct, direct._replace(row=direct.row + len(self._position))])
        self._position = np.append(self._position, positions)
        if len(again := np.flatnonzero(np.isin(self._atoms, retired))):
            self._atoms[again] = self._place(self.points.take(again))
        return True

    def write_out(self) -> None:
        self.add_rows(everything(self.mechanism))
        blocks = np.arange(self.mechanism.program.blocks)
        for some in np.array_split(
            blocks, min(len(blocks), 1 + whole_size(self.mechanism) // 10**6)
        ):
            self.watch.check("lp: building")
            self.add_atoms(grid_points(self.mechanism.program, some))

    def start(self) -> None:
        """With a few atoms in each cell, and the rows between neighbours."""
        mechanism, program = self.mechanism, self.mechanism.program
        blocks, family = np.arange(program.blocks), mechanism.family
        claims = mechanism.every_claim()
        claims = claims[abs(claims[:, 0] - claims[:, 1]) == 1]
        block, row = np.repeat(blocks, 2), (family.action[:, None] + NEIGHBOURS).ravel()
        near = (row >= 0) & (row < (family.obedience.count if family.obedience else 0))
        local = np.column_stack([block, row])[near]
        self.add_rows(Keys(local, claims, deviations(mechanism, claims, NEIGHBOURS)))
        units, cells = program.units(family), np.arange(program.blocks * mechanism.outputs)
        found = []
        for tilt in (0.0, 0.5, 1.0, 2.0, 1e6):
            weights = np.zeros((len(blocks), len(units)))
            weights[:, [1, mechanism.agent]] = 1 / units[1], tilt / mechanism.unit
            (x,) = family.lagrangian(blocks, weights).maximise(rough=True).choices
            found.append(x.reshape(len(cells), -1))
        self.add_atoms(Points(np.tile(cells, len(found)), np.vstack(found)))

    def solve(self, best: Relaxation, cutoff: float = -np.inf, new_atoms: bool = True) -> None:
        """Solve over `best.allowed`, or until the bound is down to `cutoff`."""
        lp, program = self.lp, self.mechanism.program
        if program.one_block or program.sure_choice:
            lp.highs.set_upper(self._masses[~best.allowed], 0.0)
            lp.highs.set_upper(self._masses[best.allowed], np.inf)
        while True:
            self.rounds += 1
            self.watch.work["round"] += 1
            self.watch.check(f"round {self.rounds}, {lp.columns:,} variables, {lp.rows:,} rows")
            if self.rounds > self.options.dw.max_rounds:
                raise Stopped
            lp.solve()
            duals = np.append(float(lp.feasible), lp.duals[self._position[1:]])
            contracts, masses = self._contracts()
            missing = self.held.violated(contracts, masses) if lp.feasible else None
            better = self._price(best, duals, new_atoms)
            if best.bound <= cutoff or best.bound == -np.inf:
                return
            more_atoms = better is not None and self.add_atoms(better)
            if missing is not None and self.add_rows(self.held.alike(missing)):
                continue
            if lp.feasible:
                best.contracts, best.masses = contracts, masses
            if not more_atoms or (lp.feasible and self._worth_splitting(best, cutoff)):
                return

    def _contracts(self) -> tuple[list[Contract], Floats]:
        """Those of the LP's solution.

        A chance of 1e-16 of pay worth −1e15 can deter a liar. The LP cannot see the mass of a block
        that is there only for that, so its cells are filled up here, with harmless atoms.
        """
        lp, outputs, cell = self.lp, self.mechanism.outputs, self.points.cell
        y, kept = lp.values[self._atoms], lp.values[self._masses] > _LEAST_MASS
        heavy = lp.heaviness(self._atoms)
        if len(threats := np.unique(cell[(heavy > _HEAVY) & (y * heavy > _LEAST_MASS)] // outputs)):
            kept[threats] = True
            sums = np.bincount(cell, y, len(self._cell_rows)).reshape(-1, outputs)
            order = np.lexsort((-y, np.maximum(heavy, _HEAVY), cell))
            fillers = order[cell[order].searchsorted(np.arange(sums.size))].reshape(sums.shape)
            y[fillers[threats]] += (sums.max(1, keepdims=True) - sums)[threats]
        return contracts_of(outputs, self.points, y * kept[cell // outputs])

    def _worth_splitting(self, best: Relaxation, cutoff: float) -> bool:
        """Whether a type has a forbidden lottery, and more atoms could change little but digits."""
        program = self.mechanism.program
        if not program.one_block or len(best.contracts) <= self.mechanism.types:
            return False
        value = program.slack(best.contracts, best.masses)[0]
        return bool(best.bound - value < min(value - cutoff, _ROUGH * program.row_units[0]))

    def _price(self, best: Relaxation, duals: Floats, new_atoms: bool) -> Points | None:
        """Lower the bound if these duals do, and return atoms that would improve on the LP."""
        mechanism, program, lp = self.mechanism, self.mechanism.program, self.lp
        level = -lp.duals[self._cell_rows].reshape(program.blocks, -1)
        floor = -lp.duals[len(self._cell_rows) + program.pool]
        least = NEGLIGIBLE_GAIN * self.options.tolerance * program.row_units[0]
        for shrink in (PERTURBATION, *LARGER_PERTURBATIONS) if program.steep else (0.0,):
            prices = self.latest = self.held.prices(duals, shrink)
            priced = lagrangian(mechanism, prices)
            response = priced.maximise()
            bound = best_of_pools(mechanism, response.value, best.allowed).sum()
            bound -= prices.multipliers.prices @ program.target
            if not lp.feasible:
                bound = -np.inf if bound < -least else np.inf
            if bound < best.bound:
                best.bound, best.prices = bound, prices
            excess = (priced.weights[0] * response.curves[0]).sum(2) - level
            if self._top is not None:
                excess -= priced.weights[0][..., -1] * self._top
            wanted = (excess > least) & (best.allowed & (response.value > floor + least))[:, None]
            better = Points(np.flatnonzero(wanted), response.choices[0][wanted])
            # An atom that the LP has cannot be better. If one seems so, rounding is to blame.
            if not wanted.any() or len(unseen(np.column_stack(better), set(self._seen))):
                break
        return better if new_atoms else None


def whole_size(mechanism: Mechanism) -> int:
    """About how many nonzeros the LP has with every atom and row."""
    actions = len(mechanism.part.p) if "action" in mechanism.hidden else 1
    liars = len(mechanism.every_claim()) // mechanism.types
    return mechanism.program.nonzeros + mechanism.program.variables * liars * (actions + 1)
