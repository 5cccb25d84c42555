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
from .specs import Spec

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


def limits_of(specs: Sequence[Spec], runs: Sequence[Rollout]) -> list[Limit]:
    """From runs of jobs that have the terms of these specs."""
    return [(_mean if spec._is_mean else _peak)(spec, n, runs) for n, spec in enumerate(specs)]


def table_of(limits: Sequence[Limit]) -> Table:
    def verdict(limit: Limit) -> str:
        if math.isinf(limit.value) and limit.excess:
            return "NOT MET: a run failed"
        return f"NOT MET, by {limit.value - limit.at_most:.3g}" if limit.excess else "met"

    missed = sum(limit.excess > 0 for limit in limits)
    title = f"{missed} of {len(limits)} specs not met" if missed else "All specs met"
    rows = [[limit.name, limit.value, limit.at_most, verdict(limit)] for limit in limits]
    return Table(title, ["spec", "value", "at most", ""], rows)
