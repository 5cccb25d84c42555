"""The gallery's arm against acados, which gets the same operations and the Gauss-Newton Hessian."""

from __future__ import annotations

import runpy
import time
from functools import partial
from pathlib import Path
from typing import Any

import acados_peer
import casadi as ca
import difftune_mpc as dm
import numpy as np
from cases import TOLERANCE, sensor_noise
from ipopt_peer import evaluated, saved_problem
from peers import rhs_expression

_SETTINGS: dict[str, tuple[str, int]] = {
    "HPIPM": ("PARTIAL_CONDENSING_HPIPM", 0),
    "HPIPM, 5 blocks": ("PARTIAL_CONDENSING_HPIPM", 5),
    "qpOASES": ("FULL_CONDENSING_QPOASES", 0),
}
_PLANT = dm.Plant(measurement_noise=0.001)


def _problem(names: dict[str, Any]) -> Any:
    mpc, task, reach, torque = (names[key] for key in ("mpc", "task", "reach", "torque"))
    ocp = acados_peer.blank(14, 7, mpc.horizon, mpc.model.dt, "ERK")
    model, cost, limits = ocp.model, ocp.cost, ocp.constraints
    saved = saved_problem(mpc)["model"]["continuous"]["function"]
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
    for noise in sensor_noise(mpc, task, _PLANT)[:-1]:
        u0, taken = acados_peer.solve_from(solver, states[-1] + noise)
        seconds.append(taken)
        states.append(mpc.model.step(states[-1], u0))
        if shift:
            acados_peer.shift_plan(solver, mpc.horizon)
    return np.array(seconds), np.array(states)


def report() -> None:
    names = runpy.run_path(str(Path(__file__).parents[1] / "examples/gallery/arm.py"))
    mpc, task, loss = names["mpc"], names["task"], names["loss"]
    mpc = dm.DiffMPC(mpc.model, mpc.horizon, names["cost"], names["limits"], TOLERANCE)
    solvers = {
        name: acados_peer.build(_problem(names), *setting) for name, setting in _SETTINGS.items()
    }
    peers = {
        name + ", shifted" * shift: partial(_loop, solver, mpc, task, shift)
        for name, solver in solvers.items()
        for shift in (False, True)
    }
    wanted = dm.rollout(mpc, task, loss, _PLANT).x

    def ours() -> tuple[Any, Any]:
        began, run = time.perf_counter(), dm.rollout(mpc, task, loss, _PLANT)
        return run._seconds * (time.perf_counter() - began) / run._seconds.sum(), run.x

    runs = [[ours(), *(peer() for peer in peers.values())] for _ in range(3)]
    for k, name in enumerate(["The arm", *peers]):
        milli = 1e3 * np.median([run[k][0] for run in runs], axis=0)
        print(
            f"{name}: {milli.mean():.1f} ms ({np.median(milli):.1f}, {milli.max():.0f}), with "
            f"states within {np.abs(runs[0][k][1] - wanted).max():.0e} of ours"
        )
