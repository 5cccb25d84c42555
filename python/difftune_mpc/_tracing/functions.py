"""The NumPy functions whose own code cannot run on symbols."""

from __future__ import annotations

import numbers
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .piecewise import Piecewise, corners
from .scalar import Expr, TraceError, apply

# Each pivot is chosen at run time, so the expressions grow fast with the size.
LARGEST_MATRIX = 30
_NUMPY_CROSS: Any = np.cross


def _select(*operands: Any) -> Any:
    return apply("select", *(a if isinstance(a, Expr) else float(a) for a in operands))


def where(condition: Any, yes: Any, no: Any) -> Any:
    operands = [np.asarray(v, dtype=object) for v in (condition, yes, no)]
    with np.errstate(all="ignore"):
        return np.frompyfunc(_select, 3, 1)(*(v.view(np.ndarray) for v in operands))


def _clip(a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, **named: Any) -> Any:
    low, high = named.pop("min", a_min), named.pop("max", a_max)
    raised = a if low is None else np.maximum(a, low)
    return np.minimum(raised, np.inf if high is None else high, **named)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    over = {"axis": axis, "keepdims": keepdims}
    of_vectors = x.ndim == 1 if axis is None else np.ndim(axis) == 0
    if ord in (None, "fro") or (ord == 2 and of_vectors):
        return np.sqrt(np.sum(x * x, **over))
    if not of_vectors or not ord > 0:
        raise TraceError(f"np.linalg.norm with ord={ord} cannot be traced for this shape")
    return np.max(abs(x), **over) if ord == np.inf else np.sum(abs(x) ** ord, **over) ** (1 / ord)


