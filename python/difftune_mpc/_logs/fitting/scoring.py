"""Fisher's scoring: Gauss-Newton steps on the likelihood, damped and within bounds."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._support import Array
from .likelihood import Likelihood, Point, Slopes

# The most that a step moves a value on its chart, and the factors by which it moves a variance.
_RADIUS, _FALL, _RISE = 1.5, 1e-2, 1e6
_ITERATIONS = 80
_OFF = np.log(10)


class Chart(NamedTuple):
    """Coordinates that are linear within `knee` of zero, and logarithmic beyond it."""

    knee: Array

    def of(self, values: Array) -> Array:
        return np.asarray(np.arcsinh(values / self.knee))

    def back(self, places: Array) -> Array:
        return np.asarray(self.knee * np.sinh(places))

    def slope(self, values: Array) -> Array:
        return np.asarray(np.hypot(values, self.knee))


class Held(NamedTuple):
    """What a fit keeps as it is: the unknowns, or their component along a direction."""

    chart: Chart
    lower: Array
    upper: Array
    direction: Array | None = None
    # A place on the chart that draws them weakly, so that what the runs leave open stays near it.
    guess: Array | None = None

    def pull(self, point: Point) -> Array:
        """The distance from the guess, in the factors by which one may be off."""
        place = self.chart.of(point.values[:-1])
        return 0 * place if self.guess is None else (place - self.guess) / _OFF


def freely(likelihood: Likelihood) -> Held:
    of = likelihood.unknowns
    spans = np.minimum(of.upper - of.lower, 1.0)
    knee = np.where(of.start != 0, np.abs(of.start) / 30, np.where(spans > 0, spans, 1.0) / 3)
    return Held(Chart(knee), of.least, of.upper, guess=Chart(knee).of(of.start))


def eliminated(slopes: Slopes, shared: int, damping: float = 1e-11) -> tuple[Array, Array, Array]:
    """The information of the `shared` columns when each run's start follows them.

    Also the inverse of each start's own information, and the factors by which it follows.
    """
    own, mixed = slopes.information[:, shared:, shared:], slopes.information[:, shared:, :shared]
    # A start that the run hardly shows stays within some tens of its units.
    ridge = damping * np.einsum("rii->ri", own) + 1e-3
    inverse = np.linalg.inv(own + ridge[:, None] * np.eye(own.shape[1]))
    follows = -inverse @ mixed
    whole = slopes.information[:, :shared, :shared].sum(axis=0)
    return whole + np.einsum("rki,rkj->ij", mixed, follows), inverse, follows


def _step(
    likelihood: Likelihood, point: Point, slopes: Slopes, held: Held, damping: float, radius: float
) -> tuple[Point, float]:
    """The next point, and the gain that it promises."""
    from scipy.optimize import lsq_linear

    count, shared = len(point.values), len(point.values) + len(point.variances)
    chart = Chart(np.append(held.chart.knee, 1.0))
    lower, upper = np.append(held.lower, 2.0), np.append(held.upper, max(likelihood.steps, 3))
    place = chart.of(point.values)
    matrix, inverse, follows = eliminated(slopes, shared, max(damping, 1e-11))
    sums = np.array([blocks.sum(axis=0) for blocks in slopes.gradients])
    gradient = sums[:, :shared].sum(axis=0) + np.einsum("rk,rki->i", sums[:, shared:], follows)
    alone = -np.einsum("rij,rj->ri", inverse, sums[:, shared:])

    units = np.concatenate([chart.slope(point.values), np.ones(len(point.variances))])
    shares = likelihood.floors / np.where(point.variances > 0, point.variances, 1.0)
    low = np.concatenate(
        [
            np.maximum(chart.of(lower) - place, -radius),
            np.maximum(shares, _FALL ** (radius / _RADIUS)) - 1,
        ]
    )
    high = np.concatenate(
        [
            np.minimum(chart.of(upper) - place, radius),
            np.full(len(shares), _RISE ** (radius / _RADIUS) - 1),
        ]
    )
    matrix, gradient = matrix * units * units[:, None], gradient * units
    if held.guess is not None:
        gradient[: count - 1] += held.pull(point) / _OFF
        matrix[: count - 1, : count - 1] += np.eye(count - 1) / _OFF**2
    effect = np.sqrt(np.einsum("rii->i", slopes.information)[:shared].clip(0)) * units
    # An unknown that matters little is damped too, so that it stays where it was guessed.
    effect[:count] = np.hypot(effect[:count], 1 / _OFF)
    step, free = np.zeros(shared), (effect > 1e-30) & (high - low > 1e-12)
    if free.any():
        scale = effect[free]
        values, vectors = np.linalg.eigh(matrix[np.ix_(free, free)] / scale / scale[:, None])
        roots = np.sqrt(values.clip(0) + damping + 1e-11)
        rows, wanted = roots[:, None] * vectors.T, -vectors.T @ (gradient[free] / scale) / roots
        if held.direction is not None:
            along = np.pad(held.direction, (0, shared - count + 1))[free] / scale
            rows = np.vstack([rows, 1e3 * along / max(np.linalg.norm(along), 1e-300)])
            wanted = np.append(wanted, 0.0)
        bounds = low[free] * scale, high[free] * scale
        step[free] = lsq_linear(rows, wanted, bounds, method="bvls").x / scale
    gain = -gradient @ step - step @ matrix @ step / 2 - np.sum(alone * sums[:, shared:]) / 2
    moved = replace(
        point,
        values=np.clip(chart.back(place + step[:count]), lower, upper),
        variances=np.maximum(
            point.variances * (1 + likelihood.shares @ step[count:]), likelihood.floors
        ),
        starts=point.starts + (alone + follows @ (step * units)) * likelihood.units,
    )
    return moved, float(gain)


def scored(
    likelihood: Likelihood, point: Point, held: Held | None = None, tolerance: float = 0.01
) -> tuple[Point, Slopes]:
    """The nearest minimum of the misfit, to within about `tolerance`, and the slopes there."""
    held, damping, radius = held or freely(likelihood), 1e-6, _RADIUS
    slopes, slow = likelihood.slopes(point), 0
    for _ in range(_ITERATIONS * bool(np.isfinite(slopes.misfit))):
        moved, promised = _step(likelihood, point, slopes, held, damping, radius)
        if promised < tolerance and (radius < _RADIUS or damping < 1e-8):
            break
        if promised < tolerance:
            damping = 1e-12
            continue
        there = likelihood.slopes(moved)
        nearer = np.sum(held.pull(point) ** 2 - held.pull(moved) ** 2) / 2
        if (gain := slopes.misfit - there.misfit + nearer) > 0:
            point, slopes = moved, there
        if gain > 0.25 * promised:
            damping, radius = damping / 10, min(2 * radius, _RADIUS)
        else:
            damping, radius = max(10 * damping, 1e-6), radius / 2
        slow = slow + 1 if 0 < gain < 3 * tolerance else slow * (not gain > 0)
        if slow == 3 or damping > 1e6:
            break
    return replace(point, misfit=slopes.misfit), slopes


def minimum(
    likelihood: Likelihood, point: Point, held: Held | None = None, tolerance: float = 0.01
) -> Point:
    return scored(likelihood, point, held, tolerance)[0]


def with_values_fixed(likelihood: Likelihood, point: Point) -> Point:
    """The noise and the starts that suit these values of the unknowns."""
    values = point.values[:-1]
    return minimum(likelihood, point, Held(freely(likelihood).chart, values, values), 0.1)


def with_starts(likelihood: Likelihood, point: Point, tolerance: float = 0.01) -> Point:
    """The starts that suit all else."""
    shared = len(point.values) + len(point.variances)
    misfits, shares = likelihood.misfits(point), np.ones(len(point.starts))
    for _ in range(_ITERATIONS // 4 * bool(np.isfinite(misfits).all())):
        slopes = likelihood.slopes(point)
        gradients = np.array([blocks[:, shared:].sum(axis=0) for blocks in slopes.gradients])
        step = shares[:, None] * np.einsum("rij,rj->ri", eliminated(slopes, shared)[1], gradients)
        if not np.sum(step * gradients, axis=1).max() > tolerance:
            break
        moved = replace(point, starts=point.starts - step * likelihood.units)
        is_better = (there := likelihood.misfits(moved)) < misfits
        point = replace(point, starts=np.where(is_better[:, None], moved.starts, point.starts))
        misfits, shares = np.fmin(there, misfits), np.where(is_better, 1.0, shares / 4)
    return point
