"""Calls a CasADi function on our symbols."""

from __future__ import annotations

import contextlib
import sys
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from .array import is_symbolic, symbolic
from .casadi_tables import looked_up
from .scalar import apply

# CasADi's operations by the name of their constant. Only the operand counts need to match.
_SAME_NAME = (
    "exp log sqrt sin cos tan sinh cosh tanh floor ceil fabs sign copysign fmod fmin fmax log1p "
    "expm1 hypot"
)
_RULES: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in _SAME_NAME.split()},
    **{
        f"a{f}": getattr(np, f"arc{f}")
        for f in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "tan2")
    },
    "assign": np.positive,
    # In CasADi a condition is a number.
    "add": partial(apply, "add"),
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "pow": np.power,
    "constpow": np.power,
    "sq": np.square,
    "inv": np.reciprocal,
    "twice": lambda a: 2 * a,
    "remainder": lambda a, b: a - b * np.rint(a / b),
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "not": np.logical_not,
    "and": np.logical_and,
    "or": np.logical_or,
    "if_else_zero": lambda condition, a: np.where(condition, a, 0.0),
}


def _unsupported(what: str) -> ValueError:
    return ValueError(f"the CasADi expression holds the unsupported operation {what}")


def _scalar_steps(function: Any, inputs: list[list[Any]]) -> list[list[Any]]:
    """Runs an SX function."""
    import casadi

    names = {getattr(casadi, n): n[3:].lower() for n in dir(casadi) if n.startswith("OP_")}
    work: dict[int, Any] = {}
    results: list[list[Any]] = [[0.0] * function.nnz_out(i) for i in range(function.n_out())]
    nodes = function.instructions_sx() if function.find_functions() else None
    for k in range(function.n_instructions()):
        name = names[function.instruction_id(k)]
        sources, targets = function.instruction_input(k), function.instruction_output(k)
        if name == "const":
            work[targets[0]] = function.instruction_constant(k)
        elif name == "input":
            work[targets[0]] = inputs[sources[0]][sources[1]]
        elif name == "output":
            results[targets[0]][targets[1]] = work[sources[0]]
        elif name in _RULES:
            work[targets[0]] = symbolic(_RULES[name](*(work[i] for i in sources)))[()]
        elif name == "call" and nodes is not None:
            callee, given = nodes[k].which_function(), (work[i] for i in sources)
            split = [[next(given) for _ in range(callee.nnz_in(i))] for i in range(callee.n_in())]
            found = [entry for result in call(callee, split) for entry in result]
            work.update(zip(targets, found, strict=True))
        else:
            raise _unsupported(name)
    return results


def _opaque_nodes(outputs: list[Any]) -> list[Any]:
    """The nodes of an MX graph that CasADi cannot expand, each after those that it reads."""
    import casadi

    found, seen, stack = [], set(), [(node, False) for node in outputs]
    while stack:
        node, ready = stack.pop()
        if ready:
            found.append(node)
        elif hash(node) not in seen:
            seen.add(hash(node))
            is_result = node.is_output() and node.dep(0).is_call()
            if is_result or node.op() in (casadi.OP_SOLVE, casadi.OP_INVERSE, casadi.OP_BSPLINE):
                stack.append((node, True))
            stack.extend((node.dep(i), False) for i in range(node.n_dep()))
    return found


def _dense(sparsity: Any, entries: list[Any]) -> Any:
    matrix = symbolic(np.zeros(sparsity.shape))
    for row, column, entry in zip(*sparsity.get_triplet(), entries, strict=True):
        matrix[row, column] = entry
    return matrix


def _nonzeros(sparsity: Any, matrix: Any) -> list[Any]:
    return [matrix[row, column] for row, column in zip(*sparsity.get_triplet(), strict=True)]


