"""What a closed loop is asked to do, and that as plain data."""

from __future__ import annotations

import copy
import json
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..._controller import check_outputs, description_of, guess_of_plan, outputs_of, wraps_of
from ..._core import DiffMPC
from ..._problem import Parameter, stage_times, with_inputs
from ..._support import Array, Wraps, by_name, check, has_labels, in_given_order, kept_labels
from ..._tracing import substitute, symbolic, symbols, trace
from .reference import as_state_reference, is_trajectory
from .table import Table, as_rows, rows_at, tabulated

Reference = ArrayLike | Callable[[float], ArrayLike] | Any


class SampledTask(NamedTuple):
    """A task as the core reads it."""

    x0: Array
    steps: int
    period: float
    x_ref: Table
    u_ref: Table
    # Part of the fingerprint in checkpoints.
    steps_are_stages: bool
    # Where a parameter starts among the controller's values, its size, and a row for each step.
    schedules: list[tuple[int, int, Array]]
    u_prev: Array | None = None
    # The start of states that only the plant has, by name.
    others: dict[str, float] | None = None
    guess: list[Array | None] | None = None
    # The JSON of the function that makes the controller's reference.
    follow: str | None = None

    def reference_states(self) -> Array:
        rows, (stride, _) = self.x_ref
        return rows_at(rows, stride * np.arange(self.steps + 1))[:, : len(self.x0)]

    def has_only_outputs(self) -> bool:
        """Whether the states have no reference, because the cost tracks outputs."""
        return self.x_ref[0].shape[1] > len(self.x0) and not self.reference_states().any()

    def start_of_actuators(self) -> Array:
        return self.u_ref[0][0] if self.u_prev is None else self.u_prev


def fingerprint_of_task(task: SampledTask) -> list[Any]:
    """What tells one task from another. A part that is absent adds nothing, as in older files."""
    return [part for part in task if part is not None]


def _kept(name: str, reference: Any) -> Any:
    if callable(reference) or is_trajectory(reference):
        return reference
    array = check.finite(name, in_given_order(reference))
    array.flags.writeable = False
    return array


class Task:
    """Start at `x0` and follow `x_ref` for `steps` control periods of `dt` seconds.

    `dt` is the model's by default. A reference is a point, an array with a row for each step (the
    last is held), a trajectory, or a function of time, which is sampled once. `parameters` tells
    the controller values by name, each a constant or a function of time. `u_prev` is the control
    before the first step; without it, the first move is free. `y_ref` is the reference of an
    `OutputCost`, and `guess` a pair `(x, u)` for the first plan.

    `follow(x, rows)` is traced, and makes the reference that the controller gets, from the measured
    state and the task's own `T + 1` rows of `x_ref` (or of `y_ref`). The loss keeps the task's.
    """

    __module__ = "difftune_mpc"
    u_prev: Any = None
    y_ref: Any = None
    guess: Any = None
    follow: Any = None

    def __init__(
        self,
        x0: ArrayLike,
        x_ref: Reference | None = None,
        steps: int | None = None,
        u_ref: Reference | None = None,
        dt: float | None = None,
        *,
        parameters: Mapping[str, Any] | None = None,
        u_prev: ArrayLike | None = None,
        y_ref: Reference | None = None,
        guess: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        follow: Callable[[Any, Any], Any] | None = None,
    ) -> None:
        self.x0: Array = _kept("x0", check.vector("x0", in_given_order(x0)))
        self.x_ref: Any = None if x_ref is None else _kept("x_ref", x_ref)
        self.y_ref = None if y_ref is None else _kept("y_ref", y_ref)
        if not (follow is None or callable(follow)):
            raise TypeError(f"follow must be a function follow(x, rows), got {follow!r}")
        self.guess, self.follow = copy.deepcopy(guess), follow
        self.steps = check.integer("steps", steps, limit="steps")
        self.u_ref: Any = None if u_ref is None else _kept("u_ref", u_ref)
        self.dt = None if dt is None else check.positive("dt", dt)
        self.u_prev = None if u_prev is None else _kept("u_prev", u_prev)
        given = {"x0": x0, "x_ref": x_ref, "u_ref": u_ref, "u_prev": u_prev}
        # The fields that came with labels, which are matched once the model is known.
        self._labelled = {name: kept_labels(v) for name, v in given.items() if has_labels(v)}
        # `x0` may be longer than the reference, with states that only the plant has.
        shape = self.x_ref.shape if isinstance(self.x_ref, np.ndarray) else ()
        if shape and shape[-1] >= len(self.x0) and not self._labelled:
            as_rows("x_ref", np.asarray(self.x_ref), len(self.x0))
        if not isinstance(parameters, Mapping | None):
            raise TypeError(f"parameters must be a dict from names to values, got {parameters!r}")
        self._parameters = {name: _kept(name, value) for name, value in (parameters or {}).items()}

    @property
    def parameters(self) -> Mapping[str, Any]:
        return MappingProxyType(self._parameters)

    def __setattr__(self, name: str, value: Any) -> None:
        # Any change outdates the tables.
        vars(self).update({name: value, "_tables": {}})
        vars(self).get("_labelled", {}).pop(name, None)

    def _field(self, name: str, names: Sequence[str]) -> Any:
        return by_name(name, vars(self).get("_labelled", {}).get(name, getattr(self, name)), names)

    def __repr__(self) -> str:
        return f"<Task: {self.steps} steps from {np.asarray(self.x0).tolist()}>"


