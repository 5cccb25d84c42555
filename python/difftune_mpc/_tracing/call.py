"""Calls a user's function on symbols.

`np.array([x[0], 1.0])` gives NumPy no array of ours to dispatch on. It would return a plain object
array, on which `np.linalg.solve` or `np.maximum` then fail. So for the length of the call, the
functions that take lists are wrapped. On anything but symbols, in any thread, a wrapper is the
function itself.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .array import SymArray, is_symbolic, run_function, symbolic
from .scalar import TraceError
from .verify import verify

_CONSTRUCTORS = ("array", "asarray", "asanyarray")
_TAKE_LISTS = {
    np: (
        *_CONSTRUCTORS,
        *("stack", "vstack", "hstack", "column_stack", "concatenate", "block", "append", "diag"),
        *("atleast_1d", "atleast_2d", "reshape", "transpose", "dot", "cross", "outer"),
        *("where", "select", "clip", "interp", "max", "min", "mean"),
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
        if function.__name__ != "array" and isinstance(args[0], SymArray) and dtype is None:
            return args[0]
        array = symbolic(args[0]) if dtype is None else symbolic(args[0]).astype(dtype)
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


# A namespace, a name in it, the function of that name, and its wrapper.
_PAIRS: list[tuple[Any, ...]] = [
    (vars(module), name, getattr(module, name), _wrapper(getattr(module, name)))
    for module, names in _TAKE_LISTS.items()
    for name in names
] + [(vars(np), name, getattr(np, name), _Joiner(getattr(np, name))) for name in ("r_", "c_")]
# One entry for each call in progress, in any thread.
_calls: list[None] = []


@contextlib.contextmanager
def _wrapped_numpy(namespace: dict[str, Any]) -> Iterator[None]:
    """Wrap the functions in NumPy, and in a `namespace` that has imported them by name."""
    imported: list[tuple[Any, ...]] = [
        (namespace, *pair[1:]) for pair in _PAIRS if namespace.get(pair[1]) is pair[2]
    ]
    _calls.append(None)
    try:
        for space, name, original, wrapper in _PAIRS + imported:
            if space[name] is original:
                space[name] = wrapper
        yield
    finally:
        _calls.pop()
        for space, name, original, wrapper in imported + _PAIRS:
            if space.get(name) is wrapper and (space is namespace or not _calls):
                space[name] = original


def trace(name: str, function: Callable[..., Any], *inputs: SymArray, size: int | None) -> SymArray:
    """The result of `function(*inputs)` as a vector, of the given `size` if there is one."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {function!r}")
    try:
        with _wrapped_numpy(getattr(function, "__globals__", {})):
            result = function(*(symbols.copy() for symbols in inputs))
    except TraceError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        raise _explained(name, error, [len(symbols) for symbols in inputs]) from error
    try:
        array = symbolic(result)
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name} must return numbers: {error}") from None
    if sum(n != 1 for n in array.shape) > 1 or size not in (None, array.size):
        expected = "a vector" if size is None else f"{size} number{'s' * (size > 1)}"
        raise ValueError(f"{name} must return {expected}, got shape {array.shape}")
    with _wrapped_numpy(getattr(function, "__globals__", {})):
        verify(name, function, inputs, array.reshape(-1))
    return array.reshape(-1)


def _explained(name: str, error: Exception, sizes: list[int]) -> Exception:
    text = str(error)
    if isinstance(error.__cause__, TraceError):
        return TraceError(str(error.__cause__))
    if "valid indices" in text or "used as indices" in text:
        return TraceError(f"{name} indexes with a traced value; write np.where or np.interp")
    if "dtype('O')" in text or "ufunc" in text:
        return TraceError(
            f"{name} cannot be traced ({text}). Build arrays with np.array([...]), and call "
            "NumPy's functions as np.name rather than those of SciPy or math"
        )
    kind = TypeError if isinstance(error, TypeError) else ValueError
    return kind(f"{name} failed on arguments of the sizes {sizes}: {text}")
