"""`Runner`, the exported C, and a network as the model."""

from __future__ import annotations

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from timeit import repeat
from typing import Any

import acados_peer
import difftune_mpc as dm
import numpy as np
import peers
from cases import CASES, Case


def _least(work: Callable[[], Any], repeats: int) -> float:
    return min(repeat(work, number=1, repeat=repeats))


def _runner(case: Case) -> None:
    mpc, task = case.controller(), case.task()
    run, runner = dm.rollout(mpc, task, gradient=False), dm.Runner(mpc)
    rows = np.array([case.x_ref(case.dt * k) for k in range(case.steps + case.horizon)])
    inputs = [(x, rows[k : k + case.horizon + 1], case.u_ref) for k, x in enumerate(run.x[:-1])]

    def by_hand() -> None:
        runner.reset()
        for arguments in inputs:
            runner.step(*arguments)

    ratios = [
        _least(by_hand, 1) / _least(lambda: dm.rollout(mpc, task, gradient=False), 1)
        for _ in range(21)
    ]
    print(f"A Runner's step over a rollout's without the gradient: {np.median(ratios):.2f}")


def _exported(case: Case) -> None:
    mpc = case.controller()
    with tempfile.TemporaryDirectory() as folder:
        dm.export_c(mpc, folder)
        subprocess.run(
            ["cc", "-O2", "-shared", "-fPIC", "mpc.c", "-lm", "-o", "mpc.so"],
            cwd=folder,
            check=True,
        )
        library = ctypes.CDLL(f"{folder}/mpc.so")
    memory, u_ref = np.zeros(100_000), np.tile(case.u_ref, case.horizon)

    def in_c(most: int) -> peers.Solve:
        library.mpc_reset(memory.ctypes)

        def solve(x: Any, x_ref: Any) -> tuple[Any, float]:
            arrays = [memory, np.array(x, dtype=float), np.array(x_ref), u_ref, np.zeros(case.nu)]
            *inputs, out = (ctypes.c_void_p(array.ctypes.data) for array in arrays)
            return arrays[-1], _least(lambda: library.mpc_solve(*inputs, most, out), 1)

        return solve

    starts: dict[str, Callable[[], peers.Solve]] = {
        "C, one iteration": lambda: in_c(1),
        "C, converged": lambda: in_c(0),
    }
    for name, peer in acados_peer.variants(case, False, "SQP_RTI"):
        starts[f"SQP_RTI, {name}"] = lambda peer=peer: peer(mpc.theta)  # type: ignore[misc]
    runs = [[peers.closed_loop(case, start()).total for start in starts.values()] for _ in range(5)]
    for name, seconds in zip(starts, np.median(runs, axis=0), strict=True):
        print(f"{name}: {seconds / case.steps * 1e6:.0f} µs a step")


def _network() -> None:
    rng = np.random.default_rng(0)
    first, second, last = (
        rng.normal(size=s) / np.sqrt(s[1]) for s in ((128, 6), (128, 128), (4, 128))
    )

    def step(x: Any, u: Any) -> Any:
        return x + 0.1 * last @ np.tanh(second @ np.tanh(first @ np.concatenate([x, u])))

    def build() -> dm.DiffMPC:
        return dm.DiffMPC(dm.Model.discrete(step, 4, 2, 0.1), 20, dm.TrackingCost(1, 1))

    mpc, task = build(), dm.Task(np.ones(4), np.zeros(4), 30)
    seconds = _least(lambda: dm.rollout(mpc, task), 3) / task.steps
    print(
        f"2 × 128 tanh units: built in {_least(build, 3):.2f} s, and {seconds * 1e3:.1f} ms a step."
    )


def report() -> None:
    _runner(CASES["quadrotor_1"]())
    _exported(CASES["quadrotor_1"]())
    _network()
