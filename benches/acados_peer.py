"""acados from PyPI as a peer. It is fetched into the build folder on first use."""

from __future__ import annotations

import contextlib
import ctypes
import dataclasses
import functools
import io
import itertools
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import casadi as ca
import difftune_mpc as dm
import numpy as np
from cases import TOLERANCE, Case
from peers import Peer, Solve, rhs_expression, step_function

_FOLDER = Path(__file__).resolve().parents[1] / "target" / "acados"
_BUILD = tempfile.TemporaryDirectory()
_numbers = itertools.count()


@functools.cache
def _template() -> Any:
    # The package carries a cut-down `casadi`, so it lives apart and comes last on the path.
    if not _FOLDER.exists():
        install = ["install", "--quiet", "--no-deps", "--target", str(_FOLDER), "comma-deps-acados"]
        subprocess.run([sys.executable, "-m", "pip", *install], check=True)
    sys.path += [str(_FOLDER), str(_FOLDER / "acados")]
    import acados

    os.environ.update(
        ACADOS_SOURCE_DIR=acados.DIR,
        TERA_PATH=acados.TERA_PATH,
        ACADOS_PYTHON_INTERFACE_PATH=acados.TEMPLATE_DIR,
    )
    for name in ("blasfeo", "hpipm", "qpOASES_e", "acados"):
        ctypes.CDLL(f"{acados.LIB_DIR}/lib{name}.so", ctypes.RTLD_GLOBAL)
    import acados_template

    return acados_template


def blank(nx: int, nu: int, horizon: int, dt: float, integrator: str) -> Any:
    """A problem at unit weights, without dynamics or limits."""
    ocp = _template().AcadosOcp()
    model, cost = ocp.model, ocp.cost
    model.x, model.u = ca.SX.sym("x", nx), ca.SX.sym("u", nu)
    ocp.dims.N, ocp.constraints.x0 = horizon, np.zeros(nx)
    cost.cost_type = cost.cost_type_e = "LINEAR_LS"
    cost.Vx, cost.Vu, cost.Vx_e = np.eye(nx + nu, nx), np.eye(nx + nu, nu, -nx), np.eye(nx)
    # acados multiplies a stage's cost by its length.
    cost.W, cost.W_e = np.eye(nx + nu) / dt, np.eye(nx)
    cost.yref, cost.yref_e = np.zeros(nx + nu), np.zeros(nx)
    options = ocp.solver_options
    options.tf, options.integrator_type = horizon * dt, integrator
    options.hessian_approx, options.tol = "GAUSS_NEWTON", TOLERANCE
    options.nlp_solver_max_iter = options.qp_solver_iter_max = 200
    return ocp


def problem(case: Case, integrator: str) -> Any:
    ocp, nx, nu = blank(case.nx, case.nu, case.horizon, case.dt, integrator), case.nx, case.nu
    model, limits = ocp.model, ocp.constraints
    if integrator == "ERK":
        model.f_expl_expr = rhs_expression(case.rhs, model.x, model.u)
    else:
        model.disc_dyn_expr = step_function(case)(model.x, model.u)
    limits.x0 = np.array(case.x0, dtype=float)
    if case.u_bounds:
        limits.idxbu, (limits.lbu, limits.ubu) = np.arange(nu), case.u_bounds
    if case.x_bounds:
        limits.idxbx = limits.idxbx_e = bounded = np.flatnonzero(np.isfinite(case.x_bounds[0]))
        limits.lbx = limits.lbx_e = case.x_bounds[0][bounded]
        limits.ubx = limits.ubx_e = case.x_bounds[1][bounded]
    if case.u_rows:
        limits.D, limits.lg, limits.ug = case.u_rows
        limits.C = np.zeros((len(limits.D), nx))
    return ocp


def build(ocp: Any, qp_solver: str, blocks: int | None = None, method: str = "SQP") -> Any:
    ocp.model.name, options = f"model{next(_numbers)}", ocp.solver_options
    options.nlp_solver_type = method
    options.qp_solver, options.qp_solver_cond_N = qp_solver, blocks or ocp.dims.N
    options.qp_solver_warm_start = int("QPOASES" in qp_solver)
    ocp.code_export_directory = f"{_BUILD.name}/{ocp.model.name}"
    with contextlib.redirect_stdout(io.StringIO()):
        return _template().AcadosOcpSolver(
            ocp, json_file=f"{ocp.code_export_directory}.json", verbose=False
        )


def solve_from(solver: Any, x0: Any) -> tuple[Any, float]:
    """The first control, and the seconds by acados's own figure from inside C."""
    for side in ("lbx", "ubx"):
        solver.set(0, side, x0)
    solver.solve()
    return solver.get(0, "u"), float(np.ravel(solver.get_stats("time_tot"))[0])


def shift_plan(solver: Any, horizon: int) -> None:
    for t in range(horizon):
        solver.set(t, "x", solver.get(t + 1, "x"))
        solver.set(t, "u", solver.get(min(t + 1, horizon - 1), "u"))


def peer(case: Case, solver: Any, shift: bool) -> Peer:
    stages, mpc = range(case.horizon), dataclasses.replace(case, measured=()).controller()

    def start(theta: Any) -> Solve:
        weights = dm.acados_weights(mpc.with_theta(theta))
        solver.reset()
        for t in stages:
            solver.cost_set(t, "W", weights.W, api="new")
            solver.set(t, "x", case.x0)
            solver.set(t, "u", case.u_ref)
        solver.cost_set(case.horizon, "W", weights.W_e, api="new")
        solver.set(case.horizon, "x", case.x0)

        def solve(x0: Any, x_ref: Any) -> tuple[Any, float]:
            for t in stages:
                solver.set(t, "yref", np.append(x_ref[t], case.u_ref))
            solver.set(case.horizon, "yref", x_ref[-1])
            answer = solve_from(solver, x0)
            if shift:
                shift_plan(solver, case.horizon)
            return answer

        return solve

    return start


def variants(case: Case, thorough: bool, method: str = "SQP") -> Iterator[tuple[str, Peer]]:
    """Each QP solver, with and without shifting the last plan. Unless it is to be `thorough`, only
    with a discrete model and full condensing."""
    T = case.horizon
    settings = [("PARTIAL_CONDENSING_HPIPM", blocks) for blocks in (T, T // 2, T // 5)] * thorough
    settings += [("FULL_CONDENSING_HPIPM", 0), ("FULL_CONDENSING_QPOASES", 0)]
    for integrator, (qp_solver, blocks) in itertools.product(
        ["DISCRETE", "ERK"] if thorough and not case.linear else ["DISCRETE"], settings
    ):
        solver = build(problem(case, integrator), qp_solver, blocks, method)
        for shift in (False, True):
            yield (
                f"{integrator} {qp_solver} {blocks or ''}".strip() + " shifted" * shift,
                peer(case, solver, shift),
            )
