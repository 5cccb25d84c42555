"""A wheeled robot follows a circle from its odometry: `difftune-mpc ros examples/ros_robot.py`."""

from typing import Any

import difftune_mpc as dm
import numpy as np


def circle(t: float) -> list[float]:
    return [np.sin(t / 2), 1 - np.cos(t / 2), t / 2]


def heading(log: Any) -> Any:
    return 2 * np.arctan2(*(log[f"/odom.pose.pose.orientation.{part}"] for part in "zw"))


cost = dm.TrackingCost([10, 10, 1], 0.1, angles=["heading"])
mpc = dm.DiffMPC(dm.systems.unicycle(0.1), 10, cost, [dm.ControlBounds([-1, -2], [1, 2])])
task = dm.Task([0, 0, 0], circle, steps=1200, u_ref=[0.5, 0.5], dt=0.05)
columns = {
    "px": "/odom.pose.pose.position.x",
    "py": "/odom.pose.pose.position.y",
    "heading": heading,
    "speed": "/cmd_vel.linear.x",
    "turn": "/cmd_vel.angular.z",
}
types = {"/odom": "nav_msgs/msg/Odometry", "/cmd_vel": "geometry_msgs/msg/Twist"}
safe = [0, 0]
