"""Named numbers that can be tuned, or changed at run time."""

from __future__ import annotations

import functools
import importlib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._core import LIMITS
from .._support import Array, Printable, check, in_given_order, labels_of
from .._tracing import (
    Expr,
    Scalar,
    Symbolic,
    declared,
    flatten,
    leaves,
    stagewise,
    substitute,
    symbolic,
)

_serial = itertools.count()


def _check_size(name: str, size: int) -> None:
    if not 0 < size <= (limit := LIMITS["parameters"]):
        raise ValueError(f"{name} has {size} entries; it needs from 1 to the limit of {limit}")


class Parameter(Symbolic, Printable):
    """A scalar or array that models, costs, constraints and penalties may close over.

    With `tune=True` its entries join `theta`, within `bounds=(lower, upper)` if those are given.
    With `tune=False` it is a run-time input. With `per_stage=True` the first axis of `value` runs
    over the stages, and a function sees its own stage's entry.
    """

    __module__ = "difftune_mpc"
    _given_labels: Sequence[Any] = ()

    def __init__(
        self,
        name: str,
        value: ArrayLike,
        bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
        tune: bool = True,
        *,
        per_stage: bool = False,
    ) -> None:
        if not check.instance("a Parameter's name", name, str).strip():
            raise ValueError("a Parameter's name is missing")
        if isinstance(value, np.ndarray):
            _check_size(name, value.size)
        array = check.finite(f"the value of {name}", value)
        _check_size(name, array.size)
        if per_stage and array.ndim == 0:
            raise ValueError(f"{name} is per stage, so its value needs a stage axis")
        lower, upper = checked_bounds(name, bounds, array.shape)
        if ((array < lower) | (array > upper)).any():
            raise ValueError(f"the value of {name}, {array}, is outside its bounds {bounds}")
        array.flags.writeable = False
        self._name, self._value, self._tune, self._per_stage = name, array, bool(tune), per_stage
        self._serial = next(_serial)
        self._given_labels = labels_of(value) if array.ndim == 1 and not per_stage else ()
        # How the core stores it. A cost's weights set these anew.
        self._kind, self._stored = "plain", array.reshape(-1)
        self._lower, self._upper = lower.reshape(-1), upper.reshape(-1)
        self._labels = [f"{name}{list(i) or ''}" for i in np.ndindex(array.shape)]

    @property
    def name(self) -> str:
        return self._name

    @property
    def value(self) -> Array:
        """The declared value. A controller's present one is in its `parameters`."""
        return self._value

    @functools.cached_property
    def _symbols(self) -> tuple[list[Scalar], tuple[int, ...]]:
        """A list, since these refer back to `self` and Python cannot free a cycle of arrays."""
        stored = [Expr("parameter", data=(self, i)) for i in range(self._stored.size)]
        entries = unpack(self._kind, self._value.shape, symbolic(stored))
        entries = along_stages(entries) if self._per_stage else entries
        return list(entries.flat), entries.shape

    def _entries(self) -> Any:
        entries, shape = self._symbols
        return np.fromiter(entries, object, len(entries)).reshape(shape)

    def __labelled__(self) -> Any:
        if not self._given_labels:
            return self
        return importlib.import_module("pandas").Series(self._entries(), self._given_labels)

    def _declared(self, entry: int) -> float:
        return float(self._stored[entry])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_symbols"}

    def __getitem__(self, index: Any) -> Any:
        return symbolic(self)[index]

    def __len__(self) -> int:
        return len(self._value[0] if self._per_stage else self._value)

    def __iter__(self) -> Iterator[Any]:
        return iter(symbolic(self))

    def __repr__(self) -> str:
        return f"Parameter({self._name!r}, {self._value.tolist()})"

    def _to_plain(self) -> dict[str, Any]:
        lower, upper = (
            [v if np.isfinite(v) else None for v in b.tolist()] for b in (self._lower, self._upper)
        )
        return {
            "name": self._name,
            "kind": self._kind,
            "shape": self._value.shape,
            "labels": self._labels,
            "value": self._stored.tolist(),
            "declared": self._stored.tolist(),
            "lower": lower,
            "upper": upper,
            "tune": self._tune,
        }

    @classmethod
    def _from_plain(cls, plain: dict[str, Any]) -> Parameter:
        stored = np.array(plain["declared"], dtype=float)
        self = cls(plain["name"], unpack(plain["kind"], plain["shape"], stored), tune=plain["tune"])
        self._kind, self._stored, self._labels = plain["kind"], stored, plain["labels"]
        self._lower = np.array([-np.inf if v is None else v for v in plain["lower"]])
        self._upper = np.array([np.inf if v is None else v for v in plain["upper"]])
        return self


