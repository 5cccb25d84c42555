"""Steps of the Python controller for the C export's self-test, and what they say of `float`."""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._closed_loop import Task, sample_task, window_of
from .._controller import at_period, check_last_step, description_of, outputs_of, portable_of
from .._core import DiffMPC, Runner, Solution
from .._support import Array, SolveError

_STEPS, _LOST = 5, 2
# A solve of more iterations is a hard one, which the simpler solver in C need not repeat.
_EASY = 12


class Records(NamedTuple):
    """A row for each step."""

    start: Array
    y: Array
    x_ref: Array
    u_ref: Array
    u: Array
    u_prev: Array | None
    period: float
    plans: list[Solution]


def _recorded(mpc: DiffMPC, task: Task, period: float | None) -> Records:
    """The state follows the controller's own plans, at the parameters' present values.

    Those start from actuators at rest, so an estimator has something to correct.
    """
    task = copy.copy(task)
    task.dt = period
    sampled, known = sample_task(task, mpc), description_of(mpc)
    runner, stages = Runner(mpc, dt=sampled.period), sampled.period / mpc.model.dt
    nx, horizon, mpc = mpc.model.nx, mpc.horizon, at_period(mpc, sampled.period)
    x, u, plans, rows = sampled.x0, sampled.u_prev, list[Solution](), []
    runner.reset(u, x0=x)
    for k in range(min(sampled.steps, _STEPS)):
        x_ref = window_of(sampled.x_ref, k, horizon + 1)
        u_ref, y = window_of(sampled.u_ref, k, horizon), x
        y_ref, last = x_ref[:, nx:] if outputs_of(mpc) else None, plans[-1] if plans else None
        plans.append(plan := mpc.solve(x, x_ref[:, :nx], u_ref, u, last, y_ref=y_ref))
        if known.sensing and known.signals:
            y = np.array(known.sensing.read(x, u_ref[0] if u is None else u))
            y[0] = np.nan if k == _LOST else y[0]
        u = plan.u0
        if known.sensing:
            u = runner.step(y, x_ref[:, :nx], u_ref, y_ref=y_ref)
            check_last_step(runner)
        rows.append((y, x_ref, u_ref, u))
        x = x + min(stages, 1) * (plan.x[1] - plan.x[0])
    readings, references, controls, sent = map(np.array, zip(*rows, strict=True))
    return Records(sampled.x0, readings, references, controls, sent, sampled.u_prev, stages, plans)


def _made_up(mpc: DiffMPC) -> Iterator[Task]:
    """Small moves near zero, near ones, and near where a failed plan has found the bounds."""
    nx, quaternions = mpc.model.nx, portable_of(mpc)[0]["quaternions"]
    wobble, centres = np.sin(1 + 2.4 * np.arange(nx)), [np.zeros(nx), np.ones(nx)]
    found = mpc.solve(centres[1], check=False).x[-1]
    for centre in [*centres, found] if np.isfinite(found).all() else centres:
        for q in quaternions:
            centre[q] = 1, 0, 0, 0
        for size in (0.05, 0.0):
            yield Task(centre + size * wobble, None if outputs_of(mpc) else centre, _STEPS)


def records_for(mpc: DiffMPC, task: Task | None, period: float | None) -> Records | None:
    if task is not None:
        return _recorded(mpc, task, period)
    for candidate in _made_up(mpc):
        with contextlib.suppress(SolveError):
            records = _recorded(mpc, candidate, period)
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
