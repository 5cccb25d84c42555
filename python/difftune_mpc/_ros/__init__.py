"""A controller as a ROS 2 node, on the user's own `rclpy`."""

from .node import run_node

__all__ = ["run_node"]
