"""Keeps weights off the real machine until they have done well on a model of it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._closed_loop import (
    Damping,
    Job,
    Plant,
    Spec,
    Survey,
    details_of,
    limits_of,
    run_all,
    with_specs,
)
from .._core import DiffMPC
from .._problem import Model
from .._support import Array
from .optimizers.chart import Chart
from .optimizers.trust_region import TrustRegion
from .repair import has_lost_control
from .space import Space
from .trial import Trial

# A proposal may raise a plant's loss by this share, over the accepted weights' and the start's.
_WORSE = 0.25
# It must keep this damping, unless the accepted weights lack it too.
_DAMPING = 0.02
# The trials on the guard in which weights that pass are sought.
_TRIALS = 6


def checked_guard(guard: Any) -> Plant | None:
    if not isinstance(guard, Plant | Model | None):
        raise TypeError(f"guard must be a Plant or a family of them, got {guard!r}")
    return Plant(guard) if isinstance(guard, Model) else guard


class _Outcome(NamedTuple):
    trial: Trial
    # Of each run, and the least of all loops.
    losses: Array
    damping: float


class Guard:
    """The `tasks`, as jobs on any plant, on the guard's samples and corners."""

    def __init__(
        self, guard: Plant, tasks: Sequence[Job], specs: Sequence[Spec], samples: int, seed: int
    ) -> None:
        self._start, self._known = tasks[0].mpc, dict[bytes, _Outcome]()
        self._survey = Survey.around(guard, tasks, samples, seed)
        # The search aims above what a proposal must keep.
        self._specs = [*specs, Damping("the guard's damping", -2.5 * _DAMPING)]
        jobs = [*self._survey.jobs, *self._survey.corner_jobs()]
        self._jobs = with_specs([job._replace(hessian="exact") for job in jobs], self._specs)

    def check_start(self, start: DiffMPC) -> None:
        self._start = start
        runs = run_all([job._replace(mpc=start, hessian=None) for job in self._jobs], None)
        worst = max(runs, key=lambda run: run.rmse)
        if (failure := details_of(worst).failure) or has_lost_control(worst):
            raise ValueError(
                "the starting weights fail the guard, so they are not safe to try: "
                f"{failure or 'they lose control on one of its plants'}. Tune them on the guard "
                "first, with tune(mpc, task, plant=guard), or narrow it"
            )

    def _outcome(self, theta: Array) -> _Outcome:
        if (key := theta.tobytes()) not in self._known:
            self._known[key] = self._tried(theta)
        return self._known[key]

    def _tried(self, theta: Array) -> _Outcome:
        failed = _Outcome(Trial(theta, failure="failed"), np.full(len(self._jobs), np.inf), -1.0)
        try:
            mpc = self._start.with_theta(theta)
        except ValueError:
            return failed
        runs = run_all([job._replace(mpc=mpc) for job in self._jobs], None)
        if any(details_of(run).failure for run in runs):
            return failed
        limits = limits_of(self._specs, runs, self._survey)
        # Without an operating point, the runs alone decide.
        damping, judged = limits[-1].shown, [limit for limit in limits if np.isfinite(limit.value)]
        trial = replace(Trial.of(theta, runs, judged), repeatable=True)
        return _Outcome(trial, np.array([run.loss for run in runs]), damping)

    def _passes(self, theta: Array, accepted: Array) -> bool:
        found, others = (
            self._outcome(theta),
            [self._outcome(t) for t in (accepted, self._start.theta)],
        )
        if any((found.losses > old.losses + _WORSE * np.abs(old.losses)).any() for old in others):
            return False
        return found.trial.failure is None and not found.damping < min(_DAMPING, others[0].damping)

    def vetted(self, proposal: Array, accepted: Array) -> Array:
        """The proposal if it passes. Else the best that does of a search on the guard, which starts
        at the accepted weights with as long a step; or at last those weights."""
        # Those of a checkpoint may have been accepted without this guard.
        if not self._passes(accepted, self._start.theta):
            accepted = self._start.theta
        if self._passes(proposal, accepted):
            return proposal
        chart = Chart(space := Space(self._start))
        length = float(np.linalg.norm(chart.coordinates(proposal) - chart.coordinates(accepted)))
        first = self._outcome(accepted).trial
        search, trial, passed = TrustRegion(max(length, 1e-6))._start(space, 0), first, []
        for _ in range(_TRIALS if first.failure is None else 0):
            theta = search.advance(trial)
            trial = self._outcome(theta).trial
            if len(trial.limits) != len(first.limits):
                trial = Trial(theta, failure="failed")
            trial = trial.on_the_scales_of(first)
            passed += [trial] * self._passes(theta, accepted)
        return min(passed, key=lambda trial: (trial.excess, trial.loss), default=first).theta