def _start(task: Task, states: Sequence[str], plant_states: Sequence[str]) -> tuple[Array, Any]:
    """The controller's first state, and that of any further states of the plant."""
    others = [name for name in plant_states if name not in states]
    if not others or not set(states) <= set(plant_states):
        return check.vector("the task's x0", task._field("x0", states), len(states)), None
    given = vars(task).get("_labelled", {}).get("x0", task.x0)
    if has_labels(given) and all(name in given for name in states):
        names, given = plant_states, by_name("x0", given, plant_states, 0.0)
    elif np.size(task.x0) == len(plant_states) and not has_labels(given):
        names = plant_states
    else:
        names, given = states, task._field("x0", states)
    start = dict(zip(names, check.vector("the task's x0", given, len(names)), strict=True))
    x0 = check.vector("the task's x0", [start[name] for name in states])
    return x0, {name: float(start[name]) for name in others if name in start} or None


def joined_rows(tables: Sequence[Array]) -> Array:
    """Tables side by side, each with its last row held."""
    count = max(map(len, tables), default=0)
    return np.hstack([np.zeros((count, 0)), *(rows_at(t, np.arange(count)) for t in tables)])


def _follower(follow: Callable[[Any, Any], Any], stages: int, nx: int, outputs: int) -> str:
    """The JSON of all rows `[x_ref, y_ref]`, from the state and, as parameter 0, the task's own."""
    given = Parameter("rows", np.zeros((stages, nx + outputs)), tune=False)
    rows = symbolic(given)
    own = rows[:, nx:] if outputs else rows

    def flat(x: Any, entries: Any) -> Any:
        made = symbolic(follow(x, entries.reshape(own.shape)))
        if made.shape not in (own.shape, own.shape[1:]):
            raise ValueError(f"it must return the shape {own.shape} or one row, got {made.shape}")
        return np.broadcast_to(made, own.shape).reshape(-1)

    entries = symbols("u", own.size)
    made = trace("follow(x, rows)", flat, symbols("x", nx), entries, size=own.size)
    placed = substitute(made, lambda node: own.flat[node.data] if node.op == "u" else node)
    own[...] = symbolic(placed).reshape(own.shape)
    return json.dumps(with_inputs("follow", rows.flat, [given]))


def sample_task(task: Task, mpc: DiffMPC, plant_states: Sequence[str] = ()) -> SampledTask:
    model, wraps = mpc.model, wraps_of(mpc)
    states, controls = model.state_names, model.control_names
    x0, others = _start(task, states, plant_states)
    u_prev = task._field("u_prev", controls)
    u_prev = None if u_prev is None else check.vector("the task's u_prev", u_prev, model.nu)
    steps = check.integer("steps", task.steps, limit="steps")
    check.ensure_room(f"the result of {steps} steps", steps * (model.nx + model.nu + 1))
    period = model.dt if task.dt is None else check.positive("dt", task.dt)
    times, outputs = stage_times(model, mpc.horizon), outputs_of(mpc)
    grid = (steps, period, mpc.horizon, model.dt, () if times is None else tuple(times))
    tables = vars(task)["_tables"]
    if (key := (grid, states, controls, wraps, outputs)) not in tables:
        x_ref = np.zeros(model.nx) if task.x_ref is None else task._field("x_ref", states)
        x_ref = _kept("x_ref", as_state_reference(x_ref, states, wraps))
        rows, strides = tabulated("x_ref", x_ref, states, grid, wraps)
        check_outputs(outputs, task.y_ref is not None, rows)
        if outputs:
            y_ref = np.zeros(outputs) if task.y_ref is None else task.y_ref
            names = [f"y{i}" for i in range(outputs)]
            rows = joined_rows([rows, tabulated("y_ref", y_ref, names, grid, Wraps())[0]])
        u_ref = np.zeros(model.nu) if task.u_ref is None else task._field("u_ref", controls)
        tables[key] = (
            (rows, strides),
            tabulated("u_ref", _kept("u_ref", u_ref), controls, grid, Wraps()),
            task.follow and _follower(task.follow, mpc.horizon + 1, model.nx, outputs),
        )
    schedules = [_schedule(task, mpc, name, period) for name in task._parameters]
    x_table, u_table, follow = tables[key]
    guess = (
        None
        if task.guess is None
        else guess_of_plan("guess", task.guess, mpc.horizon, states, controls)
    )
    return SampledTask(
        x0,
        steps,
        period,
        x_table,
        u_table,
        period > model.dt / 2,
        schedules,
        u_prev,
        others,
        guess,
        follow,
    )


def scheduled(
    name: str, value: Any, stored: Callable[[Any], Array], steps: int, period: float
) -> Array:
    """A parameter's entries: one row for a constant, or one for each step."""
    first = stored(value(0.0) if callable(value) else value)
    later = range(1, steps if callable(value) else 1)
    check.ensure_room(f"the schedule of {name}", 2 * len(later) * first.size)
    return np.array([first, *(stored(value(k * period)) for k in later)])


def _schedule(task: Task, mpc: DiffMPC, name: str, period: float) -> tuple[int, int, Array]:
    description, value = description_of(mpc), task._parameters[name]
    if description.is_tuned(name):
        raise ValueError(f"the task sets {name}, which is tunable; declare it with tune=False")
    rows = scheduled(name, value, partial(description.stored, name), task.steps, period)
    return description.spans[name].start, rows.shape[1], rows
