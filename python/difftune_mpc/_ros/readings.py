"""The newest value of each field that the controller reads, and whether it is still good."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._logs import Field, asked_for, evaluated, split_topic
from .._support import Array

# A field has stopped when it has been silent for so many periods, and also for so many of its
# recent steps or else so many seconds.
_PERIODS, _STEPS, _SECONDS = 5, 3, 3.0


class _Latest:
    def __init__(self, field: Field) -> None:
        self.field, self.value, self.is_new = field, math.nan, False
        self._stamp, self._time, self._steps = 0, -math.inf, deque[float](maxlen=9)
        self._stamps = deque([0] * 3, maxlen=3)

    def take(self, message: Any, now: float) -> None:
        """A value that is not finite is no reading, and nor is one with an old stamp."""
        if (found := self.field.read(message)) is None or not math.isfinite(found.value):
            return
        self._stamps.append(found.stamp)
        # Stamps that go on from an earlier time are of a clock that was set back.
        if 0 != found.stamp <= self._stamp and not self._stamps[0] < self._stamps[1] < found.stamp:
            return
        if self._time > -math.inf:
            self._steps.append(now - self._time)
        self.value, self._stamp, self._time, self.is_new = found.value, found.stamp, now, True

    def has_stopped(self, now: float, period: float) -> bool:
        usual = min(_STEPS * max(self._steps, default=0.0), _SECONDS)
        return not 0 <= now - self._time <= max(_PERIODS * period, usual)


class Readings:
    """`sources` has the column or the function of each signal, and `kinds` each topic's class."""

    def __init__(self, sources: Mapping[str, Any], kinds: Mapping[str, Any], period: float) -> None:
        self._sources, self._period = sources, period
        self._latest = {n: _Latest(Field(*split_topic(n, kinds))) for n in asked_for(sources)}
        self.topics = {each.field.topic for each in self._latest.values()}
        for each in self._latest.values():
            Field(each.field.topic, each.field.name).read(kinds[each.field.topic]())
        self._finite_at = dict.fromkeys(sources, -math.inf)
        rng = np.random.default_rng(0)
        rows = {name: rng.uniform(0.4, 0.6, 3) for name in self._latest}
        for name, source in sources.items():
            last = evaluated(name, source, {n: v[-1:] for n, v in rows.items()})[0]
            if not np.allclose(evaluated(name, source, rows)[0], last, equal_nan=True):
                raise ValueError(
                    f"columns[{name!r}] reads earlier samples, but a node has only the newest"
                )

    def take(self, topic: str, message: Any, now: float) -> None:
        for each in self._latest.values():
            if each.field.topic == topic:
                each.take(message, now)

    def signals(self, now: float, only_new: bool) -> tuple[Array, list[str]]:
        """The signals; and the fields that have stopped, or else the signals that have.

        With `only_new`, a signal is NaN unless a field of it has come since the last call.
        """
        if stopped := [n for n, e in self._latest.items() if e.has_stopped(now, self._period)]:
            return np.full(len(self._sources), np.nan), stopped
        values, signals = {n: np.array([each.value]) for n, each in self._latest.items()}, []
        for name, source in self._sources.items():
            value, read = evaluated(name, source, values)
            if math.isfinite(value):
                self._finite_at[name] = now
            elif now - self._finite_at[name] > _PERIODS * self._period:
                stopped.append(name)
            is_new = not read or any(self._latest[field].is_new for field in read)
            signals.append(value if math.isfinite(value) and (is_new or not only_new) else math.nan)
        for each in self._latest.values():
            each.is_new = False
        return np.array(signals), stopped
