"""The random campaign: `make stress`, or `make stress COUNT=200`.

Each module here has `KINDS`, the names of the problems that it draws, and `run(kind, seed)`, which
returns each solve's status and a list of the wrong answers. A module whose problems are slow may
set `SHARE`, the part of the count that it draws. A module without `KINDS` is a helper.
"""

import pkgutil
import traceback
from contextlib import contextmanager
from functools import cache
from importlib import import_module

import mhsolve


@cache
def campaigns():
    """The module of each kind."""
    names = [found.name for found in pkgutil.iter_modules(__path__) if found.name != "__main__"]
    modules = [import_module(f"{__name__}.{name}") for name in names]
    return {kind: module for module in modules for kind in getattr(module, "KINDS", ())}


def run_one(task):
    kind, seed = task
    return task, *campaigns()[kind].run(kind, seed)


@contextmanager
def failures_noted(name, statuses, wrong):
    """A solver may give up. Any other exception is a wrong answer."""
    try:
        yield
    except mhsolve.SolverError:
        statuses[name] = "gave up"
    except Exception:
        statuses[name] = "traceback"
        wrong.append(f"{name}: {traceback.format_exc(-3)}")
