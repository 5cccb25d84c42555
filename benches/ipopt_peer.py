"""Any saved controller as the same nonlinear program in CasADi, for IPOPT.

An explicit step is multiple shooting. A Radau step becomes collocation on the same three points.
"""

import json
import time
from typing import Any, NamedTuple

import casadi as ca
import difftune_mpc as dm
import numpy as np

ROOT = np.sqrt(6)
RADAU = np.array(
    [
        [(88 - 7 * ROOT) / 360, (296 - 169 * ROOT) / 1800, (-2 + 3 * ROOT) / 225],
        [(296 + 169 * ROOT) / 1800, (88 + 7 * ROOT) / 360, (-2 - 3 * ROOT) / 225],
        [(16 - ROOT) / 36, (16 + ROOT) / 36, 1 / 9],
    ]
)


def _fetch(table: list[float], at: Any) -> Any:
    return ca.interpolant("fetch", "linear", [np.arange(len(table))], table)(at)


def _search(table: list[float], x: Any) -> Any:
    place = ca.interpolant("search", "linear", [table], np.arange(1, len(table) + 1))(x)
    return ca.floor(ca.fmin(ca.fmax(place, 0), len(table)))


OPERATIONS: dict[str, Any] = {
    "add": ca.plus,
    "sub": ca.minus,
    "mul": ca.times,
    "div": ca.rdivide,
    "neg": lambda a: -a,
    "pow": ca.power,
    "abs": ca.fabs,
    "min": ca.fmin,
    "max": ca.fmax,
    "select": ca.if_else,
    "fetch": _fetch,
    "search": _search,
}


def saved_problem(mpc: dm.DiffMPC) -> Any:
    return json.loads(mpc.__reduce__()[1][0])["controller"]


def evaluated(function: dict[str, Any], leaves: dict[str, Any]) -> Any:
    values: list[Any] = []
    for node in function["nodes"]:
        tagged: Any = {node: 0} if isinstance(node, str) else node
        ((kind, data),) = tagged.items()
        if kind == "op":
            rule = OPERATIONS.get(data[0]) or getattr(ca, data[0])
            values.append(rule(*(values[i] for i in data[1])))
        elif kind == "parameter":
            values.append(leaves[kind][data[0]][data[1]])
        else:
            values.append(data if kind in ("const", "table") else leaves[kind][data])
    return ca.vertcat(*(values[i] for i in function["outputs"]))


class Answer(NamedTuple):
    solved: bool
    seconds: float
    variables: Any
    cost: float


class Ipopt:
    """For problems whose parameters are the same at every stage."""

    def __init__(self, mpc: dm.DiffMPC, seconds: float = 10) -> None:
        problem = saved_problem(mpc)
        nx, nu, horizon, model = mpc.model.nx, mpc.model.nu, mpc.horizon, problem["model"]
        sizes = {"x": nx, "u": nu, "u_prev": nu, "x_ref": nx + problem.get("outputs", 0)}
        leaves = {k: ca.SX.sym(k, n) for k, n in (sizes | {"has_prev": 1, "unknown": nx}).items()}
        fixed = {"u_ref": np.zeros(nu), "parameter": [p["value"] for p in problem["parameters"]]}

        def compiled(function: dict[str, Any]) -> Any:
            return ca.Function("f", list(leaves.values()), [evaluated(function, leaves | fixed)])

        radau = (model["continuous"] or {}).get("integrator") == "radau"
        step = compiled(model["continuous"]["function"] if radau else model["step"])
        cost, rows = compiled(problem["cost"]), [compiled(c["g"]) for c in problem["constraints"]]
        x, u = ca.SX.sym("x", nx, horizon), ca.SX.sym("u", nu, horizon)
        x0, u_prev, has_prev = ca.SX.sym("x0", nx), ca.SX.sym("p", nu), ca.SX.sym("h")
        x_ref = ca.SX.sym("r", sizes["x_ref"], horizon + 1)
        points = ca.SX.sym("c", nx, 2 * horizon * radau)
        total, equal, below, slacks = 0, [], [], []
        for t in range(horizon + 1):
            state = x[:, t - 1] if t else x0
            rest = [u[:, t] if t < horizon else 0, u[:, t - 1] if t else u_prev, x_ref[:, t]]
            rest.append(1 if t else has_prev)
            total += cost(state, *rest, 0)[int(t == horizon)]
            if t < horizon and radau:
                stages = ca.horzcat(points[:, 2 * t : 2 * t + 2], x[:, t])
                rates = (stages - state) @ np.linalg.inv(RADAU).T / model["dt"]
                equal += [model["dt"] * step(stages[:, i], *rest, rates[:, i]) for i in range(3)]
            elif t < horizon:
                equal.append(step(state, *rest, 0) - x[:, t])
            for constraint, function in zip(problem["constraints"], rows, strict=True):
                g, soft = function(state, *rest, 0), constraint["soft"]
                prices = soft and evaluated(soft, fixed)
                for r, row in enumerate(constraint["rows"]):
                    if any(a <= t < b for a, b in row["stages"]):
                        slacks += [ca.SX.sym("s")] if soft else []
                        s = slacks[-1] if soft else 0
                        total += s * (prices[2 * r] + prices[2 * r + 1] * s / 2) if soft else 0
                        below += [g[r] - s, -s] if soft else [g[r]]
        nlp = {
            "x": ca.veccat(u, x, points, *slacks),
            "p": ca.veccat(x0, u_prev, has_prev, x_ref),
            "f": total,
            "g": ca.veccat(*equal, *below),
        }
        options = {"print_level": 0, "sb": "yes", "max_cpu_time": seconds}
        settings = {"print_time": False, "detect_simple_bounds": True, "show_eval_warnings": False}
        self._solver = ca.nlpsol("peer", "ipopt", nlp, settings | {"ipopt": options})
        self._lower = np.repeat([0, -np.inf], [ca.veccat(*equal).numel(), len(below)])
        self._sizes = nu, horizon, horizon * (1 + 2 * radau), len(slacks)

    def solve(self, x0: Any, rows: Any, u_prev: Any = None, start: Any = None) -> Answer:
        """From `start`, or else from the first state held. `rows` are `[x_ref, y_ref]`."""
        nu, horizon, states, slacks = self._sizes
        held = np.concatenate([np.zeros(nu * horizon), np.tile(x0, states), np.zeros(slacks)])
        last = [*np.zeros(nu), 0] if u_prev is None else [*u_prev, 1]
        data, began = np.concatenate([x0, last, np.ravel(rows)]), time.perf_counter()
        found = self._solver(x0=held if start is None else start, p=data, lbg=self._lower, ubg=0)
        seconds, stats = time.perf_counter() - began, self._solver.stats()
        return Answer(stats["success"], seconds, found["x"].full().ravel(), float(found["f"]))
