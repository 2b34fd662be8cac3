"""What a model provides, and the pieces that the models share."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Protocol

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.certificate.audit import Statement
from mhsolve.certificate.verdict import Certificate, Violation
from mhsolve.errors import refusal
from mhsolve.program.block import Block, Contract
from mhsolve.program.program import Program
from mhsolve.program.rows.kind import RowKind
from mhsolve.program.rows.truth_telling import Lies
from mhsolve.program.solution import Solution
from mhsolve.program.space import Space
from mhsolve.spec.problem import Problem, Role
from mhsolve.spec.reader import describe_point
from mhsolve.tolerances import NEGLIGIBLE_PRICE

if TYPE_CHECKING:
    from mhsolve.certificate.stack import StackCertificate
    from mhsolve.program.stack import Stack, StackSolution

Choices = Literal["grid", "stated", "ranges"]  # which choice variables to treat as continuous
# Solves a further program of any kind, giving its solution and its certificate.
Solver = Callable[[Any], tuple[Any, Certificate[Any]]]
Row = dict[str, Any]


class Model(Protocol):
    """Turns a problem into a program, and a solution back into economics.

    A model's module gives `build(problem, space)`, which returns one, and `obstacle(problem,
    method)`, which says why a method cannot take the problem, or is None.
    """

    space: Space
    program: Any  # a lottery `Program`, or another kind with its `kind` and `size`

    def describe(self, solution: Any, audit: Any) -> dict[str, Any]:
        """The result's fields that depend on the model."""

    def explain(self, proof: Any, solver: Solver) -> str:
        """Why nothing is feasible. The proof is a solution without a contract."""

    def read(self, saved: Mapping[str, Any]) -> Any:
        """The solution that a saved result describes, without its multipliers."""

    def name(self, violation: Violation, solution: Any) -> str:
        """A violated constraint, in words."""


class Neighbours(Protocol):
    """Lets a sweep carry one problem's optimum to others. See `mhsolve.neighbours`.

    A model's module may give `neighbours(model)`, which returns one, or None.
    """

    def admit(self, problem: Problem) -> bool:
        """Whether it differs from the solved problem only in numbers."""

    def stack(self, problems: Sequence[Problem]) -> Stack: ...

    def figures(
        self, stack: Stack, solution: StackSolution, found: StackCertificate
    ) -> Iterator[Row]:
        """For each problem, those of a result's fields that a sweep shows."""


def choice_space(problem: Problem, choices: Choices) -> Space:
    grids = problem.choice.grids
    free = [
        choices != "grid" and (grid.continuous or (choices == "ranges" and grid.is_range))
        for grid in grids
    ]
    axes = [grid.points for grid in grids]
    for i, grid in enumerate(grids):
        if free[i] and grid.continuous and grid.ends and grid.ends[1] > axes[i][-1]:
            axes[i] = np.append(axes[i], grid.ends[1])
    return Space.of(problem.choice.names, axes, free)


def forbids_random_choice(problem: Problem, space: Space) -> bool:
    """Where a stated range is solved on its grid points, lotteries between them stand in for it."""
    stated = any(grid.continuous for grid in problem.choice.grids)
    on_grid_instead = stated and not space.free_names
    return problem.formulation.lotteries in ("action", "none") and not on_grid_instead


def along(columns: Mapping[str, Floats], axis: int) -> dict[str, Floats]:
    """Columns as context arrays: axis 0 is actions, 1 settings, 2 outputs and 3 accounts."""
    shape = [-1 if i == axis else 1 for i in range(4)]
    return {name: values.reshape(shape) for name, values in columns.items()}


def economy_context(problem: Problem) -> dict[str, Floats]:
    roles = (problem.action, problem.input, problem.output)
    return {k: v for i, role in enumerate(roles) for k, v in along(role.columns(), i).items()}


def type_parameters(problem: Problem) -> dict[str, Floats]:
    names = problem.types[0].parameters
    return {name: np.array([kind.parameters[name] for kind in problem.types]) for name in names}


def probabilities(problem: Problem) -> Floats:
    """The technology, with rows that sum to 1 as nearly as doubles can."""
    return problem.technology / problem.technology.sum(2, keepdims=True)


def action_positions(problem: Problem) -> Floats:
    return np.column_stack([*problem.action.columns().values()] or [np.zeros(1)])


def spelt(problem: Problem, at: Mapping[str, float]) -> str:
    return describe_point(at, problem.labels)


def outcome_rows(
    problem: Problem, block: Block, at: Row, outputs: Ints, x: Row, shares: Floats, mass: float
) -> list[Row]:
    """Contract rows for atoms at these outputs, whose choices x are given as named columns."""
    joint = mass * block.family.p[block.action, block.setting, outputs] * shares
    columns = {name: values[outputs] for name, values in problem.output.columns().items()} | x
    points = zip(*(values.tolist() for values in columns.values()))
    return [
        {"at": at | dict(zip(columns, point)), "probability": probability, "conditional": share}
        for point, probability, share in zip(points, joint.tolist(), shares.tolist())
    ]


def expectations(rows: Sequence[Row], weights: Sequence[float] | None = None) -> dict[str, float]:
    """The mean of every variable over contract rows."""
    chances = np.array([row["probability"] for row in rows]) * (1 if weights is None else weights)
    values = np.array([list(row["at"].values()) for row in rows])
    return dict(zip(rows[0]["at"], (chances @ values / chances.sum()).tolist()))


def reported_prices(program: Program, solution: Solution) -> Floats:
    """The rows' prices, with those that are only rounding set to zero."""
    if (multipliers := solution.shadow or solution.multipliers) is None:
        return np.full(len(program.rhs), np.nan)
    return without_rounding(program, multipliers.prices_of(solution.contracts[0].block))


def without_rounding(program: Program, prices: Floats) -> Floats:
    return np.where(abs(prices) > NEGLIGIBLE_PRICE * program.natural_prices, prices, 0.0)


def binding_rows(
    program: Program, solution: Solution, block: Block, own: Statement
) -> Iterator[tuple[RowKind, int, Row]]:
    """Each local row that carries a price: its kind, its number in that, its price and slack."""
    if (multipliers := solution.shadow or solution.multipliers) is None:
        return
    rows, mu = multipliers.of(block.number)
    for row in sorted(set(rows.tolist())):
        price, slack = float(mu[rows == row].sum()), float(own.slack[row]) + 0.0
        if price * own.stakes[row] > NEGLIGIBLE_PRICE * program.row_units[0]:
            yield *block.family.local.find(row), {"multiplier": price, "slack": slack}


def binding_deviations(
    problem: Problem, program: Program, solution: Solution, block: Block, own: Statement
) -> list[Row]:
    """The deviations, and the lies about output, that carry a price in this block."""
    binding = []
    for kind, number, figures in binding_rows(program, solution, block, own):
        if kind is block.family.obedience:
            binding.append(strategy_named(problem, number, []) | figures)
        elif isinstance(kind, Lies):
            binding.append(strategy_named(problem, *kind.strategy(block.action, number)) | figures)
    return binding


def strategy_named(problem: Problem, action: int, misreports: Sequence[tuple[int, int]]) -> Row:
    """The action that the agent takes, and any pairs of a true output and what he reports."""
    lies = [{"at": problem.output.at(q), "reports": problem.output.at(r)} for q, r in misreports]
    return {"deviation": problem.action.at(action)} | ({"misreports": lies} if lies else {})


def strategy_words(
    problem: Problem, told: int, action: int, misreports: Sequence[tuple[int, int]]
) -> str:
    steps = [] if action == told else [f"deviating to {spelt(problem, problem.action.at(action))}"]
    at = problem.output.at
    if lies := [f"{spelt(problem, at(r))} after {spelt(problem, at(q))}" for q, r in misreports]:
        steps.append(f"reporting {' and '.join(lies)}")
    return " and then ".join(steps)


def number(row: Any, key: str, place: str) -> float:
    value = row.get(key) if isinstance(row, Mapping) else None
    if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e308:
        raise refusal(place, f"'{key}' is missing or is not a number. Give it one.")
    return float(value)


def rows_of(saved: Any, key: str = "contract") -> list[Row]:
    rows = saved.get(key) if isinstance(saved, Mapping) else None
    if not isinstance(rows, list) or not rows or not all(isinstance(row, dict) for row in rows):
        raise refusal(key, "expected a list of rows, as `mhsolve run --format json` writes.")
    return rows


def locate(role: Role, at: Any, place: str) -> int:
    """The point of a role's grids that a saved row names."""
    index = 0
    for grid in role.grids:
        value = number(at, grid.name, place)
        nearest = int(abs(grid.points - value).argmin())
        if not np.isclose(grid.points[nearest], value, rtol=1e-9, atol=0):
            raise refusal(
                place,
                f"{grid.name} = {value:.10g} is not on the problem's grid; the nearest point is "
                f"{float(grid.points[nearest])!r}. Write that, or pass the --set of the run.",
            )
        index = index * len(grid.points) + nearest
    return index


def saved_choice(space: Space, at: Any, place: str) -> list[float]:
    """The choice that a saved row names, on the grid if it is within rounding of it."""
    point = []
    for name, points, free in zip(space.names, space.given, space.continuous):
        axis = points[[0, -1]] if free else points  # inside a range, a last digit may cross a jump
        value = number(at, name, place)
        nearest = float(axis[abs(axis - value).argmin()])
        point.append(nearest if abs(nearest - value) <= 1e-12 * abs(value) else value)
    return point


def saved_contract(block: Block, atoms: Sequence[tuple[int, list[float], float]]) -> Contract:
    """Atoms of (cell, choice, share) as they are, so that the audit sees any fault in them."""
    cell, x, share = (np.array(column) for column in zip(*sorted(atoms)))
    return Contract(block.number, cell, x, share)


def row_mass(block: Block, rows: Sequence[tuple[int, Row]], place: str) -> tuple[float, float]:
    """The mass of saved (output, row) pairs, and how far they stray from the technology."""
    joint = np.array([number(row, "probability", place) for _, row in rows])
    shares = np.array([saved_share(row, place) for _, row in rows])
    chances = block.family.p[block.action, block.setting, [output for output, _ in rows]]
    return float(joint.sum()), float(abs(joint - joint.sum() * chances * shares).max())


def saved_share(row: Row, place: str) -> float:
    return number(row, "conditional", place) if "conditional" in row else 1.0
