"""What a closed loop is asked to do, and its references as tables."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from fractions import Fraction
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._controller import description_of
from .._core import LIMITS, DiffMPC
from .._support import Array, check
from .reference import as_state_reference, is_trajectory

Reference = ArrayLike | Callable[[float], ArrayLike] | Any
# Rows, and the strides by step and by stage among them. The last row is held.
Table = tuple[Array, tuple[int, int]]


class SampledTask(NamedTuple):
    """A task as the core reads it."""

    x0: Array
    steps: int
    period: float
    x_ref: Table
    u_ref: Table
    steps_are_stages: bool
    # Where a parameter starts among the controller's values, its size, and a row for each step.
    schedules: list[tuple[int, int, Array]]

    def reference_states(self) -> Array:
        rows, (stride, _) = self.x_ref
        return rows[np.minimum(stride * np.arange(self.steps + 1), len(rows) - 1)]


def _rows(name: str, array: Array, size: int) -> Array:
    if array.size == size and check.as_vector(array).ndim == 1:
        return array.reshape(1, size)
    if array.size and (array.shape[1:] == (size,) or array.ndim == size == 1):
        return array.reshape(-1, size)
    raise ValueError(f"{name} must have shape ({size},) or (rows, {size}), got {array.shape}")


def _called(name: str, function: Callable[[float], Any], times: Array, size: int) -> Array:
    rows = np.empty((len(times), size))
    for start in range(0, len(times), 1024):
        chunk = times[start : start + 1024].tolist()
        # Copied at once, since a function may return the same array each time.
        values = [np.array(function(t), ndmin=1) for t in chunk]
        if (
            all(v.shape == (size,) and v.dtype == float for v in values)
            and np.isfinite(values).all()
        ):
            rows[start : start + 1024] = values
        else:
            rows[start : start + 1024] = [
                check.vector(f"{name}({t:g})", v, size) for t, v in zip(chunk, values, strict=True)
            ]
    return rows


def _table(name: str, reference: Any, size: int, grid: tuple[int, float, int, float]) -> Table:
    """The reference at the times `k · period + t · dt` for `k ≤ steps` and `t ≤ horizon`."""
    steps, period, horizon, dt = grid
    exact = min(dt / period, 1e300)
    ratio = Fraction(exact).limit_denominator(horizon)
    on_grid = abs(ratio - exact) <= 1e-12 * exact and ratio.numerator <= steps
    strides = (ratio.denominator, ratio.numerator) if on_grid else (horizon + 1, 1)
    if not callable(reference):
        reference = _rows(name, reference, size)
        if len(reference) == 1 or strides[0] == 1:
            return reference, strides
    count = steps * strides[0] + horizon * strides[1] + 1
    if count * size > LIMITS["numbers"]:
        raise ValueError(f"{name} over {steps} steps is beyond the limit on the size of a result")
    index = np.arange(count)
    times = (
        index * (period / strides[0])
        if on_grid
        else index // strides[0] * period + index % strides[0] * dt
    )
    if hasattr(reference, "_at_times"):
        return check.finite(name, _rows(name, reference._at_times(times), size)), strides
    if callable(reference):
        return _called(name, reference, times, size), strides
    known = period * np.arange(len(reference))
    return np.column_stack([np.interp(times, known, column) for column in reference.T]), strides


def _kept(name: str, reference: Any) -> Any:
    if callable(reference) or is_trajectory(reference):
        return reference
    array = check.finite(name, reference)
    array.flags.writeable = False
    return array


class Task:
    """Start at `x0` and follow `x_ref` for `steps` control periods of `dt` seconds.

    `dt` is the model's by default. A reference is a point, an array with a row for each step (the
    last is held), a trajectory, or a function of time, which is sampled once. `parameters` tells
    the controller values by name, each a constant or a function of time.
    """

    __module__ = "difftune_mpc"

    def __init__(
        self,
        x0: ArrayLike,
        x_ref: Reference,
        steps: int,
        u_ref: Reference | None = None,
        dt: float | None = None,
        *,
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        self.x0: Array = _kept("x0", check.vector("x0", x0))
        self.x_ref = _kept("x_ref", x_ref)
        self.steps = check.integer("steps", steps, limit="steps")
        self.u_ref: Any = None if u_ref is None else _kept("u_ref", u_ref)
        self.dt = None if dt is None else check.positive("dt", dt)
        if isinstance(self.x_ref, np.ndarray):
            _rows("x_ref", self.x_ref, len(self.x0))
        if not isinstance(parameters, Mapping | None):
            raise TypeError(f"parameters must be a dict from names to values, got {parameters!r}")
        self._parameters = {name: _kept(name, value) for name, value in (parameters or {}).items()}

    @property
    def parameters(self) -> Mapping[str, Any]:
        return MappingProxyType(self._parameters)

    def __setattr__(self, name: str, value: Any) -> None:
        # Any change outdates the tables.
        vars(self).update({name: value, "_tables": {}})

    def __repr__(self) -> str:
        return f"<Task: {self.steps} steps from {np.asarray(self.x0).tolist()}>"


def sample_task(task: Task, mpc: DiffMPC) -> SampledTask:
    model = mpc.model
    x0, steps = (
        check.vector("the task's x0", task.x0, model.nx),
        check.integer("steps", task.steps, limit="steps"),
    )
    period = model.dt if task.dt is None else check.positive("dt", task.dt)
    grid, tables = (steps, period, mpc.horizon, model.dt), vars(task)["_tables"]
    if (key := (grid, model.state_names, model.nu)) not in tables:
        x_ref = as_state_reference(task.x_ref, model.state_names)
        u_ref = np.zeros(model.nu) if task.u_ref is None else task.u_ref
        tables[key] = (
            _table("x_ref", _kept("x_ref", x_ref), model.nx, grid),
            _table("u_ref", _kept("u_ref", u_ref), model.nu, grid),
        )
    schedules = [_schedule(task, mpc, name, period) for name in task._parameters]
    x_table, u_table = tables[key]
    return SampledTask(x0, steps, period, x_table, u_table, period > model.dt / 2, schedules)


def _schedule(task: Task, mpc: DiffMPC, name: str, period: float) -> tuple[int, int, Array]:
    description, value = description_of(mpc), task._parameters[name]
    if description.is_tuned(name):
        raise ValueError(f"the task sets {name}, which is tunable; declare it with tune=False")
    values = [value(k * period) for k in range(task.steps)] if callable(value) else [value]
    rows = np.array([description.stored(name, v) for v in values])
    return description.spans[name].start, rows.shape[1], rows
