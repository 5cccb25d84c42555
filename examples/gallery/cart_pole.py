"""A pole on a cart: swing it up.

The problem is acados's example getting_started, whose stage weights are multiplied by `dt`.
"""

from typing import Any

import difftune_mpc as dm
import numpy as np

CART, BOB, LENGTH, GRAVITY, DT = 1.0, 0.1, 0.8, 9.81, 0.02


def cart_pole(x: Any, u: Any) -> Any:
    sin, cos = np.sin(x[1]), np.cos(x[1])
    force = u[0] + BOB * sin * (GRAVITY * cos - LENGTH * x[3] ** 2)
    acceleration = force / (CART + BOB * sin**2)
    return [x[2], x[3], acceleration, (GRAVITY * sin + acceleration * cos) / LENGTH]


Q = np.array([2e3, 2e3, 2e-2, 2e-2])
model = dm.Model.continuous(cart_pole, nx=4, nu=1, dt=DT)
mpc = dm.DiffMPC(model, 40, dm.TrackingCost(DT * Q, DT * 2e-2, Q), [dm.ControlBounds(-80, 80)])
task = dm.Task([0, np.pi, 0, 0], steps=100)
loss = dm.TrackingLoss([0, 1], effort=1e-4)
