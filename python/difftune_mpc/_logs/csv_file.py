"""Columns from CSV files. Only those that are asked for are kept."""

from __future__ import annotations

import math
import re
from array import array
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._support import Array, read_limited
from . import clocks
from .columns import Column, Index, naming, nearest
from .text import NUMBER, PADDING, Rows, find_header, find_numbers, matches


class Reading(NamedTuple):
    """How to read."""

    period: float
    # The name of the clock and its unit in seconds, if the user has given them.
    clock: str | None
    unit: float | None
    # Whether any cell may be empty. Otherwise only the last row's `controls` may.
    sparse: bool
    controls: Sequence[str]
    # The columns that are states or controls as they stand.
    direct: Sequence[str]
    # Whether a reading may be missing from any row.
    gaps: bool


def _is_comment(cells: list[str]) -> bool:
    """A spreadsheet's `#N/A` among numbers is not one."""
    return cells[0].lstrip(PADDING).startswith("#") and not any(map(NUMBER.fullmatch, cells))


class Table:
    """One file: first its header, and then the chosen columns."""

    def __init__(self, path: Path, names: Sequence[str], how: Reading, data: bytes) -> None:
        """The header is the line with these `names`, or with a clock if there are none."""
        self.path, self._how, self._marks = path, how, set[str]()
        self._clocks = [how.clock] if how.clock else clocks.NAMES
        self._unit: float | None = None

        def lacks(header: list[str]) -> list[str]:
            if not names:
                return [] if any(matches(c, header) for c in self._clocks) else [self._clocks[0]]
            return [name for name in names if not matches(name, header)]

        places = [name for name in [*names, *filter(None, [how.clock])] if isinstance(name, Index)]
        is_bare = len(places) == len(names) + bool(how.clock) and names
        self._line, self.header, self._rows = (
            find_numbers(data, places) if is_bare else find_header(data, lacks)
        )
        if missing := lacks(self.header):
            found = nearest(missing[0], self.header)
            if all(NUMBER.fullmatch(cell) for cell in self.header if cell):
                found = "no header was found. Without one, give each column's index"
            raise ValueError(
                f"line {self._line}: the columns {missing} are missing; {found}. Map other names "
                "with columns="
            )

    def _place(self, name: str, taken: Sequence[int]) -> int:
        found = matches(name, self.header)
        if len(found) != 1 or found[0] in taken:
            raise ValueError(
                f"line {self._line}: {name!r} does not name one column of its own; "
                + nearest(name, self.header)
            )
        return found[0]

    def _number(self, line: int, i: int, cell: str, is_clock: bool) -> float:
        cell = cell.strip(PADDING).replace("−", "-")
        if not is_clock and cell.casefold() in ("", "nan"):
            return math.nan
        number = NUMBER.match(cell)
        unit = clocks.stated_unit(cell) if is_clock and number and number[0] != cell else None
        value = float(number[0].replace(",", ".")) if number else math.nan
        if not number or not (unit or number[0] == cell) or not math.isfinite(value):
            raise self._not_a_number(line, i, cell)
        self._marks.update(mark for mark in ".," if mark in cell)
        if len(self._marks) > 1:
            raise ValueError(
                f"line {line}: {cell!r} mixes decimal points and commas in one file; drop any "
                "thousands separators"
            )
        self._unit = 1.0 if unit else self._unit
        return value * (unit or 1.0)

    def _not_a_number(self, line: int, i: int, cell: str) -> ValueError:
        return ValueError(
            f"line {line}: the column {self.header[i]!r} must hold a finite number, got {cell!r}"
        )

    def _data_rows(self, clock: int | None) -> Rows:
        """Without comments, and without a row of units under the header."""
        first = True
        for line, cells in self._rows:
            if _is_comment(cells):
                continue
            if first and not any(
                NUMBER.match(cell.strip(PADDING)) and "/" not in cell for cell in cells
            ):
                stated = cells[clock] if clock is not None and clock < len(cells) else ""
                self._unit = clocks.stated_unit(stated.strip(PADDING))
            else:
                yield line, cells
            first = False

    def _numbers(self, places: list[int], clock: int | None, optional: list[int]) -> list[Array]:
        """The lines, and each chosen column. The last row may lack the `optional` ones."""
        width = max(i for i, name in enumerate(self.header) if name) + 1
        lines, columns = array("d"), [array("d") for _ in places]
        # What is wrong with a row unless it is the last.
        fault: ValueError | None = None
        for line, cells in self._data_rows(clock):
            if fault:
                raise fault
            extra = any(cell.strip(PADDING) for cell in cells[len(self.header) :])
            if extra or len(cells) < width:
                cause = f"line {line}: there are {len(cells)} fields, but the header has {width}"
                fault = ValueError(cause if extra else f"{cause}; is the file truncated?")
                if extra or self._how.sparse:
                    raise fault
            for i, column in zip(places, columns, strict=True):
                cell = cells[i] if i < len(cells) else ""
                column.append(self._number(line, i, cell, i == clock))
                if math.isnan(column[-1]) and not self._how.sparse:
                    if self._how.gaps and i not in optional and not (fault or i == clock):
                        continue
                    fault = fault or self._not_a_number(line, i, cell.strip(PADDING))
                    if i not in optional:
                        raise fault
            lines.append(line)
        if len(lines) < 2:
            raise ValueError(
                f"line {self._line}: a run needs at least two rows below the header, got "
                f"{len(lines)}"
            )
        return [np.frombuffer(column) for column in (lines, *columns)]

    def read(self, names: Sequence[str]) -> list[Column]:
        places: list[int] = []
        for name in names:
            places.append(self._place(name, places))
        how = self._how
        # A state may well be called `t`.
        chosen = {i for name, i in zip(names, places, strict=True) if name in how.direct}
        usual = [c for c in self._clocks if how.clock or set(matches(c, self.header)) - chosen]
        clock = self._place(usual[0], () if how.clock else list(chosen)) if usual else None
        optional = [i for name, i in zip(names, places, strict=True) if name in how.controls]
        lines, *columns = self._numbers(
            places + ([] if clock is None else [clock]), clock, optional
        )
        times = None
        if clock is not None:
            stamps, name = columns.pop(), self.header[clock]
            unit = how.unit or self._unit or clocks.stated_unit(name)
            times = stamps * (unit or clocks.usual_unit(name, stamps, how.period))
        return [
            Column(str(self.path), i, times, values, lines)
            for i, values in zip(places, columns, strict=True)
        ]


