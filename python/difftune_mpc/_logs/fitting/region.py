"""How well the runs determine the unknowns, and the region of plants that they allow."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._closed_loop import Tied
from ..._support import Array
from .likelihood import Likelihood, Point, Slopes
from .scoring import Chart, Held, eliminated, minimum
from .search import CLOSE, REACH

# Where the runs set no limit, the region ends at about this factor. Its knots are so far apart.
_FACTOR, _KNOTS = 3.0, 0.125


class Uncertainty(NamedTuple):
    """Of the unknowns, at one delay."""

    covariance: Array
    information: Array
    # How much more the blocks of the log disagree than the model of the noise expects.
    excess: float
    # By how much each run's start follows each unknown.
    follows: Array


def size_of(likelihood: Likelihood, point: Point) -> Array:
    """What each unknown's uncertainty is compared with."""
    of = likelihood.unknowns
    size = np.maximum(np.abs(point.values[:-1]), np.abs(of.start))
    return np.maximum(size, of.period * of.is_lag)


def uncertainty(likelihood: Likelihood, point: Point, slopes: Slopes) -> Uncertainty:
    """The inverse of the information, widened wherever the blocks' gradients scatter more."""
    count, shared = len(point.values) - 1, len(point.values) + len(point.variances)
    matrix, _, follows = eliminated(slopes, shared)
    blocks = np.concatenate(
        [g[:, :shared] + g[:, shared:] @ f for g, f in zip(slopes.gradients, follows, strict=True)]
    )
    effect = np.sqrt(np.einsum("rii->i", slopes.information)[:shared].clip(0))
    scale = np.where(effect > 0, effect, 1.0)
    matrix, blocks = matrix / scale / scale[:, None], blocks / scale
    # The noise follows the unknowns too.
    noise = np.linalg.pinv(matrix[count:, count:], 1e-9, hermitian=True) @ matrix[count:, :count]
    matrix = matrix[:count, :count] - matrix[:count, count:] @ noise
    blocks, scale = blocks[:, :count] - blocks[:, count:] @ noise, scale[:count]
    blocks -= blocks.mean(axis=0)
    values, vectors = np.linalg.eigh(matrix)
    # Rounding leaves about this much information where there is none.
    known = values > 1e-9
    root = vectors[:, known] / np.sqrt(values[known])
    excess, turned = np.linalg.eigh((blocks @ root).T @ (blocks @ root))
    root = root @ turned * np.sqrt(np.maximum(excess, 1.0)) / scale[:, None]
    size = size_of(likelihood, point)
    size = np.where(size > 0, size, 1.0)
    blind = np.where(np.abs(vectors[:, ~known]) > 1e-4, vectors[:, ~known], 0.0) / scale[:, None]
    blind *= 1e4 / np.abs(blind / size[:, None]).max(axis=0, initial=0)
    return Uncertainty(
        root @ root.T + blind @ blind.T,
        matrix * scale * scale[:, None],
        max(float(excess.sum()) / max(len(excess), 1), 1.0),
        follows[:, :, :count] * likelihood.units[:, None],
    )


