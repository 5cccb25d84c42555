"""The header and the rows of a CSV file, however it was saved."""

from __future__ import annotations

import codecs
import csv
import io
import itertools
import re
from collections.abc import Callable, Iterator, Sequence

from .columns import Index

_SEPARATORS = ",;\t| "
_UNIT = re.compile(r"\s*[\[(]([^\])]*)[\])]$")
# What surrounds a cell's content.
PADDING = " \t\r\n\xa0\ufeff\x1a"

NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?", re.ASCII)

Rows = Iterator[tuple[int, list[str]]]


def _encoding(data: bytes) -> str:
    marks = {
        "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
        "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    }
    encoding = next((name for name, boms in marks.items() if data.startswith(boms)), "utf-8-sig")
    if encoding == "utf-8-sig" and 4 * data[:200].count(0) > len(data[:200]):
        encoding = "utf-16-be" if data[:200:2].count(0) > data[1:200:2].count(0) else "utf-16-le"
    start = data[:1000].decode(encoding, "ignore")
    if 20 * len(re.findall(r"[\0-\x08\x0e-\x19\x1c-\x1f]", start.rstrip("\0"))) > len(start):
        raise ValueError(
            "the file is binary, and of an unknown kind: it is not a CSV file, a workbook, a "
            "MATLAB file, a ULog or a ROS bag"
        )
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    try:
        for end in range(4096, len(data) + 4096, 4096):
            line += decoder.decode(data[end - 4096 : end], final=end >= len(data)).count("\n")
    except UnicodeDecodeError:
        if encoding == "utf-8-sig":
            return "cp1252"
        raise ValueError(f"line {line} or soon after: the text is not valid {encoding}") from None
    return encoding


def _rows(data: bytes, encoding: str, separator: str) -> Rows:
    """The rows that are not blank, with their line numbers."""
    text = io.TextIOWrapper(io.BytesIO(data), encoding, errors="replace")
    reader = csv.reader(text, delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            if any(cell.strip(PADDING) for cell in row):
                yield reader.line_num, row
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: {error}") from None


def matches(name: str, header: list[str]) -> list[int]:
    """The columns of that name: exactly, or else in any letter case and with any unit."""
    if isinstance(name, Index):
        return [name.place % len(header)] if -len(header) <= name.place < len(header) else []
    if name in header:
        return [i for i, cell in enumerate(header) if cell == name]
    bare = [_UNIT.sub("", cell) for cell in header]
    for cells in (header, bare):
        for key in (str, lambda text: re.sub(r"[\s_-]+", "_", text.casefold())):
            if found := [i for i, cell in enumerate(cells) if key(cell) == key(name)]:
                return found
    return []


def find_header(
    data: bytes, lacks: Callable[[list[str]], list[str]]
) -> tuple[int, list[str], Rows]:
    """The first line that `lacks` least under some separator, and the rows after it."""
    encoding = _encoding(data)
    best: tuple[int, list[str], Rows] = (1, [], iter(()))
    least = (len(lacks([])), 0)
    for separator in _SEPARATORS:
        rows = _rows(data, encoding, separator)
        for count, (line, row) in zip(range(100), rows, strict=False):
            cells = [cell.strip(PADDING) for cell in row]
            # NumPy writes its header as a comment.
            comment = cells[0] == "#" and separator == " "
            header = cells[1:] if comment else [cells[0].lstrip("# "), *cells[1:]]
            if not (missing := lacks(header)):
                return line, header, rows
            if (rank := (len(missing), 0 if count else -len(header))) < least:
                least, best = rank, (line, header, iter(()))
    return best


def find_numbers(data: bytes, wanted: Sequence[Index]) -> tuple[int, list[str], Rows]:
    """The first line with numbers in the `wanted` places, a header for it, and the rows from it."""
    encoding, found = _encoding(data), []
    for separator in ";\t|, ":
        rows, above = _rows(data, encoding, separator), list[str]()
        for _, (line, row) in zip(range(100), rows, strict=False):
            cells = [cell.strip(PADDING) for cell in row]
            places = [i for name in wanted for i in matches(name, cells)]
            chosen = [
                cells[i].replace("−", "-") for i in places if cells[i].casefold() not in ("", "nan")
            ]
            # Two numbers in a cell show that this is not the separator.
            is_split = not any(re.fullmatch(r"[\d.,eE+-]+([;|\s]+[\d.,eE+-]+)+", c) for c in cells)
            # pandas numbers the columns that have no names.
            if len(cells) > 2 and cells == [str(i) for i in range(len(cells))]:
                continue
            is_whole = len(places) == len(wanted) and is_split
            # The first row with a number is data, so that its other cells are not passed over.
            if (
                is_whole
                and any(map(NUMBER.fullmatch, chosen))
                and not re.match("#[^A-Z]", cells[0] + " ")
            ):
                if len(above) != len(cells) or any(map(NUMBER.fullmatch, above)):
                    above = [
                        f"column {i}" if cell or i in places else "" for i, cell in enumerate(cells)
                    ]
                found.append((line, above, itertools.chain([(line, row)], rows)))
                break
            above = above if len(above) == len(cells) else cells
    if not found:
        raise ValueError(f"no line starts a table with numbers in {', '.join(wanted)}, from 0")
    return min(found, key=lambda each: each[0])
