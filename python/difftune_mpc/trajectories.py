"""Reference trajectories, with their derivatives."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._closed_loop import Interpolated, Trajectory, labelled
from ._support import Array, check

__all__ = ["Trajectory", "circle", "lissajous", "minimum_snap", "sampled"]


def _waves(center: ArrayLike, amplitude: Any, frequency: Any, phase: Any) -> Trajectory:
    offset = check.vector("center", center, 3)

    def waves(t: Array, n: int) -> Array:
        return offset * (n == 0) + amplitude * frequency**n * np.sin(
            np.outer(t, frequency) + phase + n * np.pi / 2
        )

    return Trajectory(waves)


def _per_axis(name: str, value: ArrayLike) -> Array:
    return check.vector(name, value, 1 if np.size(value) == 1 else 3)


def lissajous(
    amplitude: ArrayLike = 1.0, period: float = 10.0, center: ArrayLike = (0, 0, 0)
) -> Trajectory:
    """The paper's curve `amplitude · [sin ωt, sin 2ωt, sin ωt/2]`, with `ω = 2π / period`."""
    frequency = 2 * np.pi / check.positive("period", period) * np.array([1, 2, 0.5])
    return _waves(center, _per_axis("amplitude", amplitude), frequency, 0.0)


def circle(
    radius: ArrayLike = 1.0, period: float = 10.0, center: ArrayLike = (0, 0, 0)
) -> Trajectory:
    """The tilted 3D circle `radius · [cos ωt, sin ωt, sin ωt]`. A radius `(r, r, 0)` is level."""
    frequency = np.full(3, 2 * np.pi / check.positive("period", period))
    return _waves(center, _per_axis("radius", radius), frequency, np.array([np.pi / 2, 0, 0]))


def _points(name: str, points: ArrayLike) -> Array:
    array = check.finite(name, points)
    if array.ndim not in (1, 2) or len(array) < 2 or array.size == 0:
        raise ValueError(
            f"{name} must have a row for each of at least 2 points, got shape {array.shape}"
        )
    return array.reshape(len(array), -1)


def _times(times: ArrayLike, count: int) -> Array:
    array = check.vector("times", times, count)
    if (np.diff(array) <= 0).any():
        raise ValueError(
            f"times must increase, but entry {np.argmax(np.diff(array) <= 0) + 1} does not"
        )
    return array


def _held(spline: Any, times: Array) -> Trajectory:
    """The spline between the first and the last time, and at rest outside."""

    def held(t: Array, n: int) -> Array:
        inside = np.clip(t, times[0], times[-1])
        return np.asarray(spline(inside, nu=n)) * ((inside == t) | (n == 0))[:, None]

    return Trajectory(held, float(times[-1]))


def minimum_snap(
    waypoints: ArrayLike, speed: float = 1.0, times: ArrayLike | None = None
) -> Trajectory:
    """The path of least squared snap through the waypoints, from rest to rest.

    It passes them at `times`, or else takes each straight distance over `speed`.
    """
    from scipy.interpolate import make_interp_spline

    points = _points("waypoints", waypoints)
    distances = np.linalg.norm(np.diff(points, axis=0), axis=1)
    if not distances.all():
        raise ValueError(
            f"waypoints has a repeated point: row {np.argmin(distances) + 1} equals the one before"
        )
    if times is None:
        times = np.cumsum([0, *distances]) / check.positive("speed", speed)
    times = _times(times, len(points))
    # The minimiser is the interpolating spline of degree 7.
    rest = [(n, np.zeros(points.shape[1])) for n in (1, 2, 3)]
    return labelled(
        _held(make_interp_spline(times, points, k=7, bc_type=(rest, rest)), times), waypoints
    )


def sampled(times: ArrayLike, positions: ArrayLike) -> Trajectory:
    """A cubic spline through samples."""
    from scipy.interpolate import CubicSpline

    points = _points("positions", positions)
    knots = _times(times, len(points))
    return labelled(
        Interpolated(lambda rows: _held(CubicSpline(knots, rows), knots), points), positions
    )
