"""The door to HiGHS's integer solver, against enumeration."""

import itertools

import numpy as np
import pytest
from scipy import sparse

from mhsolve.solvers.backends.integer import IntegerProgram, solve_integer
from mhsolve.watch import Watch


def knapsack(items, rows):
    random = np.random.default_rng(0)
    sizes = random.random((rows, items))
    limits = np.full(rows, -np.inf), sizes.sum(1) / 2
    box = np.zeros(items), np.ones(items), np.ones(items, bool)
    return IntegerProgram(
        sizes.sum(0) + random.random(items), sparse.csr_array(sizes), *limits, *box
    )


def test_the_best_point_and_its_bound_are_those_of_enumeration():
    program = knapsack(10, 2)
    points = np.array(list(itertools.product([0, 1], repeat=10)))
    fits = (points @ program.matrix.T <= program.row_high).all(1)
    answer = solve_integer(program, Watch(), start=np.zeros(10))
    assert answer.finished
    assert answer.x @ program.gain == pytest.approx((points[fits] @ program.gain).max())
    assert answer.bound == pytest.approx(answer.x @ program.gain)


def test_a_program_with_no_whole_point_has_the_bound_minus_infinity():
    program = knapsack(4, 1)
    answer = solve_integer(program._replace(row_low=program.row_high - 1e-6), Watch())
    assert answer == (None, -np.inf, True)


@pytest.mark.parametrize(("seconds", "nodes"), [(0.2, None), (None, 1)])
def test_an_unfinished_search_gives_what_it_has(seconds, nodes):
    program = knapsack(60, 20)
    answer = solve_integer(program, Watch(seconds), start=np.zeros(60), most_nodes=nodes)
    assert not answer.finished
    assert answer.x is None or answer.x @ program.gain < answer.bound
