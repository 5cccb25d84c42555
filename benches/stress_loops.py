"""Closed loops of random nonlinear problems with curved constraints, badly scaled, and with noise.

CasADi judges every plan that is called solved, in the problem's natural units and with multipliers
of its own. Exits with 1 on a wrong one.
"""

from __future__ import annotations

import argparse
import sys
from collections import Counter
from typing import Any

import casadi as ca
import difftune_mpc as dm
import joblib
import numpy as np
from scipy.linalg import null_space
from scipy.optimize import nnls

STEPS, ACCURACY = 100, 1e-5


class Loop:
    """`x⁺ = A x + B u + bend · sin(C x) · (1 + u₀)`, with `u` in an ellipse and `x` off a ball."""

    def __init__(self, seed: int) -> None:
        rng = self.rng = np.random.default_rng(seed)
        nx, nu, self.T = (int(rng.integers(*span)) for span in ((2, 6), (1, 4), (2, 13)))
        A, self.nx, self.nu = np.eye(nx) + 0.2 * rng.normal(size=(nx, nx)), nx, nu
        self.A = A * rng.uniform(0.7, 1.0) / np.abs(np.linalg.eigvals(A)).max()
        self.B, self.C = 0.3 * rng.normal(size=(nx, nu)), rng.normal(size=(nx, nx))
        self.bend, self.noise = rng.choice([0.02, 0.1]), rng.choice([1e-6, 1e-3, 0.03])
        self.Q, self.R = 10 ** rng.uniform(-1, 1, nx), 10 ** rng.uniform(-3, 0, nu)
        self.ellipse, self.ball = rng.uniform(0.5, 4, nu), rng.normal(size=nx)
        self.goals = rng.normal(size=(4, nx))

    def step(self, x: Any, u: Any, sin: Any = np.sin) -> Any:
        return self.A @ x + self.B @ u + self.bend * sin(self.C @ x) * (1 + u[0])

    def controller(self, spread: float) -> tuple[dm.DiffMPC, Any, Any]:
        """In units that are off by up to `10 ** spread`; and those of the states and controls."""
        sx, su, (sc, sa, sb) = (
            10 ** (spread * self.rng.uniform(-1, 1, n)) for n in (self.nx, self.nu, 3)
        )
        model = dm.Model.discrete(lambda x, u: sx * self.step(x / sx, u / su), self.nx, self.nu, 1)
        limits = [
            dm.Constraint(lambda x, u: sa * (self.ellipse @ (u / su) ** 2 - 1)),
            dm.Constraint(lambda x, u: sb * (0.1 - np.sum((x / sx - self.ball) ** 2))),
        ]
        cost = dm.Cost(
            lambda x, u, goal, _: sc * (self.Q @ ((x - goal) / sx) ** 2 + self.R @ (u / su) ** 2),
            lambda x, goal: sc * (self.Q @ ((x - goal) / sx) ** 2),
        )
        return dm.DiffMPC(model, self.T, cost, limits), sx, su

    def run(self, spread: float, steps: int = STEPS) -> list[tuple[Any, ...]]:
        """Each step's status, reading, goal and planned controls."""
        mpc, sx, su = self.controller(spread)
        runner, x, found = dm.Runner(mpc), np.zeros(self.nx), []
        for k in range(steps):
            seen, goal = x + self.noise * self.rng.normal(size=self.nx), self.goals[4 * k // steps]
            u = runner.step(sx * seen, sx * goal) / su
            found.append(
                (runner.status, seen, goal, np.reshape(runner._controls(), (self.T, -1)) / su)
            )
            x = self.step(x, u)
        return found

    def conditions(self) -> tuple[Any, Any]:
        """Of the controls alone: the rows with all slopes, and the Lagrangian's Hessian."""
        u, x0, goal = (
            ca.SX.sym("u", self.nu, self.T),
            ca.SX.sym("x", self.nx),
            ca.SX.sym("g", self.nx),
        )
        x, cost, rows = x0, 0, []
        for t in range(self.T):
            x = self.step(x, u[:, t], ca.sin)
            cost += ca.dot(self.Q, (x - goal) ** 2) + ca.dot(self.R, u[:, t] ** 2)
            rows += [ca.dot(self.ellipse, u[:, t] ** 2) - 1, 0.1 - ca.sumsqr(x - self.ball)]
        g, v, nu = ca.vertcat(*rows), ca.vec(u), ca.SX.sym("n", len(rows))
        first = ca.Function("f", [v, x0, goal], [g, ca.jacobian(g, v), ca.gradient(cost, v)])
        return first, ca.Function("h", [v, x0, goal, nu], [ca.hessian(cost + ca.dot(nu, g), v)[0]])


def judge(seed: int, steps: int = STEPS) -> Counter[str]:
    loop, verdicts = Loop(seed), Counter[str]()
    first, second = loop.conditions()
    for status, x, goal, u in loop.run(3, steps):
        if status != "solved":
            verdicts[status] += 1
            continue
        g, G, slope = (part.full() for part in first(u.ravel(), x, goal))
        active, nu = g.ravel() > -ACCURACY, np.zeros(len(g))
        if active.any():
            nu[active] = nnls(G[active].T, -slope.ravel())[0]
        H, free = (
            second(u.ravel(), x, goal, nu).full(),
            null_space(np.vstack([0 * G[:1], G[active]])),
        )
        size = np.abs(slope).max() + np.abs(H).max()
        is_right = (
            g.max() <= ACCURACY
            and np.abs(slope.ravel() + nu @ G).max() <= ACCURACY * size
            and (not free.size or np.linalg.eigvalsh(free.T @ H @ free)[0] >= -ACCURACY * size)
        )
        verdicts["right" if is_right else "wrong"] += 1
    return verdicts


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--loops", type=int, default=1000)
    found = joblib.Parallel(-1)(map(joblib.delayed(judge), range(parser.parse_args().loops)))
    print(dict(sum(found, Counter[str]())))
    print("Seeds, wrong:", wrong := [seed for seed, each in enumerate(found) if each["wrong"]])
    sys.exit(int(bool(wrong)))


if __name__ == "__main__":
    main()
