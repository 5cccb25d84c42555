"""Piecewise polynomials on a grid: one search along each axis, then arithmetic on that piece."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support import Array, ensure_room
from .scalar import Expr, apply


def _read(op: str, table: Array, at: Any) -> Any:
    """The core's "search" or "fetch", on a symbol or on an array of numbers."""
    if op == "fetch" and (table == table[0]).all():
        return float(table[0])
    if isinstance(at, Expr):
        return apply(op, Expr("table", data=tuple(table.tolist())), at) if len(table) else 0.0
    return np.searchsorted(table, at, "right") if op == "search" else table[np.intp(at)]


class Axis(NamedTuple):
    # Where each piece but the first begins, and the point that each is expanded about.
    switches: Array
    origins: Array
    terms: int
    # If the origins are corners, one over the half width of each piece.
    sharpness: Array | None = None

    def basis(self, x: Any) -> tuple[Any, list[Any]]:
        """The piece that `x` is in, and the functions that its coefficients weigh."""
        piece = _read("search", self.switches, x)
        d = x - _read("fetch", self.origins, piece)
        if self.sharpness is None:
            return piece, list(itertools.accumulate([1.0] + [d] * (self.terms - 1), np.multiply))
        # As `min` and `max`, a corner is one that the solver knows how to round off.
        d = d * _read("fetch", self.sharpness, piece)
        return piece, [1.0, np.minimum(0.0, d), np.maximum(d, 0.0)]


class Piecewise(NamedTuple):
    axes: tuple[Axis, ...]
    # A pair (term, piece) of dimensions for each axis, and then those of a value.
    coefficients: Array

    @classmethod
    def of(cls, values: Array, rules: Sequence[Any], terms: Sequence[int]) -> Piecewise:
        """Each rule turns the data along one of the leading dimensions into an axis, with so many
        `terms` for each piece."""
        # The coefficients are there twice while they are made.
        ensure_room(f"a table of shape {values.shape}", 2 * values.size * math.prod(terms))
        axes = []
        for k, rule in enumerate(rules):
            axis, made = rule(np.moveaxis(values, 2 * k, 0))
            values = np.moveaxis(made, (0, 1), (2 * k, 2 * k + 1))
            axes.append(axis)
        return cls(tuple(axes), values)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.coefficients.shape[2 * len(self.axes) :]

    def entries(self, *point: Any) -> list[Any]:
        """Each entry of the value, at one symbol or one array of numbers for each axis."""
        place, bases = 0.0, []
        for axis, x in zip(self.axes, point, strict=True):
            piece, basis = axis.basis(x)
            place = place * len(axis.origins) + piece
            bases.append(basis)
        sums: list[Any] = [0.0] * math.prod(self.shape)
        for terms in itertools.product(*(range(axis.terms) for axis in self.axes)):
            block = self.coefficients[tuple(i for term in terms for i in (term, slice(None)))]
            factor = math.prod(basis[term] for basis, term in zip(bases, terms, strict=True))
            for i, column in enumerate(block.reshape(-1, len(sums)).T):
                sums[i] = sums[i] + _read("fetch", column, place) * factor
        return sums


def corners(grid: Array, values: Array, hold: bool) -> tuple[Axis, Array]:
    """Straight lines between the points. Beyond the ends they go on, or `hold` the last value."""
    widths, along = np.diff(grid), (slice(None),) + (None,) * (values.ndim - 1)
    slopes = np.diff(values, axis=0) / widths[along]
    slopes = np.concatenate([slopes[:1] * (not hold), slopes, slopes[-1:] * (not hold)])
    half = np.minimum(np.append(widths[0], widths), np.append(widths, widths[-1])) / 2
    axis = Axis(grid[:-1] + widths / 2, grid, 3, 1 / half)
    return axis, np.stack([values, slopes[:-1] * half[along], slopes[1:] * half[along]])


def steps(grid: Array, values: Array) -> tuple[Axis, Array]:
    """The slope of `corners`."""
    widths = np.diff(grid).reshape(-1, *(1,) * (values.ndim - 1))
    return Axis(grid[1:-1], grid[:-1], 1), (np.diff(values, axis=0) / widths)[None]


def expanded(spline: Any, breaks: Array, degree: int, straight: bool = False) -> tuple[Axis, Array]:
    """A SciPy spline between its `breaks`. Beyond them its end pieces go on, or `straight`
    lines."""
    # A staircase may take its last step right at its end.
    origins = np.append(breaks[0], breaks) if straight else breaks[: -1 if degree else None]
    taylor = np.stack([spline(origins, m) / math.factorial(m) for m in range(degree + 1)])
    if straight:
        taylor[2:, [0, -1]] = 0
    return Axis(origins[1:], origins, degree + 1), taylor


def b_spline(knots: Array, degree: int, coefficients: Array) -> tuple[Axis, Array]:
    from scipy.interpolate import BSpline

    breaks = np.unique(knots[degree : len(knots) - degree])
    spline = BSpline(knots, coefficients, degree)
    if degree == 1 and len(breaks) == len(knots) - 2:
        return corners(breaks, spline(breaks), hold=False)
    return expanded(spline, breaks, degree)
