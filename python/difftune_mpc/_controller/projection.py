"""The differentiable projection of the paper's Appendix F."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .._core import DiffMPC
from .._problem import Cost, LinearConstraint, Model
from .._support import Array, check


class Projection:
    """The nearest point of the polytope `G u ≤ l`, for saturating any controller's output.

    Calling it on `u` returns that point and its Jacobian by `u`.
    """

    __module__ = "difftune_mpc"

    def __init__(self, G: ArrayLike, l: ArrayLike) -> None:
        rows = np.atleast_2d(check.finite("G", G))
        if rows.ndim != 2 or np.size(l) not in (1, len(rows)):
            raise ValueError(
                f"G must be a matrix with an entry of l for each row, got the shapes {rows.shape} "
                f"and {np.shape(l)}"
            )
        # A plan of one step, whose state is the point to project.
        n = rows.shape[1]
        model = Model.discrete(lambda x, u: x, n, n, dt=1)
        cost = Cost(lambda x, u, x_ref, u_ref: 0.5 * (u - x) @ (u - x))
        self._mpc = DiffMPC(
            model, 1, cost, [LinearConstraint(np.hstack([0 * rows, rows]), np.ravel(l))]
        )

    def __call__(self, u: ArrayLike) -> tuple[Array, Array]:
        solution = self._mpc.solve(check.vector("u", u, self._mpc.model.nu))
        return solution.u0, solution.jacobian().du0_dx0
