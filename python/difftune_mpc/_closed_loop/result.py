"""The record of one run."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._core import DiffMPC
from .._support import Array, Table, Tabular
from .task import SampledTask


@dataclass(frozen=True, eq=False, repr=False)
class Rollout(Tabular):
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

    def _tables(self) -> list[Table]:
        title = f"{len(self.u)} steps: loss {self.loss:.6g}, RMSE {self.rmse:.4g}"
        if self.gradient is None:
            return [Table(title, [], [])]
        rows = zip(self.mpc.parameter_names, self.mpc.theta, self.gradient, strict=True)
        return [Table(title, ["parameter", "value", "gradient"], list(rows))]


class Details(NamedTuple):
    """What tuning reads of a run, beyond its public fields."""

    # Whether another run would give just the same.
    repeatable: bool
    # The Gauss-Newton matrix of the loss.
    curvature: Array | None
    # For each entry of `theta`, its largest direct effect on a control.
    influence: Array
    # For each constraint row, the steps in whose plan it was active.
    activity: list[int]


def details_of(run: Rollout) -> Details:
    return Details(run._repeatable, run._curvature, run._influence, run._activity)


def run_to_plain(run: Rollout) -> dict[str, Any]:
    fields = {
        name.lstrip("_"): v
        for name, v in vars(run).items()
        if name not in ("mpc", "_task", "_curvature")
    }
    return fields | {"period": run._task.period, "x_ref": run.x_ref}


def run_from_plain(mpc: DiffMPC, plain: dict[str, Any]) -> Rollout:
    """The run, with as much of its task as tables and plots need."""
    x, u = plain["x"], plain["u"]
    task = SampledTask(
        x[0], len(u), plain["period"], (plain["x_ref"], (1, 1)), (u[:0], (1, 1)), True, []
    )
    known = {
        name: plain[name.lstrip("_")]
        for name in Rollout.__dataclass_fields__
        if name.lstrip("_") in plain
    }
    return Rollout(mpc, _task=task, _curvature=None, **known)
