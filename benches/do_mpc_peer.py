"""The gallery's polymer reactor in do-mpc, with the collocation and the scaling of its example."""

from __future__ import annotations

import time
import warnings
from typing import Any

import numpy as np
from peers import rhs_expression

with warnings.catch_warnings():
    warnings.simplefilter("ignore")  # about its optional parts
    import do_mpc

STATE_UNITS, CONTROL_UNITS = np.array([10, 10, 10, 1, 1, 1, 1, 1, 10, 1]), np.array([100, 1, 1])


def closed_loop(names: dict[str, Any]) -> tuple[Any, float]:
    """The states and the seconds in `make_step`, for the example's `names`."""
    ours, task = names["mpc"], names["task"]
    model = do_mpc.model.Model("continuous")
    x, u = model.set_variable("_x", "x", 10), model.set_variable("_u", "u", 3)
    model.set_rhs("x", rhs_expression(names["reactor"], x, u))
    model.setup()

    mpc = do_mpc.controller.MPC(model)
    settings = mpc.settings
    settings.n_horizon, settings.t_step = ours.horizon, ours.model.dt
    settings.collocation_deg = settings.collocation_ni = 2
    settings.supress_ipopt_output()
    mpc.scaling["_x", "x"], mpc.scaling["_u", "u"] = STATE_UNITS, CONTROL_UNITS
    mpc.set_objective(mterm=-model.x["x"][2], lterm=-model.x["x"][2])
    mpc.set_rterm(u=ours.theta * CONTROL_UNITS**2 / 2)
    for kind, (lower, upper) in {"u": names["controls"], "x": names["states"]}.items():
        mpc.bounds["lower", f"_{kind}", kind], mpc.bounds["upper", f"_{kind}", kind] = lower, upper
    mpc.setup()
    mpc.x0 = task.x0
    mpc.set_initial_guess()

    states, seconds = [task.x0], 0.0
    for _ in range(task.steps):
        began = time.perf_counter()
        control = mpc.make_step(states[-1]).ravel()
        seconds += time.perf_counter() - began
        states.append(ours.model.step(states[-1], control))
    return np.array(states), seconds
