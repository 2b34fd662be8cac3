"""`[contract]`: pay as a formula of output, with bounded terms for the solver to choose."""

from __future__ import annotations

from collections.abc import Collection

from mhsolve.errors import refusal
from mhsolve.spec.problem import Formula, Grid, PayRule, Role
from mhsolve.spec.reader import Section, describe, needed, reported


def declare_terms(terms: Section) -> None:
    for name in terms.entries:
        terms.reader.declare(name, "a term of the contract", terms.at(name))


def read_pay_rule(
    contract: Section, compensation: Role | None, observed: Collection[str]
) -> PayRule:
    """`observed` names the outputs and inputs."""
    reader = contract.allow(("pay", "terms")).reader
    pay, terms = contract.section("pay"), contract.section("terms")
    bounds = {name: reader.attempt(_bounds, terms, name) for name in terms.entries}
    grids = needed(compensation).grids
    pay.allow([grid.name for grid in grids])
    if terms.broken:
        raise reported()
    attempts = {grid.name: reader.attempt(_pay, pay, grid, [*observed, *bounds]) for grid in grids}
    formulas = {name: needed(formula) for name, formula in attempts.items()}
    for name in bounds:
        if not any(name in formula.expr.names for formula in formulas.values()):
            reader.warn(terms.at(name), "pay does not depend on this term.")
    return PayRule(formulas, {name: needed(ends) for name, ends in bounds.items()})


def _pay(pay: Section, grid: Grid, allowed: Collection[str]) -> Formula:
    text = pay.require(grid.name, "Give every compensation variable a formula of output and terms.")
    rule = "pay may use only outputs, inputs, terms and parameters"
    formula = pay.reader.formula(text, pay.at(grid.name), allowed, rule)
    if not grid.is_range:
        raise refusal(
            f"grids.compensation.{grid.name}",
            "with [contract], pay can fall anywhere between two bounds. Give it as a range, "
            "{ min = ..., max = ... }, with min below max.",
        )
    return formula


def _bounds(terms: Section, name: str) -> tuple[float, float]:
    remedy = "A term is { min = ..., max = ... }; make them equal to fix it."
    if not isinstance(terms.entries[name], dict):
        raise refusal(terms.at(name), f"found {describe(terms.entries[name])}. {remedy}")
    section = terms.section(name).allow(("min", "max"))
    low, high = (section.number(key, remedy=remedy) for key in ("min", "max"))
    if low > high:
        raise refusal(section.place, f"min ({low:.10g}) is above max ({high:.10g}). Swap them.")
    return low, high
