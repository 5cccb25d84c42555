"""An extended Kalman filter as compiled C, to stand in front of another solver."""

from __future__ import annotations

import functools
import subprocess
import tempfile
from typing import Any

import casadi as ca
import difftune_mpc as dm
import numpy as np
from cases import Case
from peers import Peer, Solve, step_function

_BUILD = tempfile.TemporaryDirectory()


@functools.cache
def _compiled(case: Case) -> Any:
    """From the prior, a reading and the control to the estimate; and on to the next prior."""
    x, u, quaternion = ca.SX.sym("x", case.nx), ca.SX.sym("u", case.nu), slice(6, 10)

    def unit(state: Any) -> Any:
        state[quaternion] = state[quaternion] / ca.norm_2(state[quaternion])
        return state

    after = unit(step_function(case)(x, u))
    model = ca.Function("model", [x, u], [after, ca.jacobian(after, x)])
    x, u, y = (ca.MX.sym("v", n) for n in (case.nx, case.nu, len(case.measured)))
    P, Q = (ca.MX.sym("P", case.nx, case.nx) for _ in range(2))
    read = list(case.measured)
    spread = P[read, read] + case.noise**2 * np.eye(len(read))
    gain = ca.solve(spread, P[read, :], "ldl").T
    after, A = model(x, u)
    source = ca.CodeGenerator("filter.c")
    corrected = P - gain @ P[read, :]
    outputs = [unit(x + gain @ (y - x[read])), (corrected + corrected.T) / 2]
    source.add(ca.Function("correct", [x, P, y], outputs))
    source.add(ca.Function("predict", [x, P, u, Q], [after, A @ P @ A.T + Q]))
    source.generate(f"{_BUILD.name}/")
    command = ["cc", "-O2", "-march=native", "-shared", "-fPIC", "filter.c", "-o", "filter.so"]
    subprocess.run(command, cwd=_BUILD.name, check=True)
    library = f"{_BUILD.name}/filter.so"
    return [ca.external(name, library, {"record_time": True}) for name in ("correct", "predict")]


def filtered(case: Case, peer: Peer, mpc: dm.DiffMPC) -> Peer:
    """With the covariances of our own filter, so that the two loops are the same."""
    correct, predict = _compiled(case)

    def start(theta: Any) -> Solve:
        runner, plan = dm.Runner(mpc.with_theta(theta)), peer(theta[: case.nx + case.nu])
        runner.reset(x0=case.x0)
        runner.step(case.x0[list(case.measured)], case.x_ref(0), case.u_ref)
        P, Q = np.reshape(runner._covariances or (), (2, case.nx, case.nx))
        prior = [case.x0, P]

        def solve(y: Any, x_ref: Any) -> tuple[Any, float]:
            x, P = correct(*prior, y)
            u, seconds = plan(x.full().ravel(), x_ref)
            prior[:] = predict(x, P, u, Q)
            return u, seconds + sum(f.stats()["t_wall_total"] for f in (correct, predict))

        return solve

    return start
