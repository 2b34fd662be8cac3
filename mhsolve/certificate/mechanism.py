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
from typing import Any, NamedTuple

import numpy as np

from mhsolve.arrays import Flags, Floats, Ints
from mhsolve.certificate import bound as lottery_bound
from mhsolve.certificate import lottery
from mhsolve.certificate.audit import Audit, violation_of
from mhsolve.certificate.audit import audit as lottery_audit
from mhsolve.certificate.lottery import saved_array, saved_numbers
from mhsolve.certificate.proof import AFTER_STOP, Proof
from mhsolve.certificate.verdict import Certificate, Violation, verdict
from mhsolve.program.block import Contract
from mhsolve.program.family import Lagrangian
from mhsolve.program.mechanism import ACTION, BLOCK, TYPE, Mechanism, Menu, Prices, Proofs, halves
from mhsolve.program.rows.kind import Atoms
from mhsolve.program.rows.truth_telling import report_utilities
from mhsolve.program.solution import Solution
from mhsolve.tolerances import PROOF_SHARE, SUM_ROUNDING
from mhsolve.watch import Watch


@dataclass(frozen=True)
class MenuAudit(Audit):
    """Its further violations are "claim" (true, claimed) and "strategy" (contract's position)."""

    gains: Floats  # (true type, claimed type): from the claim and the best that can follow it
    temptations: Floats  # (contracts, true type): from his best strategy, beside obeying


class Options(NamedTuple):
    """What each true type can make of one contract, apart from his utility's level."""

    obeying: Floats
    best: Floats
    action: Ints  # that gives the best
    reports: Ints  # (types, outputs)
    effort: Floats  # the share of the best that is not from pay


def audit(mechanism: Mechanism, contracts: list[Contract], masses: Floats) -> MenuAudit:
    program, types = mechanism.program, mechanism.types
    seen = lottery_audit(program, contracts, masses)
    owner = program.pool[[contract.block for contract in contracts]]
    options = Options(*map(np.array, zip(*(best_options(mechanism, c) for c in contracts))))
    own = np.arange(len(owner)), owner
    scales = np.array([statement.scales[mechanism.agent] for statement in seen.statements])

    def over_own(best: Floats, truthful: Floats) -> Floats:
        """(true, claimed): the mean over the claimed type's contracts, less that over his own."""
        means = np.zeros((types, types))
        np.add.at(means.T, owner, masses[:, None] * best)
        return means - np.bincount(owner, masses * truthful[own], types)[:, None]

    # In a lottery program, more than one contract is a lottery. Here each type has its own.
    found = [v for v in seen.violations if v.kind != "class" or v.where]
    if program.one_block and np.bincount(owner).max() > 1:
        found.append(Violation(1.0, 1.0, "class"))
    gains = over_own(options.best, options.obeying)
    if "type" in mechanism.hidden and types > 1:
        # At stake is what his own pay is worth, and the effort that the lie would spare or cost.
        stakes = np.bincount(owner, masses * scales, types)[:, None]
        stakes = stakes + abs(over_own(options.effort, options.effort))
        worst = np.where(np.eye(types, dtype=bool), -np.inf, gains / stakes).argmax(1)
        found += [
            violation_of(gains[at], stakes[at], "claim", *at) for at in enumerate(worst.tolist())
        ]
    temptations = options.best - options.obeying
    for i, true in enumerate(owner.tolist() if mechanism.misreports else ()):
        if (options.reports[i, true] != np.arange(mechanism.outputs)).any():
            found.append(violation_of(temptations[i, true], scales[i], "strategy", i))
    fields: dict[str, Any] = vars(seen) | {"violations": sorted(found, reverse=True)}
    return MenuAudit(**fields, gains=gains, temptations=temptations)


