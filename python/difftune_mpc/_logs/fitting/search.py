"""Finds the likeliest values and delays from a poor guess, and the others that come close."""

from __future__ import annotations

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np

from ..._problem import refined
from ..._support import Array, check
from .likelihood import Likelihood, Point
from .runs import Run
from .scoring import freely, minimum
from .unknowns import Delays

# The family reaches so many standard deviations, which is so much misfit.
REACH = 3.5
CLOSE = REACH**2 / 2
# So many points within this factor of the guess are tried, and so many of them are followed.
_TRIED, _FACTOR, _FOLLOWED = 32, 10.0, 2
# An integrator's step is too long if halving it changes this share of a signal's motion.
_COARSE = 0.02
# Minima are two if a value differs by this factor. They predict alike if their errors differ by
# less than this share.
_APART, _ALIKE = 2.0, 0.05
# A fit is poor if a free run misses a signal by this share of its spread.
POOR = 0.3


def _misfit(point: Point) -> float:
    return point.misfit


def first_states(likelihood: Likelihood, point: Point) -> Point:
    """With a start for each run that explains its first readings."""
    states, nx, tried = likelihood.unknowns.signals.states, likelihood.nx, []
    firsts = np.array(
        [run.y[(~run.ignored).argmax(axis=0), range(len(states))] for run in likelihood.runs]
    )
    controls = [run.u[0] for run in likelihood.runs]
    is_whole = all(
        {s for s, y in zip(states, row, strict=True) if y == y} >= {*range(nx)} for row in firsts
    )
    # The last two are for an angle, which may be anywhere.
    for fill in [0.0] if is_whole else [0.0, np.nanmean(firsts, axis=1)[:, None], 1.0, 2.5, -2.0]:
        x = np.zeros((len(firsts), nx)) + fill
        for i, column in zip(states, firsts.T, strict=True):
            if i is not None:
                x[:, i] = np.where(np.isnan(column), x[:, i], column)
        each = replace(point, starts=np.hstack([x, controls]))
        if None in states:
            # Correcting by the same reading again and again is Newton's method.
            runs = [
                Run(np.array([y, y]), u[None], np.isnan([y, y]))
                for y, u in zip(firsts, controls, strict=True)
            ]
            opening = likelihood.but(runs=runs, scales=1e3 * likelihood.scales, corrects=True)
            for _ in range(6):
                x = np.array([trace.estimates[0, :nx] for trace in opening.traces(each)])
                each = replace(each, starts=np.hstack([x, controls]))
        tried.append((np.nan_to_num(each.starts, posinf=0, neginf=0), likelihood.misfits(each)))
    starts, misfits = map(np.array, zip(*tried, strict=True))
    return replace(point, starts=starts[misfits.argmin(axis=0), range(len(firsts))])


def _scales(likelihood: Likelihood, point: Point) -> Array:
    """Of each state: its own spread, or else the change that soon moves a signal by that one's."""
    y, u, _ = likelihood.runs[0]
    steps, spread = min(len(u), 50), likelihood.sizes.spread
    brief = likelihood.but(
        runs=[Run(y[: steps + 1], u[:steps], np.ones_like(y[: steps + 1], bool))]
    )
    is_read = likelihood.is_read
    start, states = point.starts[:1], likelihood.unknowns.signals.states
    free, scales = brief.traces(replace(point, starts=start))[0].free, []
    for i, unit in enumerate(np.eye(start.shape[1])[: likelihood.nx]):
        size = max(abs(start[0, i]), 1.0)
        moved = brief.traces(replace(point, starts=start + 1e-6 * size * unit))[0].free
        with np.errstate(all="ignore"):
            effects = np.nan_to_num(np.abs(moved - free) / spread / 1e-6, posinf=0)[:, is_read]
        # A model that runs away at a poor guess would make any change look large.
        effect = min(effects.max(), 100 * effects[: likelihood.nx + 1].max())
        is_measured = i in states and is_read[states.index(i)]
        scales.append(spread[states.index(i)] if is_measured else size / max(effect, 1e-3))
    return np.array(scales)


