"""The certificate of a lottery program, and the form in which a result saves it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.certificate.audit import Audit, audit
from mhsolve.certificate.bound import dual_bound
from mhsolve.certificate.proof import AFTER_STOP, Proof
from mhsolve.certificate.verdict import Certificate, verdict
from mhsolve.program import precision
from mhsolve.program.program import Program
from mhsolve.program.solution import Multipliers, Solution
from mhsolve.tolerances import (
    BLUR_FOR_OPTIMAL,
    LAST_DIGIT,
    NEAR_UNDERFLOW,
    PROOF_SHARE,
    SUM_ROUNDING,
)
from mhsolve.watch import Watch


def certify(
    program: Program, solution: Solution, tolerance: float, watch: Watch | None = None
) -> Certificate[Audit]:
    report, multipliers = None, solution.multipliers
    if solution.contracts:
        report = audit(program, solution.contracts, solution.masses, solution.terms)
    scale = program.row_units[0] if report is None else report.scale
    late = solution.stopped or (watch is not None and watch.expired())
    accuracy = PROOF_SHARE * tolerance * scale / program.capacity.sum()
    proof = Proof(accuracy, Watch(AFTER_STOP) if late else watch or Watch())
    bound, proved = dual_bound(program.centred, multipliers, proof), proof.proved
    if report is None:
        if program.schedule is not None and bound > -np.inf and not solution.stopped:
            from mhsolve.certificate.term_boxes import terms_are_infeasible

            if terms_are_infeasible(program, program.schedule):
                bound = -np.inf
        stopped = solution.stopped or solution.gave_up
        return verdict(None, bound + program.offset, proved, tolerance, stopped)

    if multipliers is not None and program.carried[1:].any():
        prices = multipliers.prices_of(solution.contracts[0].block)
        report = with_last_digits(report, program, prices, tolerance)
    gap, total = bound - report.net_objective, bound + program.offset
    found = verdict(report, total, proved, tolerance, solution.stopped, gap=gap, blur=report.blur)
    underflow = next((own.underflow for own in report.statements if own.underflow), None)
    if found.status == "feasible" and report.scale < NEAR_UNDERFLOW:  # what is better may be 0
        payoffs = (payoff for part in program.parts for payoff in part.payoffs)
        underflow = next((precision.underflow(p) for p in payoffs if p.may_underflow), underflow)
    if underflow is not None:
        return replace(found, status="approximate", refusal=underflow, blurred=True)
    return found


def with_last_digits(report: Audit, program: Program, prices: Floats, tolerance: float) -> Audit:
    """A level on a right-hand side is only known to its last digit, and so is the optimum."""
    unknown = 2 * LAST_DIGIT * SUM_ROUNDING * float(abs(prices * program.carried)[1:].sum())
    scales = report.scales.copy()
    scales[0] += min(unknown, 10 * BLUR_FOR_OPTIMAL * report.scale) / tolerance
    return replace(report, scales=scales)


def saved(program: Program, solution: Solution) -> dict[str, Any] | None:
    """The multipliers from which the bound follows, as plain data. See docs/certificate.md."""
    if solution.multipliers is None:
        return None
    shadow = {} if solution.shadow is None else {"shadow": _plain(solution.shadow)}
    return _plain(solution.multipliers) | shadow


def _plain(multipliers: Multipliers) -> dict[str, Any]:
    block, slot = multipliers.mu.nonzero()
    return {
        "prices": multipliers.prices.tolist(),
        "own_prices": None if multipliers.own_prices is None else multipliers.own_prices.tolist(),
        "blocks": block.tolist(),
        "rows": multipliers.rows[block, slot].tolist(),
        "multipliers": multipliers.mu[block, slot].tolist(),
        "impossible": np.flatnonzero(multipliers.impossible).tolist(),
    }


def restored(program: Program, solution: Solution | None, data: Mapping[str, Any]) -> Solution:
    """The solution with saved multipliers. Damaged data raises a KeyError or a ValueError."""
    shadow = None if data.get("shadow") is None else _multipliers(program, data["shadow"])
    multipliers = _multipliers(program, data)
    return replace(solution or Solution.empty(), multipliers=multipliers, shadow=shadow)


def _multipliers(program: Program, data: Mapping[str, Any]) -> Multipliers:
    multipliers = Multipliers.zero(program, saved_array(data, "prices", program.rhs.shape))
    if data.get("own_prices") is not None:
        multipliers.own_prices = saved_array(data, "own_prices", (program.blocks, len(program.rhs)))
    block = saved_numbers(data, "blocks", program.blocks)
    rows = saved_numbers(data, "rows", max(f.local.count for f in program.families), len(block))
    mu = saved_array(data, "multipliers", block.shape)
    order = np.argsort(block, kind="stable")
    block = block[order]
    slot = np.arange(len(block)) - block.searchsorted(block)
    shape = (program.blocks, slot.max(initial=-1) + 1)
    multipliers.rows, multipliers.mu = np.zeros(shape, int), np.zeros(shape)
    multipliers.rows[block, slot], multipliers.mu[block, slot] = rows[order], mu[order]
    multipliers.impossible[saved_numbers(data, "impossible", program.blocks)] = True
    return multipliers


def saved_array(data: Mapping[str, Any], key: str, shape: tuple[int, ...] | None = None) -> Floats:
    """An entry of a saved certificate, which must be finite numbers: a list, or of this shape."""
    entry = data[key]
    try:
        values = np.array(entry, float)
    except (TypeError, ValueError, OverflowError):
        values = np.array(np.nan)
    if not np.isfinite(values).all() or not values.ndim:
        raise ValueError(f"'{key}' is not a list of numbers")
    if values.shape != (shape := shape or (values.size,)) and (values.size or math.prod(shape)):
        raise ValueError(f"'{key}' should hold {' × '.join(map(str, shape))} numbers")
    return values.reshape(shape)


def saved_numbers(data: Mapping[str, Any], key: str, count: int, length: int | None = None) -> Ints:
    """An entry that lists things by their numbers, of which there are `count`."""
    values = saved_array(data, key, None if length is None else (length,))
    if ((values < 0) | (values >= count) | (values % 1 != 0)).any():
        raise ValueError(f"'{key}' should hold whole numbers below {count}")
    return values.astype(int)
