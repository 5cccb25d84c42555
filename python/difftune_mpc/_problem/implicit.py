"""The three-stage Radau IIA step, of order 5 and L-stable, for `residual(ẋ, x, u, z) = 0`.

A residual is a `SymArray` in the symbols `x`, `u` and "unknown", which stands for `[ẋ; z]`.
"""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from .._core import LIMITS, Dynamics
from .._tracing import Expr, Scalar, closed, flatten, freeze, replaced, symbolic, symbols

_ROOT = np.sqrt(6)
_TABLEAU = np.array(
    [
        [(88 - 7 * _ROOT) / 360, (296 - 169 * _ROOT) / 1800, (-2 + 3 * _ROOT) / 225],
        [(296 + 169 * _ROOT) / 1800, (88 + 7 * _ROOT) / 360, (-2 - 3 * _ROOT) / 225],
        [(16 - _ROOT) / 36, (16 + _ROOT) / 36, 1 / 9],
    ]
)


def radau(residual: Any, h: Scalar, nx: int) -> Any:
    """One step of length `h`."""
    x, n = symbols("x", nx), 3 * len(residual)
    if n > LIMITS["dimension"]:
        raise ValueError(f"an implicit model has a limit of {LIMITS['dimension'] // 3} unknowns")
    # The unknowns are each point's `h ẋ`, whose tolerance is then in the state's units, and `z`.
    points = symbols("unknown", n).reshape(3, -1)
    states = x + _TABLEAU @ points[:, :nx]
    equations = np.concatenate(
        [
            replaced(residual, x=state, unknown=[*(point[:nx] / h), *point[nx:]])
            for state, point in zip(states, points, strict=True)
        ]
    )
    system, arguments = closed(equations)
    root = Expr("root", (system, *[0.0] * n, *arguments))
    results = symbolic([Expr("entry", (root, float(k))) for k in range(n * (n + 1))])
    found, inverse = results[:n], results[n:].reshape(n, n)
    # No derivative passes through the root. These two steps carry the first and the second.
    for _ in range(2):
        found = found - inverse @ replaced(equations, unknown=found)
    return x + _TABLEAU[-1] @ found.reshape(3, -1)[:, :nx]


def of_index_one(residual: Any, nx: int, nu: int) -> Any:
    """The residual, with `z` counted from a value at which it determines `ẋ` and `z`."""
    n = len(residual)
    unknown, inputs = symbols("x", n), symbols("u", nx + nu)
    swapped = replaced(freeze(residual), unknown=unknown, x=inputs, u=inputs[nx:])
    function = Dynamics(json.dumps(flatten("the model", swapped, {})), (n, nx + nu, 0))
    irregular, null = 0.6 + 0.4 * np.sin(1 + 2.4 * np.arange(nx + nu)), None
    for start in (0.0, 1.0, -1.0):
        guess = np.where(np.arange(n) < nx, 0.0, start)
        for size in (1.0, 300.0, -1.0, 0.01):
            jacobian = function.jacobian(guess, size * irregular)[:, :n]
            if not np.isfinite(jacobian).all():
                continue
            for axis in (1, 0):
                jacobian = jacobian / np.abs(jacobian).max(axis, keepdims=True).clip(1e-300)
            _, singular, directions = np.linalg.svd(jacobian)
            if singular[-1] > 1e-12:
                return replaced(residual, unknown=symbols("unknown", n) + guess)
            null = np.abs(directions[-1]).argmax()
    if null is None:
        return residual
    raise ValueError(
        "the DAE is singular, or of an index above 1: its equations do not determine "
        + (f"xdot[{null}]" if null < nx else f"z[{null - nx}]")
        + " from x and u. Differentiate a constraint on x alone until z appears in it"
    )
