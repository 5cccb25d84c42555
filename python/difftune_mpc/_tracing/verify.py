"""Holds a trace against the function on numbers, for whatever tracing cannot notice."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .array import symbolic
from .graph import freeze, substitute
from .scalar import TraceError


def _evaluate(outputs: Any, values: dict[int, float]) -> Any:
    return np.array(substitute(outputs, lambda node: values.get(id(node), np.nan)))


def verify(name: str, function: Callable[..., Any], inputs: Sequence[Any], outputs: Any) -> None:
    """Compare at a positive point and at one of mixed signs, where the function has a value."""
    frozen = freeze(outputs)
    for offset in (0.6, 0.0):
        point = [
            offset + 0.45 * np.sin(2.4 * np.arange(len(v)) - 1 - k) for k, v in enumerate(inputs)
        ]
        wanted = None
        with contextlib.suppress(Exception), np.errstate(all="ignore"):
            numbers = freeze(symbolic(function(*(v.copy() for v in point))).flat)
            wanted = np.array([float(number) for number in numbers])
        if wanted is None or wanted.size != len(frozen):
            continue
        values = {
            id(s): float(v)
            for pair in zip(inputs, point, strict=True)
            for s, v in zip(*pair, strict=True)
        }
        found = _evaluate(frozen, values)
        defined = np.isfinite(wanted)
        allowed = 1e-5 * np.abs(wanted) + 1e-7 * (1 + np.abs(wanted[defined]).max(initial=0))
        agrees = np.abs(found[defined] - wanted[defined]) <= allowed[defined]
        for i in np.flatnonzero(defined)[~agrees]:
            raise TraceError(
                f"{name} cannot be traced: its entry {i} is {wanted[i]:.6g} on numbers, but "
                f"{found[i]:.6g} as traced. Leave out random numbers, state kept between calls, "
                "tests of a value's type, try/except, np.matrix and integer dtypes"
            )
