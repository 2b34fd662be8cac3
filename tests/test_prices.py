"""Shadow prices are the slopes of the value, in clubs and where lotteries are forbidden."""

import math

import pytest

from tests.stress import prices
from tests.support import optimum, solved


def test_people_who_need_nothing_scarce_have_no_income():
    """Each gets the most pay for no effort, so the value is their mass × log 0.4."""
    document = {
        "model": "clubs",
        "grids": {
            "compensation": {"c": {"min": 0, "max": 0.3}},
            "output": {"q": [0, 1]},
            "action": {"a": [0, 1]},
        },
        "technology": {"probabilities": ["0.5 - 0.3 * a", "0.5 + 0.3 * a"]},
        "types": {"all": {"mass": 1}},
        "clubs": {"solo": {"jobs": {"w": "log(c + 0.1) - 0.25 * a"}}},
    }
    result = solved(document)
    assert [result.objective, result.multipliers["types"]["all"]] == pytest.approx(
        [math.log(0.4)] * 2
    )
    assert result.types["all"]["income"] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("lotteries", ["none", "action", "compensation"])
def test_the_price_of_participation_without_lotteries(lotteries):
    stated = {"c.continuous": True, "formulation.lotteries": lotteries}
    level = "formulation.reservation_utility"
    price = solved("karaivanov", stated | {level: 3}).multipliers["participation"]
    less, more = (optimum("karaivanov", stated | {level: 3 + x}) for x in (-1e-4, 1e-4))
    assert price > 0.1 and price == pytest.approx((less - more) / 2e-4, rel=1e-4)


@pytest.mark.parametrize("kind", prices.KINDS)
@pytest.mark.parametrize("seed", [1, 2])
def test_random_prices_lie_between_the_slopes(kind, seed):
    assert prices.run(kind, seed) == ({"auto": "optimal"}, [])
