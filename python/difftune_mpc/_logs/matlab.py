"""Columns from a MATLAB file, through SciPy. Only its arrays of numbers are read."""

from __future__ import annotations

import io
import os
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._support import Array
from . import clocks, matlab_arrays
from .columns import Column, Index, nearest
from .csv_file import Reading
from .text import matches


def _load(path: Path) -> dict[str, Array]:
    done = subprocess.run(
        [sys.executable, matlab_arrays.__file__, str(path)],
        capture_output=True,
        env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        check=False,
    )
    if b"v7.3" in (cause := done.stderr.strip().rpartition(b"\n")[2]):
        raise ValueError("it is a MATLAB file of version 7.3; save it with -v7")
    if done.returncode:
        detail = cause.decode(errors="replace") or "its reader crashed"
        raise ValueError(f"the file is damaged, or no MATLAB file ({detail})")
    with np.load(io.BytesIO(done.stdout)) as archive:
        names, *vectors = (archive[f"arr_{i}"] for i in range(len(archive.files)))
    return {str(name): vector.astype(float) for name, vector in zip(names, vectors, strict=True)}


def _clock_of(name: str, known: Sequence[str]) -> str | None:
    """The nearest among the structs around it. `T` is more likely a temperature."""
    while name:
        name = name.rpartition(".")[0]
        for clock in (f"{name}.{each}".lstrip(".") for each in (*clocks.NAMES, "tout")):
            for found in known:
                if found.casefold() == clock.casefold() and found.rpartition(".")[2] != "T":
                    return found
    return None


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

    places, columns = [place(name) for name in names], {}
    others = [name for i, name in enumerate(header) if i not in places]
    for name, i in zip(names, places, strict=True):
        clock = header[place(how.clock)] if how.clock else _clock_of(header[i], others)
        values, count, times = vectors[header[i]], len(vectors[clock or header[places[0]]]), None
        if clock is not None:
            stamps, own = vectors[clock], clock.rpartition(".")[2]
            if not np.isfinite(stamps).all():
                raise ValueError(f"the clock {clock!r} must hold finite numbers")
            unit = how.unit or clocks.stated_unit(own) or clocks.usual_unit(own, stamps, how.period)
            times = stamps * unit
        if len(values) == count - 1 and name in how.controls:
            values = np.append(values, values[-1])
        if len(values) != count:
            raise ValueError(f"{header[i]!r} has {len(values)} entries, but the log has {count}")
        columns[name] = Column(str(path), i, times, values)
    return columns
