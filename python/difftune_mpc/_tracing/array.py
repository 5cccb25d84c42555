"""Arrays of symbolic numbers, which take over the NumPy functions that are called on them."""

from __future__ import annotations

import numbers
import reprlib
from functools import partial
from typing import Any

import numpy as np

from .._support import ensure_room
from .elementwise import RULES, is_condition
from .functions import FUNCTIONS
from .scalar import Expr, Scalar, Symbolic, TraceError, apply

# Tracing replaces `np.array` for a while; see `call`.
_array = np.array
_WIDE = 32


class SymArray(np.ndarray[Any, Any]):
    """An object array of floats and `Expr`s."""

    # So that `A.dot(x)` is one too.
    __array_priority__ = 1.0

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        return run_ufunc(ufunc, method, inputs, kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return run_function(function, args, kwargs)

    def astype(self, dtype: Any, *args: Any, **kwargs: Any) -> Any:
        if np.dtype(dtype).kind not in "fO":
            raise TraceError(
                f"the dtype {np.dtype(dtype)} cannot be traced; use np.floor or np.where"
            )
        copies = kwargs.get("copy", True) or np.dtype(dtype) != float
        return symbolic(self * 1.0) if copies or any(map(is_condition, self.ravel())) else self

    def mean(self, axis: Any = None, **kwargs: Any) -> Any:  # type: ignore[override]
        return run_function(np.mean, (self, axis), kwargs)


def symbols(kind: str, count: int) -> SymArray:
    return symbolic([Expr(kind, data=i) for i in range(count)])


def is_symbolic(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(is_symbolic, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return isinstance(value, SymArray) or any(map(is_symbolic, value.flat))
    return isinstance(value, Symbolic)


def _scalar(value: Any) -> Scalar:
    if type(value) is Expr or type(value) is float:
        return value
    if isinstance(value, numbers.Real | np.bool_):
        return float(value)
    if isinstance(value, Symbolic):
        return _scalar(value._entries())
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return _scalar(value[()])
    if isinstance(value, np.ndarray | list | tuple):
        raise ValueError("the entries have different shapes; join pieces with np.concatenate")
    raise TypeError(f"expected real numbers, got {reprlib.repr(value)}")


def _unwrapped(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_unwrapped(v) for v in value]
    return value._entries() if isinstance(value, Symbolic) else value


def _objects(value: Any) -> Any:
    """A new, plain object array of floats and `Expr`s."""
    if isinstance(value, np.ndarray):
        # An entry takes a pointer and a float of three words.
        ensure_room("an array in a function", 4 * value.size)
    array = _array(_unwrapped(value), dtype=object, order="C")
    flat = array.reshape(-1)
    for i, entry in enumerate(flat):
        flat[i] = _scalar(entry)
    return array


def symbolic(value: Any) -> Any:
    """A `SymArray` from numbers, expressions and parameters, nested in any way."""
    return _objects(value).view(SymArray)


def _wrapped(result: Any) -> Any:
    if isinstance(result, np.ndarray) and result.dtype == object:
        return result.view(SymArray) if result.ndim else result[()]
    if type(result) in (list, tuple):
        return type(result)(map(_wrapped, result))
    return result


def _wide_product(left: Any, right: Any) -> Any:
    """A dense matrix of numbers times a long vector, as in a network, with one node for each
    row."""
    matrix: Any
    matrix, vector = (getattr(right, "T", None), left) if is_symbolic(left) else (left, right)
    plain = type(matrix) is np.ndarray and matrix.dtype.kind == "f" and matrix.ndim == 2
    if not (plain and matrix.shape[1] >= _WIDE and np.shape(vector) == matrix.shape[1:]):
        return None
    if not (np.isfinite(matrix).all() and matrix.all()):
        return None
    entries = list(_objects(vector))
    return symbolic(
        [apply("dot", Expr("table", data=tuple(row)), *entries) for row in matrix.tolist()]
    )


def run_ufunc(ufunc: np.ufunc, method: str, inputs: Any, kwargs: dict[str, Any]) -> Any:
    name, rule = ufunc.__name__, RULES.get(ufunc.__name__)
    scalars = all(isinstance(v, Expr | float | int) for v in inputs)
    if rule and scalars and method == "__call__" and not kwargs:
        return rule(*map(_scalar, inputs))
    (out,) = kwargs.pop("out", (None,))
    kwargs.pop("dtype", None)
    if kwargs.pop("where", True) is not True or method in ("at", "reduceat"):
        raise TraceError(f"np.{name} cannot be traced with a mask or indices; write np.where")
    if name == "matmul" and out is None and (product := _wide_product(*inputs)) is not None:
        return product
    operands = [_objects(v) for v in inputs]
    if name == "matmul":
        result = ufunc(*operands, **kwargs)
    elif rule is None:
        raise TraceError(f"{name} cannot be traced; write it with NumPy's elementary functions")
    else:
        if method == "reduce" and ufunc.identity is not None:
            kwargs["initial"] = _scalar(kwargs.get("initial", ufunc.identity))
        if name == "add" and method in ("reduce", "accumulate"):
            rule = partial(apply, "add")
        identity = {"identity": None} if ufunc.nin == 2 else {}
        with np.errstate(all="ignore"):
            result = getattr(np.frompyfunc(rule, ufunc.nin, 1, **identity), method)(
                *operands, **kwargs
            )
    if out is None:
        return _wrapped(result)
    # An array of floats refuses this with the advice on assignment.
    out[...] = result
    return out


def _arrays(value: Any, plain: bool) -> Any:
    """Each symbolic part of an argument as an array: a `plain` one escapes our dispatch."""
    if isinstance(value, list | tuple) and is_symbolic(value):
        return type(value)(_arrays(v, plain) for v in value)
    if isinstance(value, Symbolic):
        value = symbolic(value)
    return value.view(np.ndarray) if plain and isinstance(value, SymArray) else value


def run_function(function: Any, args: Any, kwargs: dict[str, Any]) -> Any:
    """One of our rules, or else NumPy's own code, which mostly only moves entries about."""
    name = function.__name__
    rule = FUNCTIONS.get(name)
    if rule is not None:
        lift = lambda v: symbolic(v) if is_symbolic(v) else v  # noqa: E731
        result = _wrapped(rule(*map(lift, args), **{k: lift(v) for k, v in kwargs.items()}))
        # A rule gets copies, so what NumPy would write in place is written here.
        given = dict(zip(rule.__code__.co_varnames, args, strict=False)) | kwargs
        out = given.get("out", None if given.get("copy", True) else given["x"])
        if not isinstance(out, np.ndarray):
            return result
        out[...] = result
        return out
    kwargs = {k: _arrays(v, False) for k, v in kwargs.items() if k != "dtype"}
    try:
        code = getattr(function, "_implementation", function)
        return _wrapped(code(*_arrays(tuple(args), code is function), **kwargs))
    except TypeError as error:
        raise TraceError(
            f"np.{name} cannot be traced; write it with NumPy's elementary functions, np.where "
            f"and np.linalg.solve ({error})"
        ) from error