def guessed(likelihood: Likelihood, values: Array) -> tuple[Likelihood, Point]:
    """The likelihood with its states' sizes, and a point with these values of the unknowns."""
    of, sizes = likelihood.unknowns, likelihood.sizes
    values = np.append(np.clip(values, of.least, of.upper), 10.0)
    point = Point(values, np.zeros(0), np.zeros(0), tuple(float(each[0]) for each in of.delays))
    for is_first in (True, False):
        process = likelihood.scales * np.min(
            sizes.change / sizes.spread, initial=1, where=sizes.change > sizes.least
        )
        point = replace(point, variances=np.concatenate([process, sizes.noise]) ** 2)
        point = first_states(likelihood, point)
        if is_first:
            likelihood = likelihood.but(scales=_scales(likelihood, point))
    return likelihood, point


def _with_delay(delays: Delays, group: int, steps: float) -> Delays:
    return (*delays[:group], float(steps), *delays[group + 1 :])


def _scanned(likelihood: Likelihood, point: Point) -> Point:
    """With the delays that best suit its values, from all that are allowed."""
    for group, allowed in enumerate(likelihood.unknowns.delays):
        tried = (replace(point, delays=_with_delay(point.delays, group, d)) for d in allowed)
        point = replace(point, delays=min(map(likelihood.rescaled, tried), key=_misfit).delays)
    return point


def is_coarse(likelihood: Likelihood, point: Point) -> bool:
    """Whether the integrator's own error is a notable part of the predictions."""
    if (finer := refined(likelihood.unknowns.source, likelihood.unknowns.period)) is None:
        return False
    errors = [
        np.concatenate([trace.innovations for trace in each.traces(point)])
        for each in (likelihood, likelihood.but(finer))
    ]
    gaps = np.sqrt(np.mean(np.nan_to_num(errors[0] - errors[1]) ** 2, axis=0))
    return bool((gaps > _COARSE * likelihood.sizes.change).any())


def are_twins(likelihood: Likelihood, point: Point, other: Point) -> bool:
    """Whether the `other`, worse, minimum may be the same machine, as when two lags swap.

    Their free runs then differ by less than the better one misses the log beyond its noise. Their
    misfits may differ by more than chance, since each filters what the model lacks in its own way.
    """
    places = [freely(likelihood).chart.of(each.values[:-1]) for each in (point, other)]
    readings = sum(int((~run.ignored).sum()) for run in likelihood.runs)
    is_apart = (np.abs(places[0] - places[1]) > np.log(_APART)).any()
    if not (is_apart and abs(point.misfit - other.misfit) < _ALIKE * readings):
        return False
    own, theirs = (np.vstack([t.free for t in likelihood.traces(p)]) for p in (point, other))
    logged = np.vstack([run.used for run in likelihood.runs])
    is_used, spread = np.isfinite(logged), likelihood.sizes.spread
    noise = np.broadcast_to(np.sqrt(point.variances[-len(spread) :]), logged.shape)
    with np.errstate(all="ignore"):
        gap, error, floor = (
            np.mean((each / spread)[is_used] ** 2) for each in (own - theirs, own - logged, noise)
        )
    return bool(gap < error - 1.2 * floor and error < POOR**2)


