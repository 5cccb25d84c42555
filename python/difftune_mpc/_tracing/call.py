"""Calls a user's function on symbols.

`np.array([x[0], 1.0])` gives NumPy no array of ours to dispatch on. It would return a plain object
array, on which `np.linalg.solve` or `np.maximum` then fail. So for the length of the call, the
functions that take lists are wrapped. On anything but symbols, in any thread, a wrapper is the
function itself.
"""

from __future__ import annotations

import contextlib
import functools
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .._support import by_name
from .array import SymArray, is_symbolic, run_function, symbolic
from .casadi_calls import traceable_functions
from .scalar import TraceError, Zeros, zeros
from .verify import verify

_CONSTRUCTORS = ("array", "asarray", "asanyarray")
_TAKE_LISTS = {
    np: (
        *_CONSTRUCTORS,
        *("stack", "vstack", "hstack", "column_stack", "concatenate", "block", "append", "diag"),
        *("atleast_1d", "atleast_2d", "reshape", "transpose", "dot", "cross", "outer"),
        *("where", "select", "clip", "interp", "max", "min", "mean", "amax", "amin"),
    ),
    np.linalg: ("solve", "inv", "det", "norm"),
}


def _wrapper(function: Any) -> Any:
    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if not is_symbolic(args):
            return function(*args, **kwargs)
        if function.__name__ not in _CONSTRUCTORS:
            return run_function(function, args, kwargs)
        dtype = kwargs.get("dtype", args[1] if len(args) > 1 else None)
        shares = isinstance(args[0], SymArray) and not kwargs.get(
            "copy", function.__name__ == "array"
        )
        array = args[0] if shares else symbolic(args[0])
        array = array if dtype is None else array.astype(dtype, copy=False)
        return array.reshape((1,) * (kwargs.get("ndmin", 0) - array.ndim) + array.shape)

    return wrapper


class _Joiner:
    """Stands in for `np.r_` or `np.c_`."""

    def __init__(self, original: Any) -> None:
        self._original = original

    def __getitem__(self, pieces: Any) -> Any:
        if not is_symbolic(pieces):
            return self._original[pieces]
        pieces = pieces if isinstance(pieces, tuple) else (pieces,)
        return symbolic(self._original[tuple(symbolic(p) if is_symbolic(p) else p for p in pieces)])


class _Reducer:
    """Stands in for a ufunc, whose `reduce` SymPy calls on a tuple."""

    def __init__(self, original: np.ufunc) -> None:
        self._original = original

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._original(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def reduce(self, items: Any, *args: Any, **kwargs: Any) -> Any:
        return self._original.reduce(
            symbolic(items) if is_symbolic(items) else items, *args, **kwargs
        )


_STAND_INS: dict[str, Any] = {
    **dict.fromkeys(["r_", "c_"], _Joiner),
    **dict.fromkeys(["logical_and", "logical_or", "logical_xor", "maximum", "minimum"], _Reducer),
}
# A namespace, a name in it, the function of that name, and its wrapper.
_PAIRS: list[tuple[Any, ...]] = [
    (vars(module), name, getattr(module, name), _wrapper(getattr(module, name)))
    for module, names in _TAKE_LISTS.items()
    for name in names
] + [
    (vars(np), name, getattr(np, name), kind(getattr(np, name)))
    for name, kind in _STAND_INS.items()
]
# One entry for each call in progress, in any thread.
_calls: list[None] = []


Namespace = dict[str, Any]


def _imported(namespace: Namespace) -> list[tuple[Any, ...]]:
    """The pairs for the functions that a namespace has imported by name."""
    return [(namespace, *pair[1:]) for pair in _PAIRS if namespace.get(pair[1]) is pair[2]]


@contextlib.contextmanager
def _wrapped_numpy(namespaces: list[Namespace]) -> Iterator[None]:
    """Wrap the functions in NumPy, and in `namespaces` that have imported them by name."""
    imported = [pair for namespace in namespaces for pair in _imported(namespace)]
    _calls.append(None)
    try:
        for space, name, original, wrapper in _PAIRS + imported:
            if space[name] is original:
                space[name] = wrapper
        yield
    finally:
        _calls.pop()
        for space, name, original, wrapper in imported + ([] if _calls else _PAIRS):
            if space.get(name) is wrapper:
                space[name] = original


def _called(
    function: Callable[..., Any],
    inputs: Sequence[SymArray],
    namespaces: list[Namespace],
    mode: Zeros,
) -> Any:
    """The function on symbols. A helper that fails for its imports by name joins `namespaces`."""
    while True:
        token = zeros.set(mode)
        try:
            with _wrapped_numpy(namespaces), traceable_functions():
                return function(*(symbols.copy() for symbols in inputs))
        except (TypeError, ValueError) as error:
            passed = [frame.f_globals for frame, _ in traceback.walk_tb(error.__traceback__)]
            new = [
                space
                for space in passed
                if _imported(space)
                and not str(space.get("__name__")).startswith("numpy")
                and not any(space is known for known in namespaces)
            ]
            if not new:
                raise
            namespaces += new
        finally:
            zeros.reset(token)


def trace(
    name: str,
    function: Callable[..., Any],
    *inputs: SymArray,
    size: int | None,
    names: Sequence[str] = (),
) -> SymArray:
    """The result of `function(*inputs)` as a vector, of the given `size` if there is one.

    If the result has labels, they are matched to `names`.
    """
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {function!r}")
    namespaces, mode = [getattr(function, "__globals__", {})], Zeros()

    def arranged(*values: Any) -> Any:
        return by_name(f"the result of {name}", function(*values), names)

    try:
        result = _called(arranged, inputs, namespaces, mode)
    except TraceError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        raise _explained(name, error, [len(symbols) for symbols in inputs]) from error
    if mode.read:
        # This fails only if the function needs `0 · a` to be a plain number.
        with contextlib.suppress(TypeError, ValueError):
            result = _called(arranged, inputs, namespaces, Zeros(keep=True))
    try:
        array = symbolic(result)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must return numbers: {error}") from None
    if sum(n != 1 for n in array.shape) > 1 or size not in (None, array.size):
        expected = "a vector" if size is None else f"{size} number{'s' * (size > 1)}"
        raise ValueError(f"{name} must return {expected}, got shape {array.shape}")
    with _wrapped_numpy(namespaces):
        verify(name, arranged, inputs, array.reshape(-1))
    return array.reshape(-1)


def _explained(name: str, error: Exception, sizes: list[int]) -> Exception:
    text = str(error)
    if isinstance(error.__cause__, TraceError):
        return TraceError(str(error.__cause__))
    if "valid indices" in text or "used as indices" in text:
        return TraceError(
            f"{name} indexes with a traced value; write np.where, np.interp or a Lookup"
        )
    if "dtype('O')" in text or "ufunc" in text:
        return TraceError(
            f"{name} cannot be traced ({text}). Build arrays with np.array([...]), and call "
            "NumPy's functions as np.name rather than those of SciPy or math. Wrap a SciPy spline "
            "in Lookup(...)"
        )
    kind = TypeError if isinstance(error, TypeError) else ValueError
    return kind(f"{name} failed on arguments of the sizes {sizes}: {text}")
