"""Reads a run from a log of any format."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._problem import Model, signals_of
from .._support import Array, PathLike, as_path, check
from . import bag, clocks, ulog
from .columns import Column, naming
from .csv_file import Reading, read_csv
from .kinds import kind_of
from .matlab import read_matlab
from .resampling import AsLogged, Resampled, Window
from .sources import Columns, Source, Unread, asked_for, named, result_of
from .workbook import read_workbook


class Log(NamedTuple):
    """A run of `N` steps for `replay`: `N + 1` rows of states or readings, and `N` of controls."""

    x: Array
    u: Array


def _read(paths: list[Path], names: list[str], how: Reading, window: Any) -> dict[str, Column]:
    kinds, path = {kind_of(each) for each in paths}, paths[0]
    if kinds == {"text"}:
        return read_csv(paths, names, how)
    with naming(path):
        if len(paths) > 1 and kinds != {"bag"}:
            raise ValueError("it comes alone: a list is of CSV files, or of the parts of one bag")
        if kinds <= {"workbook", "matlab"}:
            return (read_workbook if "workbook" in kinds else read_matlab)(path, names, how)
        if how.clock or how.unit:
            raise ValueError("it has its own clock, so it takes no time column and no time_unit")
        if "ulog" in kinds:
            return ulog.read_ulog(path, names, window is not None)
        return bag.read_bag(paths, names)


def _table(
    sources: Mapping[str, Source], columns: Columns, rows: int, used: int, gaps: bool = False
) -> Array:
    """The first `used` of the `rows` of each source. With `gaps`, some may be NaN."""
    table = np.empty((used, len(sources)))
    for j, (name, source) in enumerate(sources.items()):
        values = check.floats(f"columns[{name!r}]", result_of(source, columns))
        if values.shape not in ((), (rows,)):
            raise ValueError(
                f"columns[{name!r}] must return the shape ({rows},), got {values.shape}"
            )
        table[:, j] = np.broadcast_to(values, rows)[:used]
        if np.isnan(table[:, j]).all():
            raise ValueError(f"{name} is nan in row 0, and in all others")
        for k in np.flatnonzero(np.isinf(table[:, j]) if gaps else ~np.isfinite(table[:, j])):
            raise ValueError(
                f"{name} is {table[k, j]} in row {k}; a function in columns= can replace such "
                "values, as np.nan_to_num does for PX4's stopped motors"
            )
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
    measured: Any = None,
) -> Log:
    """Read the model's states and controls from CSV files, a workbook, a .mat, a ULog or a bag.

    `columns` maps the model's names, or "time", to a column or its index, to "topic.field", or to a
    function of a mapping from such names to arrays. With `resample`, states are interpolated and
    controls held onto the control period `dt`; without it, the rows must be that far apart.
    `window` is in seconds from the log's start. `time_unit` is that of a table's clock: "ms", say,
    or seconds per tick. With `measured`, as in `Estimator`, only those signals are read, and a
    missing reading is NaN.
    """
    check.instance("model", model, Model)
    period, span = model.dt if dt is None else check.positive("dt", dt), _window(window)
    listed: Any = path if isinstance(path, list | tuple) else [path]
    paths = [as_path("path", p) for p in listed]
    if not paths:
        raise ValueError("path is an empty list")
    given, gaps = {name: named(v) for name, v in dict(columns or {}).items()}, measured is not None
    signals = signals_of(model, measured).names if gaps else model.state_names
    for name, source in given.items():
        check.choice(
            "name in columns", name, [*signals, *model.state_names, *model.control_names, "time"]
        )
        if not isinstance(source, str) and (name == "time" or not callable(source)):
            raise TypeError(
                f"columns[{name!r}] must be a name, an index or a function, got {source!r}"
            )
    if isinstance(time_unit, str):
        time_unit = clocks.SECONDS[
            check.choice("time_unit", time_unit.casefold(), list(clocks.SECONDS))
        ]
    unit = None if time_unit is None else check.positive("time_unit", time_unit)
    states, controls = ({n: given.get(n, n) for n in own} for own in (signals, model.control_names))
    of_states, of_controls = asked_for(states), asked_for(controls)
    if not of_states:
        raise ValueError("columns reads no column for any state")
    direct = [
        source for source in (*states.values(), *controls.values()) if isinstance(source, str)
    ]
    while True:
        optional = [name for name in of_controls if name not in of_states]
        how = Reading(period, given.get("time") or None, unit, resample, optional, direct, gaps)
        read = _read(paths, of_states + optional, how, window)
        rows = (
            Resampled(read, period, span, optional, gaps)
            if resample
            else AsLogged(read, period, span)
        )
        moving, held = rows.interpolated(of_states), {name: rows.held(name) for name in of_controls}
        count = len(moving[of_states[0]])
        with contextlib.suppress(Unread), naming(paths[0]):
            x = _table(states, Columns(of_states, moving), count, count, gaps)
            return Log(x, _table(controls, Columns(of_controls, held), count, count - 1))