def checked_bounds(name: str, bounds: Any, shape: tuple[int, ...]) -> tuple[Array, Array]:
    try:
        pair = zip((None, None) if bounds is None else bounds, (-np.inf, np.inf), strict=True)
        lower, upper = (
            np.broadcast_to(check.floats(name, free if b is None else b), shape) for b, free in pair
        )
    except (TypeError, ValueError):
        raise ValueError(
            f"the bounds of {name} must be (lower, upper), each a number or of shape {shape}, got "
            f"{bounds!r}"
        ) from None
    if not (lower <= upper).all():
        raise ValueError(f"the bounds of {name} are crossed or NaN: {bounds}")
    return lower, upper


def unpack(kind: str, shape: Any, stored: Any) -> Any:
    """A parameter's stored entries in its own shape. Matrices are stored as lower triangles."""
    if kind != "matrix":
        return stored.reshape(shape)
    i, j = np.indices(shape[-2:])
    high, low = np.maximum(i, j), np.minimum(i, j)
    return stored.reshape(*shape[:-2], -1)[..., high * (high + 1) // 2 + low]


def pack(name: str, kind: str, value: Array) -> Array:
    """The reverse of `unpack`."""
    if kind != "matrix":
        return value.reshape(-1)
    check_symmetric(name, value)
    return value[(..., *np.tril_indices(value.shape[-1]))].reshape(-1)


def check_symmetric(name: str, value: Array) -> None:
    diagonal = np.sqrt(np.abs(np.diagonal(value, axis1=-2, axis2=-1)))
    allowed = 1e-10 * diagonal[..., :, None] * diagonal[..., None, :]
    if (np.abs(value - np.swapaxes(value, -1, -2)) > allowed).any():
        raise ValueError(f"the matrix {name} is not symmetric")


def along_stages(array: Any) -> Any:
    """Fold the first axis of a `SymArray` into entries that change with the stage."""
    columns = array.reshape(len(array), -1).T
    return symbolic([stagewise(list(column)) for column in columns]).reshape(array.shape[1:])


def parametric(name: str, value: Any, infinite: bool = False) -> tuple[Any, Array]:
    """An argument that may hold parameters, as a `SymArray` and at their declared values."""
    try:
        array = symbolic(in_given_order(value))
    except (TypeError, ValueError) as error:
        raise type(error)(f"{name}: {error}") from None
    values = declared(name, array)
    check.finite(name, np.where(np.isinf(values), 0.0, values) if infinite else values)
    return array, values


def parameters_in(outputs: Iterable[Scalar]) -> list[Parameter]:
    """The parameters that `outputs` read, in the order of their making."""
    found = {id(node.data[0]): node.data[0] for node in leaves(outputs) if node.op == "parameter"}
    return sorted(found.values(), key=lambda parameter: parameter._serial)


def with_inputs(
    name: str, outputs: Iterable[Scalar], inputs: Sequence[Parameter]
) -> dict[str, Any]:
    """A function's first stage in plain form. The entries of `inputs` are those of parameter 0."""
    sizes = [0, *itertools.accumulate(p._stored.size for p in inputs)]
    starts = {id(p): start for p, start in zip(inputs, sizes, strict=False)}

    def leaf(node: Expr) -> Scalar:
        if node.op != "parameter":
            return node
        parameter, entry = node.data
        if id(parameter) not in starts:
            return float(parameter._stored[entry])
        return Expr("parameter", data=(None, starts[id(parameter)] + entry))

    return flatten(name, substitute(outputs, leaf, first_stage=True), {id(None): 0})


def stored_value(parameter: Parameter, value: Any) -> Array:
    """A new value as the core stores it. One stage's value stands for all stages."""
    name, shape = parameter.name, parameter.value.shape
    array = check.finite(f"the parameter {name}", value)
    if parameter._per_stage and array.shape == shape[1:]:
        array = np.broadcast_to(array, shape)
    if np.squeeze(array).shape != np.squeeze(parameter.value).shape:
        raise ValueError(f"the parameter {name} must have shape {shape}, got {array.shape}")
    return pack(name, parameter._kind, array.reshape(shape))


def check_stage_axis(name: str, length: int, allowed: Iterable[int], horizon: int) -> None:
    if length not in (allowed := list(allowed)):
        raise ValueError(
            f"the stage axis of {name} has length {length}, but a horizon of {horizon} needs "
            + " or ".join(map(str, allowed))
        )


def tuning_bounds(parameter: Parameter) -> tuple[Array, Array] | None:
    """The bounds of each entry, or `None` if it is not tunable."""
    return (parameter._lower, parameter._upper) if parameter._tune else None
