"""The formula language, against Python's own arithmetic and scipy's distributions."""

import math
import pickle
import random

import numpy as np
import pytest
from scipy import special, stats

from mhsolve import limits
from mhsolve.errors import ProblemError
from mhsolve.formula.parser import parse


def value(text, **values):
    return parse(text, "here", values)(values)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-x^2", -9),
        ("2^3^2", 512),
        ("10^-8", 1e-8),
        ("2**-1*4", 2),
        ("12 / x / 2", 2),
        ("1 - x - 1", -3),
        (".5 + 1. + 1E1", 11.5),
        ("2.^x .* x ./ 4", 6),
        ("x ~= 3 | x > 1 & x < 4", 1),
        ("~x + 1", 1),
        ("not x < 1", 1),
        ("2\xa0×\xa0x − 1 · 4 ÷ 2", 4),
        ("-x² + 10⁻¹", -8.9),
        ("1 ≤ x ≤ 3", 1),
        ("5 > x >= 4", 0),
        ("(1 < x) < 2", 1),
        ("min(4, x, 5) + max(1, 2)", 5),
        ("x < 0 and log(-x) < 1", 0),
        ("x > 0 or log(-x) < 1", 1),
        ("where(x > 0, 1, sqrt(-x))", 1),
        ("crra(x, 1) - ln(x) + crra(4, 0.5)", 4),
        ("cara(0, 2) + log10(100) + log2(8) + ceil(0.5)", 5.5),
        ("2 *\n  pi", 2 * math.pi),
    ],
)
def test_meaning(text, expected):
    assert value(text, x=3.0) == pytest.approx(expected, rel=1e-15)


def test_any_name_may_be_a_parameter():
    names = {"lambda": 1.0, "gamma": 2.0, "e": 3.0, "pi": 4.0, "γ": 5.0, "max": 6.0}
    assert value("lambda + gamma + e + pi + γ + max(max, 0)", **names) == 21


def test_an_undefined_test_is_not_false():
    assert np.isnan(value("where(sqrt(x) > 1, 1, 0)", x=-1.0))


