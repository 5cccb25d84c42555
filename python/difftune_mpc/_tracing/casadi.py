"""A model in CasADi's symbols as a function that can be traced."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from .array import symbolic
from .casadi_calls import call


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


def _function(inputs: list[Any], expr: Any) -> Any:
    import casadi

    try:
        function = casadi.Function("model", inputs, [expr], {"allow_free": True})
    except (RuntimeError, NotImplementedError) as error:
        raise ValueError(
            "x, u, z and p must be distinct symbols of the same kind as expr"
        ) from error
    if function.has_free():
        raise ValueError(
            f"expr reads {function.get_free()}, which is neither in x nor in u; pass it as p, with "
            "a p_value"
        )
    return function


def from_casadi(
    symbols: tuple[Any, Any, Any, Any], expr: Any, alg: Any, values: Any
) -> tuple[Callable[..., Any], tuple[int, int, int], dict[str, Any]]:
    """From the symbols `x, u, z, p`: `[expr; alg]` as a function of the first three, their sizes,
    and the names of the first two."""
    import casadi

    x, u, expr = _column("x", symbols[0]), _column("u", symbols[1]), _column("expr", expr)
    # An AcadosModel has an empty list for what it lacks.
    z, p, alg = (
        type(x).sym(name, 0) if value is None or _is_empty(value) else _column(name, value)
        for name, value in (("z", symbols[2]), ("p", symbols[3]), ("alg", alg))
    )
    if len(values) != p.numel():
        raise ValueError(f"p_value must have {p.numel()} entries, got {len(values)}")
    for name, given, like, wanted in (("expr", expr, "x", x), ("alg", alg, "z", z)):
        if given.numel() != wanted.numel():
            raise ValueError(
                f"{name} must have {wanted.numel()} entries like {like}, got {given.numel()}"
            )
    function = _function([x, u, z, p], casadi.vertcat(expr, alg))
    names = {}
    for key, column in (("state_names", x), ("control_names", u)):
        found = [str(symbol) for symbol in casadi.symvar(column)]
        if len(set(found)) == column.numel():
            names[key] = found

    def traced(x: Any, u: Any, z: Any = ()) -> Any:
        return symbolic(call(function, [list(symbolic(v)) for v in (x, u, z, values)])[0])

    return traced, (x.numel(), u.numel(), z.numel()), names
