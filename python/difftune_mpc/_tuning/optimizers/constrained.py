"""The trust region's step under specs.

Each spec has a violation `v_j(p) ≥ 0`, modelled from its exact sensitivities. The step minimises

    model of the loss / |loss| + price · Σ v_j(p)

within the ball and the box. The price rises until the step does about as much for the specs as any
step could, so it needs no setting, and a start that misses them is no special case.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from ..._closed_loop import Limit
from ..._support import Array
from .quadratic import Quadratic

# The aim lies this share of its scale inside a limit, since the model is never quite right.
_MARGIN = 0.01
# The least damping is the least of many modes, and the model knows only a few. So it errs by more.
_DAMPING_MARGIN = 0.03
# With more parameters than this, the step is sought among the gradients.
_DIRECTIONS = 60


def _aim(limit: Limit, reserve: float) -> float:
    margin = _DAMPING_MARGIN if limit.at_least else _MARGIN
    return limit.at_most - margin * limit.scale - reserve * limit.reserve


class _Model(NamedTuple):
    """One spec as functions `c(p) ≤ 0`, logarithmic far from the limit."""

    limit: Limit
    aim: float
    gradients: Array
    curvature: Array | None

    def at(self, p: Array) -> tuple[Array, Array]:
        """The values and their Jacobian."""
        levels, slopes = self.limit.levels + self.gradients @ p, self.gradients
        if not self.limit.is_mean:
            excess = (levels - self.aim) / self.limit.scale
            return np.arcsinh(excess), slopes / (self.limit.scale * np.hypot(1, excess))[:, None]
        if self.curvature is not None:
            bend = self.curvature @ p
            levels, slopes = levels + 0.5 * p @ bend, slopes + bend
        # No step is trusted to cut the mean square to less than a hundredth.
        least = 0.01 * self.limit.levels + 1e-300
        squares = np.maximum(levels, least)
        by_square = (levels > least) / (2 * squares)
        return 0.5 * np.log(squares / self.aim**2), slopes * by_square[:, None]


def _violations(models: Sequence[_Model], p: Array) -> Array:
    return np.array([model.at(p)[0].max(initial=0) for model in models])


class Specs:
    """The specs' part of a search."""

    def __init__(self) -> None:
        self._price = self._reserve = self._next_reserve = 1.0

    def penalty(self, limits: Sequence[Limit], center: Sequence[Limit]) -> float:
        """What a trial's violations add to its loss, as a share of the centre's."""
        pairs = zip(limits, center, strict=True)
        models = [
            _Model(own, _aim(other, self._reserve), own.gradients[:, :0], None)
            for own, other in pairs
        ]
        return self._price * float(_violations(models, np.zeros(0)).sum())

    def step(
        self,
        loss: Quadratic,
        limits: Sequence[Limit],
        jacobian: Any,
        radius: float,
        room: tuple[Array, Array],
    ) -> tuple[Array, float]:
        """The step and the decrease that it promises, for a model of the `loss` relative to its
        size. `jacobian` turns gradients by `theta` into those of the chart."""
        self._reserve = self._next_reserve
        basis = _basis(loss, [(jacobian @ limit.gradients.T).T for limit in limits], radius, room)
        to_basis = jacobian.T @ basis
        hessian = np.array([loss.times(column) for column in basis.T]) @ basis
        whole = basis.shape[0] == basis.shape[1]
        box = room if whole else (np.full(len(hessian), -radius), np.full(len(hessian), radius))
        models = [
            _Model(
                limit,
                _aim(limit, self._reserve),
                limit.gradients @ to_basis,
                None if limit.curvature is None else to_basis.T @ limit.curvature @ to_basis,
            )
            for limit in limits
        ]
        problem, start = _Subproblem(models, radius, box), np.zeros(len(hessian))
        before = _violations(models, start).sum()
        flat = np.zeros(hessian.shape)
        least = _violations(models, problem.solve(start, flat, 1.0)).sum() if before else 0.0
        if least > 0.9 * before and any(limit.excess for limit in limits) and radius > 0.5:
            # The reserve is out of reach, and must not keep one spec from being met for another's.
            self._next_reserve = self._reserve / 2
        price = max(self._price / 6, 1e-3)
        for _ in range(12):
            p = problem.solve(loss.gradient @ basis, hessian, price)
            if _violations(models, p).sum() <= least + max(
                0.2 * (before - least) * (least > 1e-4), 1e-4
            ):
                break
            price *= 2.5
        self._price = 1.5 * price
        step = np.clip(basis @ p, *room)
        return step, loss.decrease(step) + self._price * (
            before - _violations(models, step @ basis).sum()
        )


