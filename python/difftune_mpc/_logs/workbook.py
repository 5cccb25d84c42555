"""Columns from an Excel workbook, through openpyxl. Formulas give the values saved with them."""

from __future__ import annotations

import csv
import datetime
import io
import warnings
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._support import check
from .columns import Column, Index
from .csv_file import Reading, Table

_DAY = datetime.datetime(1970, 1, 1)


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(_DAY, cell)
    if isinstance(cell, datetime.datetime):
        cell = cell - _DAY
    if isinstance(cell, datetime.timedelta):
        return f"{cell.total_seconds()} s"
    return "" if cell is None else " ".join(str(+cell if isinstance(cell, bool) else cell).split())


def _sheets(path: Path) -> dict[str, bytes]:
    """Each sheet as a CSV file."""
    openpyxl, sheets = check.extra("openpyxl", "logs"), {}
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        check.ensure_room("the unpacked workbook", size // 4)
        with path.open("rb") as file, warnings.catch_warnings():
            # About styles and charts.
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            for sheet in book.worksheets:
                # The size that a sheet states is often wrong.
                sheet.reset_dimensions()
                rows, text = [list(map(_text, row)) for row in sheet.values], io.StringIO()
                width = max(map(len, rows), default=0)
                csv.writer(text).writerows(row + [""] * (width - len(row)) for row in rows)
                sheets[sheet.title] = text.getvalue().encode()
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"the file is damaged, or no Excel workbook ({error!r})") from None
    return sheets


def read_workbook(path: Path, names: Sequence[str], how: Reading) -> dict[str, Column]:
    """From the sheet that the names start with, as "sheet.column", or the one that has them all."""
    sheets = _sheets(path)
    named = [title for title in sheets if any(name.startswith(f"{title}.") for name in names)]
    if (
        len(
            {max((t for t in named if n.startswith(f"{t}.")), key=len, default="") for n in names}
            - {""}
        )
        > 1
    ):
        raise ValueError(f"the columns must be on one sheet, but are on {named}")
    tables, faults = {}, []
    for title in named or sheets:
        own = [n if isinstance(n, Index) else n.removeprefix(f"{title}.") for n in names]
        try:
            tables[title] = Table(path, own, how, sheets[title]), own
        except ValueError as error:
            faults.append(f"sheet {title!r}, {error}")
    if len(tables) > 1:
        raise ValueError(f'the sheets {list(tables)} all have the columns; write "sheet.column"')
    for table, own in tables.values():
        return dict(zip(names, table.read(own), strict=True))
    raise ValueError("; ".join(faults[:3]) or "the Excel workbook has no sheets")
