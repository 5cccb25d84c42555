"""Results as tables: text in a terminal, HTML in Jupyter."""

from __future__ import annotations

import html
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

_MOST_ROWS = 60


def _printable(text: str) -> str:
    """With an escape for each letter that the console lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


class Printable:
    """For an object whose `repr` has the user's names."""

    __slots__ = ()

    def __str__(self) -> str:
        return _printable(repr(self))


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]

    def _cells(self) -> list[list[str]]:
        if not self.rows:
            return []
        shown = [
            [f"{c:.4g}" if isinstance(c, float) else str(c) for c in row]
            for row in self.rows[:_MOST_ROWS]
        ]
        rest = len(self.rows) - len(shown)
        more = [[f"and {rest} more"] + [""] * (len(self.header) - 1)] if rest else []
        return [list(self.header), *shown, *more]

    def text(self) -> str:
        cells = [list(map(_printable, row)) for row in self._cells()]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = [
            "  ".join(
                c.rjust(w) if i else c.ljust(w)
                for i, (c, w) in enumerate(zip(row, widths, strict=True))
            )
            for row in cells
        ]
        return "\n".join([_printable(self.title), *(f"  {line}".rstrip() for line in lines)])

    def html(self) -> str:
        rows = [
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for i, row in enumerate(self._cells())
            for tag in ["td" if i else "th"]
        ]
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        return f"<p><b>{html.escape(self.title)}</b></p><table>{body}</table>"


class Tabular:
    """Gives an object that lists its tables both forms."""

    def _tables(self) -> list[Table]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join(table.text() for table in self._tables())

    def _repr_html_(self) -> str:
        return "".join(table.html() for table in self._tables())
