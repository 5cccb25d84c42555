"""The paper's three systems. They are traced like any other model."""

from __future__ import annotations

from typing import Any

import numpy as np

from ._closed_loop import QUADROTOR_STATES
from ._problem import Model, parametric

__all__ = ["double_integrator", "quadrotor", "unicycle"]

_GRAVITY = 9.81
_ARM = 0.043 / np.sqrt(2)
_YAW = 7.8e-10 / 2.3e-8


def double_integrator(dt: float = 0.01, damping: Any = 0.05) -> Model:
    """`ṗ = v`, `v̇ = u − damping · v`, with an exact zero-order hold."""
    A, B = [[0, 1], [0, -damping]], [[0], [1]]
    return Model.linear(A, B, dt, continuous=True, state_names=["p", "v"], control_names=["u"])


def unicycle(dt: float = 0.05) -> Model:
    """A wheeled robot with the state `[px, py, heading]` and the controls `[speed, turn]`."""

    def rhs(x: Any, u: Any) -> Any:
        return [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]]

    return Model.continuous(
        rhs, 3, 2, dt, state_names=["px", "py", "heading"], control_names=["speed", "turn"]
    )


def _per_axis(name: str, value: Any) -> Any:
    entries = parametric(name, value)[0].reshape(-1)
    if not 1 <= len(entries) <= 3:
        raise ValueError(f"{name} must have 1, 2 or 3 entries, got {len(entries)}")
    return entries[[0, len(entries) // 3, -1]]


def quadrotor(
    dt: float = 0.05,
    mass: Any = 0.03,
    inertia: Any = (1.43e-5, 1.43e-5, 2.89e-5),
    rotors: Any = ((_ARM, _ARM), (_ARM, -_ARM), (-_ARM, -_ARM), (-_ARM, _ARM)),
    yaw_moments: Any = (_YAW, -_YAW, _YAW, -_YAW),
    *,
    drag: Any = 0,
    drag_moment: Any = 0,
    damping: Any = 0,
) -> Model:
    """The state `[p, v, q (w, x, y, z), ω]`, driven by the rotors' thrusts. A Crazyflie by default.

    `inertia` is a diagonal or a matrix, `rotors` has each rotor's `(x, y)` in the body frame, and
    `yaw_moments` each one's moment per unit of thrust.

    `drag` slows the body's velocity and `damping` its rates, both per second. Each is one number,
    a pair (across the thrust, along it) or one for each axis. `drag_moment` is the angular
    acceleration, in rad/s² per m/s, that tilts the thrust towards the velocity.

    Any argument but `dt` may hold `Parameter`s.
    """
    if np.ndim(value := parametric("mass", mass)[1]) or value <= 0:
        raise ValueError(f"mass must be a positive number, got {value}")
    J, rotors = parametric("inertia", inertia)[0], parametric("rotors", rotors)[0]
    yaw = parametric("yaw_moments", yaw_moments)[0]
    if J.shape not in ((3,), (3, 3)) or yaw.ndim != 1 or rotors.shape != (len(yaw), 2):
        raise ValueError(
            "inertia, rotors and yaw_moments must have the shapes (3,) or (3, 3), (n, 2) and (n,), "
            f"got {J.shape}, {rotors.shape} and {yaw.shape}"
        )
    J = np.diag(J) if J.ndim == 1 else J
    drag, damping = _per_axis("drag", drag), _per_axis("damping", damping)
    (tilt,) = parametric("drag_moment", drag_moment)[0].reshape(-1)
    moments = np.stack([rotors[:, 1], -rotors[:, 0], yaw])

    def rhs(state: Any, thrusts: Any) -> Any:
        (w, x, y, z), rates = state[6:10], state[10:]
        body_z = np.array([2 * (x * z + w * y), 2 * (y * z - w * x), 1 - 2 * (x * x + y * y)])
        acceleration = body_z * (np.sum(thrusts) / mass) - [0, 0, _GRAVITY]
        spin = np.array([[-x, -y, -z], [w, -z, y], [z, w, -x], [-y, x, w]]) @ (0.5 * rates)
        torque = moments @ thrusts - np.cross(rates, J @ rates)
        body_x = np.array([1 - 2 * (y * y + z * z), 2 * (x * y + w * z), 2 * (x * z - w * y)])
        body_y = np.array([2 * (x * y - w * z), 1 - 2 * (x * x + z * z), 2 * (y * z + w * x)])
        axes = np.array([body_x, body_y, body_z])
        airspeed = axes @ state[3:6]
        air = tilt * np.array([-airspeed[1], airspeed[0], 0]) - damping * rates
        turning = np.linalg.solve(J, torque) + air
        return np.concatenate([state[3:6], acceleration - (drag * airspeed) @ axes, spin, turning])

    names = [f"f{i + 1}" for i in range(len(yaw))]
    return Model.continuous(
        rhs, 13, len(yaw), dt, state_names=QUADROTOR_STATES, control_names=names
    )
