"""Solves random hard problems, and judges each answer independently.

A linear problem's plan must be feasible and cost no more than Clarabel's. Any other must meet the
optimality conditions, which are evaluated here in NumPy. Exits with 1 on a wrong verdict.
"""

from __future__ import annotations

import argparse
import sys
from collections import Counter
from itertools import pairwise
from typing import Any

import clarabel
import difftune_mpc as dm
import joblib
import numpy as np
import scipy.sparse as sparse
from stress_problems import FAMILIES, Problem

ACCURACY = 1e-6
RIGHT, GAVE_UP, WRONG, FALSELY_INFEASIBLE, NO_REFERENCE = VERDICTS = [
    "right",
    "gave up",
    "wrong answer",
    "called infeasible",
    "no reference",
]


def _cost(p: Problem, z: Any) -> float:
    error = z - np.hstack([p.x_ref, np.zeros((p.T + 1, p.nu))])
    excess = np.maximum(p.rows(z), 0)[p.holds & p.soft]
    return float(
        0.5 * np.sum(p.weights * error**2)
        + np.sum(excess * (p.penalty[0] + 0.5 * p.penalty[1] * excess))
    )


def _clarabel(p: Problem) -> Any:
    """The plan, or `None`."""
    E, e, C, c = p.matrices()
    slacks = sparse.eye(len(c)).tocsc()[:, np.broadcast_to(p.soft, p.holds.shape)[p.holds]]
    count = slacks.shape[1]
    H = sparse.diags(np.append(np.tile(p.weights, p.T + 1), np.full(count, p.penalty[1])))
    q = np.append(
        np.hstack([-p.weights[: p.nx] * p.x_ref, np.zeros((p.T + 1, p.nu))]),
        np.full(count, p.penalty[0]),
    )
    A = sparse.bmat([[E, None], [C, -slacks], [None, -sparse.eye(count)]] if count else [[E], [C]])
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-10
    cones = [clarabel.ZeroConeT(len(e)), clarabel.NonnegativeConeT(len(c) + count)]
    found = clarabel.DefaultSolver(
        H.tocsc(), q, A.tocsc(), np.concatenate([e, c, np.zeros(count)]), cones, settings
    ).solve()
    return (
        np.reshape(found.x[: E.shape[1]], (p.T + 1, -1)) if str(found.status) == "Solved" else None
    )


def _is_stationary(p: Problem, z: Any, solution: dm.Solution) -> bool:
    lam, nu = solution.costates / p.unit[: p.nx], np.zeros(p.holds.shape)
    order = np.argsort(p.soft, kind="stable")
    nu[:, order] = solution.multipliers * p.row_unit[order]
    slope = p.weights * z + nu @ p.G + (nu @ p.roundness)[:, None] * z
    slope[:, : p.nx] -= p.weights[: p.nx] * p.x_ref + lam
    slope[:-1] += lam[1:] @ np.hstack([p.A, p.B])
    slope[:-1, : p.nx] += lam[1:] * p.bend * np.cos(z[:-1, : p.nx])
    g, size = p.rows(z), 1 + max(np.abs(lam).max(), np.abs(nu).max())
    paid = np.where(p.soft & (g > 0), nu - p.penalty[0] - p.penalty[1] * g, nu) * g
    return bool(
        max(np.abs(slope).max(), -nu.min(), np.abs(paid).max() / (1 + np.abs(z).max()))
        <= ACCURACY * size
    )


def judge(seed: int, qp_solver: str = "riccati") -> str:
    try:
        p = Problem(seed)
    except (ArithmeticError, ValueError):
        return NO_REFERENCE
    solution = p.solve(qp_solver)
    if solution.status == "infeasible":
        return RIGHT if p.family == "infeasible" else FALSELY_INFEASIBLE
    if solution.status != "solved":
        return GAVE_UP
    z = np.hstack([solution.x, np.vstack([solution.u, np.zeros(p.nu)])]) * p.unit
    defects = [p.step(a[: p.nx], a[p.nx :]) - b[: p.nx] for a, b in pairwise(z)]
    violation = max(np.abs(defects).max(), p.rows(z)[p.holds & ~p.soft].max())
    if p.family == "infeasible" or violation > ACCURACY * (1 + np.abs(z).max()):
        return WRONG
    reference = None if p.bend or p.roundness.any() else _clarabel(p)
    if reference is not None and _cost(p, z) <= (1 + ACCURACY) * _cost(p, reference):
        return RIGHT
    # Clarabel's plan can be cheaper by bending a row, so the optimality conditions decide.
    return RIGHT if _is_stationary(p, z, solution) else WRONG


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.count)
    verdicts = dict(
        zip(seeds, joblib.Parallel(options.jobs)(map(joblib.delayed(judge), seeds)), strict=True)
    )
    counts = Counter(
        (FAMILIES[seed % len(FAMILIES)], verdict) for seed, verdict in verdicts.items()
    )
    rows = [[family, *(str(counts[family, v]) for v in VERDICTS)] for family in FAMILIES]
    for row in [["Family", *VERDICTS], ["---"] * 6, *rows]:
        print("|", " | ".join(row), "|")
    for verdict in VERDICTS[1:]:
        print(f"Seeds, {verdict}:", [seed for seed in seeds if verdicts[seed] == verdict])
    sys.exit(int(any(verdict in (WRONG, FALSELY_INFEASIBLE) for verdict in verdicts.values())))


if __name__ == "__main__":
    main()
