"""Symbolic numbers. A constant is a plain float, and anything else an `Expr`."""

from __future__ import annotations

import bisect
import math
import operator
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np


class TraceError(TypeError):
    """A function does something that cannot be recorded."""


# The core's operations, with their values on constants.
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("abs", "sign", "floor", "sqrt", "cbrt")},
    **{name: getattr(np, name) for name in ("exp", "expm1", "log", "log1p", "log2", "log10")},
    **{name: getattr(np, name) for name in ("hypot", "fmod", "copysign")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{f"a{f}": getattr(np, f"arc{f}") for f in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "atan2": np.arctan2,
    "neg": np.negative,
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "pow": np.power,
    "min": np.minimum,
    "max": np.maximum,
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
}


def _operator(ufunc: np.ufunc, reflected: bool = False) -> Callable[..., Any]:
    def method(self: Symbolic, *other: Any) -> Any:
        operands = (*other, self) if reflected else (self, *other)
        return self.__array_ufunc__(ufunc, "__call__", *operands)

    return method


class Symbolic:
    """What expressions and parameters share: NumPy's operators and functions, but no value."""

    __slots__ = ()

    __add__, __radd__ = _operator(np.add), _operator(np.add, True)
    __sub__, __rsub__ = _operator(np.subtract), _operator(np.subtract, True)
    __mul__, __rmul__ = _operator(np.multiply), _operator(np.multiply, True)
    __truediv__, __rtruediv__ = _operator(np.divide), _operator(np.divide, True)
    __floordiv__, __rfloordiv__ = _operator(np.floor_divide), _operator(np.floor_divide, True)
    __mod__, __rmod__ = _operator(np.remainder), _operator(np.remainder, True)
    __pow__, __rpow__ = _operator(np.power), _operator(np.power, True)
    __matmul__, __rmatmul__ = _operator(np.matmul), _operator(np.matmul, True)
    __and__ = __rand__ = _operator(np.bitwise_and)
    __or__ = __ror__ = _operator(np.bitwise_or)
    __xor__ = __rxor__ = _operator(np.bitwise_xor)
    __lt__, __le__ = _operator(np.less), _operator(np.less_equal)
    __gt__, __ge__ = _operator(np.greater), _operator(np.greater_equal)
    __eq__, __ne__ = _operator(np.equal), _operator(np.not_equal)
    __neg__, __pos__ = _operator(np.negative), _operator(np.positive)
    __abs__, __invert__ = _operator(np.absolute), _operator(np.invert)
    __hash__ = object.__hash__

    def _entries(self) -> Any:
        """An `Expr`, or an object array of them."""
        raise NotImplementedError

    def _declared(self, entry: int) -> float:
        """The number behind one of a parameter's leaves."""
        raise NotImplementedError

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        return _array().run_ufunc(ufunc, method, inputs, kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return _array().run_function(function, args, kwargs)

    def __getattr__(self, name: str) -> Any:
        """The methods of an array, and `.sin()` and its kin, which NumPy calls on objects."""
        if not name.startswith("_"):
            if hasattr(np.ndarray, name):
                return getattr(_array().symbolic(self), name)
            if isinstance(ufunc := getattr(np, name, None), np.ufunc):
                return _operator(ufunc).__get__(self)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def __bool__(self) -> NoReturn:
        raise TraceError(
            "a state, control or Parameter has no truth value while it is traced, so `if`, "
            "`while`, `and`, `or` and the built-in max and min cannot act on it. Write "
            "np.where(condition, a, b), np.maximum, np.minimum or np.clip on scalars or on an "
            "np.array, and join conditions with & and |"
        )

    def __float__(self) -> NoReturn:
        raise TraceError(
            "a state, control or Parameter cannot become a plain number while it is traced. "
            "Write np.sin for math.sin (likewise the rest of math) and leave out float() and "
            "int(). Instead of assigning into np.zeros(n), return a list or np.array([...]), or "
            "start from np.zeros_like(x). Wrap a SciPy spline in Lookup(...)"
        )

    __int__ = __index__ = __complex__ = __trunc__ = __float__

    def __round__(self, digits: int | None = None) -> NoReturn:
        raise TraceError("the built-in round cannot be traced; write np.floor(x + 0.5)")


def _array() -> Any:
    """The module for arrays, which itself builds on this one."""
    global _ARRAY
    if _ARRAY is None:
        from . import array as _ARRAY
    return _ARRAY


_ARRAY: Any = None


# An expression reads only parameters, or has a value at every state, or may lack one.
_FIXED, _DEFINED, _PARTIAL = range(3)
CONDITIONS = {"lt", "le", "eq"}
_EVERYWHERE = {
    *("add", "sub", "mul", "neg", "abs", "sign", "floor", "min", "max", "select", "stagewise"),
    *("sin", "cos", "tan", "tanh", "atan", "asinh", "atan2", "cbrt", "hypot", "copysign"),
    *("search", "fetch", "dot"),
}
# The leaves that are no input: the numbers of a table, and the equations of an implicit step.
DATA = ("table", "system")


def _domain(op: str, args: tuple[Scalar, ...]) -> int:
    if not args:
        return _FIXED if op == "parameter" or op in DATA else _DEFINED
    worst = max(a.domain if isinstance(a, Expr) else _PARTIAL * (a - a != 0) for a in args)
    if worst == _FIXED or op in _EVERYWHERE:
        return worst
    if isinstance(b := args[-1], float) and (
        (op in ("div", "fmod") and b != 0) or (op == "pow" and b >= 0 and b.is_integer())
    ):
        return worst
    return _DEFINED if op in CONDITIONS else _PARTIAL


def may_be_nan(value: Scalar) -> bool:
    """Whether `value` may be NaN or infinite at a state of ordinary size."""
    return value.domain == _PARTIAL if isinstance(value, Expr) else not math.isfinite(value)


class Expr(Symbolic):
    """An operation on `args`, or an input that `data` identifies."""

    __slots__ = ("args", "data", "domain", "op")

    def __init__(self, op: str, args: tuple[Scalar, ...] = (), data: Any = None) -> None:
        self.op, self.args, self.data, self.domain = op, args, data, _domain(op, args)

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        for name, value in ({"domain": _FIXED} | state[1]).items():
            setattr(self, name, value)

    def _entries(self) -> Expr:
        return self

    def __repr__(self) -> str:
        return f"<traced {self.op}>"


Scalar = Expr | float


@dataclass
class Zeros:
    """How a trace treats the sign of a zero.

    Dropping `0 · a` and `a + 0` keeps a model sparse, but may change that sign. So a function that
    turns out to `read` it is traced again, to `keep` it.
    """

    read: bool = False
    keep: bool = False


zeros: ContextVar[Zeros | None] = ContextVar("zeros", default=None)


def positive_zero(a: Scalar) -> Scalar:
    """`a + 0`, which is `a` but for −0, in a form that is never dropped."""
    return apply("sub", 0.0, apply("sub", 0.0, a))


def _with_zero(op: str, zero: float, other: Scalar) -> Scalar | None:
    """`zero · other`, `other + zero` or `other − zero`."""
    keep, negative = (mode := zeros.get()) and mode.keep, math.copysign(1, zero) < 0
    if op != "mul":
        return positive_zero(other) if keep and negative == (op == "sub") else other
    if may_be_nan(other):
        return None
    return apply("copysign", 0.0, -other if negative else other) if keep else 0.0


def _simplified(op: str, a: Scalar, b: Scalar) -> Scalar | None:
    """The result of a binary operation where its one constant operand decides it."""
    left = isinstance(a, float)
    constant, other = (a, b) if left else (b, a)
    if not isinstance(constant, float):
        return None
    if op == "mul" and constant == 1:
        return other
    if constant == 0 and (op in ("mul", "add") or (op == "sub" and not left)):
        return _with_zero(op, constant, other)
    if math.isinf(constant):
        if op in ("min", "max") and (constant > 0) == (op == "min"):
            return other
        absorbs = op in ("add", "sub") or (op == "div" and not left)
        if absorbs or (op in ("min", "max", *CONDITIONS) and not may_be_nan(other)):
            return apply(op, *((constant, 0.0) if left else (0.0, constant)))
    return None


def apply(op: str, *args: Scalar) -> Scalar:
    """Record one of the core's operations."""
    if op in ("atan2", "copysign") and (mode := zeros.get()):
        mode.read = True
    if op == "select" and isinstance(args[0], float):
        return args[1] if args[0] else args[2]
    if op in ("search", "fetch") and isinstance(args[0], Expr) and isinstance(at := args[1], float):
        table = args[0].data
        return float(bisect.bisect(table, at)) if op == "search" else float(table[int(at)])
    if op == "dot" and isinstance(args[0], Expr) and all(isinstance(a, float) for a in args[1:]):
        return float(sum(map(operator.mul, args[0].data, args[1:])))
    if all(isinstance(a, float) for a in args):
        with np.errstate(all="ignore"):
            return float(OPERATIONS[op](*args))
    simple = _simplified(op, *args) if len(args) == 2 else None
    return Expr(op, args) if simple is None else simple


def stagewise(values: Sequence[Scalar]) -> Scalar:
    """`values[t]` at stage `t`, with the last one held."""
    first = values[0]
    if all(v is first or (type(v) is type(first) is float and v == first) for v in values):
        return first
    return Expr("stagewise", tuple(values))
