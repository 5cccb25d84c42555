"""Cold solves of the gallery from far starts against IPOPT; stiff steps, and tables.

python benches/far_starts.py [NAME ...]
"""

import os
import runpy
import sys
import time
from pathlib import Path
from typing import Any

# Before NumPy loads, so that every solver has one core.
os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import difftune_mpc as dm
import numpy as np
from ipopt_peer import Ipopt

GALLERY = Path(__file__).parents[1] / "examples" / "gallery"
# The box that the starts are drawn from, or its half width around the task's start.
BOXES: dict[str, Any] = {
    "stirred_tank": ([0.2, 0.2, 110, 110], [1.9, 1.9, 139, 139]),
    "batch_reactor": ([0.5, 0, 0, 100], [3.5, 3, 2.5, 130]),
    "polymer": [500, 200, 0.4, 1.5, 10, 10, 10, 10, 200, 2],
    "double_pendulum": ([-1, 2, 2, -1, -2, -2, 0], [1, 4.3, 4.3, 1, 2, 2, 0]),
    "kite": ([0.32, -0.94, -1.88, 0], [1.25, 0.94, 1.88, 0]),
    "cart_pole": [2, np.pi, 3, 5],
    "chain": [0.1] * 12 + [0.5] * 9,
    "race_car": ([-2, -0.1, -0.3, 0, -0.2, -0.1], [8, 0.1, 0.3, 1.2, 0.3, 0.1]),
    "arm": [0.8] * 7 + [1] * 7,
}


def example(name: str) -> dict[str, Any]:
    names = runpy.run_path(str(GALLERY / f"{name}.py"))
    if name == "double_pendulum":
        names["mpc"] = dm.DiffMPC(names["model"], 30, names["cost"], names["limits"])
    return names


def cases(name: str, mpc: dm.DiffMPC, task: dm.Task) -> list[dict[str, Any]]:
    """The arguments of 40 solves."""
    box, rng, found = BOXES[name], np.random.default_rng(0), []
    low, high = box if isinstance(box, tuple) else (task.x0 - box, task.x0 + box)
    point = task.x_ref(0) if callable(task.x_ref) else task.x_ref
    rows = np.zeros((mpc.horizon + 1, mpc.model.nx)) + (0 if point is None else point)
    for _ in range(40):
        x0 = np.round(rng.uniform(low, high), 2)[: mpc.model.nx]
        x_ref = np.broadcast_to(task.follow(x0, rows), rows.shape) if task.follow else rows
        found.append({"x0": x0, "x_ref": x_ref, "u_prev": task.u_prev, "y_ref": task.y_ref})
    return found


def by_ipopt(peer: Ipopt, case: dict[str, Any], start: Any = None) -> Any:
    rows = [[*row, *(() if case["y_ref"] is None else case["y_ref"])] for row in case["x_ref"]]
    return peer.solve(case["x0"], rows, case["u_prev"], start)


def timed(mpc: dm.DiffMPC, case: dict[str, Any]) -> tuple[dm.Solution, float]:
    began = time.perf_counter()
    return mpc.solve(**case, check=False), time.perf_counter() - began


def timed_loop(mpc: dm.DiffMPC, task: dm.Task) -> tuple[dm.Rollout, float]:
    """The second run: the first compiles the plant."""
    dm.rollout(mpc, task, gradient=False)
    began = time.perf_counter()
    return dm.rollout(mpc, task, gradient=False), time.perf_counter() - began


def far_starts(name: str) -> None:
    names = example(name)
    mpc, peer = names["mpc"], Ipopt(names["mpc"])
    starts = cases(name, mpc, names["task"])
    ours, theirs = [timed(mpc, c) for c in starts], [by_ipopt(peer, c) for c in starts]
    wrong = sum(
        a.status == "infeasible" and b.solved for (a, _), b in zip(ours, theirs, strict=True)
    )
    print(
        f"| {name} | {sum(s.status == 'solved' for s, _ in ours)} | "
        f"{sum(a.solved for a in theirs)} "
        f"| {max(t for _, t in ours):.3f} | {max(a.seconds for a in theirs):.2f} | {wrong} |",
        flush=True,
    )


def radau() -> None:
    """The polymer reactor's loop. IPOPT starts each step from its last solution."""
    names = example("polymer")
    mpc, task = names["mpc"], names["task"]
    peer, case, start, seconds = Ipopt(mpc), cases("polymer", mpc, task)[0], None, 0.0
    run, ours = timed_loop(mpc, task)
    for x, u_prev in zip(run.x[:-1], [task.u_prev, *run.u[:-1]], strict=True):
        answer = by_ipopt(peer, case | {"x0": x, "u_prev": u_prev}, start)
        start, seconds = answer.variables, seconds + answer.seconds
    print(
        f"A Radau step: {1e3 * ours / task.steps:.2f} ms, IPOPT {1e3 * seconds / task.steps:.0f} ms"
    )


def substeps() -> None:
    """The same loop with 30 substeps of RK4, and in do-mpc."""
    import do_mpc_peer

    names = example("polymer")
    model = dm.Model.continuous(names["reactor"], 10, 3, names["model"].dt, substeps=30)
    mpc, task = dm.DiffMPC(model, 20, names["cost"], names["limits"]), names["task"]
    run, ours = timed_loop(mpc, task)
    states, theirs = do_mpc_peer.closed_loop(names)
    print(
        f"An RK4 step: {1e3 * ours / task.steps:.2f} ms, do-mpc {1e3 * theirs / task.steps:.0f} ms."
        f" The last states are within {np.abs(states[-1] / run.x[-1] - 1).max():.1%}."
    )


def tables() -> None:
    """The race car's first solve, with its curvature as a formula and as tables of that."""
    names = example("race_car")
    case = cases("race_car", names["mpc"], names["task"])[0]
    for size in (0, 10, 590, 59000):
        grid = np.linspace(-3, 17, size)
        table = dm.Lookup(grid, np.sin(grid / 5)) if size else lambda s: np.sin(s / 5)
        names["car"].__globals__["curvature"] = table
        model = dm.Model.continuous(names["car"], 6, 2, 0.02, substeps=3)
        mpc = dm.DiffMPC(model, 50, names["cost"], names["limits"])
        print(f"{size} points: {1e3 * min(timed(mpc, case)[1] for _ in range(5)):.1f} ms")


if __name__ == "__main__":
    print("| Problem | Solved | by IPOPT | Slowest (s) | of IPOPT | Falsely infeasible |")
    others = {"radau": radau, "substeps": substeps, "tables": tables}
    for chosen in sys.argv[1:] or [*BOXES, *others]:
        far_starts(chosen) if chosen in BOXES else others[chosen]()
