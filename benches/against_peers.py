"""Microseconds per closed-loop step: ours with its gradient, and the peers' solves alone."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import acados_peer
import difftune_mpc as dm
import numpy as np
import peers
from cases import CASES, Case
from peers import Peer, Timing
from plain_filter import filtered

REPEATS = 5
# At a tolerance of 1e-6, interior-point methods end about this far from the exact loss.
SAME_LOSS = 2e-3


def _ours(mpc: dm.DiffMPC, gradient: bool, *problem: Any) -> Timing:
    start = time.perf_counter()
    run = dm.rollout(mpc, *problem, gradient=gradient)  # type: ignore[misc]
    return Timing(run.loss, time.perf_counter() - start, run._seconds)


def _theirs(case: Case, peer: Peer, theta: Any) -> Timing:
    return peers.closed_loop(case, peer(theta))


def _best_acados(
    case: Case, variants: dict[str, Peer], mpc: dm.DiffMPC, gap: float = SAME_LOSS
) -> str:
    """The fastest of the settings that reach our loss: a short heat, then three full runs."""
    names = list(variants)
    for steps, repeats, keep in ((case.steps // 5, 1, 4), (case.steps, 3, 1)):
        part = dataclasses.replace(case, steps=steps)
        wanted = dm.rollout(mpc, part.task(), part.loss(), part.plant()).loss
        runs = [
            {name: _theirs(part, variants[name], mpc.theta) for name in names}
            for _ in range(repeats)
        ]
        right = [name for name in names if abs(runs[0][name].loss / wanted - 1) < gap]
        names = [
            name
            for _, name in sorted((min(run[name].total for run in runs), name) for name in right)[
                :keep
            ]
        ]
    return names[0]


def _compare(name: str, case: Case, thorough: bool) -> None:
    start, task, loss, plant = case.controller(), case.task(), case.loss(), case.plant()
    variants = dict(acados_peer.variants(case, thorough))
    # On a linear problem, one iteration is the whole solve.
    real_time = {} if case.linear else dict(acados_peer.variants(case, thorough, "SQP_RTI"))
    if case.measured:
        variants, real_time = (
            {key: filtered(case, peer, start) for key, peer in each.items()}
            for each in (variants, real_time)
        )
        thorough = False
    others = {n: peers.nlp_peer(case, n.lower()) for n in ["Fatrop", "IPOPT"] * thorough}
    others |= {"OSQP": peers.osqp_peer(case)} if case.linear and thorough else {}
    for weights, mpc in {
        "unit": start,
        "tuned": dm.tune(start, task, loss, plant=plant, progress=False).mpc,
    }.items():
        best = _best_acados(case, variants, mpc)
        solvers: dict[str, Callable[[], Timing]] = {
            "ours": partial(_ours, mpc, True, task, loss, plant),
            "ours without gradient": partial(_ours, mpc, False, task, loss, plant),
            **{
                key: partial(_theirs, case, peer, mpc.theta)
                for key, peer in ({"acados": variants[best]} | others).items()
            },
        }
        if real_time:
            fastest = real_time[_best_acados(case, real_time, mpc, np.inf)]
            solvers["RTI"] = partial(_theirs, case, fastest, mpc.theta)
        runs: dict[str, list[Timing]] = {key: [] for key in solvers}
        for repeat in range(REPEATS):
            # The slow peers are far off, so one run of them tells enough.
            for key in [key for key in solvers if repeat == 0 or key not in others]:
                runs[key].append(solvers[key]())
        mean = {
            key: np.median([t.total for t in timings]) / case.steps * 1e6
            for key, timings in runs.items()
        }
        gaps = {
            key: abs(timings[0].loss / runs["ours"][0].loss - 1) for key, timings in runs.items()
        }

        def cell(key: str, runs: Any = runs, mean: Any = mean, gaps: Any = gaps) -> str:
            if key not in runs or not gaps[key] < SAME_LOSS:
                return f"loss off by {gaps[key]:.0e}" if key in runs else ""
            steps = np.median([timing.steps for timing in runs[key]], axis=0) * 1e6
            spread = (
                f" ({np.median(steps):.0f}, {steps.max():.0f})" if key in ("ours", "acados") else ""
            )
            return f"{mean[key]:.{int(mean[key] < 100)}f}{spread}"

        cells = [
            name,
            weights,
            *map(cell, ["ours", "ours without gradient", "acados"]),
            f"**{mean['acados'] / mean['ours']:.1f}**",
        ]
        gap = gaps.pop("RTI", None)
        cells.append(
            ""
            if gap is None
            else f"{mean['RTI']:.0f}, **{mean['RTI'] / mean['ours']:.1f}**, {gap:.0e}"
        )
        cells += [best, f"{max(gaps.values()):.0e}", *(f"{key} {cell(key)}" for key in others)]
        print("|", " | ".join(cells), "|", flush=True)


def report(thorough: bool = False) -> None:
    print(
        f"Instruction set: {dm._core.instruction_set()}. Mean µs per step (median step, slowest "
        "step).\n"
    )
    print(
        "| Case | Weights | Ours | Without gradient | acados | Ratio | RTI | "
        "acados's best | Loss gap |"
    )
    print("|" + " --- |" * 9)
    for name, make in CASES.items():
        _compare(name, make(), thorough)
    case = CASES["quadrotor_1"]()
    mpc, start = case.controller().with_theta(np.linspace(0.5, 9, 17)), time.perf_counter()
    solver = acados_peer.build(acados_peer.problem(case, "DISCRETE"), "FULL_CONDENSING_HPIPM")
    print(f"\nacados generates and compiles the quadrotor in {time.perf_counter() - start:.1f} s.")
    x_ref = np.array([case.x_ref(t * case.dt) for t in range(case.horizon + 1)])
    u0, _ = acados_peer.peer(case, solver, False)(mpc.theta)(case.x0, x_ref)
    gap = np.abs(u0 - mpc.solve(case.x0, x_ref, case.u_ref).u0).max()
    print(f"With acados_weights, its first control is within {gap:.0e} N of ours.\n")
