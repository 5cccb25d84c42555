"""The node: its topics, its timer, its diagnostics and its end."""

from __future__ import annotations

import importlib
import signal
import threading
import time
from collections.abc import Mapping, Sequence
from typing import Any

from .._support import Array, check
from .driver import Driver

# The last message gets so many seconds to leave.
_LAST_WORD = 0.2


def _module(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ValueError(f"{name} can't be imported; source your ROS 2 setup ({error})") from None


def _kind(topic: str, name: Any) -> Any:
    parts = check.instance(f"the type of {topic}", name, str).split("/")
    try:
        return getattr(importlib.import_module(f"{parts[0]}.msg"), parts[-1])
    except (ImportError, AttributeError, ValueError, TypeError):
        raise ValueError(
            f"the type {name!r} of {topic} is unknown; it must read like "
            '"geometry_msgs/msg/Twist", and its package be installed'
        ) from None


class _Node:
    def __init__(self, node: Any, driver: Driver, kinds: Mapping[str, Any]) -> None:
        self._node, self._driver, self._reports = node, driver, _module("diagnostic_msgs.msg")
        self._publishers = {
            t: node.create_publisher(kinds[t], t, 1) for t in driver.commands.topics
        }
        self._diagnostics = node.create_publisher(self._reports.DiagnosticArray, "/diagnostics", 1)
        # Best effort hears reliable senders too.
        sensor_data = _module("rclpy.qos").qos_profile_sensor_data
        for topic in driver.readings.topics:
            node.create_subscription(kinds[topic], topic, self._listener(topic), sensor_data)
        node.create_timer(driver.period, self._step)

    def _now(self) -> float:
        return float(self._node.get_clock().now().nanoseconds / 1e9)

    def _listener(self, topic: str) -> Any:
        return lambda message: self._driver.readings.take(topic, message, self._now())

    def send(self, control: Array) -> None:
        stamp = self._node.get_clock().now().to_msg()
        for topic, message in self._driver.commands.messages(control.tolist(), stamp).items():
            self._publishers[topic].publish(message)

    def _step(self) -> None:
        began, reports = time.perf_counter(), self._reports
        control, status = self._driver.step(self._now())
        if control is not None:
            self.send(control)
        is_driving = control is not None and control is not self._driver.safe
        level = "OK" if status == "solved" else "WARN" if is_driving else "ERROR"
        values = {"status": status, "step time (ms)": f"{1e3 * (time.perf_counter() - began):.3f}"}
        report = reports.DiagnosticStatus(
            level=getattr(reports.DiagnosticStatus, level),
            name=self._node.get_name(),
            message=status,
            values=[reports.KeyValue(key=key, value=value) for key, value in values.items()],
        )
        message = reports.DiagnosticArray(status=[report])
        message.header.stamp = self._node.get_clock().now().to_msg()
        self._diagnostics.publish(message)


def run_node(names: Mapping[str, Any], arguments: Sequence[str]) -> None:
    """Until a signal ends it. `names` are those that the user's file defines."""
    rclpy, types = _module("rclpy"), check.instance("types", names["types"], dict)
    kinds = {topic: _kind(topic, name) for topic, name in types.items()}
    driver, ended = Driver(names, kinds), threading.Event()
    # ROS's own handlers would close the topics before the safe control is sent.
    for name in ("SIGINT", "SIGTERM", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda *_: ended.set())
    none = _module("rclpy.signals").SignalHandlerOptions.NO
    rclpy.init(args=list(arguments), signal_handler_options=none)
    handle = rclpy.create_node("difftune_mpc")
    node, executor = (
        _Node(handle, driver, kinds),
        _module("rclpy.executors").SingleThreadedExecutor(),
    )
    executor.add_node(handle)
    try:
        while not ended.is_set():
            executor.spin_once(timeout_sec=_LAST_WORD / 4)
    finally:
        if driver.has_begun:
            node.send(driver.safe)
            time.sleep(_LAST_WORD)
        handle.destroy_node()
        rclpy.shutdown()
