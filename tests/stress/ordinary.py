"""Random problems of the four models, through every method that applies.

At the extremes the plain LP is itself unreliable, so verdicts rest on witnesses. A contract that
passes the plain audit strictly refutes any `infeasible`, and any bound below its value. A contract
that mhsolve calls optimal or feasible must pass that audit too.
"""

import traceback

import mhsolve
from mhsolve.errors import NotApplicableError
from mhsolve.options import METHODS
from mhsolve.tools.verification import verify
from tests import random_problems, reference

KINDS = ("moral-hazard", "continuous", "screening", "continuous screening", "clubs", "repeated")
SHARE = 0.1
AUDITED = ("optimal", "feasible")
TIME_LIMIT = 10


def make(kind, seed):
    """A document; and the plain LP's contract, or where that has no audit, its value."""
    wild = seed % 2 == 1
    if kind in ("clubs", "repeated"):
        document, plain, factor = getattr(random_problems, kind)(seed, wild)
        optimum = getattr(reference, kind)(plain)
        return document, None if optimum is None else factor * optimum, factor
    name = "screening" if "screening" in kind else "moral_hazard"
    document = getattr(random_problems, name)(seed, wild, "continuous" in kind)
    sure = document["formulation"].get("lotteries") in ("action", "none")
    return document, None if sure else getattr(reference, name)(document)[1], None


def run(kind, seed, methods=METHODS):
    """Each method's status, and a list of the wrong answers."""
    document, expected, unit = make(kind, seed)
    problem = mhsolve.load(document, {"solver.lagrangian.iterations": 150})
    statuses, results, wrong = {}, {}, []
    for method in methods:
        try:
            results[method] = mhsolve.solve(problem, method, time_limit=TIME_LIMIT)
            statuses[method] = results[method].status
        except NotApplicableError:
            continue
        except mhsolve.ProblemError as error:
            statuses[method] = "refused"
            if not (seed % 2 and "doubles" in str(error)):
                wrong.append(f"{method}: refused: {error}")
        except mhsolve.SolverError:
            statuses[method] = "gave up"
        except Exception:
            statuses[method] = "traceback"
            wrong.append(f"{method}: {traceback.format_exc(-3)}")
    if unit is None:
        return statuses, wrong + list(_refuted_by_witnesses(document, expected, results))
    return statuses, wrong + list(_refuted_by_value(problem, expected, unit, results))


def _refuted_by_witnesses(document, plain_rows, results):
    witnesses = [("the plain LP", [], *reference.audit(document, plain_rows))] if plain_rows else []
    sure = document["formulation"].get("lotteries") in ("action", "none")
    for method, result in results.items():
        if result.status in AUDITED:
            worth, size, violation = reference.audit(document, result.contract)
            if violation > 1e-7 or abs(worth - result.objective) > 1e-9 * size:
                yield f"{method}: claims {result.objective}, is worth {worth}, violates {violation}"
            if not (sure and method == "lp"):
                witnesses.append((method, result.continuous, worth, size, violation))
    for method, result in results.items():
        for name, continuous, worth, size, violation in witnesses:
            if violation > 1e-15 or not set(continuous) <= set(result.continuous):
                continue
            if result.status == "infeasible":
                yield f"{method}: infeasible, but {name} found a contract"
            elif result.bound is not None and worth > result.bound + 1e-7 * size:
                yield f"{method}: bound {result.bound}, but {name} found {worth}"


def _refuted_by_value(problem, expected, unit, results):
    for method, result in results.items():
        if result.status in AUDITED and (faults := verify(problem, result.to_dict())["faults"]):
            yield f"{method}: {faults[0]}"
        if expected is None:
            if result.status in AUDITED and not result.continuous:
                yield f"{method}: {result.status}, but the plain LP is infeasible"
        elif result.status == "infeasible":
            yield f"{method}: infeasible, but the plain LP found {expected}"
        elif result.status == "optimal":
            error = (result.objective - expected) / (unit + abs(expected))
            if error < -1e-7 or (error > 1e-7 and not result.continuous):
                yield f"{method}: optimal at {result.objective}, but the plain LP found {expected}"
