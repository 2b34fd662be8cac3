"""The bound over every recommendation: the maximum of the envelope."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.certificate.effort import curvature
from mhsolve.certificate.effort.envelope import Peaks, closer, envelope, peaks
from mhsolve.certificate.proof import Proof
from mhsolve.program.effort.actions import product
from mhsolve.program.effort.duals import Duals
from mhsolve.program.effort.mesh import Mesh
from mhsolve.program.effort.program import EffortProgram
from mhsolve.watch import Stopped

_MOST_LOOKS = 12  # at one peak, each three times closer
_FOLLOWED = 24  # peaks, at each look


class Bound(NamedTuple):
    value: float  # without the objective's level
    proved: bool
    lead: Duals | None = None  # where the envelope was highest, between the nodes


def is_admissible(program: EffortProgram, mesh: Mesh) -> bool:
    """Whether the multipliers have the right signs, and their nodes span every recommendation."""
    actions, outline, duals, rays = program.actions, program.outline, mesh.duals, mesh.rays
    for own in (duals, rays):
        if (own.nu < 0).any() or (own.mu < 0).any() or ((own.prices < 0) & ~outline.equal).any():
            return False
        if not actions.contains(own.deviations[own.nu > 0]) or (own.nu.any() > program.hidden):
            return False
    if outline.one_block:
        priced = (duals.prices[:, 0] == 1).all() and not rays.prices[:, 0].any()
    else:  # a lottery meets the coupling rows only on average, so all must face the same prices
        common = (duals.prices == duals.prices[0]).all() and duals.prices[0, 0] in (0, 1)
        priced = common and not rays.prices.any()
    ends = product(actions.recommendable(actions.axes)).tolist()
    nodes = set(zip(duals.setting.tolist(), map(tuple, duals.at.tolist())))
    spanned = all((k, tuple(x)) in nodes for k in range(program.settings) for x in ends)
    return bool(priced and spanned and actions.may_recommend(duals.at))


def bound(program: EffortProgram, mesh: Mesh, reached: float, proof: Proof) -> Bound:
    """`reached` is what some contract is worth: the bound need not be shown to go below that."""
    if not is_admissible(program, mesh):
        return Bound(np.inf, True)
    nodes = np.arange(len(mesh.duals))[:, None]
    # Where the action changes the curve of utility, the first-order row is only a difference.
    proof.proved = program.is_separable or not program.hidden
    heights = envelope(program, mesh, nodes, np.ones(nodes.shape), proof if proof.proved else None)
    found = Bound(float(heights.max()), proof.proved)
    is_ray = not mesh.duals.prices[0, 0]
    if len(program.actions.free):
        simplices = mesh.simplices(program.actions)
        level = 0.0 if is_ray else max(reached, found.value)
        between = _between(program, mesh, simplices, heights, level, proof)
        found = Bound(
            max(found.value, between.value), between.proved and proof.proved, between.lead
        )
    if is_ray:
        return found._replace(value=-np.inf if found.value < 0 else np.inf)
    return found


def _between(
    program: EffortProgram, mesh: Mesh, simplices: Ints, heights: Floats, level: float, proof: Proof
) -> Bound:
    """By a proof where there is one, and by samples in the simplices that it leaves."""
    if not curvature.applies(program):
        return _sampled(program, mesh, simplices, heights, level, proof)
    if not mesh.duals.prices[0, 0]:  # the envelope must stay strictly below 0
        level -= 2 * proof.accuracy
    found, lead = curvature.prove(program, mesh, simplices, int(heights.argmax()), level, proof)
    left = found.upper == np.inf
    proved = Bound(max(found.height, float(found.upper[~left].max(initial=-np.inf))), True, lead)
    if not left.any():
        return proved
    sampled = _sampled(program, mesh, simplices[left], heights, level, proof)
    return max(proved, sampled, key=lambda own: own.value)._replace(proved=False)


def _sampled(
    program: EffortProgram, mesh: Mesh, simplices: Ints, heights: Floats, level: float, proof: Proof
) -> Bound:
    """Each peak that may rise above the level is followed until it is known."""
    simplices = np.take_along_axis(simplices, np.argsort(-heights[simplices]), axis=1)
    try:
        found = peaks(program, mesh, simplices, proof.watch)
    except Stopped:
        return Bound(np.inf, True)
    for _ in range(_MOST_LOOKS):
        level = max(level, found.values.max())
        doubt = (found.values + found.drop > level + proof.accuracy) & (found.drop > proof.accuracy)
        if not doubt.any():
            break
        if proof.watch.expired():
            return Bound(float((found.values + found.drop).max()), False)
        live = np.flatnonzero(doubt)[np.argsort(-found.values[doubt])[:_FOLLOWED]]
        nearer = closer(program, mesh, simplices[live], Peaks._make(x[live] for x in found))
        for old, new in zip(found, nearer):
            old[live] = new
    top = [int(found.values.argmax())]
    return Bound(
        float(found.values.max()), False, mesh.duals_at(simplices[top], found.weights[top])
    )
