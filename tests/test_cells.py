"""Continuous cells: the optimum on ridges, steps and wide ranges, and bounds that really hold."""

import numpy as np
import pytest

import mhsolve
from mhsolve.program.cells import branching, search
from mhsolve.watch import Watch
from tests.cell_problems import draw_cells, part_of, random_part, unsound, values_at
from tests.stress import goods
from tests.support import solved

RANGE = (0, 10)


def problem(agent, names, top, reservation, principal=None, q=(1, 5), a=(0, 1)):
    return {
        "grids": {
            "compensation": {name: {"min": 0, "max": top} for name in names},
            "output": {"q": list(q)},
            "action": {"a": list(a)},
        },
        "utility": {"agent": agent, "principal": principal or " - ".join(["q", *names])},
        "technology": {"probabilities": ["0.8 - 0.6 * a", "0.2 + 0.6 * a"]},
        "formulation": {"reservation_utility": reservation},
    }


def profit(cost, reservation):
    """With high effort at a cost of 0.3, both constraints bind, and so give the two utilities."""
    return 4.2 - 0.2 * cost(reservation - 0.1) - 0.8 * cost(reservation + 0.4)


RIDGE = problem("sqrt(c) + sqrt(d) - 0.5 * abs(c - 7 * d) - 0.3 * a", "cd", 10, 1.2)
LEONTIEF = problem("sqrt(min(c, 2 * d)) - 0.3 * a", "cd", 10, 0.6)
STEPS = problem("sqrt(floor(c)) - 0.9 * a", "c", 100, 3, q=(10, 30))
KNOWN = {
    "ridge": (RIDGE, profit(lambda u: 8 * (u / (1 + 7**0.5)) ** 2, 1.2)),
    "leontief": (LEONTIEF, profit(lambda u: 1.5 * u**2, 0.6)),
    "three goods": (
        problem("(c * d * e)^0.2 - 0.3 * a", "cde", 1e6, 0.6),
        profit(lambda u: 3 * u ** (5 / 3), 0.6),
    ),
    "constant returns": (
        problem("c^0.4 * d^0.6 - 0.3 * a", "cd", 10, 0.6),
        profit(lambda u: u / (0.4**0.4 * 0.6**0.6), 0.6),
    ),
    "the edge of what is allowed": (
        problem("sqrt(c) + sqrt(d) - 0.3 * a", "cd", 10, 1.2)
        | {"constraints": {"always": {"share": "c >= 9 * d"}}},
        profit(lambda u: 10 * (u / 4) ** 2, 1.2),
    ),
    "a line that the scan misses": (
        problem("sqrt(c + 0.7) + sqrt(d) - 0.3 * a", "cd", 1e4, 2)
        | {"constraints": {"always": {"share": "c + 0.7 == 4 * d"}}},
        profit(lambda u: 5 * (u / 3) ** 2 - 0.7, 2),
    ),
    "sure pay on a ridge in a wide range": (
        goods.widened(LEONTIEF, 1e6)
        | {"formulation": {"reservation_utility": 0.6, "lotteries": "none"}},
        profit(lambda u: 1.5 * u**2, 0.6),
    ),
    "steps": (STEPS, 10.4259835362),  # from a plain LP on the whole numbers
}


@pytest.mark.parametrize("name", KNOWN)
def test_the_optimum_is_found_and_proved(name):
    document, value = KNOWN[name]
    result = solved(document)
    assert (result.status, result.bound_kind) == ("optimal", "proved")
    assert result.objective == pytest.approx(value, abs=1e-8)
    assert mhsolve.verify(mhsolve.load(document), result).optimal


def test_a_range_ten_million_times_wider_than_the_answer():
    agent, principal = "normal_cdf(c, 0, 2) - 0.35 * a^2", "q - c - 0.1 * c^2"
    result = solved(problem(agent, "c", 1e7, 0.61, principal, (1, 3.2), (0, 0.5, 1)))
    assert result.status == "optimal"
    assert 0.85076362 <= result.objective < 0.8507637  # a plain LP on 8,001 points of [0, 4]


def test_a_seller_of_complements_distorts_the_low_type():
    """Quality √min(c, 2 d) = u costs 1.5 u², so a type of virtual value v yields v² / 6."""
    ranges = {name: {"min": 0, "max": 10} for name in ("c", "d", "price")}
    result = solved(
        {
            "model": "screening",
            "grids": {"allocation": ranges},
            "utility": {"agent": "v * sqrt(min(c, 2 * d)) - price", "principal": "price - c - d"},
            "types": {f"t{v}": {"mass": 0.5, "parameters": {"v": v}} for v in (2, 3)},
            "formulation": {"objective": "principal", "reservation_utility": 0},
        }
    )
    assert (result.status, result.bound_kind) == ("optimal", "proved")
    assert result.objective == pytest.approx((1 + 9) / 12, abs=1e-8)


@pytest.mark.parametrize(("kind", "seed"), [("one good", 1), ("goods, always", 5)])
def test_widening_a_range_keeps_the_bound_above_the_old_value(kind, seed):
    assert goods.run(kind, seed) == ({"narrow": "optimal", "wide": "optimal"}, [])


