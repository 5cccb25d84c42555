"""The steps from logged runs to an estimate."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._closed_loop import Plant
from ..._problem import Model, signals_of
from ..._support import Array, check
from . import residuals
from .likelihood import Likelihood, Point
from .region import uncertainty
from .result import Findings, Fit
from .runs import Run, checked_runs, excerpt, sizes_of, without_repeats, without_suspects
from .scoring import minimum, scored, with_starts, with_values_fixed
from .search import CLOSE, Profile, are_twins, first_states, searched
from .unknowns import Unknowns

# A fit to the free run replaces the filter's if the latter's free run is worse by this factor.
_WORSE = 1.1


def _check_length(unknowns: Unknowns, runs: list[Run]) -> int:
    """Returns the longest delay, in steps."""
    count = len(unknowns.start)
    if not count and not unknowns.delays:
        raise ValueError("there is nothing to fit: no tunable Parameter, and no Range of delay")
    delay = int(unknowns.waits(tuple(each[-1] for each in unknowns.delays)).max())
    steps = sum(int((~run.ignored[delay + 1 :]).any(axis=1).sum()) for run in runs)
    if steps < (needed := 8 + 2 * count // len(unknowns.signals.names)):
        raise ValueError(
            f"the runs are too short to fit: they have {steps} steps with a reading beyond the "
            f"delay, and {count} unknowns need at least {needed}"
        )
    return delay


def _trusted(
    unknowns: Unknowns, runs: list[Run], turns: Array, delay: int
) -> tuple[list[Run], Likelihood, list[Point]]:
    """The runs with their suspect readings set aside; and the search on an excerpt of them.

    The answer to a pulse is suspect too. It stays if a fit to all readings predicts about as well.
    """

    def tried(runs: list[Run]) -> tuple[list[Run], Likelihood, list[Point]]:
        whole = Likelihood(unknowns, runs, sizes_of(runs), turns)
        return runs, *searched(whole.but(runs=excerpt(runs, delay)))

    def errors(likelihood: Likelihood, minima: list[Point]) -> Array:
        return residuals.rms(likelihood, [t.innovations for t in likelihood.traces(minima[0])])

    found = tried(without_suspects(runs))
    cleaner = residuals.without_wild(found[1], found[2][0])
    if any((run.ignored & np.isfinite(run.y)).any() for run in cleaner.runs):
        with contextlib.suppress(ValueError):
            other = tried(runs)
            if not np.any(errors(*other[1:]) > 1.2 * errors(*found[1:])):
                return other
    return found


def _cleaned(likelihood: Likelihood, point: Point) -> tuple[Likelihood, Point]:
    for _ in range(2):
        if (cleaner := residuals.without_wild(likelihood, point)) is likelihood:
            break
        likelihood, point = cleaner, minimum(cleaner, cleaner.rescaled(point))
    return likelihood, point


def _twins(likelihood: Likelihood, best: Point, others: list[Point]) -> tuple[Point, Array]:
    """The best point, and how far each unknown is in another minimum that fits as well."""
    starts = [
        replace(best, values=np.append(p.values[:-1], best.values[-1]), starts=p.starts)
        for p in others
    ]
    found = [best, *(minimum(likelihood, likelihood.rescaled(start)) for start in starts)]
    least = min(found, key=lambda point: point.misfit)
    best = next(point for point in found if point.misfit <= least.misfit + 2)
    close = [p for p in found if p.misfit < least.misfit + CLOSE or are_twins(likelihood, least, p)]
    gaps = np.abs([(point.values - best.values)[:-1] for point in close]).max(axis=0)
    if gaps.any():
        # Within the uncertainty, it is the same minimum.
        spread = uncertainty(likelihood, best, likelihood.slopes(best))
        gaps[gaps**2 < 2 * CLOSE * np.diag(spread.covariance)] = 0
    return best, gaps


def _rough(likelihood: Likelihood, points: list[Point]) -> tuple[Likelihood, Point] | None:
    """The fit to a free run, if that is clearly better than the first point's, and unbiased."""
    if not residuals.needed(likelihood, points[0])[: -len(likelihood.turns)].any():
        return None
    if residuals.has_feedback(likelihood, points[0]):
        return None
    free = likelihood.but(corrects=False, pushed=(), moves_starts=False)
    variances = np.append(np.zeros(free.nx), free.sizes.spread**2)

    def fitted(point: Point, first: Likelihood) -> Point:
        # A start that is fitted to the whole run would hide the model's error, so the filter
        # gives it. But a start that stays may hold the scale of an unmeasured state: try both.
        found = minimum(first, free.rescaled(replace(point, variances=variances)))
        point = with_values_fixed(likelihood, replace(found, variances=points[0].variances))
        return minimum(free, free.rescaled(replace(point, variances=variances)))

    ways, before = (
        (free, free.but(moves_starts=True)),
        residuals.free_errors(likelihood, points[0], None),
    )
    found = min((fitted(points[0], way) for way in ways), key=lambda point: point.misfit)
    if not np.any(before > _WORSE * residuals.free_errors(free, found, None)):
        return None
    for point in (fitted(point, way) for point in points[1:] for way in ways):
        found = point if point.misfit < found.misfit - CLOSE else found
    return free, Profile(free, found).descended().best


