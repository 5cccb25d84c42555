"""One run of the closed loop, with the gradient of its loss."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from . import _checks as check
from . import _core, _tables
from ._checks import Array
from ._core import DiffMPC
from ._losses import Loss, TrackingLoss, checked_loss
from ._plants import Source, source
from ._task import SampledTask, Task


@dataclass(frozen=True, eq=False, repr=False)
class Rollout(_tables.Tabular):
    """A run of `N` steps: states `x` `(N + 1, nx)`, controls `u` `(N, nu)`, and their score.

    `gradient` is the derivative of `loss` by `theta`, or `None` if it was not asked for. In
    `one_sided_steps` steps a constraint was weakly active, so that it holds to one side only.
    """

    __module__ = "difftune_mpc"

    mpc: DiffMPC
    x: Array
    u: Array
    loss: float
    rmse: float
    gradient: Array | None
    one_sided_steps: int
    _task: SampledTask
    # The states that the RMSE covers.
    _states: list[int]
    # Whether another run would give just the same.
    _repeatable: bool
    _curvature: Array | None
    _influence: Array
    _activity: list[int]
    _seconds: Array
    _iterations: int

    @property
    def t(self) -> Array:
        """The time of each state."""
        return self._task.period * np.arange(len(self.x))

    @property
    def x_ref(self) -> Array:
        """The reference of each state."""
        return self._task.reference_states()

    @property
    def active(self) -> dict[str, float]:
        """For each constraint row, the share of the steps in whose plan it was active."""
        return {
            name: n / len(self.u)
            for name, n in zip(self.mpc.constraint_names, self._activity, strict=True)
        }

    def _tables(self) -> list[_tables.Table]:
        title = f"{len(self.u)} steps: loss {self.loss:.6g}, RMSE {self.rmse:.4g}"
        if self.gradient is None:
            return [_tables.Table(title, [], [])]
        rows = zip(self.mpc.parameter_names, self.mpc.theta, self.gradient, strict=True)
        return [_tables.Table(title, ["parameter", "value", "gradient"], list(rows))]


_compiled_loss = functools.lru_cache(maxsize=16)(_core.Loss)


def run(
    mpc: DiffMPC,
    task: SampledTask,
    loss: str,
    plant: Source,
    hessian: str | None,
    poll: Callable[[], None] | None = None,
) -> dict[str, Any]:
    """The fields of a `Rollout` that the run itself produces."""
    fields = _core.run(
        mpc, task, _compiled_loss(loss, mpc.model.nx, mpc.model.nu), plant, hessian, poll
    )
    return fields | {"_repeatable": all(part is None for part in plant[1:])}


def checked_hessian(hessian: str) -> str:
    return check.choice("hessian", hessian, ["exact", "gauss_newton"])


def _rollout(
    mpc: DiffMPC,
    task: Task,
    loss: Any,
    plant: Callable[[SampledTask], Source],
    gradient: bool,
    hessian: str,
) -> Rollout:
    sampled = check.instance("task", task, Task)._sampled(check.instance("mpc", mpc, DiffMPC))
    loss, hessian = checked_loss(loss), checked_hessian(hessian)
    fields = run(
        mpc, sampled, loss._function(mpc.model), plant(sampled), hessian if gradient else None
    )
    return Rollout(mpc, _task=sampled, _states=loss._chosen(mpc.model), **fields)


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
            array = check.finite(name, given)
            if (array[:, None] if array.ndim == 1 else array).shape != shape:
                raise ValueError(
                    f"{name} must have shape {shape} for a task of {task.steps} steps, got "
                    f"{array.shape}"
                )
            arrays.append(array)
        return Source(mpc.model._dynamics(sampled.period), logged_x=arrays[0], logged_u=arrays[1])

    return _rollout(mpc, task, loss, logged, gradient, hessian)
