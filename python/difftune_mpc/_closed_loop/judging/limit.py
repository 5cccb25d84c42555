"""How a set of runs stands against a spec, with a model of that for the optimizer."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._support import Array, Table
from ..running.job import Score, Term
from ..running.result import Rollout
from ..stability.damping import least_damped
from ..stability.survey import Scan, Survey
from .specs import Damping, Spec

# The highest peaks that are kept.
_PEAKS = 96
# A limit that the controller itself rides is met only to the solver's tolerance.
_ROUNDING = 1e-6
# Plants that tuning has not seen have higher peaks than its few. This many standard deviations
# among those few are kept free for them.
_RESERVE = 2.5


@dataclass(frozen=True, eq=False)
class Limit:
    """A spec's `value` over all runs, and that of `each`. It is infinite where a run failed.

    For a mean, `levels` is the mean square. Else they are the highest peaks of all runs.
    """

    name: str
    at_most: float
    value: float
    each: Array
    # What an excess is measured against.
    scale: float
    is_mean: bool
    levels: Array
    gradients: Array
    curvature: Array | None
    # The standard deviation of a run's value among the plants.
    spread: float
    # Whether the spec is a lower limit. All the numbers here are then of its negative.
    at_least: bool = False

    @property
    def sign(self) -> float:
        return -1.0 if self.at_least else 1.0

    @property
    def shown(self) -> float:
        """The value as the user knows it. A lower limit that is not determined has NaN."""
        return math.nan if self.at_least and math.isinf(self.value) else self.sign * self.value

    @property
    def reserve(self) -> float:
        """How far inside the limit tuning aims for the sake of other plants, in the spec's unit."""
        return min(_RESERVE * self.spread, self.at_most / 2 if self.at_most > 0 else math.inf)

    @property
    def excess(self) -> float:
        """By how much the spec is missed, relative to its scale."""
        excess = (self.value - self.at_most) / self.scale
        return excess if excess > _ROUNDING else 0.0


def _scores(run: Rollout, spec: int) -> list[tuple[Term, Score]]:
    pairs = zip(run._job.terms if run._job else (), run._scores, strict=True)
    return [pair for pair in pairs if pair[0].spec == spec]


def _mean(spec: Spec, n: int, runs: Sequence[Rollout]) -> Limit:
    terms, scores = zip(*(_scores(run, n)[0] for run in runs), strict=True)
    counts = np.array(
        [
            t.weights.sum() if t.weights.size else r._task.steps
            for t, r in zip(terms, runs, strict=True)
        ]
    )
    sums = np.array(
        [math.inf if r._failure else s.values[0] for s, r in zip(scores, runs, strict=True)]
    )
    total = max(counts.sum(), 1)
    curved = all(score.curvature is not None for score in scores)
    return Limit(
        spec.name,
        spec.at_most,
        math.sqrt(sums.sum() / total),
        np.sqrt(sums / np.maximum(counts, 1)),
        spec.at_most,
        True,
        np.array([sums.sum() / total]),
        np.sum([score.gradients for score in scores], axis=0) / total,
        np.sum([score.curvature for score in scores], axis=0) / total if curved else None,
        0.0,
    )


def _peak(spec: Spec, n: int, runs: Sequence[Rollout]) -> Limit:
    scores = [[score for _, score in _scores(run, n)] for run in runs]
    each = np.array([max(spec._floor, *(score.values.max() for score in own)) for own in scores])
    each[[run._failure is not None for run in runs]] = math.inf
    levels = np.concatenate([score.values for own in scores for score in own])
    gradients = np.concatenate([score.gradients for own in scores for score in own])
    kept = np.argsort(-levels, kind="stable")[: min(_PEAKS, np.isfinite(levels).sum())]
    by_task = defaultdict(list)
    for run, value in zip(runs, each, strict=True):
        by_task[run._task.x0.tobytes(), run._task.x_ref[0].tobytes()].append(value)
    spread = max(np.std(v) if np.isfinite(v).all() else 0.0 for v in by_task.values())
    # Of the row that comes nearest to its limit.
    nearest = max((s.values for own in scores for s in own), key=np.max)
    span = np.ptp(np.append(nearest[np.isfinite(nearest)], spec.at_most))
    scale = abs(spec.at_most) or float(span) or 1.0
    return Limit(
        spec.name,
        spec.at_most,
        float(each.max()),
        each,
        scale,
        False,
        levels[kept],
        gradients[kept],
        None,
        float(spread),
    )


def _damping(spec: Spec, run: Rollout, survey: Survey, scan: Scan) -> Limit:
    each = {f.key: -f.damping for f in sorted(scan.findings, key=lambda f: -f.damping)}
    is_known = bool(each) and not scan.lost
    levels: Array = np.zeros(0)
    gradients: Array = np.zeros((0, run.mpc.theta.size))
    if is_known and run.gradient is not None:
        levels, gradients = least_damped(survey, run.mpc, scan, -spec.at_most)
    value, scale = max(each.values()) if is_known else math.inf, max(-spec.at_most, 0.1)
    values = np.array([*each.values(), *[math.inf] * len(scan.lost)])
    return Limit(
        spec.name, spec.at_most, value, values, scale, False, -levels, -gradients, None, 0.0, True
    )


def check_linearisable(specs: Sequence[Spec], survey: Survey) -> None:
    if not survey.is_complete and any(isinstance(spec, Damping) for spec in specs):
        raise ValueError(
            "specs.damping needs a model of the machine; say which Plant the simulator or the log "
            "is like, with like="
        )


def limits_of(
    specs: Sequence[Spec], runs: Sequence[Rollout], survey: Survey, scan: Scan | None = None
) -> list[Limit]:
    """From runs of jobs that have the terms of these specs, and from the loops on their plants."""
    limits = []
    for n, spec in enumerate(specs):
        if isinstance(spec, Damping):
            limits.append(_damping(spec, runs[0], survey, scan := scan or survey.scan(runs[0].mpc)))
        else:
            limits.append((_mean if spec._is_mean else _peak)(spec, n, runs))
    return limits


def table_of(limits: Sequence[Limit]) -> Table:
    def verdict(limit: Limit) -> str:
        if math.isinf(limit.value) and limit.excess:
            return "NOT MET: " + ("no operating point" if limit.at_least else "a run failed")
        return f"NOT MET, by {limit.value - limit.at_most:.3g}" if limit.excess else "met"

    missed = sum(limit.excess > 0 for limit in limits)
    title = f"{missed} of {len(limits)} specs not met" if missed else "All specs met"
    rows = [[l.name, l.shown, l.sign * l.at_most, verdict(l)] for l in limits]
    heading = "limit" if any(limit.at_least for limit in limits) else "at most"
    return Table(title, ["spec", "value", heading, ""], rows)
