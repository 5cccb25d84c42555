"""From NumPy and CasADi to an expression graph, by calling a function on symbols."""

from .array import SymArray, symbolic, symbols
from .call import trace
from .casadi import from_casadi
from .elementwise import is_condition
from .graph import (
    closed,
    declared,
    flatten,
    freeze,
    leaves,
    ordered,
    replaced,
    substitute,
    unflatten,
)
from .lookup import Lookup
from .scalar import Expr, Scalar, Symbolic, apply, stagewise

__all__ = [
    "Expr",
    "Lookup",
    "Scalar",
    "SymArray",
    "Symbolic",
    "apply",
    "closed",
    "declared",
    "flatten",
    "freeze",
    "from_casadi",
    "is_condition",
    "leaves",
    "ordered",
    "replaced",
    "stagewise",
    "substitute",
    "symbolic",
    "symbols",
    "trace",
    "unflatten",
]
