"""What is asked of a block solver, and what it answers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from mhsolve.arrays import Floats, Ints
from mhsolve.certificate.bound import is_impossible
from mhsolve.program.block import Block, Contract
from mhsolve.program.program import Program
from mhsolve.program.solution import Multipliers
from mhsolve.watch import Watch


class BlockTask(NamedTuple):
    program: Program
    block: Block
    # Whether the block must satisfy the coupling rows by itself, so that their prices are to be
    # found too. Otherwise it pays fixed prices for them, as Dantzig-Wolfe's subproblem does.
    alone: bool
    cutoff: float  # the solver may stop once its bound is down to this
    watch: Watch


@dataclass(frozen=True)
class BlockAnswer:
    value: float  # a bound on the block; −∞ if it is proved impossible
    prices: Floats
    rows: Ints  # the local rows that are priced
    mu: Floats
    contract: Contract | None = None  # satisfies the block's rows, and attains the bound


class BlockSolver(Protocol):
    def applies(self, task: BlockTask, start: BlockAnswer) -> bool: ...

    def solve(self, task: BlockTask, start: BlockAnswer) -> BlockAnswer:
        """From the multipliers of `start`. If it cannot finish, the best bound that it reached."""


def proves_impossible(task: BlockTask, ray: BlockAnswer) -> bool:
    own = Multipliers(ray.prices, ray.rows[None], ray.mu[None], np.ones(1, bool))
    if task.alone:
        own.own_prices = ray.prices[None]
    return bool(is_impossible(task.program, np.array([task.block.number]), own)[0])


def as_ray(task: BlockTask, answer: BlockAnswer) -> BlockAnswer | None:
    """Multipliers that have run away, as a proof that the block is impossible, if they are one."""
    prices = answer.prices.copy()
    prices[: 1 if task.alone else None] = 0
    ray = BlockAnswer(-np.inf, prices, answer.rows, answer.mu)
    return ray if proves_impossible(task, ray) else None
