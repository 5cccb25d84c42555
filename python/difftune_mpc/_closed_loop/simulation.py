"""One run of the closed loop, with the gradient of its loss."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

from numpy.typing import ArrayLike

from .._controller import at_period, checked_hessian
from .._core import DiffMPC
from .._core import Loss as CompiledLoss
from .._core import run as run_loop
from .._problem import dynamics_of
from .._support import check
from .losses import Loss, TrackingLoss, traced_loss
from .plants import Source, source
from .result import Rollout
from .task import SampledTask, Task, sample_task

_compiled_loss = functools.lru_cache(maxsize=16)(CompiledLoss)


def run(
    mpc: DiffMPC,
    task: SampledTask,
    loss: str,
    plant: Source,
    hessian: str | None,
    poll: Callable[[], None] | None = None,
) -> dict[str, Any]:
    """The fields of a `Rollout` that the run itself produces."""
    fields = run_loop(
        at_period(mpc, task.period),
        task,
        _compiled_loss(loss, mpc.model.nx, mpc.model.nu),
        plant,
        hessian,
        poll,
    )
    return fields | {"_repeatable": all(part is None for part in plant[1:])}


def _rollout(
    mpc: DiffMPC,
    task: Task,
    loss: Any,
    plant: Callable[[SampledTask], Source],
    gradient: bool,
    hessian: str,
) -> Rollout:
    sampled = sample_task(check.instance("task", task, Task), check.instance("mpc", mpc, DiffMPC))
    loss, hessian = traced_loss(loss, mpc.model), checked_hessian(hessian)
    fields = run(mpc, sampled, loss.function, plant(sampled), hessian if gradient else None)
    return Rollout(mpc, _task=sampled, _states=loss.states, **fields)


def rollout(
    mpc: DiffMPC,
    task: Task,
    loss: TrackingLoss | Loss | None = None,
    plant: Any = None,
    gradient: bool = True,
    hessian: str = "exact",
    *,
    seed: int = 0,
) -> Rollout:
    """Run the controller on the plant, and differentiate the loss through the whole loop.

    The plant is the controller's model at its declared values, another `Model`, a `NoisyPlant`,
    or any object with `reset(x0, seed)` and `step(u)` that return the state.
    """
    seed = check.integer("seed", seed, least=0)
    return _rollout(
        mpc, task, loss, lambda sampled: source(plant, mpc.model, sampled, seed), gradient, hessian
    )


def replay(
    mpc: DiffMPC,
    task: Task,
    x: ArrayLike,
    u: ArrayLike,
    loss: TrackingLoss | Loss | None = None,
    gradient: bool = True,
    hessian: str = "exact",
) -> Rollout:
    """The result of `rollout` from the logged states `x` and controls `u` of a run of `mpc`."""

    def logged(sampled: SampledTask) -> Source:
        arrays = []
        for name, given, shape in (
            ("x", x, (task.steps + 1, mpc.model.nx)),
            ("u", u, (task.steps, mpc.model.nu)),
        ):
            names = mpc.model.state_names if name == "x" else mpc.model.control_names
            array = check.finite(name, given, names)
            if (array[:, None] if array.ndim == 1 else array).shape != shape:
                raise ValueError(
                    f"{name} must have shape {shape} for a task of {task.steps} steps, got "
                    f"{array.shape}"
                )
            arrays.append(array)
        return Source(
            dynamics_of(mpc.model, sampled.period), logged_x=arrays[0], logged_u=arrays[1]
        )

    return _rollout(mpc, task, loss, logged, gradient, hessian)