def best_options(mechanism: Mechanism, contract: Contract) -> Options:
    """By the formulas as written, and not by the factors that the methods use."""
    part, true, q = mechanism.part, np.arange(mechanism.types), np.arange(mechanism.outputs)
    a = told = mechanism.family.action[[contract.block]]
    if "action" in mechanism.hidden:  # obedience first, so that it wins a tie
        a = (told + np.arange(len(part.p))) % len(part.p)
    k: Any = mechanism.setting(contract.block, true)[:, None]
    p = part.p[a, k]  # (types, actions, outputs)
    reports = np.broadcast_to(q, p.shape)
    if "output" in mechanism.hidden:
        worth = report_utilities(part, a, k, Atoms(*contract[1:]))
        honest, best = worth[..., q, q], worth.max(3)
        reports = np.where((best > honest) & (p > 0), worth.argmax(3), reports)
    else:
        drawn = part.payoffs[-1].net(a[:, None], k[..., None], contract.cell, contract.x)
        drawn = (drawn + np.zeros((*p.shape[:2], len(contract.x), 1)))[..., 0]
        honest = best = np.zeros(p.shape)
        drawn = np.where(np.isnan(drawn), -np.inf, drawn)  # such a deviation is not open
        np.add.at(honest.T, contract.cell, (contract.share * drawn).T)
    lift = mechanism.family.lift[k, mechanism.agent]
    honest, best = (np.where(p > 0, p * each, 0.0).sum(2) + lift for each in (honest, best))
    choice = best.argmax(1)
    effort = mechanism.effort[a[choice], k[:, 0]]
    return Options(honest[:, 0], best[true, choice], a[choice], reports[true, choice], effort)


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
    same, count = (
        curves.variant == variants[curves.cell, last],
        len(mechanism.part.payoffs[-1].table),
    )
    weights[:, last] += np.bincount(curves.cell[same], size(curves.weight[same]), cells)
    keys, key = np.unique((curves.cell * count + curves.variant)[~same], return_inverse=True)
    cell, variant = np.divmod(keys, count)
    slot = np.arange(len(cell)) - cell.searchsorted(cell)
    more: Floats = np.zeros((cells, slot.max(initial=-1) + 1))
    others = variants[:, [last] * more.shape[1]]
    more[cell, slot] = np.bincount(key, size(curves.weight[~same]), len(keys))
    others[cell, slot] = variant
    shape = (len(blocks), mechanism.outputs, -1)
    weighed, of = (np.hstack(x).reshape(shape) for x in ((weights, more), (variants, others)))
    return Lagrangian(family.parts, constant, [weighed], [of])


def _weighted_strategies(mechanism: Mechanism, prices: Prices) -> tuple[Ints, Floats]:
    """The strategies whose utilities the Lagrangian weighs, obeying among them, and the weights.

    A liar's μ are scaled down where they sum to more than his λ.
    """
    pool, types = mechanism.program.pool, mechanism.types
    claimed = np.zeros((types, types))
    np.add.at(claimed, tuple(prices.claims.T), prices.claim_prices)
    block, true, mu = (
        prices.strategies[:, BLOCK],
        prices.strategies[:, TYPE],
        prices.strategy_prices,
    )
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
    fixed = ACTION if "output" in hidden else slice(None)
    return bool(
        prices.multipliers.own_prices is None
        and lottery_bound.admissible(mechanism.program, prices.multipliers)
        and (np.append(prices.claim_prices, prices.strategy_prices) >= 0).all()
        and (prices.claims[:, 0] != prices.claims[:, 1]).all()
        and ("type" in hidden or not len(prices.claims))
        and (strategies == honest)[:, fixed].all()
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
    bound += lottery_bound.rhs_rounding(program, coupling)
    if coupling[0] != 1:
        return -np.inf if coupling[0] == 0 and bound < 0 else np.inf
    return np.inf if np.isnan(bound) else float(bound)


def leaves(mechanism: Mechanism, proofs: Proofs) -> Iterator[tuple[Prices | None, Flags]]:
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
    program = mechanism.program
    report = audit(mechanism, menu.contracts, menu.masses) if menu.contracts else None
    scale = program.row_units[0] if report is None else report.scale
    late = menu.stopped or (watch is not None and watch.expired())
    watch = Watch(AFTER_STOP) if late else watch or Watch()
    proof = Proof(PROOF_SHARE * tolerance * scale / mechanism.types, watch)
    centred = replace(mechanism, program=program.centred)
    bound = max(
        np.inf if prices is None else dual_bound(centred, prices, allowed, proof)
        for prices, allowed in leaves(mechanism, menu.proofs)
    )
    total = bound + program.offset
    if report is None:
        return verdict(None, total, proof.proved, tolerance, menu.stopped or menu.gave_up)
    if menu.shadow is not None and program.carried[1:].any():
        prices = menu.shadow.multipliers.prices
        report = replace(
            report, scales=lottery.with_last_digits(report, program, prices, tolerance).scales
        )
    gap = bound - report.net_objective
    found = verdict(report, total, proof.proved, tolerance, menu.stopped, gap=gap, blur=report.blur)
    if underflow := next((own.underflow for own in report.statements if own.underflow), None):
        return replace(found, status="approximate", refusal=underflow, blurred=True)
    return found


def saved(mechanism: Mechanism, menu: Menu) -> dict[str, Any] | None:
    """`proofs` in their order, and the shadow prices unless they are the only proof's."""

    def plain(prices: Prices) -> dict[str, Any]:
        own = lottery.saved(mechanism.program, Solution.empty(prices.multipliers)) or {}
        return own | {key: getattr(prices, key).tolist() for key in Prices._fields[1:]}

    proofs = [{"cut": step} if isinstance(step, int) else plain(step) for step in menu.proofs]
    if len(proofs) == 1 and menu.shadow is menu.proofs[0]:
        return {"proofs": proofs}
    return {"proofs": proofs, "shadow": None if menu.shadow is None else plain(menu.shadow)}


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
    shadow = None if "shadow" in data else only
    if data.get("shadow") is not None:
        shadow = read(data["shadow"])
    return replace(menu or Menu([], np.zeros(0)), proofs=proofs, shadow=shadow)