class Profile:
    """The best fit at each of the delays that have been tried."""

    def __init__(self, likelihood: Likelihood, best: Point) -> None:
        self._likelihood, self.best, self._points = likelihood, best, {best.delays: best}

    def _at(self, group: int, steps: float) -> Point:
        delays = _with_delay(self.best.delays, group, steps)
        if delays not in self._points:
            near = min(
                self._points.values(), key=lambda p: np.abs(np.subtract(p.delays, delays)).sum()
            )
            start = self._likelihood.rescaled(replace(near, delays=delays))
            self._points[delays] = minimum(self._likelihood, start, tolerance=0.05)
        return self._points[delays]

    def _moves_to(self, group: int, steps: float) -> bool:
        if int(steps) not in self._likelihood.unknowns.delays[group]:
            return False
        if is_better := (point := self._at(group, steps)).misfit < self.best.misfit - 0.01:
            self.best = point
        return is_better

    def descended(self) -> Profile:
        """Until neither a neighbour nor a scan finds a better delay."""
        before = None
        while before is not self.best:
            before, scanned = self.best, _scanned(self._likelihood, self.best)
            for group, steps in enumerate(scanned.delays):
                self._moves_to(group, steps)
                for sign in (-1, 1):
                    stride = 1
                    while stride:
                        moved = self._moves_to(group, self.best.delays[group] + sign * stride)
                        stride = 2 * stride if moved else stride // 2
        return self

    def rivals(self, rise: float) -> list[Point]:
        """Fits within this `rise` of the best misfit, out to the farthest of each delay."""
        found, best = {}, self.best
        for group, allowed in enumerate(self._likelihood.unknowns.delays):
            here = best.delays[group]
            for sign, room in ((-1, here - allowed[0]), (1, allowed[-1] - here)):
                # A real delay is no whole number of steps, so the first try is half of one.
                inside, outside, gap = 0.0, room + 1, 0.5
                while inside < gap < outside and gap <= room:
                    point = self._at(group, here + sign * gap)
                    if point.misfit <= best.misfit + rise:
                        found[point.delays], inside = point, gap
                    else:
                        outside = gap
                    gap = min(2 * inside, room) if outside > room else (inside + outside) // 2
        return list(found.values())


def _others(likelihood: Likelihood, guess: Point) -> Iterable[Point]:
    """The most promising of some other guesses, and those with all values higher or lower."""
    of, count = likelihood.unknowns, len(guess.values) - 1
    powers = (
        np.random.default_rng(0).permuted(np.tile(np.linspace(-1, 1, _TRIED), (count, 1)), axis=1).T
    )
    tried = []
    for power in [*powers, np.ones(count), -np.ones(count)] if count else []:
        values = np.clip(guess.values[:-1] * _FACTOR**power, of.least, of.upper)
        tried.append(
            likelihood.rescaled(replace(guess, values=np.append(values, guess.values[-1])))
        )
    return sorted(tried[:-2], key=_misfit)[:_FOLLOWED] + tried[-2:]


def _distinct(likelihood: Likelihood, points: list[Point]) -> list[Point]:
    chart, kept = freely(likelihood).chart, list[Point]()
    for point in points:
        if np.isfinite(point.misfit) and not any(
            other.misfit < point.misfit + 2
            and np.allclose(chart.of(point.values[:-1]), chart.of(other.values[:-1]), 0, 0.05)
            for other in kept
        ):
            kept.append(point)
    return kept


def _minima(likelihood: Likelihood, guess: Point, *more: Point) -> list[Point]:
    """The minima that several starts lead to, with the one to trust first."""
    scanned = _scanned(likelihood, guess)
    with ThreadPoolExecutor(check.threads_for(None)) as pool:
        starts = [scanned, *pool.map(partial(_scanned, likelihood), _others(likelihood, scanned))]
        starts += [*more] + [guess] * (guess.delays != scanned.delays)
        found = list(
            pool.map(lambda p: minimum(likelihood, likelihood.rescaled(p), None, 0.1), starts)
        )
    if not np.isfinite(least := min(map(_misfit, found))):
        raise ValueError("the model is not finite along the runs; check their units and order")
    # An integrator's error makes a false twin of a minimum. Among true ones, the guess decides.
    found = _distinct(likelihood, found)
    sound = [point for point in found if not is_coarse(likelihood, point)]
    if min(map(_misfit, sound), default=np.inf) <= least + CLOSE:
        found, least = sound, min(map(_misfit, sound))
    return sorted(found, key=lambda point: point.misfit > least + 2)


def searched(likelihood: Likelihood) -> tuple[Likelihood, list[Point]]:
    """The likelihood with its states' sizes, and its minima."""
    likelihood, guess = guessed(likelihood, likelihood.unknowns.start)
    minima = _minima(likelihood, guess)
    # The size of an unmeasured state comes from the model, so a poor guess gets it wrong.
    resized, best = guessed(likelihood, minima[0].values[:-1])
    if np.abs(np.log10(resized.scales / likelihood.scales)).max() < 1:
        return likelihood, minima
    guess = first_states(resized, replace(best, values=guess.values))
    return resized, _minima(resized, guess, replace(best, delays=minima[0].delays))
