"""The dual bound at every action, and its highest points as far as samples show them.

At any action and any multipliers, the maximised Lagrangian bounds what that recommendation can be
worth. With the mesh's multipliers it is a function of the action alone: the envelope. It touches
the true value at each node that was solved, and its maximum bounds the program.
"""

from __future__ import annotations

import itertools
from functools import cache
from typing import NamedTuple

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.certificate.bound import block_values
from mhsolve.certificate.proof import Proof
from mhsolve.program.effort.duals import Duals
from mhsolve.program.effort.mesh import Mesh
from mhsolve.program.effort.program import EffortProgram
from mhsolve.watch import Watch

_PARTS = {1: 8, 2: 4, 3: 3}  # into which samples cut an edge, by the number of ranges
_NEAR_VERTEX = 8.0 ** -np.arange(2, 6)  # a peak beside a solved node is this narrow
_AT_ONCE = 500  # recommendations in one slate
_BETWEEN_CHECKS = 250  # samples, between looks at the clock
_ZOOM = 3  # each closer look is this many times narrower


class Peaks(NamedTuple):
    """The highest sample in each simplex, its vertices apart."""

    values: Floats  # (n,)
    weights: Floats  # (n, vertices)
    spacing: Floats  # (n,): of the samples there
    drop: Floats  # (n,): how far the samples around it fall


def lagrangians(
    program: EffortProgram, duals: Duals, margin: bool = False, proof: Proof | None = None
) -> Floats:
    """Maximised, without the objective's level, and −∞ where `always` rules an action out."""
    values = np.full(len(duals), -np.inf)
    for start in range(0, len(duals), _AT_ONCE):
        some = duals[start : start + _AT_ONCE]
        slate = program.slate_for(some)
        if len(possible := np.flatnonzero(slate.blocks >= 0)):
            own, blocks = slate.multipliers(some), slate.blocks[possible]
            found = block_values(slate.relaxed, blocks, own, margin, proof)
            values[start + possible] = found + some.prices[possible, 0] * slate.lift
    return values


def envelope(
    program: EffortProgram, mesh: Mesh, vertices: Ints, weights: Floats, proof: Proof | None = None
) -> Floats:
    values, doubted = np.zeros(len(vertices)), mesh.has_ray[vertices].any(1)
    if doubted.any():
        rays = mesh.rays_at(vertices[doubted], weights[doubted])
        values[doubted] = np.where(lagrangians(program, rays, True, proof) < 0, -np.inf, 0.0)
    if len(open_ := np.flatnonzero(values == 0)):
        duals = mesh.duals_at(vertices[open_], weights[open_])
        if len(abrupt := open_[mesh.is_abrupt(vertices[open_])]):
            duals = Duals.joined([duals, mesh.least_at(vertices[abrupt], weights[abrupt])])
        found = lagrangians(program, duals, proof is not None, proof)
        values[open_] = found[: len(open_)]
        values[abrupt] = np.minimum(values[abrupt], found[len(open_) :])
    return values


@cache
def _lattice(vertices: int, parts: int) -> Floats:
    """Evenly spread weights, and the centre."""
    counts = [c for c in itertools.product(range(parts + 1), repeat=vertices) if sum(c) == parts]
    return np.unique(np.vstack([np.array(counts) / parts, np.full(vertices, 1 / vertices)]), axis=0)


@cache
def _samples(vertices: int) -> tuple[Floats, Floats]:
    """Weights in order, which crowd where `peaks` looks closely; and the spacing at each."""
    parts = _PARTS.get(vertices - 1, 2)
    weights = [_lattice(vertices, parts)]
    spacing = [np.full(len(weights[0]), 1 / parts)]
    directions = _lattice(vertices, 2 if vertices > 2 else 1)
    sharp, distances = (2, _NEAR_VERTEX) if vertices == 2 else (1, 8 * _NEAR_VERTEX)
    for vertex, distance in itertools.product(np.eye(vertices)[:sharp], distances):
        weights.append(vertex + distance * (directions[directions @ vertex == 0] - vertex))
        spacing.append(np.full(len(weights[-1]), 3 * distance))
    distinct, first = np.unique(np.vstack(weights), axis=0, return_index=True)
    return distinct, np.concatenate(spacing)[first]


def _heights(program: EffortProgram, mesh: Mesh, simplices: Ints, weights: Floats) -> Floats:
    """(n, samples), for weights (n, samples, vertices)."""
    vertices = simplices.repeat(weights.shape[1], axis=0)
    return envelope(program, mesh, vertices, weights.reshape(vertices.shape)).reshape(
        weights.shape[:2]
    )


def _best(values: Floats, weights: Floats, spacing: Floats) -> Peaks:
    each = np.arange(len(values))
    inner = np.where(weights.max(2) < 1, np.maximum(values, -np.finfo(float).max), -np.inf)
    best = inner.argmax(1)
    top, apart = values[each, best], abs(weights - weights[each, best, None]).max(2)
    around = np.where(apart <= 3 * spacing[each, best, None], values, np.inf).min(1)
    drop = np.where(top > -np.inf, top - around, 0.0)
    return Peaks(top, weights[each, best], spacing[each, best], drop)


def peaks(program: EffortProgram, mesh: Mesh, simplices: Ints, watch: Watch) -> Peaks:
    """Look at each simplex, and closely beside its first vertex, or both ends of an interval."""
    weights, spacing = _samples(simplices.shape[1])
    shape = (len(simplices), len(weights))
    every = np.broadcast_to(weights, (*shape, simplices.shape[1]))
    values, step = np.empty(shape), max(_BETWEEN_CHECKS // len(weights), 1)
    for some in (slice(i, i + step) for i in range(0, len(simplices), step)):
        watch.check()
        values[some] = _heights(program, mesh, simplices[some], every[some])
    found = _best(values, every, np.broadcast_to(spacing, shape))
    if simplices.shape[1] == 2:  # a parabola says better where the top is
        best = weights[:, 0].searchsorted(found.weights[:, 0])[:, None] + np.array([-1, 0, 1])
        t, g = weights[best, 0], np.take_along_axis(values, best, axis=1)
        slopes, middles = np.diff(g) / np.diff(t), (t[:, 1:] + t[:, :-1]) / 2
        top = middles[:, 0] + slopes[:, 0] / -np.diff(slopes)[:, 0] * np.diff(middles)[:, 0]
        top = np.where((slopes[:, 0] > 0) & (slopes[:, 1] < 0) & np.isfinite(top), top, t[:, 1])
        found.weights[:] = np.column_stack([top, 1 - top])
    return found


def closer(program: EffortProgram, mesh: Mesh, simplices: Ints, known: Peaks) -> Peaks:
    """Look again, more narrowly around each peak."""
    count = simplices.shape[1]
    moves = (_lattice(count, _PARTS.get(count - 1, 2)) - 1 / count) * count
    weights = (known.weights[:, None] + known.spacing[:, None, None] * moves).clip(0)
    weights /= weights.sum(2, keepdims=True)
    values = _heights(program, mesh, simplices, weights)
    found = _best(values, weights, np.broadcast_to(known.spacing[:, None] / _ZOOM, values.shape))
    return found._replace(values=np.maximum(found.values, known.values))
