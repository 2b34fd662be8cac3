"""`python -m tests.stress [COUNT [KIND ...]]`"""

import os
import sys
from collections import Counter, defaultdict
from multiprocessing import get_context

from tests.stress import campaigns, run_one

STATUSES = (
    "optimal",
    "infeasible",
    "feasible",
    "approximate",
    "stopped",
    "refused",
    "gave up",
    "traceback",
)


def main(count=2000, kinds=None):
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    modules = campaigns()
    drawn = {k: max(1, round(count * getattr(modules[k], "SHARE", 1))) for k in kinds or modules}
    tasks = [(kind, seed) for kind, seeds in drawn.items() for seed in range(seeds)]
    counts = defaultdict(Counter)
    with get_context("spawn").Pool() as pool:
        for (kind, seed), statuses, faults in pool.imap_unordered(run_one, tasks, 4):
            counts[kind].update(statuses.values())
            counts[kind]["wrong"] += len(faults)
            unsettled = {m: s for m, s in statuses.items() if s not in ("optimal", "infeasible")}
            for line in [*faults, *([unsettled] if unsettled else [])]:
                print(f"{kind} {seed}: {line}", flush=True)
    columns = [*STATUSES, "wrong"]
    print(f"\n| kind | problems | {' | '.join(columns)} |")
    print("|---" * (len(columns) + 2) + "|")
    for kind, seeds in drawn.items():
        print(f"| {kind} | {seeds:,} | {' | '.join(f'{counts[kind][c]:,}' for c in columns)} |")
    return 1 if any(found["wrong"] for found in counts.values()) else 0


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:2]), *([sys.argv[2:]] if sys.argv[2:] else [])))