def _owner(name: str, tables: Sequence[Table]) -> tuple[int, str]:
    """The file and the column of a name: a column of one file, or "part of a file's
    name.column"."""
    found = [(k, name) for k, table in enumerate(tables) if matches(name, table.header)]
    for dot in (i for i, letter in enumerate(name) if letter == "."):
        topic, field = name[:dot].strip("/"), name[dot + 1 :]
        for ending in (
            rf"^{re.escape(topic)}$",
            rf"(^|_){re.escape(topic)}(_0)?$",
            re.escape(topic),
        ):
            found = found or [
                (k, field)
                for k, table in enumerate(tables)
                if re.search(ending, table.path.stem) and matches(field, table.header)
            ]
    if len(found) == 1:
        return found[0]
    paths = [str(tables[k].path) for k, _ in found] or [str(table.path) for table in tables]
    known = [f"{table.path.stem}.{column}" for table in tables for column in table.header]
    cause = "is in each of these" if found else "is in none of these"
    raise ValueError(f"{', '.join(paths)}: the column {name!r} {cause}; {nearest(name, known)}")


def read_csv(paths: Sequence[Path], names: Sequence[str], how: Reading) -> dict[str, Column]:
    tables, columns = list[Table](), dict[str, Column]()
    if len(paths) > 1 and any(isinstance(name, Index) for name in names):
        raise ValueError("a column's index doesn't say which file of a list it is in")
    own = list(names) * (len(paths) == 1)
    for path in paths:
        with naming(path):
            data, stem = read_limited(path), f"{path.stem}."
            try:
                tables.append(Table(path, own, how, data))
            except ValueError:
                # With one file, "its name.column" is a column too.
                if not any(name.startswith(stem) for name in own):
                    raise
                own = [n.removeprefix(stem) if n.startswith(stem) else n for n in own]
                tables.append(Table(path, own, how, data))
    owners = [(0, name) for name in own] or [_owner(name, tables) for name in names]
    for k, table in enumerate(tables):
        asked = {name: field for name, (at, field) in zip(names, owners, strict=True) if at == k}
        with naming(table.path):
            fields = list(dict.fromkeys(asked.values()))
            found = dict(zip(fields, table.read(fields) if fields else [], strict=True))
            columns |= {name: found[field] for name, field in asked.items()}
    return columns
