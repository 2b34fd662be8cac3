"""The certificate of a continuous action's program, and the form in which a result saves it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mhsolve.certificate.effort.audit import EffortAudit, audit_fully
from mhsolve.certificate.effort.bound import Bound, bound
from mhsolve.certificate.lottery import saved_array, saved_numbers, with_last_digits
from mhsolve.certificate.proof import Proof
from mhsolve.certificate.verdict import Certificate, verdict
from mhsolve.program.effort.duals import Duals
from mhsolve.program.effort.mesh import Mesh
from mhsolve.program.effort.program import EffortProgram, EffortSolution
from mhsolve.watch import Watch

_PROOF_SHARE = 0.2  # of the gap that the tolerance allows, which the bound's search may use up
_AFTER_STOP = 0.3  # seconds for that search, once time is up


@dataclass(frozen=True)
class EffortCertificate(Certificate[EffortAudit]):
    lead: Duals | None = None  # where the bound was highest, for a solver that means to go on


def certify(
    program: EffortProgram, solution: EffortSolution, tolerance: float, watch: Watch | None = None
) -> EffortCertificate:
    late = solution.stopped or (watch is not None and watch.expired())
    watch = Watch(_AFTER_STOP) if late else watch or Watch()
    report = (
        None if solution.choice is None else audit_fully(program, solution.choice, tolerance, watch)
    )
    reached, scale = -np.inf, program.outline.row_units[0]
    if report is not None:
        assert solution.choice is not None
        if solution.mesh is not None:
            nodes, told = solution.mesh.duals, solution.choice.told[0]
            prices = nodes.prices[abs(nodes.at - told).sum(1).argmin()]
            local = with_last_digits(report.local, report.slate.program, prices, tolerance)
            report = replace(report, local=local)
        reached, scale = report.net_objective, report.scale
    found = Bound(np.inf, True)
    if solution.mesh is not None:
        proof = Proof(_PROOF_SHARE * tolerance * scale, watch)
        found = bound(program, solution.mesh, reached, proof)
    total = found.value + program.outline.offset
    if report is None:
        judged: Certificate[EffortAudit] = verdict(
            None, total, found.proved, tolerance, solution.stopped or solution.gave_up
        )
        return EffortCertificate(**vars(judged), lead=found.lead)
    report, gap, blur = replace(report, bound=total), found.value - reached, report.local.blur
    judged = verdict(report, total, found.proved, tolerance, solution.stopped, gap=gap, blur=blur)
    if underflow := next((own.underflow for own in report.local.statements if own.underflow), None):
        judged = replace(judged, status="approximate", refusal=underflow, blurred=True)
    return EffortCertificate(**vars(judged), lead=found.lead)


def saved(program: EffortProgram, solution: EffortSolution) -> dict[str, Any] | None:
    """See docs/effort.md."""
    if solution.mesh is None:
        return None
    data = {"nodes": _plain(solution.mesh.duals), "rays": _plain(solution.mesh.rays)}
    if solution.choice is not None and solution.choice.shadow is not None:
        data["shadow"] = _plain(solution.choice.shadow)
    return data


def _plain(duals: Duals) -> dict[str, Any]:
    priced, (node, row) = duals.nu > 0, duals.mu.nonzero()
    return {
        "actions": duals.at.tolist(),
        "settings": duals.setting.tolist(),
        "prices": duals.prices.tolist(),
        "deviations_at": priced.nonzero()[0].tolist(),
        "deviations": duals.deviations[priced].tolist(),
        "deviation_multipliers": duals.nu[priced].tolist(),
        "rows_at": node.tolist(),
        "rows": row.tolist(),
        "row_multipliers": duals.mu[node, row].tolist(),
    }


def restored(
    program: EffortProgram, solution: EffortSolution | None, data: Mapping[str, Any]
) -> EffortSolution:
    """The solution with saved multipliers. Damaged data raises a KeyError or a ValueError."""
    if "nodes" not in data and "blocks" in data:
        raise ValueError("it is for a grid of actions")
    duals, rays = (_duals(program, data[key]) for key in ("nodes", "rays"))
    if not len(duals) or not np.array_equal(duals.at, rays.at):
        raise ValueError("'nodes' and 'rays' should list the same actions")
    mesh = Mesh(duals, rays.placed(duals.at, duals.setting))
    solution = replace(solution or EffortSolution(), mesh=mesh)
    if solution.choice is not None and data.get("shadow") is not None:
        choice, shadow = solution.choice, _duals(program, data["shadow"])
        same = (choice.told[:, None] == shadow.at).all(2) & (
            choice.setting[:, None] == shadow.setting
        )
        if same.any(1).all():
            solution.choice = choice._replace(shadow=shadow[same.argmax(1)])
    return solution


def _duals(program: EffortProgram, data: Mapping[str, Any]) -> Duals:
    setting = saved_numbers(data, "settings", program.settings)
    n, dims = len(setting), len(program.actions.names)
    at = saved_array(data, "actions", (n, dims))
    prices = saved_array(data, "prices", (n, len(program.outline.rhs)))
    node = saved_numbers(data, "deviations_at", n)
    order = np.argsort(node, kind="stable")
    node = node[order]
    slot = np.arange(len(node)) - node.searchsorted(node)
    width = slot.max(initial=-1) + 1
    deviations, nu = np.zeros((n, width, dims)), np.zeros((n, width))
    deviations[node, slot] = saved_array(data, "deviations", (len(node), dims))[order]
    nu[node, slot] = saved_array(data, "deviation_multipliers", node.shape)[order]
    node, mu = saved_numbers(data, "rows_at", n), np.zeros((n, program.local_rows))
    rows = saved_numbers(data, "rows", program.local_rows, len(node))
    mu[node, rows] = saved_array(data, "row_multipliers", node.shape)
    return Duals(at, setting, prices, deviations, nu, mu)
