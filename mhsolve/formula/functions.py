"""The functions that a formula may call, each written out in the primitives of `OPERATIONS`.

To add one, write it here and name it in FUNCTIONS; evaluation and derivatives then follow. A
density is 0 outside its support, and undefined where its parameters make no sense.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from typing import TypeAlias

from mhsolve.formula.expression import Expr, apply

Operand: TypeAlias = Expr | float


def _primitive(op: str) -> Callable[[Expr], Expr]:
    return lambda x: apply(op, x)


exp, log, sqrt, lgamma, floor, erfc, absolute = map(
    _primitive, ("exp", "log", "sqrt", "lgamma", "floor", "erfc", "abs")
)


def where(test: Expr, yes: Operand, no: Operand) -> Expr:
    return apply("where", test, yes, no)


def _truth(x: Expr) -> Expr:
    return x if x.op in ("<", "<=", "==", "!=") else apply("!=", x, 0)


def both(x: Expr, y: Expr) -> Expr:
    """`x and y`. Where x is false, y may be undefined."""
    return where(x, _truth(y), 0)


def either(x: Expr, y: Expr) -> Expr:
    """`x or y`. Where x is true, y may be undefined."""
    return where(x, 1, _truth(y))


def crra(x: Expr, g: Expr) -> Expr:
    return where(apply("==", g, 1), log(x), x ** (1 - g) / (1 - g))


def cara(x: Expr, r: Expr) -> Expr:
    return -exp(-r * x) / r


def gamma(x: Expr) -> Expr:
    negative = both(apply("<", x, 0), apply("!=", floor(x), 2 * floor(x / 2)))
    return where(negative, -1, 1) * exp(lgamma(x))


def _positive(x: Expr) -> Expr:
    return where(apply("<", 0, x), x, math.nan)


def _between(low: Operand, x: Expr, high: Operand) -> Expr:
    return both(apply("<=", low, x), apply("<=", x, high))


def _is_count(k: Expr) -> Expr:
    return both(apply("<=", 0, k), apply("==", k, floor(k)))


def _log_power(x: Expr, power: Expr) -> Expr:
    """log(x^power), with 0^0 = 1."""
    return where(apply("==", power, 0), 0, power * log(x))


def normal_pdf(x: Expr, mean: Expr, sd: Expr) -> Expr:
    return exp(-(((x - mean) / sd) ** 2) / 2) / (_positive(sd) * math.sqrt(2 * math.pi))


def normal_cdf(x: Expr, mean: Expr, sd: Expr) -> Expr:
    return erfc((mean - x) / (_positive(sd) * math.sqrt(2))) / 2


def lognormal_pdf(x: Expr, mu: Expr, sigma: Expr) -> Expr:
    return where(apply("<", 0, x), normal_pdf(log(x), mu, sigma) / x, 0)


def lognormal_cdf(x: Expr, mu: Expr, sigma: Expr) -> Expr:
    return where(apply("<", 0, x), normal_cdf(log(x), mu, sigma), 0)


def student_pdf(x: Expr, location: Expr, scale: Expr, df: Expr) -> Expr:
    height = exp(lgamma((df + 1) / 2) - lgamma(df / 2)) / (sqrt(df * math.pi) * _positive(scale))
    return height * (1 + ((x - location) / scale) ** 2 / df) ** (-(df + 1) / 2)


def logistic_pdf(x: Expr, location: Expr, scale: Expr) -> Expr:
    tail = exp(-absolute(x - location) / scale)
    return tail / (_positive(scale) * (1 + tail) ** 2)


def logistic_cdf(x: Expr, location: Expr, scale: Expr) -> Expr:
    return 1 / (1 + exp((location - x) / _positive(scale)))


def laplace_pdf(x: Expr, location: Expr, scale: Expr) -> Expr:
    return exp(-absolute(x - location) / scale) / (2 * _positive(scale))


def laplace_cdf(x: Expr, location: Expr, scale: Expr) -> Expr:
    tail = exp(-absolute(x - location) / _positive(scale)) / 2
    return where(apply("<", x, location), tail, 1 - tail)


def exponential_pdf(x: Expr, mean: Expr) -> Expr:
    return where(apply("<=", 0, x), exp(-x / mean) / _positive(mean), 0)


def exponential_cdf(x: Expr, mean: Expr) -> Expr:
    return where(apply("<=", 0, x), 1 - exp(-x / _positive(mean)), 0)


def gamma_pdf(x: Expr, shape: Expr, scale: Expr) -> Expr:
    z = x / _positive(scale)
    height = exp(_log_power(z, shape - 1) - z - lgamma(_positive(shape))) / scale
    return where(apply("<=", 0, x), height, 0)


def beta_pdf(x: Expr, a: Expr, b: Expr) -> Expr:
    log_beta = lgamma(_positive(a)) + lgamma(_positive(b)) - lgamma(a + b)
    height = exp(_log_power(x, a - 1) + _log_power(1 - x, b - 1) - log_beta)
    return where(_between(0, x, 1), height, 0)


def uniform_pdf(x: Expr, low: Expr, high: Expr) -> Expr:
    return _between(low, x, high) / _positive(high - low)


def uniform_cdf(x: Expr, low: Expr, high: Expr) -> Expr:
    return apply("min", apply("max", (x - low) / _positive(high - low), 0), 1)


def binomial_pmf(k: Expr, n: Expr, p: Expr) -> Expr:
    log_choices = lgamma(n + 1) - lgamma(k + 1) - lgamma(n - k + 1)
    mass = exp(log_choices + _log_power(p, k) + _log_power(1 - p, n - k))
    return where(both(_is_count(k), apply("<=", k, n)), mass, 0)


def poisson_pmf(k: Expr, mean: Expr) -> Expr:
    return where(_is_count(k), exp(_log_power(mean, k) - mean - lgamma(k + 1)), 0)


def _running(op: str) -> Callable[..., Expr]:
    return lambda x, y, *more: reduce(lambda a, b: apply(op, a, b), (y, *more), x)


FUNCTIONS: dict[str, Callable[..., Expr]] = {
    "sqrt": sqrt,
    "exp": exp,
    "log": log,
    "ln": log,
    "log1p": _primitive("log1p"),
    "expm1": _primitive("expm1"),
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
    "abs": absolute,
    "sign": _primitive("sign"),
    "floor": floor,
    "ceil": lambda x: -floor(-x),
    "tanh": _primitive("tanh"),
    "min": _running("min"),
    "max": _running("max"),
    "where": where,
    "gamma": gamma,
    "lgamma": lgamma,
    "erf": lambda x: 1 - erfc(x),
    "erfc": erfc,
    "crra": crra,
    "cara": cara,
    "normal_pdf": normal_pdf,
    "normal_cdf": normal_cdf,
    "lognormal_pdf": lognormal_pdf,
    "lognormal_cdf": lognormal_cdf,
    "student_pdf": student_pdf,
    "logistic_pdf": logistic_pdf,
    "logistic_cdf": logistic_cdf,
    "laplace_pdf": laplace_pdf,
    "laplace_cdf": laplace_cdf,
    "exponential_pdf": exponential_pdf,
    "exponential_cdf": exponential_cdf,
    "gamma_pdf": gamma_pdf,
    "beta_pdf": beta_pdf,
    "uniform_pdf": uniform_pdf,
    "uniform_cdf": uniform_cdf,
    "binomial_pmf": binomial_pmf,
    "binomial_pdf": binomial_pmf,
    "poisson_pmf": poisson_pmf,
    "poisson_pdf": poisson_pmf,
}


def accepts(name: str, count: int) -> bool:
    """Whether the function takes this many arguments."""
    needed = FUNCTIONS[name].__code__.co_argcount
    return count == needed or (count > needed and name in ("min", "max"))


def usage(name: str) -> str:
    """How the function is called, such as `crra(x, g)`."""
    code = FUNCTIONS[name].__code__
    more = ", ..." if accepts(name, code.co_argcount + 1) else ""
    return f"{name}({', '.join(code.co_varnames[: code.co_argcount])}{more})"
