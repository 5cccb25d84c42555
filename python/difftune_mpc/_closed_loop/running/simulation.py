"""One run of the closed loop, with the gradient of its loss."""

from __future__ import annotations

from collections.abc import Sequence
from types import EllipsisType
from typing import Any

from numpy.typing import ArrayLike

from ..._controller import checked_hessian, description_of, unwrapped
from ..._core import DiffMPC, Runner
from ..._problem import Model
from ..._support import Array, check
from ..plants.plant import Plant
from ..plants.sampled_plant import warn_of_lost_delay
from ..tasks.losses import Loss, TrackingLoss
from ..tasks.task import Task
from .job import Job, run
from .result import Rollout, recorded
from .trials import checked_like, job_for


def _rollout(job: Job, gradient: bool, hessian: str) -> Rollout:
    hessian = checked_hessian(hessian)
    job = job._replace(hessian=hessian if gradient else None)
    fields = run(job)
    if fields["_failure"]:
        raise fields["_failure"]
    return recorded(job, fields)


def rollout(
    mpc: DiffMPC | Runner,
    task: Task,
    loss: TrackingLoss | Loss | None = None,
    plant: Any = None,
    gradient: bool | EllipsisType = ...,
    hessian: str = "exact",
    *,
    seed: int = 0,
    like: Plant | Model | None = None,
) -> Rollout:
    """Run the controller on the plant, and differentiate the loss through the whole loop.

    The plant is a `Plant`, another `Model`, or a simulator: any object with `reset(x0, seed)` and
    `step(u)` that return the state. By default it is the controller's model at its declared values,
    with the controller's lag and delay. A simulator's gradient passes through the `Plant` that it
    is `like`, and else through that default.

    There is a `gradient` by default, but none for a `Runner`, which runs afresh with its limits.
    """
    seed = check.integer("seed", seed, least=0)
    mpc, limits = unwrapped(mpc)
    job = job_for(mpc, task, loss, plant, like)._replace(seed=seed, limits=limits)
    if plant is not None:
        warn_of_lost_delay([plant, like], [job.task.period])
    return _rollout(job, limits is None if gradient is ... else bool(gradient), hessian)


def replay(
    mpc: DiffMPC,
    task: Task,
    x: ArrayLike,
    u: ArrayLike,
    loss: TrackingLoss | Loss | None = None,
    gradient: bool = True,
    hessian: str = "exact",
    *,
    like: Plant | Model | None = None,
) -> Rollout:
    """The result of `rollout` from the logged states `x` and controls `u` of a run of `mpc`.

    With an `Estimator`, `x` is the measured signals, with NaN where there was no reading, and the
    loss is that of the estimates.

    The gradient passes through the `Plant` that the machine is `like`.
    """
    job = job_for(mpc, task, loss, checked_like(like))
    warn_of_lost_delay([like], [job.task.period])
    signals = description_of(mpc).signals
    names, read = (signals, check.floats) if signals else (mpc.model.state_names, check.finite)
    readings = _logged("the readings" if signals else "x", x, read, names, task.steps, 1)
    controls = _logged("u", u, check.finite, mpc.model.control_names, task.steps, 0)
    log = None if signals else readings, readings, controls
    return _rollout(job._replace(log=log, has_like=like is not None), gradient, hessian)


def _logged(
    name: str, given: ArrayLike, read: Any, names: Sequence[str], steps: int, more: int
) -> Array:
    array: Array = read(name, given, names)
    shape = (steps + more, len(names))
    if (array[:, None] if array.ndim == 1 else array).shape != shape:
        raise ValueError(
            f"{name} must have shape {shape} for a task of {steps} steps, got {array.shape}"
        )
    return array.reshape(shape)
