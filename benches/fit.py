"""How often `fit` is right about its own uncertainty, and its time and memory on long logs."""

from __future__ import annotations

import multiprocessing
import resource
import sys
import time
from typing import Any

import difftune_mpc as dm
import numpy as np

DT = 0.05
TRUTH = {"spring": 4.0, "friction": 0.8, "gain": 1.5, "lag": 0.12}


def pendulum(spring: Any, friction: Any) -> dm.Model:
    return dm.Model.continuous(
        lambda x, u: [x[1], u[0] - spring * np.sin(x[0]) - friction * x[1]], 2, 1, DT
    )


def trial(seed: int, feedback: float, lasts: float) -> tuple[list[bool], bool]:
    """Whether each unknown is within two standard deviations, and all are in the family.

    Only the angle is logged. A push on the speed `lasts` for about so many steps.
    """
    rng, model = np.random.default_rng(seed), pendulum(TRUTH["spring"], TRUTH["friction"])
    wait, wanted = int(rng.integers(5)), np.repeat(rng.normal(size=61), 10)
    x, level, push, queue, rows = np.zeros(2), 0.0, 0.0, [0.0] * wait, []
    kept = np.exp(-1 / lasts) if lasts else 0.0
    for k in range(601):
        y = x[0] + 0.01 * rng.normal()
        queue.append(wanted[k] - feedback * y)
        rows.append([y, queue[-1]])
        level += -np.expm1(-DT / TRUTH["lag"]) * (queue.pop(0) - level)
        push = kept * push + 0.02 * np.sqrt(1 - kept**2) * rng.normal()
        x = model.step(x, TRUTH["gain"] * level) + np.array([0, push])
    plant = dm.Plant(
        pendulum(dm.Parameter("spring", 2.0), dm.Parameter("friction", 0.3)),
        lag=dm.Parameter("lag", 0.05),
        gain=dm.Parameter("gain", 1.0),
        delay=dm.Range(0, 0.5),
    )
    log = np.array(rows)
    fit = dm.fit(plant, [(log[:, :1], log[:-1, 1:])], measured=[0])
    truth, found = TRUTH | {"delay": wait * DT}, fit.parameters | {"delay": fit.delay}
    ranges = fit.family.parameters | {n: getattr(fit.family, n) for n in ("lag", "gain", "delay")}
    near = [abs(found[name] - value) <= 2 * fit.std[name] for name, value in truth.items()]
    return near, all(ranges[n].low <= value <= ranges[n].high for n, value in truth.items())


def scaling(runs: int, steps: int) -> str:
    """Two masses on springs, with all four states logged."""

    def masses(spring: Any, coupling: Any, friction: Any) -> dm.Model:
        def rhs(x: Any, u: Any) -> Any:
            pull = coupling * (x[1] - x[0])
            first = u[0] - spring * np.sin(x[0]) + pull - friction * x[2]
            return [x[2], x[3], first, -pull - friction * x[3]]

        return dm.Model.continuous(rhs, 4, 1, DT)

    rng, model, logs = np.random.default_rng(0), masses(4.0, 2.0, 0.5), []
    for _ in range(runs):
        u, x = np.repeat(rng.normal(size=(steps // 10, 1)), 10, axis=0), np.zeros((steps + 1, 4))
        for k in range(steps):
            x[k + 1] = model.step(x[k], u[max(k - 2, 0)]) + 0.005 * rng.normal() * np.eye(4)[2]
        logs.append((x + 0.01 * rng.normal(size=x.shape), u))
    model = masses(*(dm.Parameter(name, 1.0) for name in ("spring", "coupling", "friction")))
    began = time.perf_counter()
    dm.fit(dm.Plant(model, gain=dm.Parameter("gain", 0.5), delay=dm.Range(0, 0.3)), logs)
    seconds, peak = time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (1e6 if sys.platform == "darwin" else 1e3)
    return f"| {runs} of {steps} steps | {seconds:.1f} s | {megabytes:.0f} MB |"


def main() -> None:
    context = multiprocessing.get_context("spawn")
    print("| Runs | Time | Peak of the process |")
    for size in ((1, 25_000), (1, 100_000), (1, 400_000), (200, 500), (800, 500)):
        with context.Pool(1) as pool:
            print(pool.apply(scaling, size), flush=True)
    print(f"| Of 100 | Within two deviations: {', '.join(TRUTH)}, delay | All in the family |")
    cases = {"Open loop": (0, 0), "Closed loop": (1, 0), "Closed loop, lasting pushes": (1, 20)}
    with context.Pool() as pool:
        for name, case in cases.items():
            near, inside = zip(*pool.starmap(trial, [(s, *case) for s in range(100)]), strict=True)
            print(f"| {name} | {np.sum(near, axis=0)} | {sum(inside)} |", flush=True)


if __name__ == "__main__":
    main()
