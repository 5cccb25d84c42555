"""The closed loop around another solver, and the peers that need only CasADi or OSQP."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import osqp
import scipy.sparse
from cases import TOLERANCE, Case, sensor_noise

# Solves from `x0` for the stages' references, and returns `u0` and the seconds in the solver.
Solve = Callable[[Any, Any], tuple[Any, float]]
# Starts a run at these weights.
Peer = Callable[[Any], Solve]


class Timing(NamedTuple):
    loss: float
    # For the whole run, and for each step.
    total: float
    steps: Any


def step_function(case: Case) -> Any:
    """The case's own NumPy function on CasADi's symbols, discretised as ours is."""
    x, u = ca.SX.sym("x", case.nx), ca.SX.sym("u", case.nu)
    if case.linear:
        A, B = case.model().jacobians(case.x0, case.u_ref)
        return ca.Function("step", [x, u], [ca.DM(A) @ x + ca.DM(B) @ u])
    f = ca.Function("rhs", [x, u], [rhs_expression(case.rhs, x, u)])
    k1 = f(x, u)
    k2 = f(x + case.dt / 2 * k1, u)
    k3 = f(x + case.dt / 2 * k2, u)
    k4 = f(x + case.dt * k3, u)
    return ca.Function("step", [x, u], [x + case.dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)])


class _Entry:
    """One of CasADi's scalars, hidden from NumPy, which would take it for a matrix."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _forward(name: str) -> Callable[..., Any]:
    def method(self: _Entry, *others: Any) -> Any:
        if any(isinstance(other, np.ndarray) for other in others):
            return NotImplemented
        return _Entry(getattr(self.value, name)(*(getattr(o, "value", o) for o in others)))

    return method


for _name in ("add", "radd", "sub", "rsub", "mul", "rmul", "truediv", "rtruediv", "pow", "neg"):
    setattr(_Entry, f"__{_name}__", _forward(f"__{_name}__"))
for _name in ("sin", "cos", "sqrt", "exp"):
    setattr(_Entry, _name, _forward(_name))


def rhs_expression(rhs: Callable[[Any, Any], Any], x: Any, u: Any) -> Any:
    entries = rhs(*(np.array([_Entry(e) for e in ca.vertsplit(v)]) for v in (x, u)))
    return ca.vertcat(*(getattr(entry, "value", entry) for entry in entries))


def closed_loop(case: Case, solve: Solve) -> Timing:
    step, x = step_function(case), case.x0
    reference = np.array([case.x_ref(k * case.dt) for k in range(case.steps + case.horizon + 1)])
    loss, seconds = 0.0, []
    noise = sensor_noise(case.controller(), case.task(), case.plant())
    for k in range(case.steps):
        u, took = solve(
            x[list(case.measured) or slice(None)] + noise[k], reference[k : k + case.horizon + 1]
        )
        x = step(x, u).full().ravel()
        loss += np.sum((x - reference[k + 1])[case.positions] ** 2)
        seconds.append(took)
    return Timing(loss, sum(seconds), np.array(seconds))


def _program(case: Case) -> tuple[dict[str, Any], dict[str, Any], list[bool]]:
    """The problem stage by stage, as Fatrop needs it, with `[x0, theta, x_ref]` as parameters."""
    nx, nu, T, step = case.nx, case.nu, case.horizon, step_function(case)
    x, u = ca.SX.sym("x", nx, T + 1), ca.SX.sym("u", nu, T)
    x0, theta, x_ref = (
        ca.SX.sym("x0", nx),
        ca.SX.sym("theta", nx + nu),
        ca.SX.sym("x_ref", nx, T + 1),
    )
    cost, variables, rows = 0, [], []
    for t in range(T + 1):
        variables.append(x[:, t])
        cost += 0.5 * ca.dot(theta[:nx], (x[:, t] - x_ref[:, t]) ** 2)
        if t < T:
            variables.append(u[:, t])
            cost += 0.5 * ca.dot(theta[nx:], (u[:, t] - case.u_ref) ** 2)
            rows.append((x[:, t + 1] - step(x[:, t], u[:, t]), np.zeros(nx), np.zeros(nx)))
            rows += [(u[:, t], *case.u_bounds)] if case.u_bounds else []
            rows += [(ca.DM(case.u_rows[0]) @ u[:, t], *case.u_rows[1:])] if case.u_rows else []
        if t == 0:
            rows.append((x[:, 0] - x0, np.zeros(nx), np.zeros(nx)))
        elif case.x_bounds:
            bounded = np.flatnonzero(np.isfinite(case.x_bounds[0])).tolist()
            rows.append((x[bounded, t], *(side[bounded] for side in case.x_bounds)))
    g, lower, upper = zip(*rows, strict=True)
    nlp = {
        "x": ca.vertcat(*variables),
        "p": ca.vertcat(x0, theta, ca.vec(x_ref)),
        "f": cost,
        "g": ca.vertcat(*g),
    }
    bounds = {"lbg": np.concatenate(lower), "ubg": np.concatenate(upper)}
    return nlp, bounds, (bounds["lbg"] == bounds["ubg"]).tolist()


def nlp_peer(case: Case, name: str) -> Peer:
    """Fatrop or IPOPT, warm-started from the last solution."""
    nlp, bounds, equality = _program(case)
    options: dict[str, Any] = {"print_time": False, "record_time": True}
    options[name] = {"tol": TOLERANCE, "print_level": 0, "mu_init": 1e-3}
    if name == "fatrop":
        options |= {"structure_detection": "auto", "equality": equality}
    else:
        options[name] |= {"sb": "yes", "warm_start_init_point": "yes"}
    solver = ca.nlpsol(name, name, nlp, options)

    def start(theta: Any) -> Solve:
        guess = {"x0": np.tile(np.append(case.x0, case.u_ref), case.horizon + 1)[: -case.nu]}

        def solve(x0: Any, x_ref: Any) -> tuple[Any, float]:
            found = solver(p=np.concatenate([x0, theta, x_ref.ravel()]), **bounds, **guess)
            guess.update(x0=found["x"], lam_g0=found["lam_g"])
            return found["x"].full().ravel()[case.nx :][: case.nu], solver.stats()["t_wall_total"]

        return solve

    return start


def osqp_peer(case: Case) -> Peer:
    """For a linear case. OSQP keeps its factorisation and its last solution."""
    nlp, bounds, _ = _program(case)
    w = nlp["x"]
    parts = [*ca.hessian(nlp["f"], w), ca.jacobian(nlp["g"], w), nlp["g"]]
    data = ca.Function("qp", [w, nlp["p"]], parts)

    def start(theta: Any) -> Solve:
        solver: Any = None

        def solve(x0: Any, x_ref: Any) -> tuple[Any, float]:
            nonlocal solver
            P, q, A, g = data(0, np.concatenate([x0, theta, x_ref.ravel()]))
            vectors = {
                "q": q.full().ravel(),
                "l": bounds["lbg"] - g.full().ravel(),
                "u": bounds["ubg"] - g.full().ravel(),
            }
            if solver is None:
                solver = osqp.OSQP()
                matrices = {
                    "P": scipy.sparse.csc_matrix(P.full()),
                    "A": scipy.sparse.csc_matrix(A.full()),
                }
                solver.setup(
                    **matrices,
                    **vectors,
                    eps_abs=TOLERANCE,
                    eps_rel=TOLERANCE,
                    max_iter=100_000,
                    verbose=False,
                )
            solver.update(**vectors)
            found = solver.solve(raise_error=False)
            return found.x[case.nx :][: case.nu], found.info.solve_time

        return solve

    return start
