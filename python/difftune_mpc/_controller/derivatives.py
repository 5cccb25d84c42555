"""The derivatives of a solution."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .._support import Array, check


@dataclass(frozen=True, eq=False)
class Jacobian:
    """The derivatives of `u0`: `(nu, nx)`, `(nu, P)` and `(nu, nu)`.

    `one_sided` says that a constraint is weakly active, so that they hold to one side only.
    """

    du0_dx0: Array
    du0_dtheta: Array
    du0_du_prev: Array
    one_sided: bool


@dataclass(frozen=True, eq=False)
class Pullback:
    """A cotangent of the plan, pulled back to each input. References have a row for each stage."""

    x0: Array
    theta: Array
    x_ref: Array
    u_ref: Array
    u_prev: Array
    one_sided: Any
    y_ref: Any = None


def checked_hessian(hessian: str) -> str:
    return check.choice("hessian", hessian, ["exact", "gauss_newton"])
