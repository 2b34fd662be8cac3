"""Time one thing in a process of its own, which has its own peak memory and can be stopped."""

from __future__ import annotations

import json
import os
import resource
import subprocess
import sys
from collections.abc import Callable
from dataclasses import asdict, dataclass
from importlib import import_module
from pathlib import Path
from statistics import median
from time import perf_counter

from benchmarks.cases import Case

TIME_OUT = 300  # seconds, for one side of one case
MEMORY = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") * 3 // 4  # of address space
_BUDGET = 3.0  # seconds of repeats, of which there are at least three unless one takes ten


@dataclass(frozen=True)
class Measure:
    seconds: float = float("nan")  # the median
    megabytes: float = float("nan")  # the whole process, at its peak
    answer: float = float("nan")
    repeats: int = 0
    failure: str = ""


def measure(case: Case, peer: bool = False) -> Measure:
    command = [sys.executable, "-m", __name__, json.dumps([asdict(case), peer])]
    try:
        child = subprocess.run(command, capture_output=True, text=True, timeout=TIME_OUT)
    except subprocess.TimeoutExpired:
        return Measure(failure=f"timed out at {TIME_OUT} s")
    if "MemoryError" in child.stderr or "bad_alloc" in child.stderr:
        return Measure(failure=f"out of memory at {MEMORY / 1e9:.0f} GB")
    if child.returncode:
        return Measure(failure=f"failed: {child.stderr.splitlines()[-1:] or child.returncode}")
    return Measure(**json.loads(child.stdout.splitlines()[-1]))


def _work(case: Case, peer: bool) -> Callable[[], float]:
    """Load plus solve, audit included. A peer is handed its arrays for nothing."""
    import mhsolve

    if peer and "." in str(case.peer):
        module, _, name = str(case.peer).rpartition(".")
        function, loaded = (
            getattr(import_module(module), name),
            mhsolve.load(case.path, case.overrides),
        )
        return lambda: function(loaded)
    if peer:
        from benchmarks import peers

        economy = peers.economy(mhsolve.load(case.path, case.overrides))
        return lambda: getattr(peers, str(case.peer))(economy)

    def solve() -> float:
        problem = mhsolve.load(case.path, case.overrides)
        result = mhsolve.solve(problem, case.method)
        if problem.solver.lagrangian.raw:
            return result.recommendations[0]["probability"]
        assert result.status in case.statuses, result.status
        return float(result.objective or 0)

    return solve


def _clear_caches() -> None:
    """A sweep reuses parsed formulas, but a repeat must inherit nothing."""
    for name, module in list(sys.modules.items()):
        for value in vars(module).values() if name.startswith("mhsolve.") else ():
            if hasattr(value, "cache_clear"):
                value.cache_clear()


def _repeated(work: Callable[[], float]) -> Measure:
    times: list[float] = []
    while not times or (times[0] < 10 and (len(times) < 3 or sum(times) < _BUDGET)):
        _clear_caches()
        started = perf_counter()
        answer = work()
        times.append(perf_counter() - started)
    return Measure(median(times), _peak_bytes() / 1e6, answer, len(times))


def _peak_bytes() -> int:
    if sys.platform == "linux":  # whose ru_maxrss starts from the parent's
        status = Path("/proc/self/status").read_text(encoding="ascii")
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    if sys.platform == "linux":
        resource.setrlimit(resource.RLIMIT_AS, (MEMORY, MEMORY))
    fields, is_peer = json.loads(sys.argv[1])
    print(json.dumps(asdict(_repeated(_work(Case(**fields), is_peer)))))
