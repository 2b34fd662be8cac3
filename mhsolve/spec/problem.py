"""A problem as its file states it: read, checked, and with every parameter resolved."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NoReturn

import numpy as np

from mhsolve.arrays import Floats
from mhsolve.formula.expression import Expr
from mhsolve.options import SolverOptions

# Problem's field for each role of [grids], but for the one that the contract chooses.
ROLE_FIELDS = {role: role for role in ("output", "action", "input", "promise", "state")}
ROLE_FIELDS["type"] = "traits"


class Parameters(dict[str, Any]):
    """Each parameter's number, or a list's numbers. They are in the formulas already, so a change
    here could have no effect, and is refused."""

    def refuse(self, *args: Any, **values: Any) -> NoReturn:
        raise TypeError(
            "a problem's parameters cannot be changed in place. Make a changed problem with "
            'mhsolve.load(problem, {"NAME": value}).'
        )

    __setitem__ = __delitem__ = __ior__ = update = setdefault = pop = popitem = clear = refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return Parameters, (dict(self),)


@dataclass(frozen=True)
class Formula:
    """A formula of the variables. Parameters are numbers in it, except those that types set."""

    place: str  # such as "utility.agent"
    text: str
    expr: Expr
    # With the parameters still as names, and the numbers that `expr` has for them.
    written: Expr | None = field(default=None, compare=False, repr=False)
    numbers: dict[str, float] = field(default_factory=dict, compare=False, repr=False)

    def with_numbers(self, numbers: Mapping[str, float]) -> Formula:
        """With other values of some parameters. It is the same object if it uses none of them."""
        if self.written is None or self.numbers.keys().isdisjoint(numbers):
            return self
        used = {name: numbers.get(name, old) for name, old in self.numbers.items()}
        return Formula(self.place, self.text, self.written.substitute(used), self.written, used)


@dataclass(frozen=True, eq=False)
class Grid:
    name: str
    points: Floats  # distinct; ascending for choices, and otherwise in the user's order
    is_range: bool = False  # given by min and max, with min < max
    continuous: bool = False
    ends: tuple[float, float] | None = None  # a range's min and max; a step may fall short of max
    edges: Floats | None = None  # of a continuous output's intervals, whose midpoints are `points`
    labels: tuple[str, ...] = ()  # words for the points, which are then 0, 1, 2, ...


@dataclass(frozen=True, eq=False)
class Role:
    """The variables of one role. It ranges over their product, the last changing fastest."""

    grids: tuple[Grid, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(grid.name for grid in self.grids)

    @property
    def size(self) -> int:
        return math.prod(len(grid.points) for grid in self.grids)

    def columns(self) -> dict[str, Floats]:
        """Each variable's value at every point of the product."""
        if len(self.grids) == 1:
            return {self.grids[0].name: self.grids[0].points.copy()}
        mesh = np.meshgrid(*(grid.points for grid in self.grids), indexing="ij")
        return {name: values.ravel() for name, values in zip(self.names, mesh)}

    def at(self, index: int) -> dict[str, float]:
        """The variables' values at one point of the product."""
        where = np.unravel_index(index, [len(grid.points) for grid in self.grids] or [1])
        return {grid.name: float(grid.points[i]) for grid, i in zip(self.grids, where)}


@dataclass(frozen=True)
class Formulation:
    objective: Literal["principal", "agent"] = "principal"
    reservation_utility: float | None = None  # None if there is no participation constraint
    wealth: float = 0.0
    binding: bool = False
    hidden: frozenset[str] = frozenset({"action", "type"})  # and perhaps "output"
    lotteries: Literal["all", "action", "compensation", "none"] = "all"
    implement: dict[str, float] = field(default_factory=dict)  # exact points of action grids
    discount: float | None = None
    initial_promise: float | None = None
    periods: int | None = None  # None is an infinite horizon
    history: int = 100  # periods for which an infinite horizon's distributions are reported
    principal_discount: float | None = None  # None if it is `discount`
    initial_state: dict[str, float] = field(default_factory=dict)  # exact points of state grids

    @property
    def information(self) -> Literal["hidden", "full"]:
        return "hidden" if self.hidden else "full"


