"""CasADi's interpolants and their derivatives as tables of ours.

CasADi shows the grid and the coefficients of one only in the C that it generates, so that is read.
"""

from __future__ import annotations

import re
from functools import partial
from typing import Any

import numpy as np

from .._support import Array
from .piecewise import Piecewise, b_spline, corners, steps

_CALL = re.compile(r"[_(](nd_boor_eval|interpn|interpn_grad)\)?\((?!casadi_real)([^;]*)\);")


def _last_call(function: Any) -> tuple[str, list[Any]] | None:
    """The routine that the function calls, and its arguments, with each constant array read."""
    import casadi

    generator = casadi.CodeGenerator("table")
    try:
        generator.add(function)
    except RuntimeError:
        return None
    code = generator.dump()
    constants = {
        name: np.array(body.replace("\n", " ").split(","), dtype=float)
        for name, body in re.findall(r"(casadi_[cs]\d+)\[\d+\]\s*=\s*\{([^}]*)\}", code)
    }
    calls = _CALL.findall(code)
    if not calls:
        return None
    return calls[-1][0], [constants.get(a.strip(), a.strip()) for a in calls[-1][1].split(",")]


def _by_axis(flat: Array, sizes: list[int]) -> Array:
    """CasADi stores the entries of a value first, and then the axes in order."""
    return np.moveaxis(flat.reshape(-1, *sizes, order="F"), 0, -1)


def looked_up(function: Any, point: list[Any]) -> list[Any] | None:
    """The entries of an interpolant's result, column by column. `None` if it is none."""
    routine, arguments = _last_call(function) or ("", [""] * 7)
    data = arguments[2:7] if routine == "nd_boor_eval" else arguments[2:5]
    if any(isinstance(part, str) for part in data):
        return None
    grids = np.split(data[0], data[1][1:-1].astype(int))
    if routine == "nd_boor_eval":
        parts = list(zip(grids, map(int, data[2]), strict=True))
        values = _by_axis(data[4], [len(t) - k - 1 for t, k in parts])
        rules, terms = [partial(b_spline, *p) for p in parts], [p[1] + 1 for p in parts]
        entries = Piecewise.of(values, rules, terms).entries(*point)
        for x, knots in zip(point, grids, strict=True):
            entries = [np.where((x >= knots[0]) & (x <= knots[-1]), e, 0.0) for e in entries]
        return entries
    values = _by_axis(data[2], [len(grid) for grid in grids])

    def table(slope_along: int | None) -> list[Any]:
        lines = partial(corners, hold=False)
        rules = [partial(steps if k == slope_along else lines, g) for k, g in enumerate(grids)]
        return Piecewise.of(values, rules, [3] * len(rules)).entries(*point)

    return table(None) if routine == "interpn" else [e for k in range(len(grids)) for e in table(k)]
