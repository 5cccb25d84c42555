"""Prints what a user waits for: tuning and its report, and a step with an estimator."""

from __future__ import annotations

import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from timeit import timeit

import difftune_mpc as dm
import numpy as np


def tuning(name: str) -> None:
    case, began = dm.scenarios.load(name), time.perf_counter()
    real = {"plant": case.plant, "require": case.require}
    result = dm.tune(*case[:3], **real, progress=False)  # type: ignore[arg-type]
    tuned = time.perf_counter()
    report = dm.assess(result.mpc, case.task, case.loss, **real)  # type: ignore[arg-type]
    str(report)
    print(
        f"{name}: tune {tuned - began:.2f} s, a printed assess {time.perf_counter() - tuned:.2f} s;"
        f" RMSE {np.sqrt(np.mean(report.rmse**2)):.4f}, specs met: {result.met} and {report.met}"
    )


def estimator_step() -> None:
    """Both controllers are tuned, and take turns on one plant."""
    controllers = []
    for case in map(dm.scenarios.load, ("quadrotor_real", "quadrotor_in_wind")):
        tuned = dm.tune(*case[:3], 8, plant=case.plant, require=case.require[:1], progress=False)
        controllers.append(tuned.mpc)
    plant = dm.Plant(delay=0.01, lag=0.065, measurement_noise=0.005)
    runs = [partial(dm.rollout, mpc, case.task, case.loss, plant) for mpc in controllers]
    seconds = [[timeit(run, number=1) for run in runs] for _ in range(15)]
    plain, filtered = 1e6 * np.median(seconds, axis=0) / case.task.steps
    print(f"A step with its gradient: {plain:.0f} µs, with the estimator {filtered:.0f} µs")


def demo(name: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        command = [sys.executable, "-m", "difftune_mpc", "demo", name, "--output", folder]
        subprocess.run(command, check=True, capture_output=True)
        print(f"demo {name}: {time.perf_counter() - began:.1f} s")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tuning("quadrotor_real")
    tuning("quadrotor_in_wind")
    estimator_step()
    demo("quadrotor_real")
    demo("quadrotor_in_wind")
