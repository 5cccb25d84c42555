"""Walks over expressions: substitution, and the plain form that the core reads.

Every walk is a loop, so no depth of expression overflows the stack.
"""

from __future__ import annotations

import json
import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._core import LIMITS
from .array import symbolic
from .scalar import CONDITIONS, DATA, Expr, Scalar, apply, stagewise

# The operations that may hold an infinite constant or NaN, and still give a finite number.
_GUARDS = ("select", "min", "max", *CONDITIONS)


def ordered(outputs: Iterable[Scalar], first_stage: bool = False) -> list[Expr]:
    """The expressions behind `outputs`, at all stages or the first, each after its operands."""
    order: list[Expr] = []
    seen: set[int] = set()
    stack = [(e, False) for e in reversed(list(outputs)) if isinstance(e, Expr)]
    while stack:
        node, ready = stack.pop()
        if ready:
            order.append(node)
        elif id(node) not in seen:
            seen.add(id(node))
            stack.append((node, True))
            args = node.args[:1] if first_stage and node.op == "stagewise" else node.args
            stack.extend(
                [(a, False) for a in reversed(args) if isinstance(a, Expr) and id(a) not in seen]
            )
            if len(seen) > LIMITS["operations"]:
                raise ValueError(
                    f"a function has more operations than the limit of {LIMITS['operations']}"
                )
    return order


def leaves(outputs: Iterable[Scalar]) -> list[Expr]:
    return [node for node in ordered(outputs) if not node.args and node.op not in DATA]


def substitute(
    outputs: Iterable[Scalar], leaf: Callable[[Expr], Scalar], first_stage: bool = False
) -> list[Scalar]:
    """Rebuild `outputs` with `leaf(node)` for each input, at all stages or the first."""
    outputs = list(outputs)
    new: dict[int, Scalar] = {}
    for node in ordered(outputs, first_stage):
        args = [new.get(id(a), a) for a in node.args]
        if not args:
            new[id(node)] = node if node.op in DATA else leaf(node)
        elif node.op != "stagewise":
            unchanged = all(map(operator.is_, args, node.args))
            new[id(node)] = node if unchanged else apply(node.op, *args)
        else:
            new[id(node)] = args[0] if first_stage else stagewise(args)
    return [new.get(id(e), e) for e in outputs]


def replaced(function: Iterable[Scalar], **given: Any) -> Any:
    """With the first symbols of each of these kinds replaced by the given entries."""

    def leaf(node: Expr) -> Scalar:
        known = node.op in given and node.data < len(given[node.op])
        return given[node.op][node.data] if known else node

    return symbolic(substitute(function, leaf))


def closed(outputs: Iterable[Scalar]) -> tuple[Expr, list[Expr]]:
    """Equations in the symbols "unknown" as a system, and all else that they read."""
    outputs, arguments, new = list(outputs), list[Expr](), dict[int, Scalar]()
    for node in ordered(outputs, first_stage=True):
        if node.op == "unknown" or node.op in DATA:
            new[id(node)] = node
        elif node.args and node.op != "stagewise":
            new[id(node)] = apply(node.op, *(new.get(id(a), a) for a in node.args))
        else:
            new[id(node)] = Expr("x", data=len(arguments))
            arguments.append(node)
    plain = flatten("the model", [new.get(id(e), e) for e in outputs], {})
    return Expr("system", data=json.dumps(plain)), arguments


def freeze(outputs: Iterable[Scalar]) -> list[Scalar]:
    """`outputs` at the first stage, with each parameter at its declared value."""

    def leaf(node: Expr) -> Scalar:
        return node.data[0]._declared(node.data[1]) if node.op == "parameter" else node

    return substitute(outputs, leaf, first_stage=True)


def declared(name: str, array: Any) -> Any:
    """The numbers in a `SymArray` that may hold parameters, but no state or control."""
    values = freeze(array.flat)
    if not all(isinstance(v, float) for v in values):
        raise TypeError(f"{name} may hold numbers and Parameters, but no state or control")
    return np.array(values, dtype=float).reshape(array.shape)


def flatten(name: str, outputs: Iterable[Scalar], positions: Mapping[int, int]) -> dict[str, Any]:
    """The JSON form of a function. `positions` has each parameter's, by its `id`."""
    outputs = list(outputs)
    nodes: list[Any] = []
    # Equal nodes share one place. Keys are ids of expressions, constants in tuples, or contents.
    place: dict[Any, int] = {}

    def add(key: Any, node: Any) -> int:
        if key not in place:
            place[key] = len(nodes)
            nodes.append(node)
        return place[key]

    def at(value: Scalar, guarded: bool = False) -> int:
        if isinstance(value, Expr):
            return place[id(value)]
        if math.isfinite(value):
            return add((value.hex(),), {"const": value})
        if not guarded:
            raise ValueError(f"{name} must be finite, but holds the constant {value}")
        # JSON has no such numbers.
        quotient = (at(0.0 if math.isnan(value) else math.copysign(1, value)), at(0.0))
        return add(("div", quotient), {"op": ["div", quotient]})

    for node in ordered(outputs):
        op, data = node.op, node.data
        if op == "entry":
            data = (at(node.args[0]), int(float(node.args[1])))
        elif node.args:
            data = tuple(at(a, op in _GUARDS) for a in node.args)
        elif op == "parameter":
            data = (positions[id(data[0])], data[1])
        is_operation = node.args and op not in ("stagewise", "root", "entry", "dot")
        plain = {"op": [op, data]} if is_operation else op if data is None else {op: data}
        place[id(node)] = add((op, data), {op: json.loads(data)} if op == "system" else plain)
    return {"nodes": nodes, "outputs": [at(e) for e in outputs]}


def unflatten(function: Mapping[str, Any], parameters: Sequence[Any]) -> Any:
    """The reverse of `flatten`, as a `SymArray`."""
    built: list[Scalar] = []
    for node in function["nodes"]:
        tagged: Any = {node: None} if isinstance(node, str) else node
        ((kind, data),) = tagged.items()
        if kind == "const":
            built.append(float(data))
        elif kind == "op":
            built.append(apply(data[0], *(built[i] for i in data[1])))
        elif kind == "stagewise":
            built.append(stagewise([built[i] for i in data]))
        elif kind in ("root", "dot"):
            built.append(apply(kind, *(built[i] for i in data)))
        elif kind == "entry":
            built.append(Expr(kind, (built[data[0]], float(data[1]))))
        elif kind in DATA:
            built.append(Expr(kind, data=tuple(data) if kind == "table" else json.dumps(data)))
        elif kind == "parameter":
            built.append(Expr(kind, data=(parameters[data[0]], data[1])))
        else:
            built.append(Expr(kind, data=data))
    return symbolic([built[i] for i in function["outputs"]])
