"""From a start that fails, or loses control, on some plants to one that does so on none.

The gradient of an unstable loop says nothing. So the runs are made again on the model, where they
show how to lower the control rate.

Other failures happen on the model too. But the steps before them have exact gradients: of the
constraint that the run ran into, of the control rate, and of the loss. Each is tried in turn, and
a step stands if the runs last longer.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._closed_loop import (
    ControlNorm,
    Job,
    Rollout,
    Term,
    control_rate,
    details_of,
    noise_alone,
    run_all,
    with_specs,
)
from .._controller import description_of, values_of
from .._support import Array
from .space import Space
from .trial import Trial

_FIRST_RADIUS, _LARGEST_RADIUS = 2.0, 6.0
# A loop has lost control if its RMSE and its control rate exceed those on the bare model by these
# factors, or its RMSE alone does by the last.
_RINGING, _LOST = (2.5, 1.5), 30.0
_RATE = [ControlNorm("control_rate", 1, "u_prev")]


def _lead_up(run: Rollout) -> Job | None:
    """The steps that led to a failure. Just before a blow-up, the gradient says nothing."""
    failure, job = details_of(run).failure, details_of(run).job
    if failure is None or job is None:
        return None
    steps = len(run.u) if failure.constraint else len(run.u) // 2
    if steps < 2:
        return None
    task = job.task._replace(steps=steps)
    (job,) = with_specs([job._replace(task=task, hessian="exact")], _RATE)
    row = (
        description_of(run.mpc).row(failure.constraint, values_of(run.mpc))
        if failure.constraint
        else 0.0
    )
    last = (np.arange(steps) == steps - 1).astype(float)
    return job._replace(terms=(Term.of(row, last, peaks=True), *job.terms))


def _on_the_model(runs: Sequence[Rollout], n_jobs: int | None) -> list[Rollout]:
    """The same runs with their sensors' noise alone, and with the control rate's gradient."""
    jobs = [job for run in runs if (job := details_of(run).job) and job.log is None]
    bare = [
        job._replace(
            plant=noise_alone(job.plant, description_of(job.mpc), job.task), hessian="exact"
        )
        for job in jobs
    ]
    return run_all(with_specs(bare, _RATE), n_jobs) if bare else []


def has_lost_control(run: Rollout) -> bool:
    failure = details_of(run).failure
    on_model = [] if failure and failure.constraint else _on_the_model([run], 1)
    if not on_model:
        return False
    restless = control_rate([run]) > _RINGING[1] * control_rate(on_model)
    return run.rmse > (_RINGING[0] if restless else _LOST) * on_model[0].rmse


def with_remedies(trial: Trial, runs: Sequence[Rollout], n_jobs: int | None) -> Trial:
    """The trial of these runs, with what repairs it if it needs that."""
    survival = float(np.mean([len(run.u) / details_of(run).steps for run in runs]))
    worst = max(runs, key=lambda run: (run.rmse, -len(run.u)))
    if has_lost_control(worst):
        calm = [run for run in _on_the_model(runs, n_jobs) if run.gradient is not None]
        gradient = np.sum([details_of(run).scores[0].gradients for run in calm], axis=0)
        if gradient.any():
            return replace(trial, survival=survival, remedies=gradient, is_unstable=True)
    return (
        replace(trial, survival=survival, remedies=_from_lead_ups(runs, n_jobs))
        if trial.failure
        else trial
    )


def _from_lead_ups(runs: Sequence[Rollout], n_jobs: int | None) -> Array:
    theta = runs[0].mpc.theta
    sums, sizes = np.zeros((3, theta.size)), np.where(theta, np.abs(theta), 1)
    jobs = [job for job in map(_lead_up, runs) if job]
    for run in run_all(jobs, n_jobs) if jobs else ():
        if run.gradient is not None:
            each = np.array(
                [*(score.gradients.sum(axis=0) for score in details_of(run).scores), run.gradient]
            )
            sums += each / (np.linalg.norm(each * sizes, axis=1, keepdims=True) + 1e-300)
    return np.asarray(sums[sums.any(axis=1)])


class Repair:
    """The search until a trial needs no remedy."""

    def __init__(self, space: Space) -> None:
        from .optimizers.chart import Chart

        self._chart, self._radius, self._attempt = Chart(space), _FIRST_RADIUS, 0
        self._best: Trial | None = None

    def advance(self, trial: Trial) -> Array:
        if self._best is None or trial.is_unstable or trial.survival > self._best.survival:
            if self._best is not None:
                self._radius = min(1.5 * self._radius, _LARGEST_RADIUS)
            self._best = trial
        else:
            self._attempt += 1
        chart, remedies = self._chart, self._best.remedies
        if remedies is None or not len(remedies):
            return self._best.theta
        # Each gradient; then each with a longer step; then each against its sign.
        turn, which = divmod(self._attempt, len(remedies))
        z = chart.coordinates(self._best.theta)
        step = (1 if turn % 3 == 2 else -1) * (chart.jacobian(z).T @ remedies[which])
        step[((z <= chart.lower) & (step < 0)) | ((z >= chart.upper) & (step > 0))] = 0
        if self._best.is_unstable:
            # The step goes far beyond where the slopes hold, so it trusts little but their signs.
            step = np.tanh(step / (0.03 * np.abs(step).max() + 1e-300))
        length = self._radius * (2.5 if turn % 3 == 1 else 1) / 2 ** (turn // 3)
        return chart.theta(
            np.clip(z + length * step / (np.linalg.norm(step) + 1e-300), chart.lower, chart.upper)
        )
