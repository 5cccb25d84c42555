"""A model car on a race track: chase a point three metres ahead.

The problem is acados's example race_cars. It shows a table of 590 points, and a reference that
follows the measured state.
"""

from typing import Any

import difftune_mpc as dm
import numpy as np

# The pieces of a lap: their lengths, their curvatures, and their numbers of points.
BEND, KINK = np.pi / 4, np.pi / 8
LENGTHS = [1, BEND, BEND, BEND, 0.5, KINK, 0.5, BEND, 0.5, BEND, 1, KINK, 0.5]
CURVATURES = [0, -4, 4, -4, 0, -4, 0, 4, 0, -4, 0, -4, 0]
POINTS = [16, 32, 32, 32, 8, 16, 8, 32, 8, 32, 16, 16, 7]

# Two laps, after the last 79 points of one before the start.
spacing, bending = (
    np.tile(np.repeat(column, POINTS), 3)[sum(POINTS) - 79 :]
    for column in (np.divide(LENGTHS, POINTS), CURVATURES)
)
arc = np.cumsum(spacing) - spacing
curvature = dm.Lookup(arc - arc[79], bending)


def accelerations(x: Any, u: Any = None) -> Any:
    """Along the car and across it."""
    speed, throttle, steering = x[3:]
    losses = 0.006 * speed**2 + 0.011 * np.tanh(5 * speed)
    along = (throttle * (0.28 - 0.05 * speed) - losses) / 0.043
    return along, 15.5 * speed**2 * steering + along * np.sin(steering / 2)


def car(x: Any, u: Any) -> Any:
    position, offset, heading, speed, _, steering = x
    bend, course = curvature(position), heading + steering / 2
    progress = speed * np.cos(course) / (1 - bend * offset)
    turning = 15.5 * speed * steering - bend * progress
    gain = accelerations(x)[0] * np.cos(steering / 2)
    return [progress, speed * np.sin(course), turning, gain, *u]


def ahead(x: Any, rows: Any) -> Any:
    return np.outer(x[0] + np.linspace(0, 3, len(rows)), [1, 0, 0, 0, 0, 0])


model = dm.Model.continuous(car, nx=6, nu=2, dt=0.02, substeps=3)
cost = dm.TrackingCost(
    Q=[0.1, 1e-8, 1e-8, 1e-8, 1e-3, 5e-3], R=[1e-3, 5e-3], Qf=[0.1, 0.2, 2e-10, 2e-10, 1e-4, 4e-5]
)
largest = np.array([np.inf, 12, np.inf, np.inf, 1, 0.4])
limits = [
    dm.ControlBounds([-10, -2], [10, 2]),
    dm.StateBounds(-largest, largest),
    dm.Constraint(lambda x, u: accelerations(x)[1], -4, 4),
    dm.Constraint(
        lambda x, u: [accelerations(x)[0], x[1]], [-4, -0.12], [4, 0.12], soft=dm.Soft(2)
    ),
]
mpc = dm.DiffMPC(model, 50, cost, limits)
task = dm.Task([-2, 0, 0, 0, 0, 0], lambda t: [1.5 * (t - 1), 0, 0, 0, 0, 0], 350, follow=ahead)
loss = dm.Loss(lambda x, u, x_ref, u_ref: (x[0] - x_ref[0]) ** 2 + 10 * x[1] ** 2)
