"""The gallery's arm against acados, which gets the same operations and the Gauss-Newton Hessian."""

from __future__ import annotations

import json
import runpy
import time
from pathlib import Path
from typing import Any

import acados_peer
import casadi as ca
import difftune_mpc as dm
import numpy as np
from cases import TOLERANCE
from ipopt_peer import evaluated
from peers import rhs_expression


def _problem(names: dict[str, Any]) -> Any:
    mpc, task, reach, torque = (names[key] for key in ("mpc", "task", "reach", "torque"))
    ocp = acados_peer.blank(14, 7, mpc.horizon, mpc.model.dt, "ERK")
    model, cost, limits = ocp.model, ocp.cost, ocp.constraints
    saved = json.loads(mpc.__reduce__()[1][0])["controller"]["model"]["continuous"]["function"]
    model.f_expl_expr = evaluated(saved, {"x": model.x, "u": model.u})
    cost.cost_type = cost.cost_type_e = "NONLINEAR_LS"
    model.cost_y_expr_e = rhs_expression(names["hand_and_rates"], model.x, model.u)
    model.cost_y_expr = ca.vertcat(model.cost_y_expr_e, model.u)
    cost.W, cost.W_e = np.eye(17), np.eye(10)
    cost.yref, cost.yref_e = np.append(task.y_ref, np.zeros(7)), np.array(task.y_ref, dtype=float)
    limits.x0, limits.idxbu, limits.lbu, limits.ubu = task.x0, np.arange(7), -torque, torque
    limits.idxbx, limits.lbx, limits.ubx = np.arange(14), -reach, reach
    limits.idxbx_e, limits.lbx_e, limits.ubx_e = np.arange(14), -reach, reach
    return ocp


def _loop(solver: Any, mpc: dm.DiffMPC, task: dm.Task, shift: bool) -> tuple[Any, Any]:
    """The seconds of each step, and the states."""
    weights, states, seconds = mpc.parameters, [task.x0], []
    running = np.diag(np.append(weights["Q"], weights["R"])) / mpc.model.dt
    solver.reset()
    for t in range(mpc.horizon + 1):
        solver.cost_set(t, "W", running if t < mpc.horizon else np.diag(weights["Qf"]), api="new")
        solver.set(t, "x", task.x0)
    for _ in range(task.steps):
        for side in ("lbx", "ubx"):
            solver.set(0, side, states[-1])
        solver.solve()
        seconds.append(acados_peer.seconds_of(solver))
        states.append(mpc.model.step(states[-1], solver.get(0, "u")))
        if shift:
            acados_peer.shift_plan(solver, mpc.horizon)
    return np.array(seconds), np.array(states)


def report() -> None:
    names = runpy.run_path(str(Path(__file__).parents[1] / "examples/gallery/arm.py"))
    mpc, task, loss = names["mpc"], names["task"], names["loss"]
    mpc = dm.DiffMPC(mpc.model, mpc.horizon, names["cost"], names["limits"], TOLERANCE)
    solver = acados_peer.build(_problem(names), "PARTIAL_CONDENSING_HPIPM")
    wanted = dm.rollout(mpc, task, loss).x

    def ours() -> tuple[Any, Any]:
        began, run = time.perf_counter(), dm.rollout(mpc, task, loss)
        return run._seconds * (time.perf_counter() - began) / run._seconds.sum(), run.x

    runs = [
        [ours(), *(_loop(solver, mpc, task, shift) for shift in (False, True))] for _ in range(3)
    ]
    for k, name in enumerate(["The arm", "acados", "acados, shifted"]):
        milli = 1e3 * np.median([run[k][0] for run in runs], axis=0)
        print(
            f"{name}: {milli.mean():.1f} ms ({np.median(milli):.1f}, {milli.max():.0f}), with "
            "states "
            f"within {np.abs(runs[0][k][1] - wanted).max():.0e} of ours"
        )
