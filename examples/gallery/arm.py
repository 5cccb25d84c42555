"""An arm of seven joints: bring its hand to a point, by torques.

The arm is the KUKA iiwa of Bullet's URDF. It shows a cost on outputs.
"""

from typing import Any

import difftune_mpc as dm
import numpy as np

SWAP = np.array([[-1, 0, 0], [0, 0, 1], [0, 1, 0]])
TILT = np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]])
# Each joint's rotation and place on the link before; its own link's mass, centre and inertia.
MOUNTS = [np.eye(3), SWAP, SWAP, TILT, SWAP, TILT, SWAP]
PLACES = np.zeros((7, 3))
PLACES[range(7), [2, 2, 1, 2, 1, 2, 1]] = 0.1575, 0.2025, 0.2045, 0.2155, 0.1845, 0.2155, 0.081
MASSES = [4, 4, 3, 2.7, 1.7, 1.8, 0.3]
CENTRES = (
    1e-3
    * np.array(
        [[0, 0.3, 0, 0, 0.1, 0, 0], [-30, 59, 30, 67, 21, 0.6, 0], [120, 42, 130, 34, 76, 0.4, 20]]
    ).T
)
INERTIAS = (
    1e-3
    * np.array(
        [[100, 50, 80, 30, 20, 5, 1], [90, 18, 75, 10, 18, 3.6, 1], [20, 44, 10, 29, 5, 4.7, 1]]
    ).T
)
AXIS = np.array([0.0, 0.0, 1.0])


def rotations(angles: Any) -> Any:
    return [
        mount @ np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]])
        for mount, c, s in zip(MOUNTS, np.cos(angles), np.sin(angles), strict=True)
    ]


def carried(linear: Any, spin: Any, spin_rate: Any, point: Any) -> Any:
    """The acceleration of a point of a rigid body."""
    return linear + np.cross(spin_rate, point) + np.cross(spin, np.cross(spin, point))


def inverse_dynamics(frames: Any, rates: Any, accelerations: Any, gravity: Any) -> Any:
    """The joints' torques, by the recursion of Newton and Euler."""
    linear, spin, spin_rate, wrenches = gravity * AXIS, np.zeros(3), np.zeros(3), []
    for i, frame in enumerate(frames):
        linear = carried(linear, spin, spin_rate, PLACES[i]) @ frame
        spin, own = spin @ frame, rates[i] * AXIS
        spin_rate = spin_rate @ frame + np.cross(spin, own) + accelerations[i] * AXIS
        spin = spin + own
        force = MASSES[i] * carried(linear, spin, spin_rate, CENTRES[i])
        moment = INERTIAS[i] * spin_rate + np.cross(spin, INERTIAS[i] * spin)
        wrenches.append([force, moment + np.cross(CENTRES[i], force)])
    for i in range(6, 0, -1):
        force, moment = (frames[i] @ part for part in wrenches[i])
        below = wrenches[i - 1]
        below[:] = below[0] + force, below[1] + moment + np.cross(PLACES[i], force)
    return np.array([moment[2] for _, moment in wrenches])


def arm(x: Any, u: Any) -> Any:
    frames, rates, still = rotations(x[:7]), x[7:], np.zeros(7)
    mass = np.array([inverse_dynamics(frames, still, unit, 0) for unit in np.eye(7)])
    free = u - inverse_dynamics(frames, rates, still, 9.80665)
    return np.concatenate([rates, np.linalg.solve(mass, free)])


def hand_and_rates(x: Any, u: Any) -> Any:
    hand = np.zeros(3)
    for frame, place in zip(rotations(x[:7])[::-1], PLACES[::-1], strict=True):
        hand = frame @ hand + place
    return np.concatenate([hand, x[7:]])


GOAL = np.array([0.2, 0.5, 0.4])
Q = np.repeat([200, 0.2], [3, 7])
model = dm.Model.continuous(arm, nx=14, nu=7, dt=0.03)
torque = np.array([176, 176, 110, 110, 110, 40, 40])
reach = np.array([2.967, 2.094, 2.967, 2.094, 2.967, 2.094, 3.054, *[1.7] * 7])
limits = [dm.ControlBounds(-torque, torque), dm.StateBounds(-reach, reach)]
cost = dm.OutputCost(hand_and_rates, Q, 2e-4, Qf=10 * Q)
mpc = dm.DiffMPC(model, 20, cost, limits)
task = dm.Task([0, 0.5, 0, -1.2, 0, 0.8, *[0] * 8], steps=50, y_ref=[*GOAL, *[0] * 7])
loss = dm.Loss(
    lambda x, u, x_ref, u_ref: np.sum((hand_and_rates(x, u)[:3] - GOAL) ** 2) + 1e-5 * u @ u
)
