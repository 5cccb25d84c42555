"""Tables and splines that a traced function may call."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from .._support import Array, check
from .array import is_symbolic, symbolic
from .piecewise import Piecewise, b_spline, corners, expanded


def _cubic(grid: Array, values: Array) -> Any:
    from scipy.interpolate import CubicSpline

    return expanded(CubicSpline(grid, values), grid, 3, straight=True)


def _grids(grid: Any) -> list[Array]:
    several = isinstance(grid, list | tuple | np.ndarray) and len(grid) and np.ndim(grid[0]) == 1
    grids = [check.finite("grid", axis) for axis in (grid if several else [grid])]
    if len(grids) > 2 or any(axis.ndim != 1 or len(axis) < 2 for axis in grids):
        raise ValueError("grid must be one axis of at least two points, or a pair of such axes")
    for axis in grids:
        for i in np.flatnonzero(np.diff(axis) <= 0):
            raise ValueError(
                f"grid must be strictly increasing, but entry {i + 1} is {axis[i + 1]:g} after "
                f"{axis[i]:g}"
            )
    return grids


def _from_points(grid: Any, values: Any, kind: str) -> Piecewise:
    grids, values = _grids(grid), check.finite("values", values)
    shape = tuple(map(len, grids))
    if values.shape[: len(shape)] != shape:
        raise ValueError(f"values must have shape {shape} like the grid, got {values.shape}")
    cubic = check.choice("kind", kind, ["cubic", "linear"]) == "cubic"
    rule = _cubic if cubic else partial(corners, hold=False)
    return Piecewise.of(values, [partial(rule, axis) for axis in grids], [3 + cubic] * len(grids))


def _from_scipy(spline: Any) -> tuple[Piecewise, Any]:
    """The pieces, and what the spline does beyond its ends, where they do not just go on."""
    from scipy import interpolate as si

    if isinstance(spline, si.PPoly) and spline.x[0] < spline.x[-1]:
        along_first = si.PPoly(spline.c, spline.x)
        axis, taylor = expanded(along_first, np.unique(spline.x), len(spline.c) - 1)
        table, ends = Piecewise((axis,), taylor), [spline.x[[0, -1]]]
        return table, ({True: None, False: "nan"}.get(spline.extrapolate, "periodic"), ends)
    if isinstance(spline, si.BSpline):
        parts, values = [(spline.t, spline.k)], spline.c
        beyond = {True: None, False: "nan"}.get(spline.extrapolate, "periodic")
    elif isinstance(spline, si.UnivariateSpline):
        knots, values = spline.get_knots(), spline.get_coeffs()
        degree = len(values) - len(knots) + 1
        parts = [(np.pad(knots, degree, "edge"), degree)]
        beyond = [None, "zero", "nan", "hold"][spline.ext]
    elif isinstance(spline, si.BivariateSpline):
        parts, beyond = list(zip(spline.get_knots(), spline.degrees, strict=True)), "hold"
        values = spline.get_coeffs().reshape([len(t) - k - 1 for t, k in parts])
    else:
        raise TypeError(
            "Lookup takes a grid and its values, or one of SciPy's PPoly (such as CubicSpline), "
            f"BSpline, UnivariateSpline or BivariateSpline; got {type(spline).__name__}"
        )
    rules = [partial(b_spline, *part) for part in parts]
    table = Piecewise.of(values, rules, [degree + 1 for _, degree in parts])
    return table, (beyond, [t[[k, -k - 1]] for t, k in parts])


class Lookup:
    """A table in one or two dimensions, to call on numbers or in a traced function.

    `grid` is one increasing axis or a pair, and `kind` is "cubic" or "linear". Beyond its ends the
    table goes on along its last slope. In their place, pass one of SciPy's splines, which keeps its
    own rule beyond the ends. A call costs about the same whatever the table's size.
    """

    __module__ = "difftune_mpc"

    _beyond: str | None
    _ends: list[Any]

    def __init__(self, grid: Any, values: Any = None, kind: str = "cubic") -> None:
        self._table, (self._beyond, self._ends) = (
            _from_scipy(grid) if values is None else (_from_points(grid, values, kind), (None, []))
        )

    def __call__(self, *point: Any) -> Any:
        """The value at `x`, or at `x, y`. Arrays are looked up entry by entry."""
        count, shape = len(self._table.axes), self._table.shape
        if len(point) == 1 < count and np.shape(point[0]) == (count,):
            point = tuple(point[0])
        if len(point) != count:
            raise TypeError(f"this Lookup takes {count} coordinates, got {len(point)}")
        if not is_symbolic(point):
            arrays = np.broadcast_arrays(*(np.asarray(x, dtype=float) for x in point))
            entries = np.broadcast_arrays(arrays[0], *self._entries(*arrays))[1:]
            return np.stack(entries, axis=-1).reshape(arrays[0].shape + shape)[()]
        points = np.broadcast(*(symbolic(x).view(np.ndarray) for x in point))
        return symbolic([self._entries(*at) for at in points]).reshape(points.shape + shape)[()]

    def _entries(self, *point: Any) -> list[Any]:
        spans = list(zip(point, self._ends, strict=False))
        if self._beyond == "hold":
            point = tuple(np.minimum(np.maximum(x, a), b) for x, (a, b) in spans)
        elif self._beyond == "periodic":
            point = tuple(a + (x - a) % (b - a) for x, (a, b) in spans)
        entries = self._table.entries(*point)
        for x, (a, b) in spans if self._beyond in ("nan", "zero") else ():
            outside = np.nan if self._beyond == "nan" else 0.0
            entries = [np.where((x >= a) & (x <= b), entry, outside) for entry in entries]
        return entries

    def __repr__(self) -> str:
        return f"<Lookup in {len(self._table.axes)} dimensions>"
