"""What every format's reader gives: columns, each on its own clock."""

from __future__ import annotations

import contextlib
import difflib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from .._support import Array


class Index(str):
    """The name of a column that is given by its place."""

    place: int

    def __new__(cls, place: int) -> Index:
        made = super().__new__(cls, f"column {place}")
        made.place = place
        return made


class Column(NamedTuple):
    """Samples in the order of the file. `times` is in seconds, or `None` without a clock."""

    # The file that it is from, and its place among the columns there.
    path: str
    place: int
    times: Array | None
    values: Array
    # Each sample's line, in a text file.
    lines: Array | None = None
    # Whether NaN stands for an empty cell, and was not logged as a value.
    has_blanks: bool = True

    def where(self, k: int) -> str:
        return self.path if self.lines is None else f"{self.path}, line {int(self.lines[k])}"


@contextlib.contextmanager
def naming(path: Path) -> Iterator[None]:
    """Puts the file's name before the message of a `ValueError`."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}{',' if str(error).startswith('line') else ':'} {error}") from None


def nearest(name: str, known: Iterable[str]) -> str:
    """A few of the `known` names that are most like `name`."""
    by_key = {other.casefold(): other for other in known if other}
    found = difflib.get_close_matches(name.casefold(), by_key, n=5, cutoff=0)
    return f"the nearest to {name!r} are {[by_key[key] for key in found]}"


def split_topic(name: str, topics: Iterable[str]) -> tuple[str, str]:
    """The topic and the field of "topic.field". A leading slash may be left out."""
    topics = list(topics)
    for topic in sorted(topics, key=len, reverse=True):
        if name.lstrip("/").startswith(prefix := topic.lstrip("/") + "."):
            return topic, name.lstrip("/").removeprefix(prefix)
    raise ValueError(
        f'there is no topic for {name!r}, which must read "topic.field" in columns=; '
        + nearest(name.split(".")[0], topics)
    )
