"""A simulated wheeled robot that starts the node, records a bag, and prints what it was sent.

ROS announces itself on the network, so run this only in a network namespace of its own.
"""

import json
import signal
import subprocess
import sys
import time

import numpy as np
import rclpy
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import Twist
from nav_msgs.msg import Odometry
from rclpy.serialization import serialize_message
from rosbags.rosbag2 import Writer
from rosbags.typesys import Stores, get_typestore

rclpy.init()
world, pose, control, sent, reports = (
    rclpy.create_node("world"),
    np.array([0, -0.2, 0]),
    [0, 0],
    [],
    [],
)
phase, last, messages = "driving", time.monotonic(), []
odometry = world.create_publisher(Odometry, "/odom", 1)


def on_command(message):
    control[:] = message.linear.x, message.angular.z
    sent.append([phase, *control, *pose])
    if phase == "driving":
        messages.append((1, time.time_ns(), serialize_message(message)))


def move():
    global last
    step, last = time.monotonic() - last, time.monotonic()
    pose[:] += step * np.array([*(control[0] * f(pose[2]) for f in (np.cos, np.sin)), control[1]])
    message = Odometry()
    message.header.stamp, seen = world.get_clock().now().to_msg(), message.pose.pose
    seen.position.x, seen.position.y = float("nan") if phase == "broken" else pose[0], pose[1]
    seen.orientation.z, seen.orientation.w = np.sin(pose[2] / 2), np.cos(pose[2] / 2)
    if phase != "silent":
        odometry.publish(message)
    if phase == "driving":
        messages.append((0, time.time_ns(), serialize_message(message)))


def spin(until):
    end = time.monotonic() + 90
    while not until():
        assert time.monotonic() < end, f"stuck while {phase}"
        rclpy.spin_once(world, timeout_sec=0.05)


world.create_subscription(Twist, "/cmd_vel", on_command, 10)
world.create_subscription(
    DiagnosticArray,
    "/diagnostics",
    lambda message: reports.append({each.key: each.value for each in message.status[0].values}),
    10,
)
world.create_timer(0.02, move)
node = subprocess.Popen([sys.executable, "-m", "difftune_mpc", "ros", sys.argv[1]])
try:
    for phase, count in (
        ("driving", 160),
        ("silent", 30),
        ("back", 20),
        ("broken", 30),
        ("last", 20),
    ):
        spin(lambda name=phase, count=count: sum(row[0] == name for row in sent) >= count)
    node.send_signal(signal.SIGTERM)
    spin(lambda: node.poll() is not None)
    for _ in range(20):
        rclpy.spin_once(world, timeout_sec=0.05)
finally:
    node.kill()

with Writer(sys.argv[2], version=9) as bag:
    kinds = {"/odom": "nav_msgs/msg/Odometry", "/cmd_vel": "geometry_msgs/msg/Twist"}
    topics = [bag.add_connection(*k, typestore=get_typestore(Stores.LATEST)) for k in kinds.items()]
    for topic, when, data in messages:
        bag.write(topics[topic], when, data)
print(json.dumps({"code": node.returncode, "sent": sent, "reports": reports}))
