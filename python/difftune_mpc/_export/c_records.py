"""Steps of the Python controller for the C export's self-test, and what they say of `float`."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._closed_loop import SampledTask, Task, sample_task, window_of
from .._controller import at_period, description_of, outputs_of, portable_of
from .._core import DiffMPC, Solution
from .._support import Array, SolveError

_STEPS = 5
# A solve of more iterations is a hard one, which the simpler solver in C need not repeat.
_EASY = 12


class Records(NamedTuple):
    """A row for each step."""

    x: Array
    x_ref: Array
    u_ref: Array
    u: Array
    u_prev: Array | None
    period: float
    plans: list[Solution]


def _recorded(mpc: DiffMPC, task: SampledTask) -> Records:
    """The controller follows its own plans, at the parameters' present values."""
    nx, horizon, mpc = mpc.model.nx, mpc.horizon, at_period(mpc, task.period)
    x, u_prev, plans, rows = task.x0, task.u_prev, list[Solution](), []
    for k in range(min(task.steps, _STEPS)):
        x_ref, u_ref = window_of(task.x_ref, k, horizon + 1), window_of(task.u_ref, k, horizon)
        y_ref, last = x_ref[:, nx:] if outputs_of(mpc) else None, plans[-1] if plans else None
        plans.append(plan := mpc.solve(x, x_ref[:, :nx], u_ref, u_prev, last, y_ref=y_ref))
        rows.append((x, x_ref, u_ref, plan.u0))
        x, u_prev = x + min(task.period / mpc.model.dt, 1) * (plan.x[1] - x), plan.u0
    states, references, controls, u = map(np.array, zip(*rows, strict=True))
    return Records(states, references, controls, u, task.u_prev, task.period / mpc.model.dt, plans)


def _made_up(mpc: DiffMPC) -> Iterator[Task]:
    """Small moves near zero, near ones, and near where a failed plan has found the bounds."""
    nx, quaternions = mpc.model.nx, portable_of(mpc)["quaternions"]
    wobble, centres = np.sin(1 + 2.4 * np.arange(nx)), [np.zeros(nx), np.ones(nx)]
    found = mpc.solve(centres[1], check=False).x[-1]
    for centre in [*centres, found] if np.isfinite(found).all() else centres:
        for q in quaternions:
            centre[q] = 1, 0, 0, 0
        for size in (0.05, 0.0):
            yield Task(centre + size * wobble, None if outputs_of(mpc) else centre, _STEPS)


def records_for(mpc: DiffMPC, task: Task | None) -> Records | None:
    if task is not None:
        return _recorded(mpc, sample_task(task, mpc))
    for candidate in _made_up(mpc):
        with contextlib.suppress(SolveError):
            records = _recorded(mpc, sample_task(candidate, mpc))
            if max(plan.iterations for plan in records.plans) <= _EASY:
                return records
    return None


def against_float(mpc: DiffMPC, constants: Array, records: Records | None) -> str | None:
    """Why single precision is likely to be too coarse, if it is."""
    # A traced `interp` clips to 1e200, which stands for infinity and becomes that.
    sizes = np.abs(constants[np.abs(constants) < 1e200])
    if sizes.size and sizes.max() > 1e15:
        return f"it holds a number as large as {sizes.max():.3g}"
    weights = mpc.theta[description_of(mpc).diagonal_weights()] if mpc.theta.size else mpc.theta
    if (weights := weights[weights > 0]).size and weights.max() > 1e8 * weights.min():
        return f"its weights span a factor of {weights.max() / weights.min():.3g}"
    for plan in records.plans if records else ():
        with contextlib.suppress(SolveError):
            # The rounding of each stage's state reaches the control about as the first's does.
            noise = 6e-8 * np.abs(plan.jacobian().du0_dx0) @ np.abs(plan.x).max(axis=0)
            if (
                noise > 1e-4 * (np.abs(plan.u).max(axis=0) + 1e-3 * np.abs(plan.u).max() + 1e-9)
            ).any():
                return "rounding the state changes the control; count it from an operating point"
    return None
