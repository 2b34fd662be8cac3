"""The bounds on single cells, for formulas nested at random, against dense sampling."""

import traceback
from unittest.mock import patch

import numpy as np

from mhsolve.program.cells import search
from tests.cell_problems import random_part, unsound

KINDS = ("cell bounds",)
SHARE = 0.1
ROUNDING = 1e-13


@np.errstate(all="ignore")
@patch.object(search, "_PROOF_WORK", 1e5)  # a proof that is cut short must hold too
def run(kind, seed):
    random = np.random.default_rng([15, seed])
    try:
        part, stated = random_part(random)
        excess = 0 if part is None else unsound(part, random)
    except Exception:
        return {"cell": "traceback"}, [traceback.format_exc(-3)]
    return {}, [] if excess < ROUNDING else [f"a point beats the bound by {excess:.1e}: {stated}"]