def _basis(
    loss: Quadratic, gradients: Sequence[Array], radius: float, room: tuple[Array, Array]
) -> Array:
    if len(loss.gradient) <= _DIRECTIONS:
        return np.eye(len(loss.gradient))
    share = max(_DIRECTIONS // (2 * len(gradients)), 1)
    steps = -np.vstack(
        [-loss.minimum(radius, *room), loss.gradient, *(g[:share] for g in gradients)]
    )
    steps[((room[0] >= 0) & (steps < 0)) | ((room[1] <= 0) & (steps > 0))] = 0
    steps /= np.linalg.norm(steps, axis=1, keepdims=True) + 1e-300
    vectors, sizes, _ = np.linalg.svd(steps.T, full_matrices=False)
    return np.asarray(vectors[:, sizes >= 1e-8 * sizes[0]][:, : len(loss.gradient) - 1])


class _Subproblem(NamedTuple):
    """Its variables are the step over the radius, and a slack for each spec."""

    models: Sequence[_Model]
    radius: float
    box: tuple[Array, Array]

    def _constraints(self) -> dict[str, Any]:
        """The ball and the specs' functions less their slacks, as SLSQP takes them."""
        count = len(self.models)
        owners = np.repeat(np.arange(count), [len(model.gradients) for model in self.models])
        by_slack = np.vstack([np.zeros(count), np.eye(count)[owners]])

        # The values and the slopes are asked for in turn, at the same point.
        @lru_cache(maxsize=1)
        def specs_at(step: bytes) -> list[Array]:
            pairs = [model.at(np.frombuffer(step)) for model in self.models]
            return [np.concatenate(parts) for parts in zip(*pairs, strict=True)]

        def values(w: Array) -> Array:
            y, slacks = w[:-count], w[-count:]
            c = specs_at((self.radius * y).tobytes())[0]
            return np.concatenate([[1 - y @ y], slacks[owners] - c])

        def slopes(w: Array) -> Array:
            y = w[:-count]
            jacobian = specs_at((self.radius * y).tobytes())[1]
            by_step = np.concatenate([-2 * y[None], -self.radius * jacobian])
            return np.concatenate([by_step, by_slack], axis=1)

        return {"type": "ineq", "fun": values, "jac": slopes}

    def solve(self, gradient: Array, hessian: Array, price: float) -> Array:
        n, r, prices = len(gradient), self.radius, np.full(len(self.models), price)
        size = r * float(np.linalg.norm(gradient)) or price
        # A little damping keeps the step out of the directions that change nothing.
        curvature = r * r * hessian + 1e-3 * size * np.eye(n)

        def objective(w: Array) -> tuple[float, Array]:
            y, bend = w[:n], curvature @ w[:n]
            value = y @ (r * gradient + 0.5 * bend) + prices @ w[n:]
            return value / size, np.concatenate([r * gradient + bend, prices]) / size

        def merit(y: Array) -> float:
            return objective(np.append(y, _violations(self.models, r * y)))[0]

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            found = minimize(
                objective,
                np.append(np.zeros(n), _violations(self.models, np.zeros(n))),
                jac=True,
                method="SLSQP",
                bounds=[
                    *zip(self.box[0] / r, self.box[1] / r, strict=True),
                    *[(0, None)] * len(prices),
                ],
                constraints=self._constraints(),
                options={"maxiter": 150, "ftol": 1e-8},
            )
        y = np.nan_to_num(found.x[:n])
        y /= max(np.linalg.norm(y), 1)
        return r * min(0 * y, y, key=merit)
