"""The paper's simulation cases, and two on real plants. docs/results.md defines them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from . import specs, systems, trajectories
from ._closed_loop import Plant, Range, Task, TrackingLoss
from ._core import DiffMPC
from ._problem import ControlBounds, Estimator, LinearConstraint, StateBounds, TrackingCost
from ._support import check

__all__ = ["Scenario", "load", "names"]

_WAYPOINTS: Any = [
    [0, 0, 0],
    [0.5, 0.4, -0.2],
    [0.8, 1, 0.5],
    [0.3, 0, 1],
    [-0.8, -1, 2],
    [-1.5, -2, 1],
    [0, 0, 0],
    [1, 0.6, 0.4],
]


class _Parts(NamedTuple):
    mpc: DiffMPC
    task: Task
    loss: TrackingLoss
    learning_rate: float


class Scenario(_Parts):
    """A controller with unit weights, its task and loss, and the paper's learning rate.

    It unpacks as those four. `plant` and `require` are further arguments for `tune`.
    """

    plant: Plant | None = None
    require: tuple[Any, ...] = ()


def _wave(t: float) -> list[float]:
    return [1 + t - np.cos(t), 1 + np.sin(t)]


def _double_integrator(x_ref: Any, force: float, speed: float, learning_rate: float) -> Scenario:
    limits = [ControlBounds(-force, force), StateBounds([-np.inf, -speed], [np.inf, speed])]
    mpc = DiffMPC(systems.double_integrator(), 20, TrackingCost(1, 1), limits)
    return Scenario(mpc, Task([0, 0], x_ref, 1000), TrackingLoss([0]), learning_rate)


def _unicycle(x0: list[float], x_ref: Any) -> Scenario:
    wheels = [[0, 0, 0, a, b] for a, b in ((2, 0.5), (2, -0.5), (-2, -0.5), (-2, 0.5))]
    mpc = DiffMPC(
        systems.unicycle(), 10, TrackingCost(1, 1), [LinearConstraint(wheels, 0.4 * np.pi)]
    )
    return Scenario(mpc, Task(x0, x_ref, 200), TrackingLoss([0, 1]), 0.01)


def _quadrotor(path: trajectories.Trajectory) -> Scenario:
    mpc = DiffMPC(systems.quadrotor(), 10, TrackingCost(1, 1), [ControlBounds(0, 0.14375)])
    level = [1, 0, 0, 0, 0, 0, 0]
    task = Task([0] * 6 + level, path.with_velocity(level), 200, u_ref=[0.03 * 9.81 / 4] * 4)
    return Scenario(mpc, task, TrackingLoss([0, 1, 2]), 0.08)


def _real_quadrotor() -> Scenario:
    """`quadrotor_1` at 100 Hz, with motors as slow as a Crazyflie's."""
    mpc, task, loss, rate = _quadrotor(trajectories.lissajous(1, 10))
    case = Scenario(mpc, Task(task.x0, task.x_ref, 500, task.u_ref, dt=0.01), loss, rate)
    case.plant = Plant(
        delay=Range(0, 0.01), lag=Range(0.04, 0.09), gain=Range(0.9, 1.1), measurement_noise=0.005
    )
    case.require = (specs.control_rate(0.003),)
    return case


def _quadrotor_in_wind() -> Scenario:
    """`quadrotor_real` with more delay and a wind, flown from its sensors."""
    real = _real_quadrotor()
    model, cost = real.mpc.model, TrackingCost(1, 1, bounds=(1e-4, 1e5))
    estimator = Estimator(
        model.state_names,
        0.005,
        disturbances=[*model.control_names, "vx", "vy"],
        offset_free=["px", "py", "pz"],
    )
    mpc = DiffMPC(
        model, 10, cost, [ControlBounds(0, 0.14375)], lag=0.065, delay=0.01, estimator=estimator
    )
    case = Scenario(mpc, *real[1:])
    case.plant = Plant(
        delay=Range(0, 0.02),
        lag=Range(0.04, 0.09),
        gain=Range(0.9, 1.1),
        measurement_noise=0.005,
        disturbances={"vx": Range(-1, 1), "vy": Range(-1, 1)},
    )
    case.require = (*real.require, specs.damping(0.1))
    return case


_CASES: dict[str, Callable[[], Scenario]] = {
    "double_integrator_1": partial(_double_integrator, _wave, 0.9, 0.8, 0.5),
    "double_integrator_2": partial(_double_integrator, lambda t: [0.8 * t, 0.8], 0.9, 0.8, 0.5),
    **{f"saturation_{u}": partial(_double_integrator, _wave, u, np.inf, 0.1) for u in (1, 2, 4)},
    "unicycle_1": partial(
        _unicycle,
        [0, 0, np.pi / 2],
        lambda t: [1 - np.cos(t / 2), t / 2, np.arctan2(1, np.sin(t / 2))],
    ),
    "unicycle_2": partial(
        _unicycle, [0, 0, 0], lambda t: [-np.sin(t / 2), np.cos(t / 2) - 1, t / 4]
    ),
    "quadrotor_1": lambda: _quadrotor(trajectories.lissajous(1, 10)),
    "quadrotor_2": lambda: _quadrotor(trajectories.minimum_snap(_WAYPOINTS, speed=1)),
    "quadrotor_real": _real_quadrotor,
    "quadrotor_in_wind": _quadrotor_in_wind,
}


def names() -> list[str]:
    """The scenarios that `load` knows."""
    return list(_CASES)


def load(name: str) -> Scenario:
    """A whole problem by its name: an untuned controller, a task and a loss."""
    return _CASES[check.choice("scenario", name, names())]()
