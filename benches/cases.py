"""The benchmark's problems, typed as a user would. Every solver is built from these."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import difftune_mpc as dm
import numpy as np
from difftune_mpc._closed_loop.running.trials import job_for

TOLERANCE = 1e-6


@dataclass(eq=False)
class Case:
    rhs: Callable[[Any, Any], Any]
    dt: float
    horizon: int
    steps: int
    x0: Any
    x_ref: Callable[[float], Any]
    u_ref: Any
    positions: list[int]
    # Bounds as (lower, upper), and rows `lower ≤ D u ≤ upper` as (D, lower, upper).
    u_bounds: tuple[Any, Any] | None = None
    x_bounds: tuple[Any, Any] | None = None
    u_rows: tuple[Any, Any, Any] | None = None
    # The continuous (A, B) of a linear model.
    linear: tuple[Any, Any] | None = None
    # The sensors' standard deviation. With `measured` states, the controller has an estimator.
    noise: float = 0.005
    measured: tuple[int, ...] = ()
    nx: int = field(init=False)
    nu: int = field(init=False)

    def __post_init__(self) -> None:
        self.nx, self.nu = len(self.x0), len(self.u_ref)

    def model(self) -> dm.Model:
        if self.linear:
            return dm.Model.linear(*self.linear, dt=self.dt, continuous=True)
        return dm.Model.continuous(self.rhs, self.nx, self.nu, self.dt)

    def controller(
        self, cost: Any = None, horizon: int | None = None, tolerance: float = TOLERANCE
    ) -> dm.DiffMPC:
        constraints: list[Any] = []
        if self.u_bounds:
            constraints.append(dm.ControlBounds(*self.u_bounds))
        if self.x_bounds:
            constraints.append(dm.StateBounds(*self.x_bounds))
        if self.u_rows:
            D, lower, upper = self.u_rows
            G = np.hstack([np.zeros((len(D), self.nx)), D])
            constraints.append(dm.LinearConstraint(np.vstack([G, -G]), np.append(upper, -lower)))
        return dm.DiffMPC(
            self.model(),
            horizon or self.horizon,
            cost or dm.TrackingCost(1, 1),
            constraints,
            tolerance,
            estimator=dm.Estimator(self.measured, self.noise) if self.measured else None,
        )

    def task(self, steps: int | None = None) -> dm.Task:
        return dm.Task(self.x0, self.x_ref, steps or self.steps, self.u_ref)

    def plant(self) -> dm.Plant:
        return dm.Plant(measurement_noise=self.noise)

    def loss(self) -> dm.TrackingLoss:
        return dm.TrackingLoss(self.positions)


def sensor_noise(mpc: dm.DiffMPC, task: dm.Task, plant: dm.Plant) -> Any:
    """The noise that a rollout draws, with a row for each reading."""
    return job_for(mpc, task, dm.Loss(lambda *_: 0.0), plant).plant.noise(task.steps, 0)[1]


def double_integrator() -> Case:
    A, B = np.array([[0, 1], [0, -0.05]]), np.array([[0], [1.0]])
    return Case(
        lambda x, u: A @ x + B @ u,
        0.01,
        20,
        1000,
        np.zeros(2),
        lambda t: [1 + t - np.cos(t), 1 + np.sin(t)],
        np.zeros(1),
        [0],
        u_bounds=(np.array([-0.9]), np.array([0.9])),
        x_bounds=(np.array([-np.inf, -0.8]), np.array([np.inf, 0.8])),
        linear=(A, B),
        # More would put a reading so far beyond the hard bound that no control could mend it.
        noise=0.001,
    )


def unicycle() -> Case:
    def rhs(x: Any, u: Any) -> Any:
        return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]]

    wheel_speed = np.full(2, 0.4 * np.pi)
    return Case(
        rhs,
        0.05,
        10,
        200,
        np.array([0, 0, np.pi / 2]),
        lambda t: [1 - np.cos(t / 2), t / 2, np.arctan2(1, np.sin(t / 2))],
        np.zeros(2),
        [0, 1],
        u_rows=(np.array([[2, 0.5], [2, -0.5]]), -wheel_speed, wheel_speed),
    )


def quadrotor() -> Case:
    mass, inertia = 0.03, 1e-5 * np.array([1.43, 1.43, 2.89])
    arm, yaw = 0.043 / np.sqrt(2), 7.8e-10 / 2.3e-8
    mixer = np.array([[arm, -arm, -arm, arm], [-arm, -arm, arm, arm], [yaw, -yaw, yaw, -yaw]])

    def rhs(state: Any, f: Any) -> Any:
        v, q, omega = state[3:6], state[6:10], state[10:]
        w, x, y, z = q
        up = np.array([2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x**2 + y**2)])
        acceleration = up * (f.sum() / mass) - np.array([0, 0, 9.81])
        turning = 0.5 * np.concatenate([[-q[1:] @ omega], w * omega + np.cross(q[1:], omega)])
        spinning = (mixer @ f - np.cross(omega, inertia * omega)) / inertia
        return np.concatenate([v, acceleration, turning, spinning])

    def x_ref(t: float) -> Any:
        rates = np.pi * np.array([2, 4, 1]) / 10
        return np.concatenate([np.sin(rates * t), rates * np.cos(rates * t), [1, 0, 0, 0, 0, 0, 0]])

    return Case(
        rhs,
        0.05,
        10,
        200,
        np.eye(13)[6],
        x_ref,
        np.full(4, mass * 9.81 / 4),
        [0, 1, 2],
        u_bounds=(np.zeros(4), np.full(4, 0.14375)),
    )


def chain() -> Case:
    """Five masses on springs between a wall and an end whose velocity is the control.

    The state is the six positions and five velocities. The end is to circle, carrying the chain.
    """
    mass, stiffness, length = 0.033, 1.0, 0.033

    def rhs(x: Any, u: Any) -> Any:
        points = np.vstack([np.zeros(3), x[:18].reshape(6, 3)])
        forces = np.array(
            [stiffness * (1 - length / np.sqrt(d @ d)) * d for d in points[1:] - points[:-1]]
        )
        acceleration = (forces[1:] - forces[:-1]) / mass - np.array([0, 0, 9.81])
        return np.concatenate([x[18:], u, acceleration.ravel()])

    from scipy.optimize import fsolve

    end = np.array([1.2, 0, 0])
    hanging = np.outer(np.arange(1, 6) / 6, end).ravel() - np.tile([0, 0, 1], 5)
    free = fsolve(lambda p: rhs(np.concatenate([p, end, np.zeros(15)]), np.zeros(3))[18:], hanging)
    rest = np.concatenate([free, end, np.zeros(15)])

    def x_ref(t: float) -> Any:
        moved = np.outer(np.arange(1, 7) / 6, 0.6 * np.array([0, np.cos(t), np.sin(t)]))
        return rest + np.concatenate([moved.ravel(), np.zeros(15)])

    return Case(
        rhs,
        0.1,
        40,
        60,
        rest,
        x_ref,
        np.zeros(3),
        list(range(18)),
        u_bounds=(-np.ones(3), np.ones(3)),
    )


CASES = {
    "double_integrator_1": double_integrator,
    "unicycle_1": unicycle,
    "quadrotor_1": quadrotor,
    "quadrotor_1 without velocities": lambda: replace(
        quadrotor(), measured=(0, 1, 2, *range(6, 13))
    ),
    "chain": chain,
}
