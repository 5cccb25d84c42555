"""From columns on their own clocks to rows on the control period."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping, Sequence

import numpy as np

from .._support import Array, Wraps, check
from .columns import Column

Window = tuple[float, float]
# A gap is long beyond all of these: a column's usual steps, control periods, and seconds. The last
# forgives the hiccups of a fast topic, and counts for no more than 50 periods.
_USUAL_STEPS, _PERIODS, _SECONDS = 5, 2, 0.195
# A control that is stamped this share of a step late still belongs to its row.
_JITTER = 0.25
# Samples that are more than so many periods apart say little of the rows between them.
_SLOW = 2.5


def _without_spikes(rows: Array) -> Array:
    """A reading far from two neighbours that agree as angles becomes the one before it."""
    before, own, after = rows[:-2], rows[1:-1], rows[2:]
    is_far = (np.cos(own - before) < np.cos(0.5)) | (np.abs(own) > 7)
    calm = rows.copy()
    calm[1:-1] = np.where(is_far & (np.cos(after - before) > np.cos(0.25)), before, own)
    return calm


def wraps_in(rows: Array, names: Sequence[str] = ()) -> Wraps:
    """The columns that jump by about a turn, and each four in a row that flip as a quaternion.

    A heading needs only its parts z and w, so two whose `names` end so count as well.
    """
    calm = _without_spikes(rows)
    jumps = np.abs(np.diff(calm, axis=0))
    # A reading that has been repeated for long may have moved on by any amount.
    is_fresh = np.ones(jumps.shape, bool)
    is_fresh[5:] = calm[5:-1] != calm[:-6]
    # From −π to π or from 0 to 2π, with some room for noise.
    in_range = np.any(
        [np.abs(calm - middle).max(axis=0) < 1.03 * np.pi for middle in (0, np.pi)], 0
    )
    # A wrap makes up a whole turn with a step of the column's ordinary size.
    ordinary = np.where((jumps < np.pi) & is_fresh, jumps, 0).max(axis=0, initial=0)
    wrapped = np.abs(jumps - 2 * np.pi) <= 2 * ordinary + 1e-2
    large = jumps >= np.pi
    angles = np.flatnonzero(
        in_range & (large & wrapped).any(axis=0) & (wrapped | ~large | ~is_fresh).all(axis=0)
    )
    groups = [tuple(range(i, i + 4)) for i in range(rows.shape[1] - 3)]
    groups += [
        (i, i + 1)
        for i in range(len(names) - 1)
        if names[i][-1:] + names[i + 1][-1:] in ("zw", "wz")
    ]
    errors = {q: np.quantile(np.abs(np.linalg.norm(rows[:, q], axis=1) - 1), 0.9) for q in groups}
    quaternions: list[tuple[int, ...]] = []
    for q in sorted((q for q in groups if errors[q] < 0.05), key=lambda q: (-len(q), errors[q])):
        flips = (np.sum(rows[1:, q] * rows[:-1, q], axis=1) < -0.5).any()
        if flips and not any(set(q) & set(other) for other in quaternions):
            quaternions.append(q)
    return Wraps(tuple(angles.tolist()), tuple(quaternions))


def units_of(rows: Array) -> Array:
    """A degree in radians for each column that wraps as a heading in degrees, and else one."""
    units = np.ones(rows.shape[1])
    units[list(wraps_in(np.radians(rows)).angles)] = np.pi / 180
    return units


def _cleaned(name: str, column: Column, span: Window, is_held: bool) -> tuple[Array, Array]:
    """The samples in order, with the last of those that share a time. `span` is on their clock."""
    if column.times is None:
        raise ValueError(
            f'{column.path}: resampling needs a clock; name it in columns={{"time": ...}}'
        )
    kept = np.flatnonzero(np.isfinite(column.values))
    if is_held and len(kept) and not column.has_blanks:
        # A control that was logged as NaN is not the one before it.
        kept = np.arange(kept[0], kept[-1] + 1)
    times = column.times[kept]
    latest = np.maximum.accumulate(times)
    for k in np.flatnonzero((times < latest) & (latest > span[0]) & (latest <= span[1])):
        raise ValueError(
            f"{column.where(kept[k])}: the clock of {name!r} runs backwards, by "
            f"{latest[k] - times[k]:.6g} s at {latest[k] - times[0]:.6g} s"
        )
    kept, times = kept[times == latest], times[times == latest]
    if len(times) < 2 - is_held:
        raise ValueError(f"{column.path}: the column {name!r} has {len(times)} finite values")
    last = np.append(np.diff(times) > 0, True)
    return times[last], column.values[kept[last]]


def _is_stream(times: Array, period: float, end: float) -> bool:
    """Whether a control was logged at a steady rate, and not only when it changed.

    The other columns go on until `end`.
    """
    if len(steps := np.diff(times)) < 2:
        return False
    usual = np.median(steps)
    if np.mean(steps < _USUAL_STEPS * usual) < 0.8 or (usual > _SLOW * period and len(steps) < 20):
        return False
    if usual > _SLOW * period and np.mean(np.abs(steps - usual) < usual / 2) < 0.8:
        return False
    return bool(steps[steps < _USUAL_STEPS * usual].sum() > (end - times[0]) / 2)


def start_of(columns: Mapping[str, Column]) -> float:
    return min(
        (c.times[0] for c in columns.values() if c.times is not None and len(c.times)), default=0.0
    )


class Resampled:
    """The columns over the span that all of them cover."""

    def __init__(
        self,
        columns: Mapping[str, Column],
        period: float,
        window: Window,
        controls: Sequence[str],
        gaps: bool,
    ) -> None:
        """With `gaps`, a signal is NaN where it has no sample near."""
        self._columns, self._period, start = columns, period, start_of(columns)
        span, self._gaps = (start + window[0], start + window[1]), gaps
        cleaned = {n: _cleaned(n, column, span, n in controls) for n, column in columns.items()}
        self._samples = {name: (times - start, values) for name, (times, values) in cleaned.items()}
        end = min(times[-1] for name, (times, _) in self._samples.items() if name not in controls)
        commands = [n for n in controls if not _is_stream(self._samples[n][0], period, end)]
        spans = {
            name: (times[0], math.inf if name in commands else times[-1])
            for name, (times, _) in self._samples.items()
        }
        late, early = max(spans, key=lambda n: spans[n][0]), min(spans, key=lambda n: spans[n][1])
        first, last = max(spans[late][0], window[0]), min(spans[early][1], window[1])
        # Stamps that count from 1970 have lost some digits.
        self._slack = 1e-9 * period + 4 * math.ulp(start)
        if last - first + self._slack < period:
            paths = ", ".join(dict.fromkeys(columns[name].path for name in (late, early)))
            overlap = spans[early][1] - spans[late][0] >= period
            cause = (
                f"the window {window} misses the columns"
                if overlap
                else "the columns don't overlap in time"
            )
            raise ValueError(
                f"{paths}: {cause}: {late!r} begins at {spans[late][0]:.6g} s, and {early!r} ends "
                f"at {spans[early][1]:.6g} s"
            )
        count = math.floor((last - first + self._slack) / period) + 1
        # Each column is there several times over on its way, beside the times and their places.
        check.ensure_room(
            f"a log of {last - first:.6g} s at this dt", count * 4 * (len(columns) + 1)
        )
        self._times = first + period * np.arange(count)
        self._usual = {
            name: float(np.median(np.diff(times))) if len(times) > 1 else period
            for name, (times, _) in self._samples.items()
        }
        for name in commands:
            times, values = self._samples[name]
            if len(times) >= 20 and values[-1] and 2 * times[-1] < first + last:
                warnings.warn(
                    f"{columns[name].path}: {name} ends at {times[-1]:.3g} s, and is held at "
                    f"{values[-1]:.3g} until {last:.3g} s; if it did not stay so, pass window=",
                    RuntimeWarning,
                    stacklevel=3,
                )
        streams = [name for name in controls if name not in commands]
        for name in streams if gaps else (name for name in columns if name not in commands):
            self._check_gaps(name)
        thinned = [
            name
            for name in streams
            if self._usual[name] > _SLOW * period
            and np.mean(np.diff(self._samples[name][1]) != 0) > 0.5
        ]
        if thinned:
            warnings.warn(
                f"{columns[thinned[0]].path}: {', '.join(thinned)} was logged only every "
                f"{self._usual[thinned[0]]:.3g} s, and is held over periods of {period:g} s. If it "
                "changed in between, a fit's lag, gain and delay will be wrong: log it faster",
                RuntimeWarning,
                stacklevel=3,
            )

    def _check_gaps(self, name: str) -> None:
        times, period = self._samples[name][0], self._period
        steps, usual = np.diff(times), self._usual[name]
        longest = max(_USUAL_STEPS * usual, _PERIODS * period, min(_SECONDS, 50 * period))
        inside = (times[1:] > self._times[0] + self._slack) & (
            times[:-1] < self._times[-1] - self._slack
        )
        for k in np.flatnonzero(inside & (steps > longest)):
            raise ValueError(
                f"{self._columns[name].path}: the column {name!r} has a gap of {steps[k]:.3g} s at "
                f"{times[k]:.3f} s, where its samples are usually {usual:.3g} s apart; choose a "
                "window= without it"
            )

    def held(self, name: str) -> Array:
        times, values = self._samples[name]
        jitter = _JITTER * min(self._period, self._usual[name])
        return values[np.searchsorted(times, self._times + self._slack + jitter, "right") - 1]

    def interpolated(self, names: list[str]) -> dict[str, Array]:
        """Columns that share a clock are taken together, since four of them may be a quaternion."""
        groups: dict[bytes, list[str]] = {}
        for name in sorted(names, key=lambda name: self._columns[name].place):
            groups.setdefault(self._samples[name][0].tobytes(), []).append(name)
        found: dict[str, Array] = {}
        for group in groups.values():
            rows = np.column_stack([self._samples[name][1] for name in group])
            times, units = self._samples[group[0]][0], units_of(rows)
            wraps = wraps_in(rows * units, group)
            sampled = wraps.interpolated(self._times, times, rows * units) / units
            if self._gaps:
                after = np.searchsorted(times, self._times).clip(1, len(times) - 1)
                since, until = self._times - times[after - 1], times[after] - self._times
                is_far = (since >= self._period / 2) & (until > self._period / 2)
                sampled[is_far & (since + until > _SLOW * self._period)] = np.nan
            found.update(zip(group, sampled.T, strict=True))
        return found


class AsLogged:
    """Columns that are on the control period as they are."""

    def __init__(self, columns: Mapping[str, Column], period: float, window: Window) -> None:
        self._columns, first = columns, next(iter(columns.values()))
        for name, column in columns.items():
            if not np.array_equal(np.asarray(column.times), np.asarray(first.times)):
                raise ValueError(
                    f"{column.path}: {name!r} has a clock of its own; pass resample=True"
                )
        times = period * np.arange(len(first.values)) if first.times is None else first.times
        elapsed, slack = np.maximum.accumulate(times - times[:1]), period / 1e3
        inside = np.flatnonzero((elapsed >= window[0] - slack) & (elapsed <= window[1] + slack))
        if len(inside) < 2:
            raise ValueError(f"{first.path}: the window {window} holds fewer than two rows")
        self._rows = slice(inside[0], inside[-1] + 1)
        self._check_times(first, times[self._rows], period)

    def _check_times(self, column: Column, times: Array, period: float) -> None:
        """Stamps may jitter by a quarter of a period, which still shows a lost or repeated row."""
        steps, first = np.diff(times), self._rows.start
        for k in np.flatnonzero(np.abs(steps - period) >= period / 2):
            cause = "the clock runs backwards" if steps[k] < 0 else "a row is lost or repeated"
            raise ValueError(
                f"{column.where(first + k + 1)}: the time moves by {steps[k]:.6g} s, but the "
                f"control period is {period} s; {cause}, or else pass dt, time_unit or "
                "resample=True"
            )
        elapsed = period * np.arange(len(times))
        for k in np.flatnonzero(np.abs(times - times[0] - elapsed) > period / 2 + 0.02 * elapsed):
            raise ValueError(
                f"{column.where(first + k)}: the rows are {steps.mean():.6g} s apart, but the "
                f"control period is {period} s; pass dt, or resample=True"
            )

    def held(self, name: str) -> Array:
        return self._columns[name].values[self._rows]

    def interpolated(self, names: list[str]) -> dict[str, Array]:
        return {name: self.held(name) for name in names}