@pytest.mark.parametrize(
    ("text", "says"),
    [
        ("2x", "2 * x"),
        ("2(1 - x)", "2 * ("),
        ("gamma(1 - x)", "gamma * (...)"),
        ("x = 1", "=="),
        ("0,5 * x", "0.5"),
        ("sqrt(0,5)", "0.5"),
        ("1 000", "no spaces"),
        ("gama", "Did you mean 'gamma'?"),
        ("sqr(x)", "Did you mean 'sqrt'?"),
        ("e^x", "exp(x)"),
        ("crra(x)", "crra(x, g)"),
        ("(x + 1", "never closed"),
        ("x + 1)", "closes no bracket"),
        ("x +", "ends too soon"),
        ("1 if x else 2", "where("),
        ("2 * not x + 1", "brackets"),
        ("x.real", "unexpected '.'"),
        (" ", "empty"),
        ("1e999", "limit"),
        ("(" * 1000 + "x" + ")" * 1000, "limit"),
        ("-" * 1000 + "x", "limit"),
        ("x^" * 1000 + "x", "limit"),
        ("x+" * limits.FORMULA_LENGTH + "x", "limit"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals_say_what_to_do(text, says):
    with pytest.raises(ProblemError) as caught:
        parse(text, "here", ["x", "gamma"])
    assert says in str(caught.value)
    assert caught.value.faults[0].place == "here"


def test_carets_stay_under_the_fault_in_a_long_formula():
    with pytest.raises(ProblemError) as caught:
        parse("x + " * 100 + "oops" + " + x" * 100, "here", ["x"])
    line, carets = caught.value.faults[0].excerpt.splitlines()
    assert line[carets.index("^") : len(carets)] == "oops"


def test_formulas_at_the_limits_work():
    depth = limits.FORMULA_DEPTH
    assert value("1 + x * (" * depth + "1" + ")" * depth, x=1.0) == depth + 1
    long = parse("x+" * 9000 + "x", "here", ["x"])
    assert pickle.loads(pickle.dumps(long))({"x": 1.0}) == 9001


def arithmetic(rng, depth):
    kind = rng.randrange(8) if depth else 0
    if kind == 0:
        return rng.choice(["x", "y", "2.0", "0.5", "3.", "1e-1"])
    a, b = arithmetic(rng, depth - 1), arithmetic(rng, depth - 1)
    forms = {1: f"({a})", 2: f"-{a}", 3: f"max({a}, {b})"}
    return forms.get(kind, f"{a} {rng.choice(['+', '-', '*', '/', '**'])} {b}")


def logic(rng, depth):
    if depth == 0:
        signs = rng.choices(["<", "<=", ">", ">=", "==", "!="], k=rng.randint(1, 3))
        return "x" + "".join(f" {sign} {rng.choice(['x', 'y', 'y + 1', '-x'])}" for sign in signs)
    a, b = logic(rng, depth - 1), logic(rng, depth - 1)
    return rng.choice([f"{a} and {b}", f"{a} or {b}", f"not {a}", f"({a})"])


@pytest.mark.parametrize("write", [arithmetic, logic])
def test_agrees_with_python(write):
    rng, compared = random.Random(1), 0
    for _ in range(600):
        text, values = write(rng, 3), {"x": 1.25, "y": 0.75}
        try:
            expected = eval(text, dict(values))
        except (ArithmeticError, TypeError):
            continue
        if not isinstance(expected, complex):
            assert value(text.replace("**", "^"), **values) == pytest.approx(float(expected)), text
            compared += 1
    assert compared > 500


def test_any_text_parses_or_is_refused():
    rng = random.Random(2)
    pieces = [
        *"x12.e+-*/^(),<>=!~&| ²⁻−\\%'\0٣½",
        "not ",
        " and ",
        "where(",
        "min(",
        "gamma(",
        "pi",
    ]
    for _ in range(5000):
        try:
            expr = parse("".join(rng.choices(pieces, k=rng.randint(1, 7))), "here", ["x"])
        except ProblemError:
            continue
        expr({"x": np.array([-1.0, 0.0, 2.0])})


@pytest.mark.parametrize(
    ("text", "reference"),
    [
        ("normal_pdf(x, 1, 2)", stats.norm(1, 2).pdf),
        ("normal_cdf(x, 1, 0.2)", stats.norm(1, 0.2).cdf),
        ("lognormal_pdf(x, 0.5, 2)", stats.lognorm(2, scale=math.exp(0.5)).pdf),
        ("lognormal_cdf(x, 0.5, 2)", stats.lognorm(2, scale=math.exp(0.5)).cdf),
        ("student_pdf(x, 1, 2, 1.15)", stats.t(1.15, 1, 2).pdf),
        ("logistic_pdf(x, 1, 0.005)", stats.logistic(1, 0.005).pdf),
        ("logistic_cdf(x, 1, 2)", stats.logistic(1, 2).cdf),
        ("laplace_pdf(x, 1, 2)", stats.laplace(1, 2).pdf),
        ("laplace_cdf(x, 1, 2)", stats.laplace(1, 2).cdf),
        ("exponential_pdf(x, 2)", stats.expon(scale=2).pdf),
        ("exponential_cdf(x, 2)", stats.expon(scale=2).cdf),
        ("gamma_pdf(x, 2.5, 2)", stats.gamma(2.5, scale=2).pdf),
        ("gamma_pdf(x, 1, 2)", stats.expon(scale=2).pdf),
        ("beta_pdf(x, 1, 3.5)", stats.beta(1, 3.5).pdf),
        ("uniform_pdf(x, -1, 2)", stats.uniform(-1, 3).pdf),
        ("uniform_cdf(x, -1, 2)", stats.uniform(-1, 3).cdf),
        ("binomial_pmf(x, 4, 0.3)", stats.binom(4, 0.3).pmf),
        ("binomial_pmf(x, 4, 1)", stats.binom(4, 1).pmf),
        ("poisson_pmf(x, 1.5)", stats.poisson(1.5).pmf),
        ("poisson_pmf(x, 0)", stats.poisson(0).pmf),
        ("gamma(x + 0.1)", lambda x: special.gamma(x + 0.1)),
        ("erf(x)", special.erf),
    ],
    ids=lambda case: case if isinstance(case, str) else "",
)
def test_agrees_with_scipy(text, reference):
    x = np.arange(-3, 7, 0.25)
    np.testing.assert_allclose(value(text, x=x), reference(x), rtol=1e-11, atol=1e-300)


def test_a_negative_spread_is_undefined():
    assert np.isnan(value("normal_cdf(0, 1, s)", s=-1.0))
