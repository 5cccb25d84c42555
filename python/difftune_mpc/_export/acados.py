"""Tuned weights in the form that acados takes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._controller import cost_of, description_of, outputs_of
from .._core import DiffMPC
from .._problem import parameters_in, stage_times
from .._support import Array, check
from .._tracing import leaves


class AcadosWeights(NamedTuple):
    """`W` weighs `y = [x; u]`, and `W_e` weighs `x`.

    `W` has a leading stage axis if the cost has one, or if the stages differ in length.
    """

    W: Array
    W_e: Array


def acados_weights(mpc: DiffMPC) -> AcadosWeights:
    """A `TrackingCost`'s weights for acados's least-squares costs.

    acados multiplies each stage's cost by its `dt` and the terminal cost by one, so `W` is
    divided by `dt` here.
    """
    kind = description_of(check.instance("mpc", mpc, DiffMPC)).kind
    weights = {name: value for name, value in mpc.parameters.items() if kind(name) != "plain"}
    if outputs_of(mpc):
        raise ValueError(
            "acados_weights is for a TrackingCost; an OutputCost's are in mpc.parameters"
        )
    if not {"Q", "R"} <= weights.keys():
        raise ValueError("acados_weights needs a TrackingCost whose Q and R are numbers")
    # A weight that holds a `Parameter` is not among `weights`, and shows only in the cost itself.
    stage, terminal = cost_of(mpc)
    if description_of(mpc).has_riccati:
        raise ValueError("acados_weights needs a Qf of numbers, but this one is Riccati")
    if any(parameter.name not in weights for parameter in parameters_in([terminal])):
        raise ValueError("acados_weights needs a Qf of numbers, but this one holds a Parameter")
    if any(node.op == "u_prev" for node in leaves([stage])):
        raise ValueError(
            "acados has no weight on the control's rate: add the previous control to its state, "
            "and take the weights from mpc.parameters"
        )
    full = {
        n: w if kind(n) == "matrix" else w[..., None] * np.eye(w.shape[-1])
        for n, w in weights.items()
    }
    Q, R, nx = full["Q"], full["R"], mpc.model.nx
    n = nx + mpc.model.nu
    W = np.zeros((mpc.horizon, n, n) if 3 in (Q.ndim, R.ndim) else (n, n))
    W[..., :nx, :nx], W[..., nx:, nx:] = Q[: mpc.horizon] if Q.ndim == 3 else Q, R
    times = stage_times(mpc.model, mpc.horizon)
    dt = mpc.model.dt if times is None else np.diff(times)[:, None, None]
    return AcadosWeights(W / dt, full.get("Qf", Q).reshape(-1, nx, nx)[-1])
