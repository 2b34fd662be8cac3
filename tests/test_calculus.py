"""Derivatives, enclosures and separation. A "proved" bound rests on these being right."""

import numpy as np
import pytest
from pytest import approx

from mhsolve.formula.calculus import derivative, enclose
from mhsolve.formula.parser import parse
from mhsolve.formula.separation import separate

UNARY = ["sqrt({})", "log({})", "exp(-{})", "({})^2", "({})^3", "({})^-1", "({})^0.3", "2^({})"]
UNARY += ["abs({})", "tanh({})", "crra({}, 2)", "cara({}, a)", "normal_cdf({}, 1, a)", "-({})"]
BINARY = ["({} + {})", "({} - {})", "({} * {})", "({} / {})", "max({}, {})", "where(c < a, {}, {})"]


def formulas(count=300):
    random = np.random.default_rng(0)

    def grown(depth):
        if depth == 0:
            return random.choice(["c", "c", "a", "0.7"])
        form = random.choice(UNARY if random.random() < 0.5 else BINARY)
        return form.format(*(grown(random.integers(depth)) for _ in range(form.count("{}"))))

    return [(text := grown(3), parse(text, "", ["c", "a"])) for _ in range(count)]


@pytest.fixture(autouse=True)
def quietly():
    with np.errstate(all="ignore"):
        yield


def test_derivatives_match_finite_differences():
    compared = 0
    for text, expr in formulas():
        above, below = (float(expr({"c": 1.3 + h, "a": 0.45})) for h in (1e-6, -1e-6))
        slope = float(derivative(expr, "c")({"c": 1.3, "a": 0.45}))
        if np.isfinite([above, below, slope]).all():
            assert slope == approx((above - below) / 2e-6, rel=1e-5, abs=1e-5), text
            compared += slope != 0
    assert compared > 150


@pytest.mark.parametrize("ends", [(0.2, 0.3), (0.0, 2.0), (-1.0, 1.5)])
def test_an_enclosure_holds_every_value(ends):
    c, bounded = np.linspace(*ends, 101), 0
    for text, formula in formulas():
        for expr in (formula, derivative(formula, "c")):
            low, high = enclose(expr, {"c": tuple(map(np.float64, ends)), "a": (0.45, 0.45)})
            values = expr({"c": c, "a": 0.45}) + 0 * c
            values = values[np.isfinite(values)]
            slack = 1e-12 * (1 + abs(values))
            assert not (values < low - slack).any() and not (values > high + slack).any(), text
            bounded += bool(np.isfinite([low, high]).all())
    assert bounded > 200


def test_separated_pieces_multiply_out_to_the_formula():
    at = {"c": np.linspace(0.2, 3, 7), "a": 0.45}
    for text, expr in formulas():
        scale, curve, shift = separate(expr, ["c"])
        assert "c" not in scale.names | shift.names, text
        rebuilt, whole = np.broadcast_arrays(scale(at) * curve(at) + shift(at), expr(at))
        assert rebuilt[np.isfinite(rebuilt)] == approx(whole[np.isfinite(rebuilt)]), text


@pytest.mark.parametrize(
    ("text", "separable"),
    [
        ("sqrt(c) - a^2", True),
        ("cara(c - a^2, 2)", True),
        ("(c^0.6 * (1 - a)^0.4)^0.5", True),
        ("log(c * (1 - a))", True),
        ("sqrt(c - a)", False),
        ("c^a", False),
    ],
)
def test_which_utilities_separate(text, separable):
    assert ("a" not in separate(parse(text, "", ["c", "a"]), ["c"]).curve.names) == separable
