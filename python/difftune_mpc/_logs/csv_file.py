"""Reads a logged run from a CSV file, however it was saved."""

from __future__ import annotations

import codecs
import csv
import io
import math
import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from .._problem import Model
from .._support import Array, PathLike, as_path, check, read_limited

_SEPARATORS = ",;\t| "
_TIME_NAMES = ("t", "time", "timestamp", "time_s")
_UNIT = re.compile(r"\s*[\[(]([^\])]*)[\])]$")
_SECONDS = {"ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)

Rows = Iterator[tuple[int, list[str]]]


class Log(NamedTuple):
    """A run of `N` steps for `replay`: states `(N + 1, nx)` and controls `(N, nu)`."""

    x: Array
    u: Array


def _decoded(data: bytes) -> str:
    marks = {
        "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
        "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    }
    encoding = next((name for name, boms in marks.items() if data.startswith(boms)), "utf-8-sig")
    if encoding == "utf-8-sig" and 4 * data[:200].count(0) > len(data[:200]):
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    try:
        return data.decode(encoding)
    except UnicodeDecodeError as error:
        if encoding == "utf-8-sig":
            return data.decode("cp1252", errors="replace")
        line = data[: error.start].decode(encoding, errors="ignore").count("\n") + 1
        raise ValueError(f"line {line}: the text is not valid {encoding}") from None


def _rows(text: str, separator: str) -> Rows:
    """The rows that are not blank, with their line numbers."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = [cell.strip().strip("\ufeff\x1a") for cell in row]
            if any(cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}") from None


def _matches(name: str, header: list[str]) -> list[int]:
    """The columns of that name: exactly, or else in any letter case and with any unit."""
    bare = [_UNIT.sub("", cell) for cell in header]
    for cells in (header, bare):
        for key in (str, lambda text: re.sub(r"[\s_-]+", "_", text.casefold())):
            if found := [i for i, cell in enumerate(cells) if key(cell) == key(name)]:
                return found
    return []


def _find_header(text: str, names: list[str]) -> tuple[int, list[str], Rows]:
    """The first line that has every name under some separator, and the rows after it."""
    nearest: tuple[list[str], int, list[str]] = (names, 1, [])
    for separator in _SEPARATORS:
        rows = _rows(text, separator)
        for _, (line, cells) in zip(range(100), rows, strict=False):
            # NumPy writes its header as a comment.
            header = (
                cells[1:]
                if cells[0] == "#" and separator == " "
                else [cells[0].lstrip("# "), *cells[1:]]
            )
            missing = [name for name in names if not _matches(name, header)]
            if not missing:
                return line, header, rows
            if len(missing) < len(nearest[0]):
                nearest = (missing, line, header)
    missing, line, header = nearest
    found = f"the header has {header}" if header else "no header was found"
    raise ValueError(
        f"line {line}: the columns {missing} are missing; {found}. Map other names with columns="
    )


def _column(name: str, header: list[str], line: int, taken: list[int]) -> int:
    found = _matches(name, header)
    if len(found) != 1 or found[0] in taken:
        raise ValueError(f"line {line}: {name!r} does not name one column of its own in {header}")
    return found[0]


def _is_comment(cells: list[str]) -> bool:
    """A spreadsheet's `#N/A` among numbers is not one."""
    return cells[0].startswith("#") and not any(map(_NUMBER.fullmatch, cells))


def _numbers(
    rows: Rows, header: list[str], columns: list[int], controls: range
) -> tuple[list[int], Array]:
    """Each row's line and chosen cells. Only the last row may lack its controls."""
    table = [(line, cells) for line, cells in rows if not _is_comment(cells)]
    width = max(i for i, name in enumerate(header) if name) + 1
    values, marks = np.zeros((len(table), len(columns))), set()
    for k, (line, cells) in enumerate(table):
        last = k == len(table) - 1
        if any(cells[len(header) :]) or (len(cells) < width and not last):
            raise ValueError(
                f"line {line}: there are {len(cells)} fields, but the header has {len(header)}"
            )
        for j, i in enumerate(columns):
            cell = cells[i].replace("−", "-") if i < len(cells) else ""
            if last and j in controls and cell.casefold() in ("", "nan"):
                continue
            if not _NUMBER.fullmatch(cell) or not math.isfinite(
                value := float(cell.replace(",", "."))
            ):
                raise ValueError(
                    f"line {line}: the column {header[i]!r} must hold a finite number, got {cell!r}"
                )
            marks |= set(cell) & {".", ","}
            if len(marks) > 1:
                raise ValueError(
                    f"line {line}: {cell!r} mixes decimal points and commas in one file; drop any "
                    "thousands separators"
                )
            values[k, j] = value
    return [line for line, _ in table], values


def _check_times(times: Array, lines: list[int], period: float) -> None:
    """Stamps may jitter by a quarter of a period, which still shows a lost or repeated row."""
    steps = np.diff(times)
    for k in np.flatnonzero(np.abs(steps - period) >= period / 2):
        raise ValueError(
            f"line {lines[k + 1]}: the time moves by {steps[k]:.6g} s, but the control period is "
            f"{period} s; "
            "a row is lost, repeated or out of order, or dt is wrong"
        )
    elapsed = period * np.arange(len(times))
    for k in np.flatnonzero(np.abs(times - times[0] - elapsed) > period / 2 + 0.02 * elapsed):
        raise ValueError(
            f"line {lines[k]}: the rows are {steps.mean():.6g} s apart, but the control period is "
            f"{period} s; pass dt"
        )


def read_log(
    path: PathLike, model: Model, dt: float | None = None, columns: Mapping[str, str] | None = None
) -> Log:
    """Read the model's states and controls from the CSV columns of their names.

    Each row has a state and the control applied from then on. `columns` maps the model's names,
    or "time", to the file's. A time column is checked against the control period `dt`.
    """
    check.instance("model", model, Model)
    period, own = (
        model.dt if dt is None else check.positive("dt", dt),
        [*model.state_names, *model.control_names],
    )
    columns = dict(columns or {})
    for name in columns:
        check.choice("name in columns", name, [*own, "time"])
    names, data = [columns.get(name, name) for name in own], read_limited(as_path("path", path))
    try:
        line, header, rows = _find_header(_decoded(data), names)
        chosen: list[int] = []
        for name in names:
            chosen.append(_column(name, header, line, chosen))
        usual = [name for name in _TIME_NAMES if set(_matches(name, header)) - set(chosen)]
        clock = [
            _column(name, header, line, chosen)
            for name in ([columns["time"]] if "time" in columns else usual[:1])
        ]
        lines, values = _numbers(rows, header, chosen + clock, range(model.nx, len(names)))
        if len(values) < 2:
            raise ValueError(
                f"line {line}: a run needs at least two rows below the header, got {len(values)}"
            )
        for i in clock:
            unit = _UNIT.search(header[i])
            _check_times(
                values[:, -1] * _SECONDS.get(unit[1].casefold() if unit else "", 1.0), lines, period
            )
    except ValueError as error:
        raise ValueError(f"{path}, {error}") from None
    return Log(values[:, : model.nx].copy(), values[:-1, model.nx : len(names)].copy())
