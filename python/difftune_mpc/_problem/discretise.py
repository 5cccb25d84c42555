"""From a continuous model to one step. Models are `SymArray`s in the symbols `x` and `u`."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._core import LIMITS
from .._tracing import Expr, Scalar, declared, ordered, replaced, symbolic, symbols
from .implicit import radau
from .parameter import along_stages

# A matrix with parameters may grow by this factor before its exponential loses accuracy.
_HEADROOM = 64


def _check_size(function: Any, evaluations: int) -> None:
    size, limit = evaluations * (len(ordered(function)) + 2 * len(function)), LIMITS["operations"]
    if evaluations > 1 and size > limit:
        raise ValueError(
            f"one step with its substeps takes {size} operations; the limit is {limit}"
        )


def repeat(step: Any, count: int) -> Any:
    _check_size(step, count)
    x = step
    for _ in range(count - 1):
        x = replaced(step, x=x)
    return x


def integrate(
    integrator: str, function: Any, dt: Scalar, substeps: int, sizes: tuple[int, int]
) -> Any:
    """The step of `dt` seconds. For "hold", `function` is `[A B offset]`, flattened."""
    if integrator == "hold":
        return affine(hold(function.reshape(sizes[0], -1), float(dt)), sizes[1])
    x, h = symbols("x", sizes[0]), dt / substeps
    if integrator == "radau":
        return repeat(radau(function, h, sizes[0]), substeps)
    if integrator == "euler":
        return repeat(x + h * function, substeps)
    _check_size(function, 4 * substeps)
    k2 = replaced(function, x=x + h / 2 * function)
    k3 = replaced(function, x=x + h / 2 * k2)
    k4 = replaced(function, x=x + h * k3)
    return repeat(x + h / 6 * (function + k4 + 2 * (k2 + k3)), substeps)


def affine(matrix: Any, nu: int) -> Any:
    """`A x + B u + offset`, from `[A B offset]` with or without a stage axis."""
    matrix = along_stages(matrix) if matrix.ndim == 3 else matrix
    return matrix @ np.concatenate([symbols("x", len(matrix)), symbols("u", nu), [1.0]])


def hold(matrix: Any, dt: float) -> Any:
    """The exact zero-order hold: the first rows of the exponential of `[A B offset; 0] dt`."""
    if matrix.ndim == 3:
        return np.stack([hold(stage, dt) for stage in matrix])
    nx, n = matrix.shape
    square = symbolic(np.zeros((n, n)))
    square[:nx] = matrix * dt
    values = declared("A", square)
    entries: list[Scalar] = list(square.flat)
    if not any(isinstance(entry, Expr) for entry in entries):
        from scipy.linalg import expm

        return symbolic(expm(values)[:nx])
    # Scaling and squaring of a Taylor series, which can be differentiated.
    reach = _HEADROOM * max(np.abs(values[:nx, :nx]).sum(axis=1).max(), 0.25)
    squarings = math.ceil(math.log2(2 * reach))
    if (14 + squarings) * 2 * nx * nx * n > LIMITS["operations"]:
        raise ValueError(
            f"an exact hold of {nx} states with parameters is beyond the limit; use "
            "Model.continuous"
        )
    square = square / 2**squarings
    # `result` is the exponential minus the identity, which keeps the digits of small entries.
    result = square / 14
    for k in range(13, 0, -1):
        result = (square + square @ result) / k
    for _ in range(squarings):
        result = 2 * result + result @ result
    return (result + np.eye(n))[:nx]
