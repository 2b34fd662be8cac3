"""The best recommendation: solve wherever the envelope is highest, until it meets the best.

Between two solved actions the envelope exceeds the value only by the square of the error in the
interpolated multipliers, so its top is a good next guess, and few nodes bound the whole range.
Deviations are sought only for the node that leads, and only as closely as its lead needs.
"""

from __future__ import annotations

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.certificate.effort.audit import audit_locally
from mhsolve.certificate.effort.envelope import Peaks, closer, lagrangians, peaks
from mhsolve.program.effort.duals import Duals
from mhsolve.program.effort.mesh import Mesh
from mhsolve.program.effort.program import Choice, EffortProgram
from mhsolve.solvers.effort.node import Node, around_hills, solve_node
from mhsolve.watch import Watch

_GAP_SHARE = 0.1  # of the tolerance, to which the search closes its gap
_GAIN_SHARE = 0.05  # of the tolerance, to which it brings down what a deviation pays
_OF_ADVANCE = 0.01  # a column need only be this near the best, against what it gains on the floor
_WIDE = 1 / 64  # of a range: in a simplex this wide, a node far below the best is not finished
_FAR_BELOW = 0.05  # in the objective's unit
_NARROWEST = 1e-13  # of a range
# Within this share of a range of the last action that can be implemented, a solver's tolerance
# blurs which side it is on. There the gap may be wider, and exploding multipliers are not kept.
_BLURRED, _AT_EDGE, _EXPLODED = 1e-8, 5, 1e3
_MOST_ROUNDS, _PATIENCE = 60, 6  # of deviations for one node: in all, and without progress
_SECANT_ERROR = 0.03  # of its step
_AFTER_LEAD = 60  # solves
_LOOKS = 3  # closer looks at a peak over several ranges, before it is solved
_CROWDED = 1 / 32  # of a range: when prices change, only the best node this near is kept

Simplex = tuple[Node, ...]


