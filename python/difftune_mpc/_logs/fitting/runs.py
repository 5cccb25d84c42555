"""Logged runs as `fit` needs them: checked, unwrapped, and with the size of each signal."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..._problem import Model, Signals
from ..._support import Array, check
from ..resampling import units_of, wraps_in

Mask = NDArray[np.bool_]
# A search reads at most so many stretches of a long log, each of at least so many steps.
_STRETCHES, _STEPS = 4, 750


class Run(NamedTuple):
    """`ignored` marks the readings that are set aside, or missing."""

    y: Array
    u: Array
    ignored: Mask

    @property
    def used(self) -> Array:
        return np.where(self.ignored, np.nan, self.y)


def _filled(y: Array) -> Array:
    """With each missing reading taken from the one before it, or else from the first."""
    present = np.isfinite(y)
    rows = np.where(present, np.arange(len(y))[:, None], present.argmax(axis=0))
    return np.nan_to_num(np.take_along_axis(y, np.maximum.accumulate(rows), axis=0))


def checked_runs(runs: Any, model: Model, signals: Signals) -> tuple[list[Run], Array]:
    """The runs, and the turn after which each signal wraps, or zero."""
    if not isinstance(runs, Sequence) or not runs:
        raise ValueError("runs must be a list of at least one pair (x, u)")
    alone = isinstance(runs, tuple) and len(runs) == 2 and isinstance(runs[0], np.ndarray)
    checked, turns = [], np.zeros(len(signals.names))
    turns[list(signals.bearings)] = 2 * np.pi
    for r, run in enumerate([runs] if alone else runs):
        if not isinstance(run, Sequence) or len(run) != 2:
            raise TypeError(f"run {r} must be a pair (x, u), as read_log returns it")
        y = check.floats(f"x of run {r}", run[0], signals.names)
        u = check.finite(f"u of run {r}", run[1], model.control_names)
        y, u = (v[:, None] if v.ndim == 1 else v for v in (y, u))
        if y.shape[1:] != turns.shape or u.shape != (len(y) - 1, model.nu):
            raise ValueError(
                f"run {r} must have the shapes (N + 1, {len(turns)}) and (N, {model.nu}), got "
                f"{y.shape} and {u.shape}; measured= says which signals a log holds"
            )
        if len(u) < 2:
            raise ValueError(f"run {r} is too short to fit: it has {len(u)} steps")
        for k, i in np.argwhere(np.abs(y) > 1e150):
            raise ValueError(
                f"{signals.names[i]} is {y[k, i]} in row {k} of run {r}, but a reading must be "
                "finite, or NaN if it is missing"
            )
        if np.isnan(y).all():
            raise ValueError(f"run {r} has no readings: all of them are NaN")
        units = units_of(whole := _filled(y))
        wraps = wraps_in(whole * units)
        turns[list(wraps.angles)] = 2 * np.pi / units[list(wraps.angles)]
        y = np.where(np.isnan(y), np.nan, wraps.unwrapped(whole * units) / units)
        checked.append(Run(np.ascontiguousarray(y), np.ascontiguousarray(u), y != y))
    return checked, turns


def without_repeats(runs: list[Run]) -> tuple[list[Run], list[int]]:
    """With NaN where a logger repeats a slow sensor's last reading; and those signals.

    A sensor that rounds also repeats itself, but then moves on by a single step.
    """
    found, runs = list[int](), [Run(y.copy(), u, ignored.copy()) for y, u, ignored in runs]
    for y, _, ignored in runs:
        for i, column in enumerate(y.T):
            steps = np.diff(column)
            news = np.flatnonzero(np.abs(steps) > 0)
            if len(news) < 20 or np.mean(steps[news[:-1] + 1] == 0) < 0.25:
                continue
            if np.median(np.abs(steps[news])) > 3 * _resolution(column[np.isfinite(column)]) > 0:
                y[1:, i][steps == 0], ignored[1:, i][steps == 0] = np.nan, True
                found.append(i)
    return runs, sorted(set(found))


def without_suspects(runs: list[Run]) -> list[Run]:
    return [run._replace(ignored=run.ignored | _suspects(run.y)) for run in runs]


def _suspects(y: Array) -> Mask:
    """The readings that stand far from the median of their neighbours."""
    from scipy.ndimage import median_filter

    found = np.zeros(y.shape, bool)
    for i, column in enumerate(y.T):
        if len(rows := np.flatnonzero(np.isfinite(column))) > 8:
            values = column[rows]
            usual = max(np.quantile(np.abs(np.diff(values)), 0.7), _resolution(values))
            found[rows, i] = np.abs(values - median_filter(values, 11, mode="mirror")) > 8 * usual
    return found


def _resolution(values: Array) -> float:
    """The step of a sensor that rounds. For any other, it is next to nothing."""
    gaps = np.diff(np.unique(values))
    return float(gaps.min()) if len(gaps) > 2 else 0.0


class Sizes(NamedTuple):
    """Of each signal: its spread, its change in a step, and a guess and a floor for its noise."""

    spread: Array
    change: Array
    noise: Array
    least: Array


def sizes_of(runs: Sequence[Run]) -> Sizes:
    def rms(parts: list[Array]) -> float:
        values = np.concatenate(parts)
        return float(np.sqrt(np.sum(values**2) / max(len(values), 1)))

    found, used = [], [run.used for run in runs]
    for i in range(used[0].shape[1]):
        parts = [y[np.isfinite(y[:, i]), i] for y in used]
        values = np.concatenate(parts)
        level = rms(parts)
        spread = max(values.std(), 1e-7 * level) if level else 1.0
        least = max(1e-6 * spread, _resolution(values) / np.sqrt(12))
        change, noise = rms([np.diff(p) for p in parts]), rms([np.diff(p, 2) for p in parts])
        found.append([spread, max(change, least), max(noise / np.sqrt(6), least), least])
    return Sizes(*np.transpose(found))


def excerpt(runs: list[Run], delay: int) -> list[Run]:
    """The liveliest stretches of a long log, or the whole of a short one."""
    length = max(_STEPS, 4 * delay)
    if sum(len(run.u) for run in runs) <= 1.5 * _STRETCHES * length:
        return runs
    parts = []
    for y, u, ignored in runs:
        ends = np.linspace(0, len(u), max(len(u) // length, 1) + 1).astype(int)
        parts += [
            Run(y[a : b + 1], u[a:b], ignored[a : b + 1])
            for a, b in pairwise(ends)
            if not ignored[a : b + 1].all()
        ]
    moves = np.array([[*part.u.std(axis=0), *_filled(part.used).std(axis=0)] for part in parts])
    moves /= np.maximum(moves.max(axis=0), 1e-300)
    chosen, seen = list[int](), np.full(moves.shape[1], 0.1)
    while sum(len(parts[i].u) for i in chosen) < _STRETCHES * length and len(chosen) < len(parts):
        # A control or a signal that has not moved yet counts for more.
        worth = (moves / seen).sum(axis=1)
        worth[chosen] = -1
        chosen.append(int(worth.argmax()))
        seen += moves[chosen[-1]]
    return [parts[i] for i in sorted(chosen)]