def _opaque_value(node: Any, operands: list[list[Any]]) -> list[Any]:
    import casadi

    if node.is_output():
        return call(node.dep(0).which_function(), operands)[node.which_output()]
    if node.op() == casadi.OP_BSPLINE:
        point = casadi.MX.sym("point", node.dep(0).sparsity())
        alone = casadi.graph_substitute(node, [node.dep(0)], [point])
        if node.n_dep() > 1 or not (
            found := looked_up(casadi.Function("f", [point], [alone]), operands[0])
        ):
            raise _unsupported("bspline with symbolic coefficients")
        return list(symbolic(found))
    *sides, matrix = (_dense(node.dep(i).sparsity(), e) for i, e in enumerate(operands))
    matrix = matrix.T if node.info().get("tr") else matrix
    solved = np.linalg.solve(matrix, sides[0] if sides else np.eye(len(matrix)))
    return _nonzeros(node.sparsity(), solved)


def _matrix_steps(function: Any, inputs: list[list[Any]]) -> list[list[Any]]:
    """Runs an MX function: CasADi expands it between the nodes that we evaluate ourselves."""
    import casadi

    symbols = [casadi.MX.sym("input", function.sparsity_in(i)) for i in range(function.n_in())]
    outputs, values, done = function.call(symbols, True, False), list(inputs), list[Any]()

    def evaluated(nodes: list[Any]) -> list[list[Any]]:
        stand_ins = symbols[len(inputs) :]
        nodes = casadi.graph_substitute(nodes, done, stand_ins) if done else nodes
        try:
            plain = casadi.Function("f", symbols, nodes).expand()
        except RuntimeError as error:
            raise _unsupported(str(error).strip().splitlines()[-1]) from None
        return _scalar_steps(plain, values)

    for node in _opaque_nodes(outputs):
        owner = node.dep(0) if node.is_output() else node
        values.append(_opaque_value(node, evaluated([owner.dep(i) for i in range(owner.n_dep())])))
        symbols.append(casadi.MX.sym("value", node.sparsity()))
        done.append(node)
    return evaluated(outputs)


def call(function: Any, inputs: list[list[Any]]) -> list[list[Any]]:
    """The nonzeros of each result, from those of each argument."""
    kind = function.class_name()
    if kind in ("SXFunction", "MXFunction"):
        return (_scalar_steps if kind == "SXFunction" else _matrix_steps)(function, inputs)
    if "Interpolant" in kind and (found := looked_up(function, inputs[0])):
        return [list(symbolic(found))]
    try:
        expanded = function.expand()
    except RuntimeError:
        expanded = None
    if expanded is None or any(f.name() == function.name() for f in expanded.find_functions()):
        raise _unsupported(f"call of {function.name()} ({kind})")
    return _scalar_steps(expanded, inputs)


def _called_as_in_numpy(function: Any, arguments: tuple[Any, ...]) -> Any:
    """Results that are columns come back as vectors, and those of one entry as numbers."""
    if len(arguments) != function.n_in():
        raise TypeError(f"{function.name()} takes {function.n_in()} arguments by position")
    inputs = []
    for i, given in enumerate(arguments):
        array = symbolic(given.full() if hasattr(given, "full") else given)
        sparsity = function.sparsity_in(i)
        array = (
            array.reshape(sparsity.shape)
            if array.size > 1
            else np.broadcast_to(array, sparsity.shape)
        )
        inputs.append(_nonzeros(sparsity, array))
    results = [
        np.squeeze(_dense(function.sparsity_out(i), entries))
        for i, entries in enumerate(call(function, inputs))
    ]
    return results[0] if len(results) == 1 else tuple(results)


@contextlib.contextmanager
def traceable_functions() -> Iterator[None]:
    """Lets CasADi's functions take our symbols, if the user has imported CasADi."""
    kind = getattr(sys.modules.get("casadi"), "Function", None)
    if kind is None or hasattr(kind.__call__, "traces"):
        yield
        return
    original = kind.__call__

    def wrapper(self: Any, *args: Any, **kwargs: Any) -> Any:
        traced = is_symbolic(args) and not kwargs
        return _called_as_in_numpy(self, args) if traced else original(self, *args, **kwargs)

    vars(wrapper)["traces"], kind.__call__ = True, wrapper
    try:
        yield
    finally:
        kind.__call__ = original
