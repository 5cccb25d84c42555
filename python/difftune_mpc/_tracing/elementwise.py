"""NumPy's elementwise functions in terms of the core's operations."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from .scalar import CONDITIONS, OPERATIONS, Expr, TraceError, apply, may_be_nan, positive_zero


def is_condition(a: Any) -> bool:
    return isinstance(a, Expr) and a.op in CONDITIONS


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


def _is_flag(a: Any) -> bool:
    """Whether it can be meant as true or false: 0, 1, or made of conditions and such parameters."""
    if not isinstance(a, Expr):
        return a in (0, 1)
    stack, seen = [a], set[int]()
    while stack:
        node = stack.pop()
        if not node.args and (
            node.op != "parameter" or node.data[0]._declared(node.data[1]) not in (0, 1)
        ):
            return False
        parts = () if is_condition(node) else node.args[node.op == "select" :]
        stack += [part for part in parts if isinstance(part, Expr) and id(part) not in seen]
        seen.update(map(id, parts))
    return True


def _on_flags(rule: Callable[..., Any], advice: str) -> Callable[..., Any]:
    """NumPy refuses these operators on floats, where they come from a slip."""

    def checked(*operands: Any) -> Any:
        if not all(map(_is_flag, operands)):
            raise TraceError(f"&, |, ^ and ~ take conditions, not numbers; {advice}")
        return rule(*operands)

    return checked


def _ceil(a: Any) -> Any:
    return -apply("floor", -a)


def _trunc(a: Any) -> Any:
    return apply("select", apply("lt", a, 0.0), _ceil(a), apply("floor", a))


def _rint(a: Any) -> Any:
    """To the nearest integer, and from a tie to the even one."""
    down = apply("floor", a)
    rest, odd = a - down, apply("lt", 2.0 * apply("floor", down / 2), down)
    up = apply("select", apply("eq", rest, 0.5), odd, apply("lt", 0.5, rest))
    return apply("copysign", apply("add", down, up), a)


def _wrong_side(rest: Any, b: Any) -> Any:
    """Whether a remainder of `fmod` and its divisor have opposite signs."""
    return apply("lt", rest * apply("sign", b), 0.0)


def _remainder(a: Any, b: Any) -> Any:
    rest, side = apply("fmod", a, b), apply("select", apply("lt", b, 0.0), -1.0, 1.0)
    return apply("select", _wrong_side(rest, b), rest + b, side * positive_zero(side * rest))


def _floor_divide(a: Any, b: Any) -> Any:
    rest, plain = apply("fmod", a, b), apply("div", a, b)
    whole = apply("floor", apply("div", a - rest, b) - _wrong_side(rest, b) + 0.5)
    return apply("select", b, apply("copysign", whole, plain), plain)


def _skipping_nan(op: str) -> Callable[[Any, Any], Any]:
    def rule(a: Any, b: Any) -> Any:
        result = apply(op, a, b)
        for value, other in ((a, b), (b, a)):
            if may_be_nan(value):
                result = apply("select", apply("eq", value, value), result, other)
        return result

    return rule


def _logaddexp(a: Any, b: Any) -> Any:
    # Both branches are the same smooth function, so the derivatives are right at a tie too.
    first = apply("le", b, a)
    large, small = apply("select", first, a, b), apply("select", first, b, a)
    total = large + apply("log1p", apply("exp", small - large))
    if not (may_be_nan(a) and may_be_nan(b)):
        return total
    return apply("select", _multiply(apply("eq", a, b), apply("eq", abs(a), math.inf)), a, total)


RULES: dict[str, Callable[..., Any]] = {
    **{ufunc.__name__: partial(apply, op) for op, ufunc in OPERATIONS.items()},
    "add": _add,
    "multiply": _multiply,
    "divide": _divide,
    "fabs": partial(apply, "abs"),
    "fmin": _skipping_nan("min"),
    "fmax": _skipping_nan("max"),
    "float_power": partial(apply, "pow"),
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "square": lambda a: a * a,
    "reciprocal": lambda a: apply("div", 1.0, a),
    "exp2": lambda a: apply("pow", 2.0, a),
    "logaddexp": _logaddexp,
    "expit": lambda a: _divide(1.0, 1.0 + apply("exp", -a)),
    **dict.fromkeys(["deg2rad", "radians"], lambda a: a * (math.pi / 180)),
    **dict.fromkeys(["rad2deg", "degrees"], lambda a: a * (180 / math.pi)),
    "ceil": _ceil,
    "trunc": _trunc,
    "rint": _rint,
    "floor_divide": _floor_divide,
    "remainder": _remainder,
    "heaviside": lambda a, b: apply("select", a, apply("max", apply("sign", a), 0.0), b),
    "clip": lambda a, low, high: apply("min", apply("max", a, low), high),
    "greater": lambda a, b: apply("lt", b, a),
    "greater_equal": lambda a, b: apply("le", b, a),
    "not_equal": lambda a, b: _not(apply("eq", a, b)),
    "logical_not": _not,
    "logical_and": _logical("max"),
    "logical_or": _logical("min"),
    "logical_xor": _logical("eq"),
    "invert": _on_flags(_not, "put the comparison in brackets, as in ~(a > 0)"),
    "bitwise_and": _on_flags(_logical("max"), "put each in brackets, as in (a > 0) & (b > 0)"),
    "bitwise_or": _on_flags(_logical("min"), "put each in brackets, as in (a > 0) | (b > 0)"),
    "bitwise_xor": _on_flags(_logical("eq"), "write a power with **"),
}
