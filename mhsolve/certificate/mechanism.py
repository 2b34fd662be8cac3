"""The certificate of a mechanism: that of its lottery program, and every type's best deviation.

With a price λ on each claim (s, t) and μ on each strategy, a block b of type t adds to its own
Lagrangian

    Σ_r λ(t, r) u_t(b, obeying)  −  Σ_s λ(s, t) u_s(b, obeying)
                                 +  Σ_strategies μ [u_s(b, obeying) − u_s(b, the strategy)].

That bounds the optimum if a liar's μ in each block sum to no more than his λ.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.certificate import bound as lottery_bound
from mhsolve.certificate import lottery
from mhsolve.certificate.audit import Audit
from mhsolve.certificate.audit import audit as lottery_audit
from mhsolve.certificate.lottery import saved_array, saved_numbers
from mhsolve.certificate.proof import Proof
from mhsolve.certificate.verdict import Certificate, Violation, verdict
from mhsolve.program.block import Contract
from mhsolve.program.family import Lagrangian
from mhsolve.program.mechanism import ACTION, BLOCK, TYPE, Mechanism, Menu, Prices, Proofs, halves
from mhsolve.program.rows.kind import Atoms
from mhsolve.program.rows.truth_telling import report_utilities
from mhsolve.program.solution import Solution
from mhsolve.tolerances import SUM_ROUNDING
from mhsolve.watch import Watch

_PROOF_SHARE = 0.05  # of the gap that the tolerance allows, which the cells' bounds may use up
_AFTER_STOP = 0.3  # seconds for the cells' bounds, once time is up


@dataclass(frozen=True)
class MenuAudit(Audit):
    """Its further violations are "claim" (true, claimed) and "strategy" (contract's position)."""

    gains: Floats  # (true type, claimed type): from the claim and the best that can follow it
    temptations: Floats  # (contracts, true type): from his best strategy, beside obeying


def audit(mechanism: Mechanism, contracts: list[Contract], masses: Floats) -> MenuAudit:
    program, types = mechanism.program, mechanism.types
    seen = lottery_audit(replace(program, one_block=False), contracts, masses)
    owner = program.pool[[contract.block for contract in contracts]]
    obeying, best = map(np.array, zip(*(best_options(mechanism, c)[:2] for c in contracts)))
    own = obeying[np.arange(len(owner)), owner]
    scales = np.array([statement.scales[mechanism.agent] for statement in seen.statements])
    gains = np.zeros((types, types))
    np.add.at(gains.T, owner, masses[:, None] * best)
    gains -= np.bincount(owner, masses * own, types)[:, None]

    found, stakes = [], np.bincount(owner, masses * scales, types)
    if len(mechanism.every_claim()):
        others = np.where(np.eye(types, dtype=bool), -np.inf, gains)
        for true, claimed in enumerate(others.argmax(1).tolist()):
            found.append(_violation(others[true, claimed], stakes[true], "claim", true, claimed))
    for i, true in enumerate(owner.tolist() if "output" in mechanism.hidden else ()):
        found.append(_violation(best[i, true] - own[i], scales[i], "strategy", i))
    if program.one_block and np.bincount(owner).max() > 1:
        found.append(Violation(1.0, 1.0, "class"))
    fields = vars(seen) | {"violations": sorted([*seen.violations, *found], reverse=True)}
    return MenuAudit(**fields, gains=gains, temptations=best - obeying)


def _violation(gain: float, stake: float, kind: str, *where: int) -> Violation:
    if gain <= 0:
        return Violation(0.0, 0.0, kind, where)
    amount = np.inf if np.isnan(gain) else float(gain)
    return Violation(amount / stake if stake > 0 else np.inf, amount, kind, where)


def best_options(mechanism: Mechanism, contract: Contract) -> tuple[Floats, Floats, Ints, Ints]:
    """By the formulas as written: each type's utility from obeying, his best, and how he gets it."""
    part, true, q = mechanism.part, np.arange(mechanism.types), np.arange(mechanism.outputs)
    a = told = mechanism.family.action[[contract.block]]
    if "action" in mechanism.hidden:  # obedience first, so that it wins a tie
        a = (told + np.arange(len(part.p))) % len(part.p)
    k = mechanism.setting(contract.block, true)[:, None]
    p = part.p[a, k]  # (types, actions, outputs)
    reports = np.broadcast_to(q, p.shape)
    if "output" in mechanism.hidden:
        worth = report_utilities(part, a, k, Atoms(*contract[1:]))
        honest, best = worth[..., q, q], worth.max(3)
        reports = np.where((best > honest) & (p > 0), worth.argmax(3), reports)
    else:
        drawn = part.payoffs[-1].exact(a[:, None], k[..., None], contract.cell, contract.x)
        drawn = (drawn + np.zeros((*p.shape[:2], len(contract.x), 1)))[..., 0]
        honest = best = np.zeros(p.shape)
        drawn = np.where(np.isnan(drawn), -np.inf, drawn)  # such a deviation is not open
        np.add.at(honest.T, contract.cell, (contract.share * drawn).T)
    honest, best = (np.where(p > 0, p * each, 0.0).sum(2) for each in (honest, best))
    choice = best.argmax(1)
    return honest[:, 0], best[true, choice], a[choice], reports[true, choice]


def lagrangian(mechanism: Mechanism, prices: Prices, gross: bool = False) -> Lagrangian:
    """That of every block. If `gross`, every product counts by its size."""
    family, own, blocks = mechanism.family, prices.multipliers, np.arange(mechanism.program.blocks)
    seen = family.lagrangian(blocks, own.weights(family, blocks), own.rows, own.mu, gross)
    strategies, amounts = _weighted_strategies(mechanism, prices)
    masses, curves = mechanism.utility(strategies, np.arange(len(amounts)), amounts)
    size = np.abs if gross else np.asarray
    constant = seen.constant + np.bincount(masses.column, size(masses.value), len(blocks))

    # A cell gains a column for each other variant of the agent's curve that it comes to weigh.
    cells, last = len(blocks) * mechanism.outputs, len(mechanism.part.accounts) - 1
    weights, variants = (x[0].reshape(cells, -1) for x in (seen.weights, seen.variants))
    same, count = curves.variant == variants[curves.cell, last], len(mechanism.part.payoffs[-1].table)
    weights[:, last] += np.bincount(curves.cell[same], size(curves.weight[same]), cells)
    keys, key = np.unique((curves.cell * count + curves.variant)[~same], return_inverse=True)
    cell, variant = np.divmod(keys, count)
    slot = np.arange(len(cell)) - cell.searchsorted(cell)
    more = np.zeros((cells, slot.max(initial=-1) + 1))
    others = variants[:, [last] * more.shape[1]]
    more[cell, slot] = np.bincount(key, size(curves.weight[~same]), len(keys))
    others[cell, slot] = variant
    shape = (len(blocks), mechanism.outputs, -1)
    weights, variants = (np.hstack(x).reshape(shape) for x in ((weights, more), (variants, others)))
    return Lagrangian(family.parts, constant, [weights], [variants])


def _weighted_strategies(mechanism: Mechanism, prices: Prices) -> tuple[Ints, Floats]:
    """The strategies whose utilities the Lagrangian weighs, obeying among them, and the weights.

    A liar's μ are scaled down where they sum to more than his λ.
    """
    pool, types = mechanism.program.pool, mechanism.types
    claimed = np.zeros((types, types))
    np.add.at(claimed, tuple(prices.claims.T), prices.claim_prices)
    block, true, mu = prices.strategies[:, BLOCK], prices.strategies[:, TYPE], prices.strategy_prices
    obeying = -claimed.T[pool]  # (blocks, true types)
    sums = np.bincount(block * types + true, mu, obeying.size)[block * types + true]
    most = np.where(true == pool[block], np.inf, claimed[true, pool[block]])
    mu = mu * np.where(sums > most, most / sums, 1.0)
    np.add.at(obeying, (block, true), mu)
    obeying[np.arange(len(pool)), pool] += claimed.sum(1)[pool]
    where = obeying.nonzero()
    return np.vstack([mechanism.honest(*where), prices.strategies]), np.append(obeying[where], -mu)


def _admissible(mechanism: Mechanism, prices: Prices) -> bool:
    """Whether they have the right signs, and price only what the agent can do."""
    strategies, hidden = prices.strategies, mechanism.hidden
    block, true, action = (strategies[:, i] for i in (BLOCK, TYPE, ACTION))
    honest = mechanism.honest(block, true, action if "action" in hidden else None)
    width = None if "output" in hidden else strategies.shape[1]
    return bool(
        prices.multipliers.own_prices is None
        and lottery_bound._admissible(mechanism.program, prices.multipliers)
        and (np.append(prices.claim_prices, prices.strategy_prices) >= 0).all()
        and (prices.claims[:, 0] != prices.claims[:, 1]).all()
        and ("type" in hidden or not len(prices.claims))
        and (strategies == honest)[:, : width or 3].all()
    )


def best_of_pools(mechanism: Mechanism, values: Floats, allowed: Flags) -> Floats:
    best = np.full(mechanism.types, -np.inf)
    np.maximum.at(best, mechanism.program.pool[allowed], values[allowed])
    return best


def dual_bound(
    mechanism: Mechanism, prices: Prices, allowed: Flags, proof: Proof | None = None
) -> float:
    """A bound on the contracts that use only these blocks: −∞ if there is none, ∞ if useless."""
    program, coupling = mechanism.program, prices.multipliers.prices
    if not np.bincount(program.pool[allowed], minlength=mechanism.types).all():
        return -np.inf
    if not _admissible(mechanism, prices):
        return np.inf
    priced = lagrangian(mechanism, prices).select(allowed)
    response, pool = priced.maximise(), program.pool[allowed]
    values = np.full(program.blocks, -np.inf)
    values[allowed] = response.value
    if proof is not None:
        room = best_of_pools(mechanism, values, allowed)[pool] - response.value
        values[allowed] += proof.excess(priced, response, room)
    gross = lagrangian(mechanism, prices, gross=True).select(allowed)
    values[allowed] += SUM_ROUNDING * gross.at([abs(curves) for curves in response.curves])
    values[np.isnan(values)] = np.inf
    bound = best_of_pools(mechanism, values, allowed).sum() - coupling @ program.target
    bound += lottery_bound._rounding(program, coupling)
    if coupling[0] != 1:
        return -np.inf if coupling[0] == 0 and bound < 0 else np.inf
    return np.inf if np.isnan(bound) else float(bound)


def _leaves(mechanism: Mechanism, proofs: Proofs) -> Iterator[tuple[Prices | None, Flags]]:
    """Each set of prices with the blocks that it must bound; None where a half has no proof."""
    waiting = [np.ones(mechanism.program.blocks, bool)]
    for step in proofs:
        if not waiting or (isinstance(step, int) and not mechanism.program.one_block):
            break
        if isinstance(step, int):
            waiting += halves(mechanism.program, waiting.pop(), step)[::-1]
        else:
            yield step, waiting.pop()
    yield from ((None, allowed) for allowed in waiting)


def certify(
    mechanism: Mechanism, menu: Menu, tolerance: float, watch: Watch | None = None
) -> Certificate[MenuAudit]:
    report = audit(mechanism, menu.contracts, menu.masses) if menu.contracts else None
    scale = mechanism.program.row_units[0] if report is None else report.scale
    watch = Watch(_AFTER_STOP) if menu.stopped else watch or Watch()
    proof = Proof(_PROOF_SHARE * tolerance * scale / mechanism.types, watch)
    bound = max(
        np.inf if prices is None else dual_bound(mechanism, prices, allowed, proof)
        for prices, allowed in _leaves(mechanism, menu.proofs)
    )
    stopped = menu.stopped or (report is None and menu.gave_up)
    return verdict(report, bound, proof.proved, tolerance, stopped)


def saved(mechanism: Mechanism, menu: Menu) -> dict[str, Any] | None:
    """`proofs` in their order, and the shadow prices unless they are the only proof's."""

    def plain(prices: Prices) -> dict[str, Any]:
        own = lottery.saved(mechanism.program, Solution.empty(prices.multipliers)) or {}
        return own | {key: getattr(prices, key).tolist() for key in Prices._fields[1:]}

    proofs = [{"cut": step} if isinstance(step, int) else plain(step) for step in menu.proofs]
    if menu.shadow is None or (len(proofs) == 1 and menu.shadow is menu.proofs[0]):
        return {"proofs": proofs}
    return {"proofs": proofs, "shadow": plain(menu.shadow)}


def restored(mechanism: Mechanism, menu: Menu | None, data: Mapping[str, Any]) -> Menu:
    program, types, outputs = mechanism.program, mechanism.types, mechanism.outputs

    def table(entry: Mapping[str, Any], key: str, lines: int, counts: list[int]) -> Ints:
        columns = saved_array(entry, key, (lines, len(counts))).T
        return np.column_stack([saved_numbers({key: c}, key, n) for c, n in zip(columns, counts)])

    def read(entry: Mapping[str, Any]) -> Prices:
        multipliers = lottery.restored(program, None, entry).multipliers
        assert multipliers is not None
        lam, mu = saved_array(entry, "claim_prices"), saved_array(entry, "strategy_prices")
        counts = [program.blocks, types, len(mechanism.part.p), *[outputs] * outputs]
        claims = table(entry, "claims", len(lam), [types, types])
        return Prices(multipliers, claims, lam, table(entry, "strategies", len(mu), counts), mu)

    def cut(entry: Mapping[str, Any]) -> int:
        return int(saved_numbers({"cut": [entry["cut"]]}, "cut", program.blocks)[0])

    proofs: Proofs = [cut(entry) if "cut" in entry else read(entry) for entry in data["proofs"]]
    only = proofs[0] if len(proofs) == 1 and isinstance(proofs[0], Prices) else None
    shadow = read(data["shadow"]) if data.get("shadow") else only
    return replace(menu or Menu([], np.zeros(0)), proofs=proofs, shadow=shadow)
