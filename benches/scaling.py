"""Overheads, start-up, and how time and memory grow."""

from __future__ import annotations

import json
import multiprocessing
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from timeit import timeit
from typing import Any

import cases
import difftune_mpc as dm
import numpy as np

_ROOT = Path(__file__).resolve().parents[1]


def _ratio(larger: Callable[[], Any], smaller: Callable[[], Any], repeats: int = 15) -> str:
    """The median over pairs of runs, which sheds the machine's drift."""
    ratios = [timeit(larger, number=1) / timeit(smaller, number=1) for _ in range(repeats)]
    return f"{np.median(ratios):.2f}"


def _in_two_processes(call: Callable[[], Any]) -> None:
    """The machine's own ceiling for two threads, since these share nothing."""
    child = multiprocessing.get_context("fork").Process(target=call)
    child.start()
    call()
    child.join()


def _fresh(script: str) -> float:
    """The number that a script prints in a new process."""
    command = [sys.executable, "-c", script]
    return float(
        subprocess.run(command, cwd=_ROOT / "benches", capture_output=True, check=True).stdout
    )


def _solve_overhead() -> str:
    """The same warm solve from Python and from benches/solve.rs. A small one hides nothing."""
    mpc, x0, x_ref = cases.unicycle().controller(horizon=1), np.zeros(3), np.ones(3)
    warm = mpc.solve(x0, x_ref)
    cargo = ["cargo", "bench", "--no-run", "--bench", "solve", "--message-format", "json"]
    messages = subprocess.run(cargo, cwd=_ROOT, capture_output=True, check=True).stdout.splitlines()
    (program,) = [m["executable"] for m in map(json.loads, messages) if m.get("executable")]

    def thousand() -> None:
        for _ in range(1000):
            _ = mpc.solve(x0, x_ref, warm_start=warm).u0

    with tempfile.TemporaryDirectory() as folder:
        mpc.save(path := Path(folder) / "mpc.json")
        pairs = [
            (
                min(timeit(thousand, number=1) for _ in range(50)) * 1e3,
                float(subprocess.check_output([program, path])),
            )
            for _ in range(5)
        ]
    python, rust = np.min(pairs, axis=0)
    return f"{python - rust:.1f} µs"


def _plant_ratio() -> str:
    """At 100 Hz, where the loop bears that delay."""
    mass, (_, task, loss, _) = (
        dm.Parameter("mass", 0.03, tune=False),
        dm.scenarios.load("quadrotor_real"),
    )
    model = dm.systems.quadrotor(mass=mass)
    mpc = dm.DiffMPC(model, 10, dm.TrackingCost(1, 1), [dm.ControlBounds(0, 0.14375)])
    plant = dm.Plant(delay=0.01, lag=0.02, gain=1.05, parameters={"mass": 0.031})
    noisy = dm.Plant(
        delay=0.01, lag=0.02, gain=1.05, parameters={"mass": 0.031}, measurement_noise=0.005
    )
    run = partial(dm.rollout, mpc, task, loss)
    return (
        f"{_ratio(partial(run, plant), run)}; with sensor noise {_ratio(partial(run, noisy), run)}"
    )


def _peak_growth(setup: str, small: str, large: str) -> str:
    peak = "int(re.search(r'VmHWM:\\s*(\\d+)', open('/proc/self/status').read())[1])"
    script = (
        f"import re, cases, difftune_mpc as dm\n{setup}\n{small}\nbefore = "
        f"{peak}\n{large}\nprint({peak} - before)"
    )
    return f"{_fresh(script) * 1024 / 1e6:.1f} MB"


_FIRST_SOLVE = """
import time, cases
case = cases.quadrotor()
start = time.perf_counter()
case.controller().solve(case.x0, case.x_ref(0), case.u_ref)
print(time.perf_counter() - start)
"""
_UNICYCLE = "case = cases.unicycle(); mpc = case.controller(); s = mpc.solve([0, 0, 0], [1, 1, 0])"


def report() -> None:
    case = cases.quadrotor()
    mpc, task, loss = case.controller(), case.task(), case.loss()
    base = partial(dm.rollout, mpc, task, loss)
    many = case.controller(dm.TrackingCost(np.eye(13), 1, per_stage=True))
    long_task = case.task(2000)

    def episode(tasks: list[dm.Task], n_jobs: int) -> Callable[[], Any]:
        return partial(dm.tune, mpc, tasks, loss, 1, n_jobs=n_jobs, progress=False)

    solves = "for _ in range({}): s = mpc.solve([0, 0, 0], [1, 1, 0], warm_start=s); s.jacobian()"
    steps = "run = dm.rollout(mpc, dm.Task([0, 0, 0], [1, 0, 0], {}))"
    figures: dict[str, Callable[[], str]] = {
        "`solve` from Python, beyond the same solve in Rust": _solve_overhead,
        "From the quadrotor's function to its first solve": lambda: (
            f"{np.median([_fresh(_FIRST_SOLVE) for _ in range(5)]):.3f} s"
        ),
        "Time for 1,041 parameters ÷ time for 17": partial(
            _ratio, partial(dm.rollout, many, task, loss), base
        ),
        "Time on a `Plant` with delay, lag, gain and a true mass ÷ time on the model": _plant_ratio,
        "Time for 10 × the horizon": partial(
            _ratio, partial(dm.rollout, case.controller(horizon=100), task, loss), base
        ),
        "Time for 10 × the steps": partial(_ratio, partial(dm.rollout, mpc, long_task, loss), base),
        "Time for 10 × the tasks": partial(_ratio, episode([task] * 20, 1), episode([task] * 2, 1)),
        "Speed of two threads on 100 tasks": partial(
            _ratio, episode([task] * 100, 1), episode([task] * 100, 2)
        ),
        "Speed of two separate processes on the same": partial(
            _ratio, episode([task] * 100, 1), partial(_in_two_processes, episode([task] * 50, 1))
        ),
        "Peak memory for 1,000,000 more steps (48 MB of results)": partial(
            _peak_growth, _UNICYCLE, steps.format(10), steps.format(1_000_000)
        ),
        "Peak memory for 1,000,000 more solves with Jacobians": partial(
            _peak_growth, _UNICYCLE, solves.format(1000), solves.format(1_000_000)
        ),
    }
    print("| What | Measured |\n| --- | --- |")
    for what, measure in figures.items():
        print(f"| {what} | {measure()} |", flush=True)
    print()
