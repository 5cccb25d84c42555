"""Cold solves of problems whose optimum is not unique, against IPOPT from the same start."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import difftune_mpc as dm
import numpy as np
from ipopt_peer import Ipopt

AT_REST = dm.StateBounds(0, 0, stages="terminal")


def pendulum(x: Any, force: Any) -> Any:
    return np.array([x[1], force - np.sin(x[0]) - 0.1 * x[1]])


def fastest(rhs: Any, nx: int, limits: list[float], horizon: int, substeps: int) -> dm.DiffMPC:
    """To the origin in the least time. The last control is the length of the stage."""
    model = dm.Model.continuous(
        lambda x, u: u[-1] * np.array(rhs(x, u)), nx, len(limits) + 1, 1.0, substeps=substeps
    )
    bounds = dm.ControlBounds([*np.negative(limits), 1e-3], [*limits, 2])
    return dm.DiffMPC(model, horizon, dm.Cost(lambda x, u, *_: u[-1]), [bounds, AT_REST])


def swinging(force: Any, nu: int, cost: Any, *limits: Any) -> dm.DiffMPC:
    model = dm.Model.continuous(lambda x, u: pendulum(x, force(u)), 2, nu, 0.4)
    return dm.DiffMPC(model, 15, cost, limits)


PROBLEMS: dict[str, Callable[[], dm.DiffMPC]] = {
    "Least time, cart": lambda: fastest(lambda x, u: [x[1], u[0]], 2, [1], 10, 1),
    "Least time, pendulum": lambda: fastest(lambda x, u: pendulum(x, u[0]), 2, [2], 10, 4),
    "Least time, crane": lambda: fastest(
        lambda x, u: [x[1], u[0], x[3], 0.9 * (x[0] - x[2]) - 0.001 * x[3]], 4, [10], 7, 15
    ),
    "Least time, unicycle": lambda: fastest(
        lambda x, u: [u[0] * np.cos(x[2]), u[0] * np.sin(x[2]), u[1]], 3, [1, 1], 10, 2
    ),
    "Twin actuators": lambda: swinging(
        sum, 2, dm.Cost(lambda x, u, *_: x @ x + 0.1 * sum(u) ** 2), dm.ControlBounds(-1, 1)
    ),
    "No cost": lambda: swinging(sum, 1, dm.Cost(lambda *_: 0.0), dm.ControlBounds(-2, 2), AT_REST),
    "A cost on the end alone": lambda: swinging(
        sum, 1, dm.Cost(lambda *_: 0.0, lambda x, _: x @ x), dm.ControlBounds(-2, 2)
    ),
    "Least fuel, twin thrusters": lambda: swinging(
        lambda u: u[0] + u[1] - u[2],
        3,
        dm.Cost(lambda x, u, *_: sum(u)),
        dm.ControlBounds(0, 1),
        AT_REST,
    ),
    "Anywhere on a circle": lambda: swinging(
        sum, 1, dm.Cost(lambda x, *_: 0.0, lambda x, _: (x @ x - 1) ** 2), dm.ControlBounds(-2, 2)
    ),
}


def starts(mpc: dm.DiffMPC, count: int = 20) -> Any:
    return np.random.default_rng(0).uniform(-2, 2, (count, mpc.model.nx)).round(2)


def main() -> None:
    print("| Of 20 | Solved | by IPOPT | Cheaper than IPOPT's | Dearer |")
    for name, make in PROBLEMS.items():
        mpc, costs = make(), []
        peer, rows = Ipopt(mpc, 2), np.zeros((mpc.horizon + 1, mpc.model.nx))
        for x0 in starts(mpc):
            ours, theirs = mpc.solve(x0, check=False), peer.solve(x0, rows)
            costs.append(
                np.where([ours.status == "solved", theirs.solved], [ours.cost, theirs.cost], np.nan)
            )
        solved, gaps = np.isfinite(costs).sum(axis=0), np.diff(costs).ravel()
        print(
            f"| {name} | {solved[0]} | {solved[1]} | {sum(gaps > 1e-4)} | {sum(gaps < -1e-4)} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
