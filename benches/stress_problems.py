"""Random hard problems whose feasibility is known by construction."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import difftune_mpc as dm
import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse as sparse

FAMILIES = [
    "plain",
    "unstable",
    "badly scaled",
    "degenerate",
    "dependent rows",
    "barely feasible",
    "infeasible",
    "soft",
    "round rows",
    "nonlinear",
]


class Problem:
    """`x⁺ = A x + B u + bend · sin x`, with the rows `G z + ½ roundness · |z|² ≤ l`.

    The rows are laid around a plan that a stabilising feedback makes, so that plan is feasible.
    """

    def __init__(self, seed: int) -> None:
        rng = self.rng = np.random.default_rng(seed)
        family = self.family = FAMILIES[seed % len(FAMILIES)]
        nx, nu, T = self.nx, self.nu, self.T = [int(rng.integers(1, n)) for n in (9, 5, 31)]
        A = np.eye(nx) * rng.integers(2) + rng.choice([0.05, 0.3]) * rng.normal(size=(nx, nx))
        radius = rng.uniform(1.1, 2) if family == "unstable" else rng.uniform(0.5, 1.05)
        self.A = A * radius / np.abs(np.linalg.eigvals(A)).max()
        self.B = rng.choice([0.05, 1]) * rng.normal(size=(nx, nu))
        # Some states feel the controls only through the others.
        self.B[1:][rng.random(nx - 1) < 0.3] = 0
        self.bend = 0.05 * (family == "nonlinear")
        spread = 3 if family == "badly scaled" else 1
        self.weights = 10 ** rng.uniform(-spread, spread, nx + nu)
        self.weights[:nx] *= rng.random(nx) > 0.4 * (family == "degenerate")
        self.x0, self.x_ref = rng.normal(size=nx), 3 * rng.normal(size=(T + 1, nx))
        self.G = self._rows()
        self.roundness = (
            rng.uniform(0.2, 2, len(self.G))
            * (rng.random(len(self.G)) < 0.5)
            * (family == "round rows")
        )
        on_control, t = self.G[:, nx:].any(axis=1) | (self.roundness > 0), np.arange(T + 1)[:, None]
        self.holds = np.where(on_control, t < T, t > 0)
        slack = rng.uniform(0.01, 1, self.holds.shape)
        if family == "degenerate":
            slack *= rng.random(slack.shape) < 0.6
        self.l = np.zeros(slack.shape)
        self.l = self.rows(self._feasible_plan()) + slack
        self.soft = ~on_control & (family == "soft")
        self.l[:, self.soft] -= rng.uniform(0, 3)
        self.penalty = 10 ** rng.uniform(-1, 5, 2) * [[1, 1], [1, 0], [0, 1]][rng.integers(3)]
        if family in ("barely feasible", "infeasible"):
            margin = (
                -(10 ** rng.uniform(-4, 0)) if family == "infeasible" else 10 ** rng.uniform(-6, -3)
            )
            self.l += self._least_violation() + margin
        # Our solver sees each variable and row in its own unit, and the reference does not.
        scaled = family == "badly scaled"
        self.unit, self.row_unit = (
            10 ** (scaled * rng.uniform(-3, 3, n)) for n in (nx + nu, len(self.G))
        )

    def _rows(self) -> Any:
        rng, nx, n = self.rng, self.nx, self.nx + self.nu
        boxes = np.eye(n)[np.append(rng.random(nx) < 0.4, np.full(self.nu, True))]
        general = rng.normal(size=(rng.integers(4), n))
        general[rng.random(len(general)) < 0.5, nx:] = 0
        G = np.vstack([boxes, -boxes, general])
        if self.family == "dependent rows":
            a, b = rng.integers(len(G), size=(2, 4))
            G = np.vstack([G, G[a], 3 * G[b], G[a] + G[b]])
        return G[G.any(axis=1)]

    def _feasible_plan(self) -> Any:
        P = scipy.linalg.solve_discrete_are(0.97 * self.A, self.B, np.eye(self.nx), np.eye(self.nu))
        gain = np.linalg.solve(np.eye(self.nu) + self.B.T @ P @ self.B, self.B.T @ P @ self.A)
        z = np.zeros((self.T + 1, self.nx + self.nu))
        z[0, : self.nx] = self.x0
        for now, after in pairwise(z):
            now[self.nx :] = 0.3 * self.rng.normal(size=self.nu) - gain @ now[: self.nx]
            after[: self.nx] = self.step(now[: self.nx], now[self.nx :])
        return z

    def step(self, x: Any, u: Any) -> Any:
        return self.A @ x + self.B @ u + self.bend * np.sin(x)

    def rows(self, z: Any) -> Any:
        return z @ self.G.T + 0.5 * np.outer(np.sum(z * z, axis=1), self.roundness) - self.l

    def matrices(self) -> tuple[Any, Any, Any, Any]:
        """`E z = e` and `C z ≤ c` on the flattened plan of a linear problem."""
        nx, n, stages = self.nx, self.nx + self.nu, self.T + 1
        E = sparse.kron(sparse.eye(stages), np.eye(nx, n)) - sparse.kron(
            sparse.eye(stages, k=-1), np.hstack([self.A, self.B])
        )
        C = sparse.kron(sparse.eye(stages), self.G).tocsr()[self.holds.ravel()]
        return E, np.append(self.x0, np.zeros(self.T * nx)), C, self.l[self.holds]

    def _least_violation(self) -> float:
        """By HiGHS: the least that all rows must be loosened by, which may be negative."""
        E, e, C, c = self.matrices()
        found = scipy.optimize.linprog(
            np.append(np.zeros(E.shape[1]), 1),
            sparse.hstack([C, -np.ones((len(c), 1))]),
            c,
            sparse.hstack([E, np.zeros((len(e), 1))]),
            e,
            bounds=(None, None),
            options={"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9},
        )
        if found.status != 0:
            raise ArithmeticError(found.message)
        return float(found.fun)

    def solve(self, qp_solver: str = "riccati") -> dm.Solution:
        nx, unit = self.nx, self.unit
        model = dm.Model.discrete(
            lambda x, u: self.step(x * unit[:nx], u * unit[nx:]) / unit[:nx], nx, self.nu, 1
        )
        l = dm.Parameter("l", self.l, tune=False, per_stage=True)

        def rows(chosen: Any, soft: dm.Soft | None) -> dm.Constraint:
            def g(x: Any, u: Any) -> Any:
                z = np.concatenate([x, u]) * unit
                return ((self.G @ z + 0.5 * self.roundness * (z @ z) - l) * self.row_unit)[chosen]

            return dm.Constraint(g, soft=soft)

        weights = self.weights * unit**2
        constraints = [rows(~self.soft, None), rows(self.soft, dm.Soft(*self.penalty))]
        mpc = dm.DiffMPC(
            model,
            self.T,
            dm.TrackingCost(weights[:nx], weights[nx:]),
            constraints,
            qp_solver=qp_solver,
        )
        return mpc.solve(self.x0 / unit[:nx], self.x_ref / unit[:nx], check=False)
