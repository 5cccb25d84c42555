"""Tunes on the model and on families of plants, and prints two tables of docs/measured.md."""

from typing import Any

import difftune_mpc as dm
import numpy as np
from difftune_mpc import Plant, Range

GAIN = Range(0.85, 1.15)
# The paper's case, the one with the family's task, the family, and the limit on the control rate.
FAMILIES = {
    "Quadrotor": (
        "quadrotor_1",
        "quadrotor_real",
        Plant(delay=Range(0, 0.02), lag=Range(0.01, 0.04), gain=GAIN, measurement_noise=0.005),
        0.003,
    ),
    "Unicycle": (
        "unicycle_1",
        "unicycle_1",
        Plant(delay=Range(0, 0.1), lag=Range(0, 0.2), gain=GAIN, measurement_noise=0.01),
        0.05,
    ),
    "Slow motors": (
        "quadrotor_1",
        "quadrotor_real",
        dm.scenarios.load("quadrotor_real").plant,
        0.003,
    ),
}


def row(name: str, cells: list[str]) -> None:
    print(f"| {name} | {' | '.join(cells)} |", flush=True)


def cell(report: Any) -> str:
    if report.failures:
        return f"{report.failures} fail"
    rmse = np.sqrt(np.mean(report.rmse**2))
    return f"{rmse:.3f} ({report.rmse.max():.3f}), {report.control_rate:.4f}"


for name, (paper, real, family, limit) in FAMILIES.items():
    mpc, task, loss, _ = dm.scenarios.load(real)
    smooth = dm.specs.control_rate(limit)
    controllers = [
        mpc,
        dm.tune(*dm.scenarios.load(paper)[:3], progress=False).mpc,
        dm.tune(mpc, task, loss, plant=family, require=smooth, progress=False).mpc,
    ]
    row(name, [cell(dm.assess(each, task, loss, family, samples=24)) for each in controllers])

for size, period in [(1, 10), (2, 12)]:
    flight = dm.rotorpy.task("crazyflie", dm.trajectories.lissajous(size, period), period, 0.01)
    reports = [dm.assess(c, flight, loss, dm.rotorpy.Plant("crazyflie", 0.01)) for c in controllers]
    row(
        f"Lissajous {size} m, {period} s",
        ["crashes" if r.failures else f"{r.rmse[0]:.3f}" for r in reports],
    )
