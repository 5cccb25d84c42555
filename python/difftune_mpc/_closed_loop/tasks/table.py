"""A reference as a table, with a row for each time at which some stage reads it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from ..._support import Array, Wraps, by_name, check

# Rows, and the strides by step and by stage among them. The last row is held.
Table = tuple[Array, tuple[int, int]]


def as_rows(name: str, array: Array, size: int) -> Array:
    if array.size == size and check.as_vector(array).ndim == 1:
        return array.reshape(1, size)
    if array.size and (array.shape[1:] == (size,) or array.ndim == size == 1):
        return array.reshape(-1, size)
    raise ValueError(f"{name} must have shape ({size},) or (rows, {size}), got {array.shape}")


def _called(
    name: str, function: Callable[[float], Any], times: Array, names: Sequence[str]
) -> Array:
    size = len(names)
    rows = np.empty((len(times), size))
    for start in range(0, len(times), 1024):
        chunk = times[start : start + 1024].tolist()
        # Copied at once, since a function may return the same array each time.
        values = [np.array(by_name(name, function(t), names), ndmin=1) for t in chunk]
        if (
            all(v.shape == (size,) and v.dtype == float for v in values)
            and np.isfinite(values).all()
        ):
            rows[start : start + 1024] = values
        else:
            rows[start : start + 1024] = [
                check.vector(f"{name}({t:g})", v, size) for t, v in zip(chunk, values, strict=True)
            ]
    return rows


def tabulated(
    name: str,
    reference: Any,
    names: Sequence[str],
    grid: tuple[int, float, int, float, tuple[float, ...]],
    wraps: Wraps,
) -> Table:
    """The reference at each stage of each step. The grid ends in the times of unequal stages."""
    (steps, period, horizon, dt, uneven), size = grid, len(names)
    exact = min(dt / period, 1e300)
    ratio = Fraction(exact).limit_denominator(horizon)
    on_grid = abs(ratio - exact) <= 1e-12 * exact and ratio.numerator <= steps and not uneven
    strides = (ratio.denominator, ratio.numerator) if on_grid else (horizon + 1, 1)
    if not callable(reference):
        reference = as_rows(name, reference, size)
        if len(reference) == 1 or strides[0] == 1:
            return reference, strides
    count = steps * strides[0] + horizon * strides[1] + 1
    check.ensure_room(f"{name} over {steps} steps", count * (size + 2))
    index = np.arange(count)
    times = (
        index * (period / strides[0])
        if on_grid
        else index // strides[0] * period
        + np.array(uneven or dt * np.arange(horizon + 1))[index % strides[0]]
    )
    if hasattr(reference, "_at_times"):
        return check.finite(name, as_rows(name, reference._at_times(times), size)), strides
    if callable(reference):
        return _called(name, reference, times, names), strides
    return wraps.interpolated(times, period * np.arange(len(reference)), reference), strides


def rows_at(rows: Array, steps: Any) -> Array:
    """The last row is held."""
    return rows[np.minimum(steps, len(rows) - 1)] if len(rows) else np.zeros((len(steps), 0))


def window_of(table: Table, k: int, count: int) -> Array:
    """The rows of so many stages at step `k`."""
    rows, (by_step, by_stage) = table
    return rows_at(rows, k * by_step + by_stage * np.arange(count))
