"""A chain of masses on springs: calm it by moving its free end, and keep it off a wall.

The problem is acados's example chain_mass with five masses. It shows a model of 21 states.
"""

from typing import Any

import difftune_mpc as dm
import numpy as np
from scipy.optimize import root

DT, END = 0.2, np.array([0.792, 0, 0])


def chain(x: Any, u: Any) -> Any:
    """The positions of three masses and the end, then the masses' velocities."""
    springs = np.diff(np.concatenate([np.zeros(3), x[:12]]).reshape(5, 3), axis=0)
    tension = springs * (1 / 0.033 - 1 / np.linalg.norm(springs, axis=1, keepdims=True))
    return np.concatenate([x[12:], u, (np.diff(tension, axis=0) - [0, 0, 9.81]).ravel()])


def hanging(masses: Any) -> Any:
    return np.concatenate([masses, END, np.zeros(9)])


straight = np.outer([0.25, 0.5, 0.75], END).ravel()
rest = hanging(root(lambda p: chain(hanging(p), np.zeros(3))[12:], straight, tol=1e-12).x)
shaken, fine = rest, dm.Model.continuous(chain, nx=21, nu=3, dt=0.005)
for _ in range(200):
    shaken = fine.step(shaken, [-1, 1, 1])

Q = np.repeat([2.0, 8.0, 2.0], [9, 3, 9])
model = dm.Model.continuous(chain, nx=21, nu=3, dt=DT, substeps=4)
wall = dm.Constraint(lambda x, u: x[1:12:3], -0.05, np.inf, soft=dm.Soft(0.2, 200))
mpc = dm.DiffMPC(model, 40, dm.TrackingCost(DT * Q, 0.004, Q), [dm.ControlBounds(-1, 1), wall])
task = dm.Task(shaken, rest, steps=25)
loss = dm.TrackingLoss()
