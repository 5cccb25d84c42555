"""A model of a robot with a fixed base, from its URDF or MJCF. Needs `adam-robotics[casadi]`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import casadi as ca
import difftune_mpc as dm
import numpy as np
from adam.casadi import KinDynComputations


def model_of(description: Any, joints: Sequence[str], dt: float) -> dm.Model:
    """From a URDF's path or a `mujoco.MjModel`. The controls are the joints' torques."""
    robot, n = KinDynComputations(description, list(joints)), len(joints)
    q, v, torque = (ca.SX.sym(name, n) for name in ("q", "v", "torque"))
    # The first six rows are those of the base, which stands at the origin.
    mass = robot.mass_matrix_fun()(np.eye(4), q)[6:, 6:]
    bias = robot.bias_force_fun()(np.eye(4), q, np.zeros(6), v)[6:]
    rates = ca.vertcat(v, ca.solve(mass, torque - bias))
    return dm.Model.from_casadi(ca.vertcat(q, v), torque, rates, dt)


model = model_of(str(Path(__file__).with_name("arm.urdf")), ["shoulder", "elbow"], dt=0.02)
encoders = dm.Estimator([0, 1], 1e-3, offset_free=[0, 1])
cost = dm.TrackingCost([100, 100, 1, 1], 0.01)
mpc = dm.DiffMPC(model, 15, cost, dm.ControlBounds(-20, 20), estimator=encoders)
task, loss = dm.Task([0, 0, 0, 0], [-0.8, 1.0, 0, 0], 100), dm.TrackingLoss([0, 1], effort=1e-4)

if __name__ == "__main__":
    print(dm.tune(mpc, task, loss, plant=dm.Plant(gain=dm.Range(0.8, 1.2), measurement_noise=1e-3)))
