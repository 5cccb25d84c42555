"""Prints two tables of docs/measured.md. The last needs the `rotorpy` extra."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import difftune_mpc as dm
import numpy as np


def heaters() -> dm.scenarios.Scenario:
    """Two heaters that warm each other, each with a slow sensor, in a room at 21 °C."""

    def rhs(x: Any, u: Any) -> Any:
        flow = (x[0] - x[1]) / 300
        heating = np.array([0.006, 0.004]) * u - (x[:2] - 21) / 100 + np.array([-flow, flow])
        return np.concatenate([heating, (x[:2] - x[2:]) / 20])

    model = dm.Model.continuous(rhs, 4, 2, 10.0, state_names=["h1", "h2", "s1", "s2"])
    estimator = dm.Estimator(["s1", "s2"], 0.1, offset_free=["s1", "s2"])
    cost, limits = dm.TrackingCost(1, 1, bounds=(1e-4, 1e5)), [dm.ControlBounds(0, 100)]
    mpc = dm.DiffMPC(model, 15, cost, limits, delay=10, estimator=estimator)
    task = dm.Task(
        [21] * 4, lambda t: [45, 35] * 2 if t < 600 else [38, 42] * 2, 240, [30, 30], dt=5.0
    )
    case = dm.scenarios.Scenario(mpc, task, dm.TrackingLoss(["s1", "s2"]), 0.0)
    draught = dm.Range(-0.04, 0.04)
    case.plant = dm.Plant(
        delay=dm.Range(5, 15),
        gain=dm.Range(0.8, 1.2),
        measurement_noise=0.1,
        disturbances={"h1": draught, "h2": draught},
    )
    case.require = (dm.specs.control_rate(6),)
    return case


def in_wind() -> dm.scenarios.Scenario:
    """`quadrotor_in_wind` with its limit on the control rate, and without that on its damping."""
    case = dm.scenarios.load("quadrotor_in_wind")
    case.require = case.require[:1]
    return case


def without_velocities() -> dm.scenarios.Scenario:
    """`quadrotor_in_wind`, measuring only its position, attitude and rates of turn."""
    case = in_wind()
    model = case.mpc.model
    estimator = dm.Estimator(
        [name for name in model.state_names if name[0] != "v"],
        0.005,
        disturbances=[*model.control_names, "vx", "vy"],
        offset_free=["px", "py", "pz"],
    )
    cost, limits = dm.TrackingCost(1, 1, bounds=(1e-4, 1e5)), [dm.ControlBounds(0, 0.14375)]
    mpc = dm.DiffMPC(model, 10, cost, limits, lag=0.065, delay=0.01, estimator=estimator)
    blind = dm.scenarios.Scenario(mpc, *case[1:])
    blind.plant, blind.require = case.plant, case.require
    return blind


def errors(runs: Sequence[dm.Rollout], states: slice, late: float) -> str:
    """The RMSE over whole runs, and from this share of them on."""
    squares = np.array([np.sum((run.x - run.x_ref)[1:, states] ** 2, axis=1) for run in runs])
    first = round(late * squares.shape[1])
    return f"{np.sqrt(squares.mean()):.3g}, {np.sqrt(squares[:, first:].mean()):.2g}"


def unseen(mpc: dm.DiffMPC, case: Any, states: slice) -> str:
    runs = [
        dm.rollout(mpc, case.task, case.loss, plant, gradient=False, seed=100 + i)
        for i, plant in enumerate(case.plant.sample(24, seed=1))
    ]
    rate = np.sqrt(np.mean([np.sum(np.diff(run.u, axis=0) ** 2, axis=1) for run in runs]))
    return f"{errors(runs, states, 0.8)}, {rate:.3g}"


def main() -> None:
    # A single sample of a family knows nothing of the others' longer delays.
    warnings.filterwarnings("ignore", "the plant's delay")
    cases = {
        "Quadrotor in wind": (in_wind(), slice(3)),
        "The same with a damping of 0.1": (dm.scenarios.load("quadrotor_in_wind"), slice(3)),
        "The same without velocities": (without_velocities(), slice(3)),
        "Heaters": (heaters(), slice(2, 4)),
    }
    print("| RMSE, late RMSE, control rate | Untuned | Tuned |")
    tuned = []
    for name, (case, states) in cases.items():
        mpc, task, loss, _ = case
        result = dm.tune(mpc, task, loss, plant=case.plant, require=case.require, progress=False)
        tuned.append(result.mpc)
        print(f"| {name} | {unseen(mpc, case, states)} | {unseen(result.mpc, case, states)} |")

    from rotorpy.wind.default_winds import ConstantWind

    print("| RMSE in RotorPy, and after 2 s | Tuned |")
    flight = dm.rotorpy.task("crazyflie", dm.trajectories.lissajous(1, 10), dt=0.01)
    for speed in (0, 2):
        crazyflie = dm.rotorpy.Plant("crazyflie", 0.01, wind=ConstantWind(speed, 0, 0))
        run = dm.rollout(tuned[0], flight, dm.TrackingLoss([0, 1, 2]), crazyflie, gradient=False)
        print(f"| A wind of {speed} m/s | {errors([run], slice(3), 0.2)} |")


if __name__ == "__main__":
    main()