def cells_of(utility, names, always=None, count=8):
    part = part_of(f"-({' + '.join(names)})", utility, dict.fromkeys(names, RANGE), always)
    weights, variants = draw_cells(part, np.random.default_rng(0), count)
    return part, abs(weights), variants


@pytest.mark.parametrize(
    ("utility", "names", "always", "boxes"),
    [
        # Concave by composition: the tangent plane at the peak is the whole proof.
        ("sqrt(c) + sqrt(d) - abs(c - 7 * d)", "cd", None, 1),
        ("log(1 + min(c, 2 * d, 3 * e))", "cde", None, 1),
        ("(c * d * e)^0.2", "cde", None, 1),
        ("(sqrt(c) + 2 * sqrt(d))^1.5", "cd", None, 1),
        # Not concave: the two sides of a seam, and variables that can be chosen apart.
        ("sqrt(c) + sqrt(d) + (c + d >= 3)", "cd", None, 400),
        ("sqrt(c) + sqrt(d)", "cd", "c >= 9 * d", 10),
        ("sqrt(floor(c)) + tanh(d - 2) + tanh(e - 1)", "cde", None, 400),
        ("sqrt(c) - where(c > 0, c * log(c), 0)", "c", None, 1000),
    ],
)
def test_a_proof_closes_within_so_many_boxes(utility, names, always, boxes):
    part, weights, variants = cells_of(utility, names, always)
    with np.errstate(all="ignore"):
        found = part.bound(weights, variants, 1e-10, watch := Watch())
    value = values_at(part, weights, variants, found.x[:, None])[:, 0]
    assert np.all((found.upper >= value - 1e-14) & (found.upper <= value + 2e-10))
    assert 0 < watch.work["boxes"] <= boxes * len(weights)


@np.errstate(all="ignore")
def test_a_ridge_is_climbed_once():
    part, weights, variants = cells_of("sqrt(min(c, 2.3 * d))", "cd")
    with (watch := Watch()).in_force():
        part.maximise(weights, variants)
    assert watch.work["climbs"] == len(weights)


@np.errstate(all="ignore")
def test_a_search_of_many_cells_stops_when_time_is_up():
    part, weights, variants = cells_of("sqrt(min(c, 2 * d, e))", "cde", count=1000)
    with (watch := Watch()).in_force():
        watch.interrupted = True
        x, _ = part.maximise(weights, variants)
    assert watch.work["climbs"] < len(weights) / 2
    assert part.space.contains(x)


@np.errstate(all="ignore")
def test_a_ray_that_ties_with_its_corner_is_bounded_by_one_tangent():
    part, _, variants = cells_of("c^0.4 * d^0.6", "cd", count=1)
    weights = np.array([[0.4**0.4 * 0.6**0.6, 1 - 1e-12]])
    found = part.bound(weights, variants, 1e-10, watch := Watch(), np.zeros((1, 2)))
    assert 0 <= found.upper[0] <= 1e-10
    assert watch.work["boxes"] < 2000


def spike():
    """A cell whose peak is at 3.14159, and is far narrower than the scan."""
    part, weights, variants = cells_of("log(1 + c) + 9 * exp(-(1e5 * (c - 3.14159))^2)", "c")
    return part, np.ones(weights.shape), variants


@np.errstate(all="ignore")
def test_a_proof_finds_what_the_scan_missed_and_the_search_then_does_too():
    part, weights, variants = spike()
    assert part.maximise(weights, variants)[0].max() < 0.01
    assert part.bound(weights, variants, 1e-10).x == pytest.approx(3.14159)
    assert part.maximise(weights, variants)[0] == pytest.approx(3.14159)


@np.errstate(all="ignore")
def test_a_proof_that_is_stopped_still_bounds():
    part, weights, variants = spike()
    watch = Watch()
    watch.interrupted = True
    found = part.bound(weights, variants, 1e-10, watch)
    assert watch.work["boxes"] == len(weights)
    assert np.all(found.upper >= 9 + np.log(4.14159) - 3.14159)


def test_the_gap_stays_open_if_the_proof_runs_out_of_work(monkeypatch):
    monkeypatch.setattr(search, "_PROOF_WORK", 0)
    monkeypatch.setattr(branching, "_BOXES_PER_CELL", 0)
    result = solved(STEPS)
    assert result.status == "feasible"
    assert result.objective - 1e-9 <= KNOWN["steps"][1] <= result.bound


@pytest.mark.parametrize("seeds", [range(first, first + 20) for first in (0, 20, 40)], ids=str)
@np.errstate(all="ignore")
def test_no_sampled_point_beats_a_bound(seeds, monkeypatch):
    monkeypatch.setattr(search, "_PROOF_WORK", 1e4)
    checked = 0
    for seed in seeds:
        part, stated = random_part(random := np.random.default_rng(seed))
        if part is not None:
            assert unsound(part, random) < 1e-13, stated
            checked += 1
    assert checked >= 10
