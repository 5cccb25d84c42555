"""Reads a run from a log of any format."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._problem import Model
from .._support import Array, PathLike, as_path, check
from . import bag, clocks, ulog
from .columns import Column, naming
from .csv_file import Reading, read_csv
from .resampling import AsLogged, Resampled, Window

Source = str | Callable[[Mapping[str, Array]], Any]


class Log(NamedTuple):
    """A run of `N` steps for `replay`: states `(N + 1, nx)` and controls `(N, nu)`."""

    x: Array
    u: Array


class _Unread(Exception):
    """A function has asked for a column that was not read yet."""


class _Columns(Mapping[str, Array]):
    """What a function in `columns` gets. It notes the `names` that are asked for."""

    def __init__(self, names: list[str], arrays: Mapping[str, Array] | None) -> None:
        """Without `arrays`, every column is there, as a stand-in."""
        self._names, self._arrays = names, arrays

    def __getitem__(self, name: str) -> Array:
        if check.instance("a column's name", name, str) not in self._names:
            self._names.append(name)
        if self._arrays is not None and name not in self._arrays:
            raise _Unread
        return np.linspace(0.4, 0.6, 8) if self._arrays is None else self._arrays[name].copy()

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def _result(source: Source, columns: _Columns) -> Any:
    return columns[source] if isinstance(source, str) else source(columns)


def _asked_for(sources: Mapping[str, Source]) -> list[str]:
    names: list[str] = []
    for source in sources.values():
        # A function that fails on stand-ins will ask for the rest when it has the real ones.
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            _result(source, _Columns(names, None))
    return names


def _read(paths: list[Path], names: list[str], how: Reading, window: Any) -> dict[str, Column]:
    path = paths[0]
    if path.is_dir() or path.suffix.casefold() in bag.SUFFIXES:
        is_ulog = False
    elif not (is_ulog := path.suffix.casefold() == ".ulg"):
        return read_csv(paths, names, how)
    path.stat()
    with naming(path):
        if len(paths) > 1 or how.clock or how.unit:
            raise ValueError("it has its own clock, and comes alone: without a list or a time_unit")
        return (
            ulog.read_ulog(path, names, window is not None)
            if is_ulog
            else bag.read_bag(path, names)
        )


def _table(sources: Mapping[str, Source], columns: _Columns, rows: int, used: int) -> Array:
    """The first `used` of the `rows` of each source."""
    table = np.empty((used, len(sources)))
    for j, (name, source) in enumerate(sources.items()):
        values = check.floats(f"columns[{name!r}]", _result(source, columns))
        if values.shape not in ((), (rows,)):
            raise ValueError(
                f"columns[{name!r}] must return the shape ({rows},), got {values.shape}"
            )
        table[:, j] = np.broadcast_to(values, rows)[:used]
        for k in np.flatnonzero(~np.isfinite(table[:, j])):
            raise ValueError(f"{name} is {table[k, j]} in row {k}")
    return table


def _window(window: Any) -> Window:
    if window is None:
        return -math.inf, math.inf
    if not isinstance(window, Sequence | np.ndarray) or len(window) != 2:
        raise TypeError(f"window must be a pair (start, end) of seconds, got {window!r}")
    start, end = (
        float(default if v is None else v) for v, default in zip(window, (0, math.inf), strict=True)
    )
    if not start < end:
        raise ValueError(f"window must start before it ends, got {window}")
    return start, end


def read_log(
    path: PathLike | Sequence[PathLike],
    model: Model,
    dt: float | None = None,
    columns: Mapping[str, Source] | None = None,
    *,
    resample: bool = False,
    window: tuple[float | None, float | None] | None = None,
    time_unit: str | float | None = None,
) -> Log:
    """Read the model's states and controls from a CSV file, a list of them, a ULog or a ROS bag.

    `columns` maps the model's names, or "time", to a column, to "topic.field", or to a function of
    a mapping from such names to arrays. With `resample`, states are interpolated and controls held
    onto the control period `dt`; without it, the rows must be that far apart. `window` is in
    seconds from the log's start. `time_unit` is that of a CSV file's clock: "ms", say, or seconds
    per tick.
    """
    check.instance("model", model, Model)
    period, span = model.dt if dt is None else check.positive("dt", dt), _window(window)
    listed: Any = path if isinstance(path, list | tuple) else [path]
    paths = [as_path("path", p) for p in listed]
    if not paths:
        raise ValueError("path is an empty list")
    given = dict(columns or {})
    for name, source in given.items():
        check.choice("name in columns", name, [*model.state_names, *model.control_names, "time"])
        if not isinstance(source, str) and (name == "time" or not callable(source)):
            raise TypeError(
                f"columns[{name!r}] must be a column's name or a function, got {source!r}"
            )
    if isinstance(time_unit, str):
        time_unit = clocks.SECONDS[
            check.choice("time_unit", time_unit.casefold(), list(clocks.SECONDS))
        ]
    unit = None if time_unit is None else check.positive("time_unit", time_unit)
    states, controls = (
        {n: given.get(n, n) for n in own} for own in (model.state_names, model.control_names)
    )
    of_states, of_controls = _asked_for(states), _asked_for(controls)
    if not of_states:
        raise ValueError("columns reads no column for any state")
    direct = [
        source for source in (*states.values(), *controls.values()) if isinstance(source, str)
    ]
    while True:
        optional = [name for name in of_controls if name not in of_states]
        how = Reading(period, str(given.get("time", "")) or None, unit, resample, optional, direct)
        read = _read(paths, of_states + optional, how, window)
        rows = (Resampled if resample else AsLogged)(read, period, span)
        moving, held = rows.interpolated(of_states), {name: rows.held(name) for name in of_controls}
        count = len(moving[of_states[0]])
        with contextlib.suppress(_Unread), naming(paths[0]):
            x = _table(states, _Columns(of_states, moving), count, count)
            return Log(x, _table(controls, _Columns(of_controls, held), count, count - 1))
