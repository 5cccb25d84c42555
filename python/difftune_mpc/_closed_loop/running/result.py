"""The record of one run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._controller import description_of, named_disturbances, values_of
from ..._core import DiffMPC
from ..._support import Array, SolveError, Table, Tabular
from ..tasks.task import SampledTask
from .job import Job, Score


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
    # Those of the job's terms.
    _scores: Sequence[Score] = ()
    # Why it ended early. Such a run has the steps before that, and an infinite loss.
    _failure: SolveError | None = None
    # What makes this run again, without its simulator.
    _job: Job | None = None
    # An estimator's `[x; d]` for each state, end to end.
    _estimates: Array | None = None

    def _estimated(self) -> Array | None:
        sensing = description_of(self.mpc).sensing
        if self._estimates is None or sensing is None:
            return None
        return self._estimates.reshape(-1, self.x.shape[1] + len(sensing.disturbances))

    @property
    def estimate(self) -> Array | None:
        """Each state as the estimator had it, after that state's reading. `None` without one."""
        rows = self._estimated()
        return None if rows is None else rows[:, : self.x.shape[1]]

    @property
    def disturbances(self) -> dict[str, Array]:
        """The estimated disturbances by name, with an entry for each state."""
        rows, values = self._estimated(), values_of(self.mpc)
        if rows is not None and self._task.schedules:
            values = np.tile(values, (len(rows), 1))
            for start, size, table in self._task.schedules:
                values[:, start : start + size] = table[
                    np.arange(len(rows)).clip(max=len(table) - 1)
                ]
        return named_disturbances(self.mpc, rows, values)

    @property
    def t(self) -> Array:
        """The time of each state."""
        return self._task.period * np.arange(len(self.x))

    @property
    def x_ref(self) -> Array:
        """The reference of each state."""
        return self._task.reference_states()[: len(self.x)]

    @property
    def active(self) -> dict[str, float]:
        """For each constraint row, the share of the steps in whose plan it was active."""
        return {
            name: n / max(len(self.u), 1)
            for name, n in zip(self.mpc.constraint_names, self._activity, strict=True)
        }

    def _tables(self) -> list[Table]:
        title = f"{len(self.u)} steps: loss {self.loss:.6g}, RMSE {self.rmse:.4g}"
        if self.gradient is None:
            return [Table(title, [], [])]
        rows = zip(self.mpc.parameter_names, self.mpc.theta, self.gradient, strict=True)
        return [Table(title, ["parameter", "value", "gradient"], list(rows))]


def recorded(job: Job, fields: dict[str, Any]) -> Rollout:
    again = job._replace(simulator=None, ceiling=None, log=fields.pop("log"))
    return Rollout(job.mpc, _task=job.task, _states=job.loss.states, _job=again, **fields)


def control_rate(runs: Sequence[Rollout]) -> float:
    """The root mean square of the controls' change in a step. It is infinite if a run failed."""
    if any(run._failure for run in runs):
        return np.inf
    rows = [
        run.u if run._task.u_prev is None else np.vstack([run._task.u_prev, run.u]) for run in runs
    ]
    moves = np.concatenate([np.diff(u, axis=0) for u in rows])
    return float(np.sqrt(np.sum(moves**2) / max(len(moves), 1)))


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
    # The steps of its task, and why it ended before those.
    steps: int
    failure: SolveError | None
    # It is unknown for a run from a checkpoint, or from an earlier release.
    job: Job | None
    scores: Sequence[Score]


def details_of(run: Rollout) -> Details:
    return Details(
        run._repeatable,
        run._curvature,
        run._influence,
        run._activity,
        run._task.steps,
        run._failure,
        run._job,
        run._scores,
    )


def run_to_plain(run: Rollout) -> dict[str, Any]:
    fields = {
        name.lstrip("_"): v
        for name, v in vars(run).items()
        if name not in ("mpc", "_task", "_curvature", "_scores", "_failure", "_job")
    }
    return fields | {
        "period": run._task.period,
        "x_ref": run._task.reference_states(),
        "u_prev": run._task.u_prev,
        "failure": run._failure and str(run._failure),
    }


def run_from_plain(mpc: DiffMPC, plain: dict[str, Any]) -> Rollout:
    """The run, with as much of its task as tables and plots need."""
    x, u = plain["x"], plain["u"]
    task = SampledTask(
        x[0],
        len(plain["x_ref"]) - 1,
        plain["period"],
        (plain["x_ref"], (1, 1)),
        (u[:0], (1, 1)),
        True,
        [],
        plain["u_prev"],
    )
    known = {
        name: plain[name.lstrip("_")]
        for name in Rollout.__dataclass_fields__
        if name.lstrip("_") in plain
    }
    known["_failure"] = plain["failure"] and SolveError(plain["failure"])
    return Rollout(mpc, _task=task, _curvature=None, **known)
