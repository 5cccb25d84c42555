"""From NumPy and CasADi to an expression graph, by calling a function on symbols."""

from .array import SymArray, symbolic, symbols
from .call import trace
from .casadi import from_casadi
from .elementwise import is_condition
from .graph import declared, flatten, freeze, leaves, ordered, substitute, unflatten
from .scalar import Expr, Scalar, Symbolic, apply, stagewise

__all__ = [
    "Expr",
    "Scalar",
    "SymArray",
    "Symbolic",
    "apply",
    "declared",
    "flatten",
    "freeze",
    "from_casadi",
    "is_condition",
    "leaves",
    "ordered",
    "stagewise",
    "substitute",
    "symbolic",
    "symbols",
    "trace",
    "unflatten",
]
