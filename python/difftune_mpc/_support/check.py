"""Arguments as numbers, or an error that names the argument."""

from __future__ import annotations

import difflib
import importlib
import math
import numbers
import os
import reprlib
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._core import LIMITS
from .labels import by_name

# Always double precision. NumPy's stubs lose track of that in arithmetic.
Array = NDArray[np.floating[Any]]
T = TypeVar("T")


def ensure_room(what: str, numbers: int) -> None:
    """Call this before the memory for that many numbers is taken."""
    if numbers > LIMITS["numbers"]:
        raise ValueError(
            f"{what} would take {numbers >> 17} MiB, beyond the limit of "
            f"{LIMITS['numbers'] >> 17} MiB"
        )


def floats(name: str, value: Any, names: Sequence[str] = ()) -> Array:
    """A contiguous copy in double precision. Labels are matched to `names`."""
    value = by_name(name, value, names)
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from None
    ensure_room(name, array.size)
    real = array.dtype.kind in "biuf" or (
        array.dtype.kind == "O" and all(isinstance(v, numbers.Real) for v in array.flat)
    )
    if not real:
        raise TypeError(f"{name} must hold real numbers, got {reprlib.repr(value)}")
    if isinstance(value, np.ndarray) and hasattr(value, "mask"):
        array = np.where(value.mask, np.nan, array)
    return np.array(array, dtype=np.float64, order="C")


def finite(name: str, value: Any, names: Sequence[str] = ()) -> Array:
    array = floats(name, value, names)
    if not np.isfinite(array).all():
        at = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0].tolist()
        raise ValueError(f"{name} must be finite, but has NaN or infinity at {at}")
    return array


def as_vector(array: NDArray[Any]) -> NDArray[Any]:
    """Flatten a scalar, a row or a column, and leave any other shape."""
    return array.reshape(-1) if array.ndim == 0 or (array.ndim == 2 and 1 in array.shape) else array


def vector(name: str, value: Any, size: int | None = None) -> Array:
    # With cold caches, the general checks take as long as ten steps of a small controller.
    plain = type(value) is np.ndarray and value.shape == (size,) and value.dtype.char == "d"
    if plain and size and value.dtype.isnative and all(map(math.isfinite, value.tolist())):
        return value.copy()
    given = finite(name, value)
    array = as_vector(given)
    if array.ndim != 1 or array.size == 0 or size not in (None, array.size):
        expected = "be a vector" if size is None else f"have shape ({size},)"
        raise ValueError(f"{name} must {expected}, got shape {given.shape}")
    return array


def integer(name: str, value: Any, least: int = 1, limit: str | None = None) -> int:
    """A whole number, at most the named one of the `LIMITS`."""
    # The test for an abstract class is slow.
    if type(value) is not int and (
        isinstance(value, bool) or not isinstance(value, numbers.Integral)
    ):
        raise TypeError(f"{name} must be an integer, got {reprlib.repr(value)}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}")
    if limit is not None and int(value) > LIMITS[limit]:
        raise ValueError(f"{name} is {value}, beyond the limit of {LIMITS[limit]}")
    return int(value)


def positive(name: str, value: Any, or_zero: bool = False) -> float:
    if isinstance(value, bool) or np.ndim(value) != 0:
        raise TypeError(f"{name} must be a number, got {reprlib.repr(value)}")
    number = float(floats(name, value))
    if not (math.isfinite(number) and (number > 0 or (or_zero and number == 0))):
        expected = "not negative" if or_zero else "positive"
        raise ValueError(f"{name} must be finite and {expected}, got {value}")
    return number


def instance(name: str, value: Any, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, got {reprlib.repr(value)}")
    return value


def unknown(what: str, name: Any, known: Iterable[str]) -> ValueError:
    known = list(known)
    close = difflib.get_close_matches(str(name), known, n=1)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    choices = ", ".join(known) or "none"
    return ValueError(f"unknown {what} {name!r}{hint}; the choices are: {choices}")


def choice(name: str, value: Any, known: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in known:
        raise unknown(name, value, known)
    return value


def indices(name: str, chosen: Any, names: Sequence[str]) -> list[int]:
    """Positions among `names`, from a slice, or from one or several indices or names."""
    if isinstance(chosen, slice):
        return list(range(len(names))[chosen])
    found = []
    for item in [chosen] if np.ndim(chosen) == 0 else chosen:
        if isinstance(item, str):
            found.append(list(names).index(choice(f"name in {name}", item, names)))
        elif integer(f"an entry of {name}", item, least=-len(names)) < len(names):
            found.append(int(item) % len(names))
        else:
            raise ValueError(f"{name} has the index {item}, but there are only {len(names)}")
    if len(set(found)) < len(found):
        raise ValueError(f"{name} names an entry twice: {chosen}")
    return found


def threads_for(n_jobs: int | None) -> int:
    """The number of threads: all cores for `None` or -1, all but one for -2, and so on."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    count = -1 if n_jobs is None else integer("n_jobs", n_jobs, least=-(2**31))
    if count == 0:
        raise ValueError("n_jobs must not be 0; -1 means all cores")
    return min(count, 1024) if count > 0 else max(1, cores + 1 + count)


def extra(module: str, name: str | None = None) -> ModuleType:
    """Import the package behind an extra, which by default has its name."""
    name = name or module
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module}, the extra difftune-mpc[{name}]. "
            f'In a clone of difftune-mpc, run: pip install ".[{name}]"'
        ) from error
