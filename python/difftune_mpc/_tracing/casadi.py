"""A CasADi expression as a function that can be traced."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .array import symbolic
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


def _is_empty(value: Any) -> bool:
    return not value if isinstance(value, list | tuple) else 0 in getattr(value, "shape", ())


def _column(name: str, value: Any) -> Any:
    """A dense column from an expression, a list of them, or a structure such as do-mpc's."""
    import casadi

    value = (
        casadi.vertcat(*value) if isinstance(value, list | tuple) else getattr(value, "cat", value)
    )
    if not isinstance(value, casadi.SX | casadi.MX):
        raise TypeError(f"{name} must be a CasADi SX or MX, got {type(value).__name__}")
    return casadi.vec(casadi.densify(value))


def _scalar_function(inputs: list[Any], expr: Any) -> Any:
    import casadi

    try:
        function = casadi.Function("model", inputs, [expr], {"allow_free": True})
    except (RuntimeError, NotImplementedError) as error:
        raise ValueError("x, u and p must be distinct symbols of the same kind as expr") from error
    if function.has_free():
        raise ValueError(
            f"expr reads {function.get_free()}, which is neither in x nor in u; pass it as p, with "
            "a p_value"
        )
    try:
        return function.expand()
    except RuntimeError as error:
        cause = str(error).strip().splitlines()[-1]
        raise ValueError(f"expr holds an unsupported CasADi operation: {cause}") from None


def _run(function: Any, inputs: list[Any]) -> Any:
    import casadi

    names = {getattr(casadi, n): n[3:].lower() for n in dir(casadi) if n.startswith("OP_")}
    work: dict[int, Any] = {}
    result = symbolic(np.zeros(function.numel_out(0)))
    for k in range(function.n_instructions()):
        name = names[function.instruction_id(k)]
        sources, targets = function.instruction_input(k), function.instruction_output(k)
        if name == "const":
            work[targets[0]] = function.instruction_constant(k)
        elif name == "input":
            work[targets[0]] = symbolic(inputs[sources[0]][sources[1]])[()]
        elif name == "output":
            result[targets[1]] = work[sources[0]]
        elif name in _RULES:
            work[targets[0]] = symbolic(_RULES[name](*(work[i] for i in sources)))[()]
        else:
            what = "call (of a function that cannot be inlined)" if name == "call" else name
            raise ValueError(f"expr holds the unsupported CasADi operation {what}")
    return result


def from_casadi(
    x: Any, u: Any, expr: Any, p: Any, values: Any
) -> tuple[Callable[..., Any], int, int, dict[str, Any]]:
    """The function of `x` and `u`, their sizes, and the names of their symbols."""
    import casadi

    x, u, expr = _column("x", x), _column("u", u), _column("expr", expr)
    # An AcadosModel without parameters has an empty list.
    p = type(x).sym("p", 0) if p is None or _is_empty(p) else _column("p", p)
    if len(values) != p.numel():
        raise ValueError(f"p_value must have {p.numel()} entries, got {len(values)}")
    if expr.numel() != x.numel():
        raise ValueError(f"expr must have {x.numel()} entries like x, got {expr.numel()}")
    function = _scalar_function([x, u, p], expr)
    names = {}
    for key, column in (("state_names", x), ("control_names", u)):
        found = [str(symbol) for symbol in casadi.symvar(column)]
        if len(set(found)) == column.numel():
            names[key] = found
    return lambda x, u: _run(function, [x, u, values]), x.numel(), u.numel(), names