class Region:
    """An ellipsoid of the unknowns, whose axes may bend and whose centre moves with the delays."""

    def __init__(
        self,
        likelihood: Likelihood,
        best: Point,
        spread: Uncertainty,
        rivals: Sequence[Point],
        others: Sequence[Point],
    ) -> None:
        """`rivals` are at other delays. The region also reaches the values of the `others`."""
        of, values = likelihood.unknowns, best.values[:-1]
        size = size_of(likelihood, best)
        alone = np.maximum(np.diag(spread.information), 1e-300) ** -0.5
        # An unknown that would be well known if the others were is on a logarithmic chart, where
        # the products and ratios that a log reveals are straight lines.
        self._chart = chart = Chart(np.minimum(REACH * alone, np.where(size > 0, size, 1.0) / 2))
        least = np.sign(values) * np.minimum(np.abs(values), alone) / 10
        keeps_sign = (values * of.start > 0) & ~(
            np.isfinite(of.upper - of.lower) & (of.lower < 0) & (of.upper > 0)
        )
        lower = np.where(keeps_sign & (values > 0), np.maximum(of.least, least), of.least)
        upper = np.where(keeps_sign & (values < 0), np.minimum(of.upper, least), of.upper)
        self._centre, slope = chart.of(values), chart.slope(values)
        gaps = np.reshape(
            [chart.of(p.values[:-1]) - self._centre for p in others], (len(others), len(values))
        )
        shape = REACH**2 * spread.covariance / slope / slope[:, None] + 2 * gaps.T @ gaps
        squares, self._axes = np.linalg.eigh(shape)
        lengths = np.minimum(np.sqrt(squares.clip(0)), np.log(_FACTOR))
        self._paths = [
            [
                self._path(likelihood, best, spread, Held(chart, lower, upper, axis), sign * length)
                for sign in (-1, 1)
            ]
            for axis, length in zip(self._axes.T, lengths, strict=True)
        ]

        self._period, self._shifts, ends = of.period, [], []
        for group, given in enumerate(of.ranges):
            points = [best, *(p for p in rivals if p.delays[group] != best.delays[group])]
            points.sort(key=lambda p: p.delays[group])
            steps = np.array([p.delays[group] for p in points])
            shifts = np.array([chart.of(p.values[:-1]) - self._centre for p in points])
            self._shifts.append((steps, shifts.clip(-np.log(_FACTOR), np.log(_FACTOR))))
            ends.append(
                np.clip(of.period * (steps[[0, -1]] + [-0.499, 0.499]), given.low, given.high)
            )
        sides = []
        for sign in (-1, 1):
            total = sum((sign * np.vstack(paths)).max(axis=0) ** 2 for paths in self._paths)
            moves = sum((sign * shifts).max(axis=0) for _, shifts in self._shifts)
            sides.append(
                np.clip(chart.back(self._centre + sign * (np.sqrt(total) + moves)), lower, upper)
            )
        sides[0] = np.where(sides[0] <= of.least, of.lower, sides[0])
        self._ends = np.vstack([np.transpose(sides), np.reshape(ends, (-1, 2))])

    def _path(
        self, likelihood: Likelihood, best: Point, spread: Uncertainty, held: Held, length: float
    ) -> Array:
        """Knots from the centre along an axis, which follow the valley if a line would leave it."""
        chart, axis = held.chart, np.asarray(held.direction)

        def moved(point: Point, step: Array) -> Point:
            values = np.clip(chart.back(chart.of(point.values[:-1]) + step), held.lower, held.upper)
            starts = point.starts + spread.follows @ (step * chart.slope(point.values[:-1]))
            return replace(point, values=np.append(values, point.values[-1]), starts=starts)

        line = length * axis * chart.slope(best.values[:-1])
        limit = best.misfit + line @ spread.information @ line + CLOSE * spread.excess
        if abs(length) < _KNOTS / 4 or likelihood.misfit(moved(best, length * axis)) < limit:
            return np.outer([0, length], axis)
        knots, point, count = [0 * axis], best, int(np.ceil(abs(length) / _KNOTS))
        for _ in range(count):
            before, point = (
                point,
                minimum(likelihood, moved(point, length / count * axis), held, 0.3),
            )
            place = chart.of(point.values[:-1]) - self._centre
            if not point.misfit < limit:
                share = np.sqrt((limit - before.misfit) / (point.misfit - before.misfit))
                return np.array([*knots, knots[-1] + share * (place - knots[-1])])
            knots.append(place)
        return np.array(knots)

    def entries(self) -> list[Tied]:
        """The range of each unknown, and then of each delay."""
        return [Tied(*ends, region=self, entry=i) for i, ends in enumerate(self._ends)]

    def __call__(self, shares: Mapping[int, float]) -> Array:
        """The values at a point of the unit cube, whose surface goes to the ellipsoid's."""
        count, (low, high) = len(self._centre), self._ends.T
        given = np.array([shares.get(i, 0.5) for i in range(len(low))])
        delays, cube = (low + given * (high - low))[count:], 2 * given[:count] - 1
        ball = cube * np.abs(cube).max(initial=0) / max(np.linalg.norm(cube), 1e-300)
        place = self._centre.copy()
        for share, paths in zip(ball @ self._axes, self._paths, strict=True):
            path = paths[int(share > 0)]
            place += _between(abs(share), np.linspace(0, 1, len(path)), path)
        for delay, (steps, shifts) in zip(delays, self._shifts, strict=True):
            place += _between(round(delay / self._period), steps, shifts)
        return np.asarray(np.clip([*self._chart.back(place), *delays], low, high))


def _between(at: float, knots: Array, rows: Array) -> Array:
    return np.array([np.interp(at, knots, column) for column in rows.T])
