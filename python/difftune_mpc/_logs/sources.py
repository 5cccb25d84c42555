"""The values of `columns=`: a column's name or index, or a function of several."""

from __future__ import annotations

import contextlib
import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from .._support import Array, check
from .columns import Index

Source = str | int | Callable[[Mapping[Any, Array]], Any]


def named(source: Any) -> Any:
    is_index = isinstance(source, numbers.Integral) and not isinstance(source, bool)
    return Index(int(source)) if is_index else source


class Unread(Exception):
    """A function has asked for a column that was not read yet."""


class Columns(Mapping[str, Array]):
    """What a function in `columns` gets. It notes the `names` that are asked for."""

    def __init__(self, names: list[str], arrays: Mapping[str, Array] | None) -> None:
        """Without `arrays`, every column is there, as a stand-in."""
        self._names, self._arrays = names, arrays

    def __getitem__(self, key: str | int) -> Array:
        if (name := check.instance("a column's name", named(key), str)) not in self._names:
            self._names.append(name)
        if self._arrays is not None and name not in self._arrays:
            raise Unread
        return np.linspace(0.4, 0.6, 8) if self._arrays is None else self._arrays[name].copy()

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def result_of(source: Source, columns: Columns) -> Any:
    return columns[source] if isinstance(source, str | int) else source(columns)


def asked_for(sources: Mapping[str, Source]) -> list[str]:
    names: list[str] = []
    for source in sources.values():
        # A function that fails on stand-ins will ask for the rest when it has the real ones.
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            result_of(source, Columns(names, None))
    return names


def evaluated(name: str, source: Source, row: Mapping[str, Array]) -> tuple[float, list[str]]:
    """At the last sample of these columns; and the names that it read."""
    read: list[str] = []
    try:
        with np.errstate(all="ignore"):
            value = check.floats(f"columns[{name!r}]", result_of(source, Columns(read, row)))
    except Unread:
        raise ValueError(f"columns[{name!r}] must always read the same fields") from None
    if value.shape not in ((), *(column.shape for column in row.values())):
        raise ValueError(f"columns[{name!r}] must return one number for each sample")
    return float(value.flat[-1]), read
