"""What the node does in each period, apart from ROS itself."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._closed_loop import Task, sample_task, window_of
from .._controller import description_of, follow_in, outputs_of
from .._core import DiffMPC, Follow, Runner
from .._support import Array, by_name, check
from .commands import Commands
from .readings import Readings


class Driver:
    """`names` are those that the user's file defines, and `kinds` each topic's class."""

    def __init__(self, names: Mapping[str, Any], kinds: Mapping[str, Any]) -> None:
        self._mpc = mpc = check.instance("mpc", names["mpc"], DiffMPC)
        task, model = check.instance("task", names["task"], Task), mpc.model
        self._task = sample_task(task, mpc)
        if task.parameters:
            raise ValueError("the node takes no parameters from the task; set them in mpc")
        self.period, self._estimates = self._task.period, bool(description_of(mpc).signals)
        signals = description_of(mpc).signals or model.state_names
        columns = check.instance("columns", names["columns"], dict)
        for name in columns:
            check.choice(
                "name in columns", name, [*signals, *model.state_names, *model.control_names]
            )
        for name in (*signals, *model.control_names):
            if name not in columns:
                raise ValueError(f'columns must give {name} a field, as "topic.field"')
        self.readings = Readings({name: columns[name] for name in signals}, kinds, self.period)
        self.commands = Commands({name: columns[name] for name in model.control_names}, kinds)
        for topic in self.readings.topics & set(self.commands.topics):
            raise ValueError(
                f"{topic} has both readings and controls, so the node would read itself"
            )
        safe = check.vector("safe", by_name("safe", names["safe"], model.control_names))
        if safe.size not in (1, model.nu):
            raise ValueError(f"safe must be one number, or one for each of {model.control_names}")
        self.safe = safe * np.ones(model.nu)
        self._runner, self._steps = Runner(mpc, time_limit=self.period / 2, dt=self.period), 0
        if self._task.follow:
            rows = (mpc.horizon + 1) * (model.nx + outputs_of(mpc))
            follow_in(self._runner, Follow(self._task.follow, model.nx, rows))
        self._runner.reset(self._task.u_prev)
        self._is_running, self._left, self._horizon = False, 0.0, mpc.horizon * model.dt

    def _references(self) -> dict[str, Any]:
        nx, horizon, outputs = self._mpc.model.nx, self._mpc.horizon, outputs_of(self._mpc)
        rows = window_of(self._task.x_ref, self._steps, horizon + 1)
        u_ref = window_of(self._task.u_ref, self._steps, horizon)
        return {"x_ref": rows[:, :nx], "u_ref": u_ref, "y_ref": rows[:, nx:] if outputs else None}

    def step(self, now: float) -> tuple[Array | None, str]:
        """The control to send, which is none before the first readings; and the status."""
        goes_on = self._estimates and self._is_running
        reading, stopped = self.readings.signals(now, only_new=goes_on)
        status = f"no readings of {', '.join(stopped)}" if stopped else "not_finite"
        if not stopped and (goes_on or np.isfinite(reading).all()):
            control = self._runner.step(reading, **self._references())
            status = str(self._runner.status)
            # After a failure, the last good plan is followed for as long as it lasts.
            has_plan = status in ("solved", "max_iterations", "time_limit")
            self._left = self._horizon if has_plan else self._left - self.period
            if status != "not_finite" and self._left > self.period / 2:
                self._steps, self._is_running = self._steps + 1, True
                return control, status
        # The task waits, and the controller then starts afresh from what the machine gets.
        self._runner.reset(self.safe if self._steps else self._task.u_prev)
        self._is_running, self._left = False, 0.0
        return self.safe if self._steps else None, status

    @property
    def has_begun(self) -> bool:
        return self._steps > 0
