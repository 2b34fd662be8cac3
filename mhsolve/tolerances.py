"""The small numbers that a verdict rests on, or that several modules share, with their reasons.

`solver.tolerance`, 1e-9 by default, is the user's. Solvers work to tighter figures, so that what
they return passes it. A number that only steers one routine is named at the top of its module.
"""

# The certificate.

# Of a sum of doubles, relative to the sizes of its terms. A bound is raised by this much.
SUM_ROUNDING = 1e-15
# Of one stated number, relative to SUM_ROUNDING: half a unit in its last place.
LAST_DIGIT = 0.12
# A constant added to a payoff counts toward its scale only this much: enough to cover the rounding
# that it causes, and too little to excuse a violation.
CONSTANT_WEIGHT = 1e-4
# A payoff's size stands for what is at stake in it only up to this many times its spread. Past
# that it is a level: it is taken out of the formula, or failing that it counts as rounding.
MOST_STAKE = 100
# The weight of such a level. At the default tolerance it allows about 20 units in the last place.
ROUNDING_WEIGHT = 4e-6
# The weight of a stated right-hand side, which allows two units in its last place.
STATED_WEIGHT = 4e-7
# An incentive is judged by the spread of utility between outputs and between actions. What pay
# itself is worth counts only this much, so that a well-paid agent's effort is not taken for free.
PAY_IN_INCENTIVES = 1e-3
# Where a contract delivers nothing, this share of the least amount that it could is at stake.
LEAST_STAKE = 1e-3
# Of the gap that the tolerance allows, the share that the cells' bounds may use up.
PROOF_SHARE = 0.05
# Near enough to the least double that products with it lose their digits.
UNDERFLOW = 1e-290
# An objective of this size whose gap stays open is blamed on underflow, if there is any.
NEAR_UNDERFLOW = 1e-200
# Pay at which utility underflows is refused if it is likelier than this. Any pay may follow an
# output that is rarer.
UNSEEN_CHANCE = 1e-6
# A curve that varies by less than this share of itself is all rounding.
UNSEEN_CHANGE = 1e-13
# Where rounding is more than the first share of what is at stake, no contract is called optimal.
# Past the second, none is called feasible.
BLUR_FOR_OPTIMAL, BLUR_FOR_FEASIBLE = 1e-6, 1e-3
# Two sides of an `always` test that differ by less, relative to their size, are equal, so that
# 0.3 <= 3 * 0.1 and 3 * 0.1 <= 0.3 both hold.
SAME_NUMBER = 1e-14
# Relative to a price that puts its row on the objective's scale. A smaller one is reported as 0.
NEGLIGIBLE_PRICE = 1e-11
# `verify` takes a saved figure to be right if it is within this share of the recomputed one. It is
# the room that a hand-written point has to miss its grid.
SAME_FIGURE = 2e-9
# The same for a figure whose terms cancel, relative to those terms.
ZERO_FIGURE = 1e-13
# The same for `objective_scale`, which is built from differences between nearby values.
SAME_SCALE = 1e-6
# Times the gap that is allowed: the error in clubs' prices at which they are still an equilibrium.
# Each balance sums several rows, each of which may be off by about that gap.
EQUILIBRIUM_ROOM = 10

# The solvers.

# A row is satisfied if it is missed by no more than this, in its own unit.
ROW_SLACK = 1e-11
# The share of `solver.tolerance` that a block must gain before it is worth solving.
NEGLIGIBLE_GAIN = 1e-3
# Slopes are taken this far inside a range, as a share of its width: at an end they may be infinite.
INSIDE_RANGE = 1e-30
# A program is steep if some choice is this many times worse than its payoff's usual variation.
STEEP = 1e3
# A steep program's prices are always raised by the first, and by the others if a gap stays open.
# `bound.perturbed` says why.
PERTURBATION = 1e-13
LARGER_PERTURBATIONS = (1e-12, 1e-11, 1e-10, 1e-9, 1e-7)
