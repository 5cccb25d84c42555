"""NumPy's elementwise functions in terms of the core's operations."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from .scalar import OPERATIONS, Expr, TraceError, apply


def is_condition(a: Any) -> bool:
    return isinstance(a, Expr) and a.op in ("lt", "le", "eq")


def _add(a: Any, b: Any) -> Any:
    if is_condition(a) and is_condition(b):
        raise TraceError(
            "the sum of two conditions is ambiguous: write a | b for either, or 1.0 * a + 1.0 * b "
            "to count"
        )
    return apply("add", a, b)


def _multiply(a: Any, b: Any) -> Any:
    if is_condition(a) and is_condition(b):
        return _logical("max")(a, b)
    product = apply("mul", a, b)
    # One times a condition is a number, which may be added to another.
    return Expr("mul", (a, b)) if is_condition(product) else product


def _divide(a: Any, b: Any) -> Any:
    """Rewrites a sigmoid `a / (k + exp z)`, whose derivatives would overflow for large `z`."""
    for k, power in (b.args, b.args[::-1]) if isinstance(b, Expr) and b.op == "add" else ():
        if isinstance(k, float) and k > 0 and isinstance(power, Expr) and power.op == "exp":
            (z,) = power.args
            large = apply("lt", 0.0, z)
            small = apply("exp", apply("select", large, -z, z))
            return a * apply(
                "select", large, apply("div", small, 1 + k * small), apply("div", 1.0, k + small)
            )
    return apply("div", a, b)


def _not(a: Any) -> Any:
    return apply("eq", a, 0.0)


def _logical(op: str) -> Callable[[Any, Any], Any]:
    """And, or and exclusive or, from `op` on the negations."""
    return lambda a, b: _not(apply(op, _not(a), _not(b)))


def _ceil(a: Any) -> Any:
    return -apply("floor", -a)


def _trunc(a: Any) -> Any:
    return apply("select", apply("lt", a, 0.0), _ceil(a), apply("floor", a))


def _rint(a: Any) -> Any:
    """To the nearest integer, and from a tie to the even one."""
    up = apply("floor", a + 0.5)
    return apply("select", apply("eq", up - a, 0.5), 2.0 * apply("floor", up / 2), up)


def _logaddexp(a: Any, b: Any) -> Any:
    # Both branches are the same smooth function, so the derivatives are right at a tie too.
    first = apply("le", b, a)
    large, small = apply("select", first, a, b), apply("select", first, b, a)
    return large + apply("log1p", apply("exp", small - large))


RULES: dict[str, Callable[..., Any]] = {
    **{ufunc.__name__: partial(apply, op) for op, ufunc in OPERATIONS.items()},
    "add": _add,
    "multiply": _multiply,
    "divide": _divide,
    "fabs": partial(apply, "abs"),
    "fmin": partial(apply, "min"),
    "fmax": partial(apply, "max"),
    "float_power": partial(apply, "pow"),
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "square": lambda a: a * a,
    "reciprocal": lambda a: apply("div", 1.0, a),
    "exp2": lambda a: apply("exp", math.log(2) * a),
    "log2": lambda a: apply("log", a) / math.log(2),
    "log10": lambda a: apply("log", a) / math.log(10),
    "logaddexp": _logaddexp,
    "expit": lambda a: 0.5 + 0.5 * apply("tanh", 0.5 * a),
    "hypot": lambda a, b: apply("sqrt", a * a + b * b),
    **dict.fromkeys(["deg2rad", "radians"], lambda a: a * (math.pi / 180)),
    **dict.fromkeys(["rad2deg", "degrees"], lambda a: a * (180 / math.pi)),
    "ceil": _ceil,
    "trunc": _trunc,
    "rint": _rint,
    "floor_divide": lambda a, b: apply("floor", apply("div", a, b)),
    "remainder": lambda a, b: a - b * apply("floor", apply("div", a, b)),
    "fmod": lambda a, b: a - b * _trunc(apply("div", a, b)),
    "copysign": lambda a, b: apply("select", apply("lt", b, 0.0), -abs(a), abs(a)),
    "heaviside": lambda a, b: apply("select", _not(a), b, apply("lt", 0.0, a)),
    "clip": lambda a, low, high: apply("min", apply("max", a, low), high),
    "greater": lambda a, b: apply("lt", b, a),
    "greater_equal": lambda a, b: apply("le", b, a),
    "not_equal": lambda a, b: _not(apply("eq", a, b)),
    **dict.fromkeys(["logical_not", "invert"], _not),
    **dict.fromkeys(["logical_and", "bitwise_and"], _logical("max")),
    **dict.fromkeys(["logical_or", "bitwise_or"], _logical("min")),
    **dict.fromkeys(["logical_xor", "bitwise_xor"], _logical("eq")),
}
