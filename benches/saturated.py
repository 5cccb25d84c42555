"""Cold solves of an unstable system whose controls are nearly all at their bounds."""

from __future__ import annotations

import contextlib
import importlib
import io
import os
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import acados_peer
import casadi as ca
import difftune_mpc as dm
import numpy as np
from cases import TOLERANCE

NX, NU, HORIZON, COUNT = 8, 4, 20, 128
_draw = np.random.RandomState(42).randn
# The problem is the second system that this seed draws.
for _system in range(2):
    A, B, OFFSET, _ = np.eye(NX) + 0.2 * _draw(NX, NX), _draw(NX, NU), _draw(NX), _draw(NX)
STARTS = _draw(COUNT, NX)
# The seconds of each solve, and the first controls.
Solves = Callable[[], tuple[Any, Any]]


def _controller(*limits: Any) -> dm.DiffMPC:
    model = dm.Model.linear(A, B, 1, OFFSET)
    return dm.DiffMPC(model, HORIZON, dm.TrackingCost(1, 1), limits, TOLERANCE)


def _ours(mpc: dm.DiffMPC, gradient: bool) -> tuple[Any, Any]:
    seconds, controls = [], []
    for x in STARTS:
        began = time.perf_counter()
        solution = mpc.solve(x)
        if gradient:
            solution.jacobian()
        seconds.append(time.perf_counter() - began)
        controls.append(solution.u0)
    return seconds, controls


def _acados(qp_solver: str, blocks: int | None = None) -> Solves:
    ocp = acados_peer.blank(NX, NU, HORIZON, 1, "DISCRETE")
    model, limits = ocp.model, ocp.constraints
    model.disc_dyn_expr = ca.DM(A) @ model.x + ca.DM(B) @ model.u + OFFSET
    limits.idxbu, limits.lbu, limits.ubu = np.arange(NU), -np.ones(NU), np.ones(NU)
    # One QP is the whole solve.
    solver = acados_peer.build(ocp, qp_solver, blocks, "SQP_RTI")

    def solve(x: Any) -> tuple[float, Any]:
        solver.reset()
        return acados_peer.solve_from(solver, x)[::-1]

    return lambda: tuple(zip(*map(solve, STARTS), strict=True))  # type: ignore[return-value]


def _against_acados(bounded: dm.DiffMPC) -> None:
    solvers: dict[str, Solves] = {
        "ours": partial(_ours, bounded, True),
        "ours without gradient": partial(_ours, bounded, False),
        "ours without gradient or bounds": partial(_ours, _controller(), False),
        "qpOASES": _acados("FULL_CONDENSING_QPOASES"),
        "HPIPM, condensed": _acados("FULL_CONDENSING_HPIPM"),
        **{f"HPIPM, {n} blocks": _acados("PARTIAL_CONDENSING_HPIPM", n) for n in (20, 10, 4)},
    }
    runs = [[solve() for solve in solvers.values()] for _ in range(7)]
    for k, name in enumerate(solvers):
        micro = 1e6 * np.median([run[k][0] for run in runs], axis=0)
        same = np.abs(np.subtract(runs[0][k][1], runs[0][0][1])).max(axis=1) < 1e-3
        print(f"{name}: {micro.mean():.0f} µs, at most {micro.max():.0f}; {same.sum()} as ours")


def _mpc_pytorch() -> Any:
    """Fetched into the build folder, since only an old setuptools accepts its requirements."""
    folder = Path(__file__).resolve().parents[1] / "target" / "mpc_pytorch"
    if not (folder / "mpc").exists():
        folder.mkdir(parents=True, exist_ok=True)
        (old := folder / "constraints.txt").write_text("setuptools<66")
        options = ["--quiet", "--no-deps", f"--target={folder}", f"--build-constraint={old}"]
        subprocess.run([sys.executable, "-m", "pip", "install", *options, "mpc==0.0.6"], check=True)
    sys.path.append(str(folder))
    return importlib.import_module("mpc.mpc")


def against_pytorch() -> None:
    """One batch, with the gradient of the first controls by the weights."""
    import torch

    theirs = _mpc_pytorch()
    torch.set_num_threads(1)
    bounded = _controller(dm.ControlBounds(-1, 1))
    starts, stages, layer = torch.tensor(STARTS), HORIZON + 1, dm.torch.MPCLayer(bounded)
    dynamics = theirs.LinDx(
        torch.tensor(np.hstack([A, B])).expand(HORIZON, COUNT, -1, -1),
        torch.tensor(OFFSET).expand(HORIZON, COUNT, -1),
    )
    peer = theirs.MPC(
        NX, NU, stages, -1.0, 1.0, lqr_iter=50, eps=TOLERANCE, verbose=-1, exit_unconverged=False
    )

    def by_peer(weights: Any) -> Any:
        squares = torch.diag(weights).expand(stages, COUNT, -1, -1)
        cost = theirs.QuadCost(squares, torch.zeros(stages, COUNT, NX + NU).double())
        return peer(starts, cost, dynamics)[1][0]

    def timed(first_controls: Callable[[Any], Any]) -> tuple[float, Any]:
        weights, began = torch.ones(NX + NU).double().requires_grad_(), time.perf_counter()
        controls = first_controls(weights)
        controls.sum().backward()
        return time.perf_counter() - began, controls.detach()

    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    ours, wanted = min(
        (timed(lambda w: layer(starts, w)[1][:, 0]) for _ in range(3)), key=lambda t: t[0]
    )
    # It prints a warning for each QP that does not converge.
    with contextlib.redirect_stdout(io.StringIO()):
        seconds, controls = timed(by_peer)
    os.sched_setaffinity(0, cores)
    same = int(((controls - wanted).abs().amax(1) < 1e-3).sum())
    print(
        f"A batch and its backward pass: {ours:.3f} s, mpc.pytorch {seconds:.2f} s; {same} as ours"
    )


def report() -> None:
    bounded = _controller(dm.ControlBounds(-1, 1))
    share = np.mean(np.abs(bounded.solve_batch(STARTS).u) > 1 - 1e-6)
    print(f"{COUNT} cold solves, with {share:.0%} of the controls saturated.")
    _against_acados(bounded)
