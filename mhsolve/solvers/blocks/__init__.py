"""One block solved exactly, or until its bound shows that it does not matter.

Each solver is a module that follows `task.BlockSolver`. The last takes any cells and any rows. The
others are quicker where they apply, and pass their multipliers on if they cannot finish.
"""

from __future__ import annotations

from mhsolve.solvers.blocks import frontier, general, newton
from mhsolve.solvers.blocks.task import BlockAnswer, BlockSolver, BlockTask, as_ray

SOLVERS: dict[str, BlockSolver] = {"frontier": frontier, "newton": newton, "general": general}


def solve_block(task: BlockTask, answer: BlockAnswer) -> BlockAnswer:
    for name, solver in SOLVERS.items():
        if solver.applies(task, answer):
            task.watch.work[name] += 1
            answer = solver.solve(task, answer)
            if answer.contract is not None or answer.value <= task.cutoff:
                return answer
            if len(answer.rows) and (ray := as_ray(task, answer)):
                return ray
    return answer
