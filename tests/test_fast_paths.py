"""Each fast path against the general one, and the work that it saves."""

import gc
import weakref

import numpy as np
import pytest

import mhsolve
from mhsolve import solving
from mhsolve.planning import build_model
from mhsolve.solvers import blocks
from mhsolve.solvers.blocks.task import BlockAnswer, BlockTask
from mhsolve.solvers.decomposition.pricing import Pricer
from mhsolve.watch import Watch
from tests.support import example

RULES = {
    "none": {},
    "always": {"constraints.always.cap": "c <= q / 3"},
    "on_average": {"constraints.on_average.budget": "c <= 0.7"},
    "given_output": {"constraints.given_output.stay": "crra(c, gamma) >= 0.5"},
}


def work(name, overrides=None, method="dw"):
    watch = Watch()
    result = solving.solve_watched(mhsolve.load(example(name), overrides), method, watch).result
    assert result.status == "optimal"
    return watch.work


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.parametrize("name", ["frontier", "newton"])
def test_a_fast_block_solver_agrees_with_the_general_one(name, alone, rule):
    settings = RULES[rule] | {
        "c.continuous": name == "newton",
        "formulation.reservation_utility": 2.6,
    }
    with np.errstate(all="ignore"):
        program = build_model(mhsolve.load(example("karaivanov"), settings), "stated").program
        for number in range(1, 5):
            task = BlockTask(program, program.block(number), alone, -np.inf, Watch())
            start = BlockAnswer(
                np.inf,
                program.starting_prices / 2 + program.objective_only / 2,
                np.zeros(0, int),
                np.zeros(0),
            )
            assert blocks.SOLVERS[name].applies(task, start)
            fast, general = (blocks.SOLVERS[each].solve(task, start) for each in (name, "general"))
            assert fast.contract is not None and general.contract is not None
            assert fast.value == pytest.approx(general.value, abs=1e-8)


@pytest.mark.parametrize(
    "rule",
    [
        {},
        {"constraints.always.slack": "c <= 2 * abs(q) + 400 / (1 + q^2) + 110"},
        {"constraints.on_average.slack": "c <= 500"},
        {"constraints.given_output.slack": "c <= 3 * abs(q) + 500"},
        {"constraints.increasing.slack": "c + 50 * q"},
    ],
)
def test_large_problems_solve_few_blocks_and_never_fall_back(rule):
    on_grid, continuous = work("million", rule), work("heavy-tails", rule)
    assert on_grid["frontier batch"] <= 3 and on_grid["round"] <= 4 and not on_grid["general"]
    assert 0 < continuous["newton"] <= 7 and not continuous["general"]


def test_monotone_pay_stays_with_newton():
    assert not work("heavy-tails", {"constraints.increasing.pay": "c"})["general"]


def test_curves_that_change_with_output_keep_their_hulls():
    done = work("averse-principal")
    assert done["frontier"] + done["frontier batch"] and not done["general"]


def test_tightening_spares_most_block_solves(monkeypatch):
    many = {"a.points": 3000}
    tightened = work("prescott", many)["frontier batch"]

    def skip(pricer, live, cutoff):
        pricer._tightened[live], pricer._missed = True, False

    monkeypatch.setattr(Pricer, "_tighten", skip)
    assert work("prescott", many)["frontier batch"] > 2 * tightened


def test_polishing_makes_the_pay_of_an_action_lottery_exact():
    """The lowest action needs no incentive, so its pay c meets 1 / (2 √c) = the price exactly."""
    result = mhsolve.solve(mhsolve.load(example("prescott"), {"c.continuous": True}), "dw")
    flat = result.contract[0]["at"]["c"]
    assert 0.5 / np.sqrt(flat) == pytest.approx(result.multipliers["resources"], rel=1e-11)
    assert result.gap < 1e-12


@pytest.mark.parametrize("name", ["karaivanov", "monopoly"])
def test_a_program_is_freed_without_the_garbage_collector(name):
    """Or a sweep would pile up their tables."""
    gc.disable()
    try:
        solved = solving.solve_watched(mhsolve.load(example(name)), None, Watch())
        program = weakref.ref(solved.model.program)
        del solved
        assert program() is None
    finally:
        gc.enable()