class Search:
    def __init__(self, program: EffortProgram, tolerance: float, watch: Watch) -> None:
        self.program, self.tolerance, self.watch = program, tolerance, watch
        self.is_global = False  # whether distant deviations count
        self.narrow_hills = np.zeros((0, len(program.actions.names)))  # which a scan would miss
        self.alone = True  # whether each recommendation must meet the coupling rows by itself
        self.scale = float(program.outline.row_units[0])  # of the objective
        self.solves = 0
        self._brackets: list[float] = []  # the last few widths around an edge
        self.is_unfinished = False  # whether the last run ran out of solves
        self.last_choice: Choice | None = None  # the last that was audited
        self.columns: list[Node] = []  # every node that was settled
        (at, setting), prices = program.starts, program.outline.starting_prices
        self._anchors = len(at)  # the first nodes, which span the ranges and always stay
        self._restart(Duals.unpriced(at, setting, prices, program.local_rows))

    def _restart(self, duals: Duals) -> None:
        values = lagrangians(self.program, duals).tolist()
        self.nodes = [Node(duals[[i]], value, is_stale=True) for i, value in enumerate(values)]
        self._peaks: dict[Simplex, Peaks] = {}

    def restart(self, is_global: bool) -> None:
        """Begin again, with each recommendation alone, from the multipliers that are known."""
        duals = Duals.joined([node.duals for node in self.nodes])
        duals.prices[:, 0] = 1
        self.is_global, self.alone, self.columns = is_global, True, []
        self._thin(duals)

    def reprice(self, prices: Floats) -> None:
        """Go on at these common prices."""
        duals = Duals.joined([node.duals for node in self.nodes])
        duals.prices[:], self.alone = prices, False
        self._thin(duals)

    def _thin(self, duals: Duals) -> None:
        """Keep a few nodes, with these multipliers. A crowd around the old optimum is of no use."""
        nodes, width = self.nodes, self.program.actions.width
        rays = [n.ray if n.ray and (self.alone or not n.ray.prices.any()) else None for n in nodes]
        kept, free = np.zeros(len(nodes), bool), np.ones(len(nodes), bool)
        for i in np.argsort([-node.value for node in nodes]).tolist():
            kept[i] = free[i] or i < self._anchors or rays[i] is not None
            if free[i]:
                apart = (abs(duals.at - duals.at[i]) / width).max(1) > _CROWDED
                free &= apart | (duals.setting != duals.setting[i])
        self._restart(duals[kept])
        for node, i in zip(self.nodes, np.flatnonzero(kept).tolist()):
            node.tried = nodes[i].tried[-1:]
            if rays[i] is not None:
                node.ray, node.depth = rays[i], nodes[i].depth
                node.value, node.is_stale = -np.inf, False

    @property
    def mesh(self) -> Mesh:
        duals = Duals.joined([node.duals for node in self.nodes])
        if any(node.ray for node in self.nodes):
            return Mesh(duals, Duals.joined([node.ray_or_zero for node in self.nodes]))
        zero = 0 * duals.prices[0]
        return Mesh(duals, Duals.unpriced(duals.at, duals.setting, zero, duals.mu.shape[1]))

    @property
    def leader(self) -> Node | None:
        solved = (node for node in self.nodes if node.contract is not None)
        return max(solved, key=lambda node: node.value, default=None)

    @property
    def finds_none(self) -> bool:
        """Whether the nodes say that nothing is feasible."""
        highest = max(node.value for node in self.nodes)
        return highest == -np.inf or (highest < 0 and not self.nodes[0].duals.prices[0, 0])

    @property
    def accuracy(self) -> float:
        return _GAP_SHARE * self.tolerance * self.scale

    def run(self, most: int, floor: float = -np.inf) -> Node | None:
        """The best node, settled. It stops short of the best after `most` further solves.

        Nothing below `floor` matters, and far above it an answer need not be exact.
        """
        last, excess = self.solves + most + self._anchors, np.inf
        while True:
            leader = self.leader
            level = max(floor, -np.inf if leader is None else leader.value)
            self.watch.check(f"searching actions, best {level + self.program.outline.offset:.9g}")
            enough = max(self.accuracy, _OF_ADVANCE * (level - floor) if floor > -np.inf else 0)
            stale = max((n for n in self.nodes if n.is_stale), key=lambda n: n.value, default=None)
            if stale is not None and stale.value > level + enough:
                self._refresh(stale, level)
                continue
            contends = leader is not None and leader.value > floor and not leader.is_settled
            if leader is not None and contends and self._doubt(leader) >= excess:
                self._deter(leader)
                continue
            mesh, simplex, peak = self._highest()
            excess = float(peak.values[0]) - level if peak.values[0] > -np.inf else 0.0
            self.is_unfinished = excess > enough
            if excess > enough and self.solves < last:
                if leader is None or not contends or self._doubt(leader) < excess:
                    self._split(mesh, simplex, peak, level)
            elif contends:
                excess = 0.0
            else:
                return leader if leader is not None and leader.is_settled else None

    def follow(self, lead: Duals, level: float) -> Node | None:
        """Go on from a peak that the samples missed. Returns any node that beats the level."""
        node = self.add(lead)
        self.nodes.remove(node)
        self.nodes.insert(min(self._anchors, len(self.nodes)), node)
        self._anchors += 1
        best = self.run(_AFTER_LEAD, level)
        return best if best is not None and best.value > level + self.accuracy else None

    def add(self, start: Duals, cutoff: float = -np.inf, is_doubted: bool = False) -> Node:
        """Solve a recommendation from these multipliers."""
        for old in self.nodes:
            if (old.duals.at == start.at).all() and old.duals.setting == start.setting:
                return self._replace(old, self._solve(start, old.tried, cutoff))
        self.nodes.append(self._solve(start, [], cutoff, is_doubted))
        return self.nodes[-1]

    def _solve(
        self, start: Duals, deviations: list[Floats], cutoff: float, is_doubted: bool = False
    ) -> Node:
        self.solves += 1
        known = [self.narrow_hills, *deviations] if self.is_global else None
        return solve_node(self.program, start, known, self.alone, cutoff, is_doubted, self.watch)

    def _replace(self, old: Node, new: Node) -> Node:
        self.nodes[self.nodes.index(old)] = new
        return new

    def _refresh(self, node: Node, level: float) -> None:
        """Solve a stale node. One with no multipliers of its own borrows the nearest node's."""
        start, width = node.duals, self.program.actions.width
        solved = [n.duals for n in self.nodes if n.contract is not None]
        if solved and not start.mu.any() and not start.nu.any():
            nearest = min(solved, key=lambda duals: (abs(duals.at - start.at) / width).max())
            pair = Duals.joined([start, nearest.placed(start.at, start.setting)])
            if lagrangians(self.program, pair[[1]])[0] < node.value:
                start = pair[[1]]
        self._replace(node, self._solve(start, node.tried, self._far_below(level)))

    def _far_below(self, level: float) -> float:
        return level - _FAR_BELOW * float(self.program.outline.row_units[0])

    def _highest(self) -> tuple[Mesh, Ints, Peaks]:
        """The simplex in which the envelope is highest, and its peak."""
        mesh, nodes = self.mesh, self.nodes
        simplices = mesh.simplices(self.program.actions)
        if simplices.shape[1] == 1:
            return mesh, simplices[0], Peaks._make(np.full((4, 1), -np.inf))
        values = np.array([node.value for node in nodes])
        simplices = np.take_along_axis(simplices, np.lexsort((simplices, -values[simplices])), 1)
        keys = [tuple(nodes[i] for i in simplex) for simplex in simplices.tolist()]
        if new := [i for i, key in enumerate(keys) if key not in self._peaks]:
            self.watch.work["envelope"] += 1
            found = peaks(self.program, mesh, simplices[new], self.watch)
            for row, i in enumerate(new):
                self._peaks[keys[i]] = Peaks._make(x[row : row + 1] for x in found)
        self._peaks = {key: self._peaks[key] for key in keys}
        top = int(np.argmax([peak.values[0] for peak in self._peaks.values()]))
        return mesh, simplices[top], self._peaks[keys[top]]

    def _split(self, mesh: Mesh, simplex: Ints, peak: Peaks, level: float) -> None:
        vertices = tuple(self.nodes[i] for i in simplex.tolist())
        if stale := [node for node in vertices if node.is_stale]:
            return self._refresh(stale[0], level)
        # Should the new node leave this simplex as it is, there is no more to be done there.
        self._peaks[vertices] = peak._replace(values=np.full(1, -np.inf))
        size = (np.ptp(mesh.duals.at[simplex], axis=0) / self.program.actions.width).max()
        is_near = peak.values[0] - level < _AT_EDGE * self.accuracy
        if size < _NARROWEST or (size < _BLURRED and is_near):
            return None
        weights, is_doubted = peak.weights, vertices[0].ray is not None
        if len(simplex) > 2:
            for _ in range(_LOOKS):
                peak = closer(self.program, mesh, simplex[None], peak)
            weights = peak.weights
        elif vertices[1].contract is None:
            share = 0.5
            if not is_doubted and vertices[1].ray is not None:
                share, is_doubted = self._toward_edge(*vertices)
            weights = np.array([[1 - share, share]])
        start = mesh.duals_at(simplex[None], weights)
        apart = abs(mesh.duals.at[simplex] - start.at) / self.program.actions.width
        if apart.max(1).min() < _NARROWEST:  # the peak is a node's own inexactness
            return None
        is_wide = size > _WIDE and vertices[-1].ray is None
        node = self.add(start, self._far_below(level) if is_wide else -np.inf, is_doubted)
        if size < _BLURRED and node.duals.size[0] > _EXPLODED * start.size[0] > 0:
            self._replace(node, Node(start.pruned(), float(lagrangians(self.program, start)[0])))
        return None

    def _toward_edge(self, inside: Node, outside: Node) -> tuple[float, bool]:
        """A share of the way to an action that cannot be implemented, and whether it is past the
        last that can. The rays' depths fall to 0 there, so a secant brackets it closely."""
        (axis,), start = self.program.actions.free, inside.duals
        step = outside.duals.at[0] - start.at[0]
        beyond = [
            ((node.duals.at[0, axis] - start.at[0, axis]) / step[axis], node.depth)
            for node in self.nodes
            if node.ray is not None
            and node.duals.setting == start.setting
            and np.count_nonzero(node.duals.at != start.at) == 1
        ]
        further, depth = min((pair for pair in beyond if pair[0] > 1), default=(np.inf, 0.0))
        self._brackets = [*self._brackets[-2:], abs(step[axis])]
        is_slow = len(self._brackets) > 2 and 0.5 < self._brackets[2] / self._brackets[0] <= 1
        if is_slow or not depth > outside.depth > 0:
            return 0.5, False
        edge = 1 - outside.depth * (further - 1) / (depth - outside.depth)
        if not -_SECANT_ERROR < edge < 1:
            return 0.5, False
        if edge < 0.5:
            return max(edge, 0.0) + _SECANT_ERROR * (1 - edge), True
        return edge - _SECANT_ERROR * (1 - edge), False

    def _doubt(self, node: Node) -> float:
        """About how far its value would fall, were every deviation ruled out."""
        if node.audit is None:
            report = audit_locally(self.program, node.choice, relaxed=True)
            assert report is not None
            self.last_choice = node.choice
            if self.is_global:
                self.watch.work["temptations"] += 1
                report = report.with_deviations(self.program, self.narrow_hills)
            node.audit, self.scale = report, report.scale or self.scale
        if not node.audit.temptations:
            return 0.0
        gain = node.audit.temptations[0].worst
        return gain * max(float(node.duals.nu.sum()), self.scale / node.audit.stake(0))

    def _deter(self, node: Node) -> None:
        """Solve the node again with the deviations that pay, or settle it if none does."""
        assert node.audit is not None
        is_close = self._doubt(node) <= _GAIN_SHARE * self.tolerance * self.scale
        gains = [*node.gains, *(own.worst for own in node.audit.temptations)]
        stalled = len(gains) > _PATIENCE and min(gains[-_PATIENCE:]) > min(gains[:-_PATIENCE]) / 2
        repeats = len(gains) > 1 and gains[-1] == gains[-2]
        if is_close or repeats or len(gains) > _MOST_ROUNDS or (stalled and self._passes(node)):
            if self._passes(node):
                node.is_settled = True
                self.columns.append(node)
            else:
                node.contract = None
            return
        tops = node.audit.temptations[0].points
        more = around_hills(self.program.actions, node.duals, tops)
        again = self._replace(node, self._solve(node.duals, [*node.tried, *more], -np.inf))
        again.tried, again.gains = [*node.tried, tops], gains

    def _passes(self, node: Node) -> bool:
        assert node.audit is not None
        return all(
            violation.relative <= self.tolerance or (violation.kind == "row" and not self.alone)
            for violation in node.audit.violations
        )
