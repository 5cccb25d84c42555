"""Two rods on a cart: swing them up, and pass under an obstacle.

The problem is do-mpc's example double_inverted_pendulum. It shows a mass matrix, nonlinear
constraints, and a set point that the controller is not told of in advance.
"""

from typing import Any

import difftune_mpc as dm
import numpy as np

GRAVITY, INERTIA = 9.80665, 0.0125 / 3
# Each angle's first moment of mass.
MOMENTS = np.array([0.15, 0.05])


def rods(x: Any, u: Any) -> Any:
    angles, rates = x[1:3], x[4:]
    lean, between = MOMENTS * np.cos(angles), angles[0] - angles[1]
    coupling, whirl = 0.025 * np.cos(between), 0.025 * np.sin(between)
    mass = [
        [1, *lean],
        [lean[0], 0.0625 + INERTIA, coupling],
        [lean[1], coupling, 0.0125 + INERTIA],
    ]
    torques = GRAVITY * MOMENTS * np.sin(angles) + whirl * np.array([-1, 1]) * rates[::-1] ** 2
    push = u[0] + MOMENTS @ (rates**2 * np.sin(angles))
    return np.concatenate([x[3:], np.linalg.solve(np.array(mass), np.array([push, *torques]))])


def directions(x: Any) -> Any:
    return [np.array([np.sin(angle), np.cos(angle)]) for angle in x[1:3]]


def potential(x: Any) -> Any:
    return GRAVITY * MOMENTS @ np.cos(x[1:3])


def kinetic(x: Any) -> Any:
    cart = np.array([x[3], 0])
    first, second = (rate * d[::-1] for rate, d in zip(x[4:], directions(x), strict=True))
    centres = cart + first / 4, cart + first / 2 + second / 4
    return 0.3 * x[3] ** 2 + INERTIA * x[4] ** 2 + 0.1 * sum(v @ v for v in centres)


def distances(x: Any, u: Any) -> Any:
    """From the obstacle to the cart, the joint and the tip."""
    cart, (first, second) = np.array([x[0], -0.6]), directions(x)
    return [np.linalg.norm(p) for p in (cart, cart + first / 2, cart + (first + second) / 2)]


position = dm.Parameter("position", 10.0, bounds=(0.01, 1e4))
model = dm.Model.continuous(rods, nx=6, nu=1, dt=0.04, substeps=2)
cost = dm.Cost(
    lambda x, u, x_ref, u_ref: position * (x[0] - x_ref[0]) ** 2 - potential(x),
    lambda x, x_ref: kinetic(x) - potential(x),
    rate=0.2,
)
limits = [dm.ControlBounds(-4, 4), dm.Constraint(distances, lower=0.315, upper=np.inf)]
mpc = dm.DiffMPC(model, 100, cost, limits)
task = dm.Task(
    [0, 0.9 * np.pi, 0.9 * np.pi, 0, 0, 0],
    lambda t: [-0.8 if t <= 4 else 0.8, 0, 0, 0, 0, 0],
    steps=240,
    u_prev=[0],
    follow=lambda x, rows: rows[0],
)
loss = dm.Loss(lambda x, u, x_ref, u_ref: (x[0] - x_ref[0]) ** 2 + 2 - potential(x))