@dataclass(frozen=True)
class AgentType:
    name: str
    mass: float
    weight: float
    parameters: dict[str, float]  # every parameter that differs by type; the same keys for all
    reservation_utility: float | None = None  # its own or the common one; None if it has none


@dataclass(frozen=True)
class ClubKind:
    name: str
    jobs: dict[str, Formula]  # where information is hidden, the first job takes the action
    only: Formula | None  # of actions and inputs; it admits at least one pair
    information: Literal["hidden", "full"]


@dataclass(frozen=True)
class PayRule:
    """`[contract]`: every compensation variable as a formula of output and of bounded terms."""

    pay: dict[str, Formula]
    terms: dict[str, tuple[float, float]]


@dataclass(frozen=True)
class Constraint:
    """A line of `[constraints]`.

    The formula is the test for `always`, and the value for `increasing`. For the other two kinds
    it is the slack: the greater side less the lesser, whose expectation may not be negative.
    """

    kind: str  # one of `constraint_kinds.KINDS`
    name: str
    formula: Formula


@dataclass(frozen=True)
class Ending:
    name: str
    when: Formula
    agent: Formula  # each side's lifetime value from the next period
    principal: Formula


@dataclass(frozen=True)
class TableSource:
    """Where the technology's table came from, and how it was matched with the grids."""

    name: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]  # those among the problem's


@dataclass(frozen=True, eq=False)
class Problem:
    """What `mhsolve.load` returns. `title`, `model`, `parameters` and `to_dict` are public."""

    title: str
    model: str
    parameters: Parameters
    choice: Role  # compensation, or in screening the allocation
    output: Role
    action: Role
    input: Role
    promise: Role
    agent: Formula | None  # None in clubs, where each job has its own
    principal: Formula | None
    # p: (actions, settings, outputs), rows summing to 1; (1, 1, 1) in screening. A setting is an
    # input. With types in moral hazard, or states, it is one of those and an input, input fastest.
    technology: Floats
    formulation: Formulation
    types: tuple[AgentType, ...]
    endowments: dict[str, float]
    clubs: tuple[ClubKind, ...]
    pay_rule: PayRule | None
    solver: SolverOptions
    document: dict[str, Any]  # the file's tables, overrides applied and any CSV table inlined
    source: str  # the file's name, for messages; empty for a dict
    files: tuple[str, ...]  # all that were read: the source, and any CSV table
    warnings: tuple[str, ...]
    load_seconds: float
    constraints: tuple[Constraint, ...] = ()
    density: Formula | None = None  # the technology's formulas, where it has any
    probabilities: tuple[Formula, ...] = ()
    traits: Role = Role()  # the grids whose product is the types, if they are given so
    state: Role = Role()
    transition: dict[str, Formula] = field(default_factory=dict)  # by state variable
    endings: tuple[Ending, ...] = ()
    own: dict[str, Any] = field(default_factory=dict)  # what only its own model reads
    table: TableSource | None = None  # if the technology was read from a file or a data frame
    parsed: dict[str, Expr] = field(default_factory=dict)  # its formulas by text, for a reload
    uses: dict[str, frozenset[str]] = field(default_factory=dict)  # the names at each place
    labels: dict[str, tuple[str, ...]] = field(default_factory=dict)  # of each name that has any

    def __post_init__(self) -> None:
        if not isinstance(self.parameters, Parameters):  # as from dataclasses.replace
            Parameters().refuse()

    def to_dict(self) -> dict[str, Any]:
        """The problem as plain data, which `mhsolve.load` accepts."""
        document: dict[str, Any] = _copied(self.document)
        return document

    def __repr__(self) -> str:
        return f"<Problem {self.title or self.source!r}: {self.model}>"


def _copied(value: Any) -> Any:
    """A deep copy of plain data, several times quicker than the standard library's."""
    if type(value) is dict:
        return {k: _copied(v) if type(v) in (dict, list) else v for k, v in value.items()}
    return [_copied(v) if type(v) in (dict, list) else v for v in value]