def _on_all(likelihood: Likelihood, point: Point, runs: list[Run]) -> tuple[Likelihood, Point]:
    """From an excerpt to the whole log."""
    whole = likelihood.but(runs=runs)
    opening = whole.opening()
    return whole, replace(
        point, starts=with_starts(opening, first_states(opening, point), 1.0).starts
    )


def fit(
    plant: Plant | Model, runs: Sequence[Any], dt: float | None = None, *, measured: Any = None
) -> Fit:
    """Estimate a model's tunable `Parameter`s, a plant's lag, gain and delay, and the noise.

    An unknown lag, gain or disturbance is a `Parameter`, and an unknown delay a `Range`. Each run
    is a pair `(x, u)` with rows `dt` seconds apart, which is the model's step by default. With
    `measured`, as in `Estimator`, it is `(y, u)`. NaN is a missing reading.
    """
    plant = Plant(plant) if isinstance(plant, Model) else check.instance("plant", plant, Plant)
    if (model := plant.model) is None:
        raise ValueError("fit needs the plant's model: pass Plant(model, ...)")
    period, signals = (
        model.dt if dt is None else check.positive("dt", dt),
        signals_of(model, measured),
    )
    unknowns = Unknowns(plant, model, signals, period)
    logged, turns = checked_runs(runs, model, signals)
    delay = _check_length(unknowns, logged)
    logged, repeating = without_repeats(logged)
    readings = np.concatenate([run.y for run in logged])
    if not any(len(np.unique(y[np.isfinite(y)])) > 1 for y in readings.T):
        raise ValueError("no signal ever changes, so the runs show nothing; is a sensor stuck?")
    logged, filtered, minima = _trusted(unknowns, logged, turns, delay)
    part, first = filtered.runs, minima[0]
    near = [
        p
        for p in minima[1:]
        if p.misfit < first.misfit + 4 * CLOSE or are_twins(filtered, first, p)
    ]
    best = Profile(filtered, minimum(filtered, first)).descended().best
    filtered, best = residuals.with_pushes(*_cleaned(filtered, best))
    if filtered.pushed:
        best = Profile(filtered, best).descended().best
    best, twins = _twins(filtered, best, near)
    stretch, likelihood, noisy = residuals.stretch_of(filtered, best), filtered, best
    others = list[Point]()
    doubt: Array | float = 0.0
    if stretch is None and (rough := _rough(filtered, [best, *minima[1:]])):
        others, doubt = [best], uncertainty(filtered, best, filtered.slopes(best)).covariance
        likelihood, best = rough
        noisy = with_values_fixed(filtered, replace(best, variances=noisy.variances))

    best, slopes = scored(likelihood, best)
    spread = uncertainty(likelihood, best, slopes)
    rivals = Profile(likelihood, best).rivals(CLOSE * spread.excess)
    brief = filtered, noisy
    if part is not logged:
        filtered, noisy = _on_all(filtered, noisy, logged)
        filtered = residuals.without_wild(filtered, noisy)
        likelihood = likelihood.but(runs=filtered.runs)
        best, slopes = scored(likelihood, replace(best, starts=noisy.starts), tolerance=0.25)
        spread = uncertainty(likelihood, best, slopes)
        if rivals:
            profile = Profile(likelihood, best).descended()
            best, rivals = profile.best, profile.rivals(CLOSE * spread.excess)
        noisy = replace(best, variances=noisy.variances) if others else best
        brief = brief[0], replace(noisy, starts=brief[1].starts)
    spread = spread._replace(covariance=spread.covariance + doubt)
    found = Findings(likelihood, best, spread, rivals, others, twins, (filtered, noisy), brief)
    return Fit(found, stretch, repeating)
