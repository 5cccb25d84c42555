"""Values that carry names: dicts, pandas's Series and DataFrames, and NumPy's records."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


def _labels(value: Any) -> list[Any]:
    """The labels of the last axis, if any of them is a name."""
    if isinstance(value, Mapping):
        return list(value)
    if isinstance(value, np.ndarray | np.void):
        return list(value.dtype.names or ())
    if not hasattr(type(value), "to_numpy"):
        return []
    labels = list(value.columns if hasattr(type(value), "columns") else getattr(value, "index", ()))
    return labels if any(isinstance(label, str) for label in labels) else []


def _transposed(value: Any) -> Any:
    """A DataFrame with its index as its columns. Nothing else has labels on its rows."""
    return value.T if hasattr(type(value), "columns") and hasattr(type(value), "index") else None


def _unwrapped(value: Any) -> Any:
    """A `Parameter` that was made from a Series, as a Series of its entries."""
    return value.__labelled__() if hasattr(type(value), "__labelled__") else value


def has_labels(value: Any) -> bool:
    if value is None or type(value) is np.ndarray:
        return value is not None and value.dtype.names is not None
    if isinstance(value, list | tuple):
        return bool(value) and not isinstance(value[0], float | int) and any(map(has_labels, value))
    value = _unwrapped(value)
    return bool(_labels(value) or _labels(_transposed(value)))


def labels_of(value: Any) -> list[Any]:
    """The names on the last axis of a Series or a DataFrame, if it has any."""
    return _labels(value) if hasattr(type(value), "to_numpy") else []


def kept_labels(value: Any) -> Any:
    """A copy of a value with labels, to be matched when the model is known. Else `None`."""
    if isinstance(value, list | tuple):
        return [copy.copy(_unwrapped(row)) for row in value] if has_labels(value) else None
    return copy.copy(_unwrapped(value)) if has_labels(value) else None


def _stacked(columns: list[Any]) -> Any:
    if not any(isinstance(c, list | tuple) or hasattr(type(c), "ndim") for c in columns):
        return columns
    return np.stack(np.broadcast_arrays(*map(np.asarray, columns)), axis=-1)


def in_given_order(value: Any) -> Any:
    """The entries without their labels. A square DataFrame's rows follow its columns."""
    if isinstance(value, list | tuple) and has_labels(value):
        return [in_given_order(row) for row in value]
    if not (labels := _labels(value)):
        return value
    if _transposed(value) is not None and set(value.index) == set(labels):
        value = value.loc[labels]
    return value if hasattr(type(value), "to_numpy") else _stacked([value[n] for n in labels])


def by_name(name: str, value: Any, names: Sequence[str], absent: float | None = None) -> Any:
    """`value` with its last axis in the order of `names`, if its labels hold any of those.

    `absent` stands for a name that is left out. A table may have further columns, but a dict none.
    """
    if not names or not has_labels(value):
        return value
    if isinstance(value, list | tuple):
        return [by_name(name, row, names, absent) for row in value]
    value = _unwrapped(value)
    labels, known, is_dict = _labels(value), set(names), isinstance(value, Mapping)
    if not is_dict and known.isdisjoint(labels):
        turned = _transposed(value)
        return value if known.isdisjoint(_labels(turned)) else by_name(name, turned, names, absent)
    if len(set(labels)) < len(labels):
        raise ValueError(f"{name} has a label twice: {labels}")
    missing, others = [n for n in names if n not in labels], [n for n in labels if n not in known]
    pairs = zip(labels, names, strict=False)
    if not is_dict and len(labels) == len(names) and all(a == b or a in others for a, b in pairs):
        return value
    if (missing and (absent is None or others)) or (others and is_dict):
        raise ValueError(f"{name} has the labels {labels}, but the names are {list(names)}")
    return _stacked([absent if n in missing else value[n] for n in names])


def matrix_by_name(name: str, value: Any, rows: Sequence[str], columns: Sequence[str]) -> Any:
    """`by_name` on both axes of a DataFrame."""
    if (turned := _transposed(value)) is None or set(rows).isdisjoint(_labels(turned)):
        return by_name(name, value, columns)
    order = by_name(name, type(value.iloc[0])(range(len(value)), value.index), rows)
    value = value.iloc[np.asarray(order)]
    return value if set(columns).isdisjoint(_labels(value)) else by_name(name, value, columns)
