"""The certificate of a lottery program, and the form in which a result saves it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mhsolve.certificate.audit import Audit, audit
from mhsolve.certificate.bound import dual_bound
from mhsolve.certificate.verdict import Certificate, verdict
from mhsolve.program.program import Program
from mhsolve.program.solution import Multipliers, Solution


def certify(program: Program, solution: Solution, tolerance: float) -> Certificate[Audit]:
    bound = dual_bound(program, solution.multipliers)
    proved = all(family.proved for family in program.families)
    if solution.contracts:
        report = audit(program, solution.contracts, solution.masses, solution.terms)
        return verdict(report, bound, proved, tolerance, solution.stopped)
    if program.schedule is not None and bound > -np.inf:
        from mhsolve.certificate.term_boxes import terms_are_infeasible

        if terms_are_infeasible(program, program.schedule):
            bound = -np.inf
    return verdict(None, bound, proved, tolerance, solution.stopped or solution.gave_up)


def saved(program: Program, solution: Solution) -> dict[str, Any] | None:
    """The multipliers from which the bound follows, as plain data."""
    if (multipliers := solution.multipliers) is None:
        return None
    block, slot = multipliers.mu.nonzero()
    return {
        "prices": multipliers.prices.tolist(),
        "own_prices": None if multipliers.own_prices is None else multipliers.own_prices.tolist(),
        "blocks": block.tolist(),
        "rows": multipliers.rows[block, slot].tolist(),
        "multipliers": multipliers.mu[block, slot].tolist(),
        "impossible": np.flatnonzero(multipliers.impossible).tolist(),
    }


def restored(program: Program, solution: Solution, data: Mapping[str, Any]) -> Solution:
    """The solution with saved multipliers. Data of the wrong shape raises a built-in error."""
    multipliers = Multipliers.zero(program, np.array(data["prices"], float))
    if data.get("own_prices") is not None:
        multipliers.own_prices = np.array(data["own_prices"], float).reshape(program.blocks, -1)
    order = np.argsort(data["blocks"], kind="stable")
    block = np.array(data["blocks"], int)[order]
    slot = np.arange(len(block)) - block.searchsorted(block)
    shape = (program.blocks, slot.max(initial=-1) + 1)
    multipliers.rows, multipliers.mu = np.zeros(shape, int), np.zeros(shape)
    multipliers.rows[block, slot] = np.array(data["rows"], int)[order]
    multipliers.mu[block, slot] = np.array(data["multipliers"], float)[order]
    multipliers.impossible[np.array(data["impossible"], int)] = True
    return replace(solution, multipliers=multipliers)