def _mean(
    a: Any, axis: Any = None, dtype: Any = None, out: Any = None, keepdims: bool = False
) -> Any:
    total = np.sum(a, axis=axis, keepdims=keepdims)
    return total / (a.size // np.size(total))


def _eliminate(a: Any, b: Any) -> tuple[list[Any], Any]:
    """The rows of `[a b]` in upper triangular form, and the sign of their permutation."""
    n = len(a) if np.ndim(a) else 0
    if np.shape(a) != (n, n) or len(b) != n:
        raise ValueError(
            f"expected a square matrix and a right-hand side of its height, got {np.shape(a)}"
        )
    if n > LARGEST_MATRIX:
        raise ValueError(f"a traced matrix of order {n} is beyond the limit of {LARGEST_MATRIX}")
    rows, sign = list(np.concatenate([a, b], axis=1)), 1.0
    for j in range(n):
        for i in range(j + 1, n):
            if isinstance(rows[i][j], float) and rows[i][j] == 0:
                continue
            swap = abs(rows[i][j]) > abs(rows[j][j])
            pair = [where(swap, rows[p], rows[q]).view(type(rows[p])) for p, q in ((i, j), (j, i))]
            rows[j], rows[i], sign = *pair, where(swap, -sign, sign)
        for i in range(j + 1, n):
            if not (isinstance(rows[i][j], float) and rows[i][j] == 0):
                rows[i] = rows[i] - rows[j] * apply("div", rows[i][j], rows[j][j])
    return rows, sign


def _solve(a: Any, b: Any) -> Any:
    n, shape = len(a), np.shape(b)
    rows, _ = _eliminate(a, np.reshape(b, (shape[0], -1)) * 1.0)
    x = [row[n:] for row in rows]
    for j in reversed(range(n)):
        x[j] = sum((-rows[j][i] * x[i] for i in range(j + 1, n)), x[j]) / rows[j][j]
    return np.stack(x).reshape(shape)


def _det(a: Any) -> Any:
    """By minors up to order 4, which stays differentiable where the matrix is singular."""
    n = len(a)
    if a.shape == (n, n) and n <= 4:
        minors = (_det(np.delete(a[1:], j, axis=1)) for j in range(n))
        return sum((-1) ** j * a[0, j] * minor for j, minor in enumerate(minors)) if n else 1.0
    rows, sign = _eliminate(a, np.zeros((n, 0)))
    return sign * np.prod(np.diagonal(np.stack(rows)))


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    # A pandas Series would take positions for labels.
    xp, fp = list(xp), list(fp)
    fixed = all(isinstance(v, numbers.Real) and np.isfinite(float(v)) for v in xp + fp)
    if fixed and len(xp) == len(fp) > 1 and (np.diff(grid := np.array(xp, dtype=float)) > 0).all():
        table = Piecewise.of(np.array(fp, dtype=float), [partial(corners, grid, hold=True)], [3])
        finite = np.asarray(np.minimum(np.maximum(x, -1e200), 1e200), dtype=object)
        result = np.frompyfunc(lambda at: table.entries(at)[0], 1, 1)(finite.view(np.ndarray))
        result = result if left is None else where(x < xp[0], left, result)
        return result if right is None else where(x > xp[-1], right, result)
    # With symbols or jumps in the table, every piece is evaluated.
    result = where(x < xp[0], fp[0] if left is None else left, x)
    for i in range(len(xp) - 1):
        width = xp[i + 1] - xp[i]
        if isinstance(width, Expr) or width != 0:
            result = where(x >= xp[i], fp[i] + (x - xp[i]) * ((fp[i + 1] - fp[i]) / width), result)
    return where(x > xp[-1], fp[-1] if right is None else right, where(x == xp[-1], fp[-1], result))


def _nan_to_num(
    x: Any, copy: bool = True, nan: float = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    largest = float(np.finfo(float).max)
    ends = where(
        x > 0, largest if posinf is None else posinf, -largest if neginf is None else neginf
    )
    return where(abs(x) <= largest, x, where(abs(x) > largest, ends, nan))


def _round(a: Any, decimals: int = 0, out: Any = None) -> Any:
    scale = 10.0 ** abs(decimals)
    return np.rint(a * scale) / scale if decimals >= 0 else np.rint(a / scale) * scale


def _cross(a: Any, b: Any, **options: Any) -> Any:
    """NumPy 1.26's own code keeps a product of two plain numbers in an array of floats."""
    a, b = (np.asarray(v, dtype=object).view(np.ndarray) for v in (a, b))
    if options or not a.shape[-1:] == b.shape[-1:] == (3,):
        return _NUMPY_CROSS(a, b, **options)
    ahead, behind = [1, 2, 0], [2, 0, 1]
    return a[..., ahead] * b[..., behind] - a[..., behind] * b[..., ahead]


def _choose(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, value in reversed(list(zip(condlist, choicelist, strict=True))):
        default = where(condition, value, default)
    return default


def _sinc(x: Any) -> Any:
    y = np.pi * x
    # Near zero the quotient's derivatives cancel, and the series is exact to rounding.
    series = 1 - y * y / 6 * (1 - y * y / 20 * (1 - y * y / 42 * (1 - y * y / 72)))
    return where(abs(y) < 0.05, series, np.sin(y) / y)


def _filled(a: Any, fill_value: Any, dtype: Any = None, *, shape: Any = None) -> Any:
    return np.full(a.shape if shape is None else shape, fill_value, dtype=object)


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "where": where,
    "select": _choose,
    "clip": _clip,
    "interp": _interp,
    "nan_to_num": _nan_to_num,
    "round": _round,
    "around": _round,
    "cross": _cross,
    "sinc": _sinc,
    "mean": _mean,
    "norm": _norm,
    "solve": _solve,
    "inv": lambda a: _solve(a, np.eye(len(a))),
    "det": _det,
    "full_like": _filled,
    "zeros_like": lambda a, *args, **options: _filled(a, 0.0, *args, **options),
    "empty_like": lambda a, *args, **options: _filled(a, 0.0, *args, **options),
    "ones_like": lambda a, *args, **options: _filled(a, 1.0, *args, **options),
}
