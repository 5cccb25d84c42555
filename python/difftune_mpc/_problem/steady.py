"""The equations of the steady state that an `offset_free` controller tracks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support import Array, Wraps
from .._tracing import Expr, replaced, symbolic, symbols
from . import observability
from .disturbances import Disturbance, disturbed_rates, is_explicit, with_estimates
from .model import Model


class Tracked(NamedTuple):
    """The errors of all that a cost tracks, their names, and which are to be zero."""

    errors: Any
    names: Sequence[str]
    exact: Sequence[int]
    # The entries in a row of `x_ref`.
    width: int


def _motion(tracked: Tracked, rates: Any, nx: int) -> Any:
    """Each state's rate along the reference. An output that is a state gives that state's."""
    motion = rates[:nx].copy()
    for error, rate in zip(tracked.errors, rates[nx:], strict=False):
        output = error.args[0] if error.op == "sub" else None
        if isinstance(output, Expr) and output.op == "x":
            motion[output.data] = rate
    return motion


def _kept(jacobian: Array, nx: int, droppable: Sequence[int]) -> list[int]:
    """The rows, of which the first `nx` are the equations. Where those conflict with the others, a
    state that nothing depends on need not rest: the position, if a speed is to be held."""
    kept = list(range(len(jacobian)))
    for _ in range(nx):
        if (rank := observability.rank(jacobian[kept])) == len(kept):
            break
        free = (i for i in droppable if i in kept and not jacobian[kept, i].any())
        others = ([row for row in kept if row != i] for i in free)
        kept = next((rows for rows in others if observability.rank(jacobian[rows]) == rank), kept)
    return kept


def steady_state(
    model: Model,
    disturbances: Sequence[Disturbance],
    tracked: Tracked,
    bounds: Sequence[Any],
    wraps: Wraps,
) -> tuple[Any, int]:
    """The function that the core's target solves, and how many of its outputs are equations."""
    nx, nu, nd = model.nx, model.nu, len(disturbances)
    ends = np.cumsum([nx, nu, nd, tracked.width, nu, tracked.width])
    x, u, d, x_ref, u_ref, rates = np.split(symbols("x", int(ends[-1])), ends[:-1])
    motion = _motion(tracked, rates, nx)
    midway = x + model.dt / 2 * motion if is_explicit(model) else x
    equations = replaced(disturbed_rates(model, disturbances, u, d), x=midway) - motion
    for q in map(list, wraps.quaternions):
        # Three directions across the quaternion, whichever entry is its scalar; and its length.
        a, b, c, e = x[q]
        across = symbolic([[-b, a, -e, c], [-c, e, a, -b], [-e, -c, b, a]])
        equations[q] = [*(across @ equations[q]), x[q] @ x[q] - 1]
    errors = replaced(tracked.errors, u=u, x_ref=x_ref)

    at_rest = replaced([*equations, *errors[list(tracked.exact)]], x=[*x, *u, *np.zeros(ends[-1])])
    groups = observability.Probe(at_rest, nx, (0, nu), wraps.quaternions).jacobians()
    droppable = [i for i in range(nx) if not any(i in q for q in wraps.quaternions)]
    kept, found = list(range(nx)), [points[0] for points in groups]
    for jacobian in found:
        rows = _kept(jacobian, nx, droppable)
        kept = [row for row in rows if row < nx]
        gained = observability.rank(jacobian[rows]) - observability.rank(jacobian[kept])
        if gained == len(tracked.exact):
            break
    else:
        if found:
            raise ValueError(
                f"the controls can't hold {', '.join(tracked.names[i] for i in tracked.exact)} at "
                "any constant reference, as offset_free asks; choose what can rest at a value of "
                "its own, such as a position without its speed"
            )
    function = [*equations[kept], *errors, *(u - u_ref), *replaced(bounds, u=u)]
    return with_estimates(function, disturbances, d), len(kept)
