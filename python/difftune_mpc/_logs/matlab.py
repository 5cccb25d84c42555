"""Columns from a MATLAB file, through SciPy. Only its arrays of numbers are read."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from .._support import Array
from . import clocks
from .columns import Column, Index, nearest
from .csv_file import Reading
from .text import matches


def _vectors(name: str, value: Any) -> Iterator[tuple[str, Array]]:
    """A struct's fields are "name.field", and a matrix's signals "name[0]" and so on."""
    if isinstance(value, dict):
        for field, part in value.items():
            yield from _vectors(f"{name}.{field}".lstrip("."), part)
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.size > 1:
        if value.ndim == 1:
            yield name, value
        elif value.ndim == 2:
            for i, signal in enumerate(value.T if len(value) >= value.shape[1] else value):
                yield f"{name}[{i}]", signal


def _load(path: Path) -> dict[str, Array]:
    from scipy.io import loadmat

    try:
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("error")
            loaded = loadmat(file, simplify_cells=True)
    except NotImplementedError:
        raise ValueError("it is a MATLAB file of version 7.3; save it with -v7") from None
    except Exception as error:
        raise ValueError(f"the file is damaged, or no MATLAB file ({error!r})") from None
    return dict(_vectors("", {name: v for name, v in loaded.items() if not name.startswith("__")}))


def read_matlab(path: Path, names: Sequence[str], how: Reading) -> dict[str, Column]:
    vectors = _load(path)
    header = list(vectors)

    def place(name: str) -> int:
        if isinstance(name, Index) and len({each.split("[")[0] for each in header}) > 1:
            raise ValueError(f"the MATLAB file has several variables, so name one: {header[:8]}")
        if len(found := matches(name, header)) != 1:
            raise ValueError(
                f"the MATLAB file has no array {name!r}; {nearest(name, header)}. Tables and "
                "timeseries must be saved as arrays"
            )
        return found[0]

    places = [place(name) for name in names]
    # A clock in the same struct comes first.
    within = header[places[0]].rpartition(".")[0]
    usual = [f"{p}{n}" for p in (f"{within}.", "") for n in (*clocks.NAMES, "tout")]
    found = [i for name in usual for i in matches(name, header) if i not in places]
    clock = place(how.clock) if how.clock else next(iter(found), None)
    count, times = len(vectors[header[places[0] if clock is None else clock]]), None
    if clock is not None:
        stamps, name = vectors[header[clock]].astype(float), header[clock].rpartition(".")[2]
        if not np.isfinite(stamps).all():
            raise ValueError(f"the clock {name!r} must hold finite numbers")
        unit = how.unit or clocks.stated_unit(name) or clocks.usual_unit(name, stamps, how.period)
        times = stamps * unit
    columns = {}
    for name, i in zip(names, places, strict=True):
        values = vectors[header[i]].astype(float)
        if len(values) == count - 1 and name in how.controls:
            values = np.append(values, values[-1])
        if len(values) != count:
            raise ValueError(f"{header[i]!r} has {len(values)} entries, but the log has {count}")
        columns[name] = Column(str(path), i, times, values)
    return columns
