"""A kite that tows a ship: pull as hard as possible, and stay above 100 m.

The problem is do-mpc's example kite. It shows an economic cost with many local minima.
"""

from typing import Any

import difftune_mpc as dm
import numpy as np

WIND, TETHER = 10, 400


def glide_ratio(u: Any) -> Any:
    return 6 - 0.028 * u[0] ** 2


def kite(x: Any, u: Any) -> Any:
    zenith, _, heading = x
    speed = WIND / TETHER * glide_ratio(u) * np.cos(zenith)
    sweep = -speed * np.sin(heading) / np.sin(zenith)
    climb = speed * np.cos(heading) - WIND / TETHER * np.sin(zenith)
    return [climb, sweep, speed * u[0] + sweep * np.cos(zenith)]


def lost_pull(x: Any, u: Any, x_ref: Any, u_ref: Any) -> Any:
    glide = glide_ratio(u)
    return -1.5 * np.cos(x[0]) ** 3 * (1 + glide) * np.sqrt(1 + glide**2)


def height(x: Any, u: Any) -> Any:
    return TETHER * np.sin(x[0]) * np.cos(x[1])


model = dm.Model.continuous(kite, nx=3, nu=1, dt=0.15)
cost = dm.Cost(lost_pull, rate=1.0)
limits = [
    dm.ControlBounds(-10, 10),
    dm.StateBounds(np.pi * np.array([0, -0.5, -1]), np.pi * np.array([0.5, 0.5, 1])),
    dm.Constraint(height, 100, np.inf, soft=dm.Soft(linear=1e3)),
    dm.Constraint(height, 90, np.inf),
]
mpc = dm.DiffMPC(model, 80, cost, limits)
task = dm.Task([0.6, 0.4, 0.5], steps=200, u_prev=[0])
loss = dm.Loss(lost_pull)
