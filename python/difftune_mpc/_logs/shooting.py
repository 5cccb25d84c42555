"""Least squares on predictions over several steps.

Each run is cut into segments, and the first state of each is an unknown too. So no noisy
measurement is taken for the truth, and an unstable plant has no time to run away. The controls from
before a run, which still wait in its delay and lag, are one more unknown for each run and control.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core import Actuators
from .._support import Array
from .unknowns import Unknowns

_ITERATIONS = 60


class Estimate(NamedTuple):
    # The unknowns, followed by each run's earlier controls.
    vector: Array
    starts: Array
    # Each state's standard deviation of the residuals.
    noise: Array


class Predicted(NamedTuple):
    """By segment, step and state; and then by the unknowns, or by the segment's first state."""

    x: Array
    by_vector: Array
    by_start: Array


def _solved(matrices: Array, sides: Array, damping: float) -> Array:
    """For positive semidefinite matrices, each scaled to a unit diagonal and then damped."""
    scale = np.sqrt(np.diagonal(matrices, axis1=-2, axis2=-1))[..., None]
    scale = np.where(scale > 0, scale, 1.0)
    scaled = matrices / scale / np.swapaxes(scale, -1, -2) + damping * np.eye(matrices.shape[-1])
    return np.linalg.solve(scaled, sides / scale) / scale


def _actuated(rows: Array, delay: int, kept: float) -> Array:
    """What an actuator that starts at zero makes of each column."""
    actuator = Actuators([delay], [1 - kept], [1.0], [0.0] * rows[0].size)
    return actuator.apply(rows).reshape(rows.shape)


class Shooting:
    """The runs in segments of at most `length` steps, on a plant with a `delay` in steps."""

    def __init__(
        self,
        unknowns: Unknowns,
        runs: Sequence[tuple[Array, Array]],
        period: float,
        length: int,
        delay: int,
    ) -> None:
        self._unknowns, self._runs, self._period, self._delay = unknowns, runs, period, delay
        states = np.vstack([x for x, _ in runs])
        firsts = np.cumsum([0, *(len(x) for x, _ in runs)])
        edges = [
            np.linspace(a, b, -((a - b) // (length + 1)) + 1).round().astype(int)
            for a, b in itertools.pairwise(firsts)
        ]
        begin, end = (np.concatenate([e[part] for e in edges]) for part in (np.s_[:-1], np.s_[1:]))
        rows = begin[:, None] + np.arange((end - begin).max())
        # Each sample's row among all states, and whether a short segment has it.
        self.rows, self.valid = np.minimum(rows, end[:, None] - 1), rows < end[:, None]
        self.logged = states[self.rows]
        self._floor = 1e-7 * (states.std(axis=0) + 1e-3 * np.abs(states).max(axis=0)) + 1e-12
        self._count = len(unknowns.start)
        before = np.concatenate([u[0] for _, u in runs])
        free = np.full(len(before), np.inf)
        self._lower, self._upper = np.append(unknowns.least, -free), np.append(unknowns.upper, free)
        self._first = np.clip(np.append(unknowns.start, before), self._lower, self._upper)
        spread = np.concatenate([np.abs(u).max(axis=0) + 1e-9 for _, u in runs])
        # The earlier controls are of the size of the logged ones.
        self._prior = np.append(np.zeros(self._count), 1 / spread**2)

    def _applied(self, vector: Array) -> tuple[Array, Array]:
        """What the model gets after each state of all runs, and its derivative by the vector."""
        (lag, by_lag), (gain, by_gain) = (
            (base + matrix @ vector[: self._count], matrix)
            for base, matrix in self._unknowns.affine[1:]
        )
        values, slopes = [], []
        for r, (_, u) in enumerate(self._runs):
            applied = np.zeros((len(u) + 1, len(lag)))
            slope = np.zeros((len(u) + 1, len(lag), len(vector)))
            for j in range(len(lag)):
                at = self._count + r * len(lag) + j
                kept = np.exp(-self._period / lag[j]) if lag[j] > 0 else 0.0
                # The controls less the earlier one, and how much of that one each holds.
                given = np.column_stack([np.append(u[:, j] - vector[at], 0), np.ones(len(applied))])
                level, share = _actuated(given, self._delay, kept).T
                waiting = _actuated(given, self._delay, 0.0)[:, 0]
                by_kept = _actuated(np.append(0, level[:-1]) - waiting, 0, kept) / max(
                    1 - kept, 1e-300
                )
                applied[:, j] = gain[j] * (level + vector[at])
                slope[:, j, at] = gain[j] * (1 - share)
                slope[:, j, : self._count] = np.outer(level + vector[at], by_gain[j])
                if kept:
                    factor = gain[j] * kept * self._period / lag[j] ** 2
                    slope[:, j, : self._count] += np.outer(factor * by_kept, by_lag[j])
            values.append(applied)
            slopes.append(slope)
        return np.concatenate(values), np.concatenate(slopes)

    def predict(self, vector: Array, starts: Array) -> Predicted:
        (applied, slopes), (base, matrix) = self._applied(vector), self._unknowns.affine[0]
        (count, length, nx), nu = self.logged.shape, applied.shape[1]
        constants = np.tile(base + matrix @ vector[: self._count], (count, 1))
        x, by = np.zeros(self.logged.shape), np.zeros((count, length, nx, len(vector) + nx))
        x[:, 0], by[:, 0, :, len(vector) :] = starts, np.eye(nx)
        for k, rows in enumerate(self.rows.T[:-1]):
            after, jacobian = self._unknowns.dynamics.linearise(
                np.hstack([x[:, k], applied[rows], constants])
            )
            jacobian = jacobian.reshape(count, nx, -1)
            x[:, k + 1], by[:, k + 1] = after.reshape(count, nx), jacobian[..., :nx] @ by[:, k]
            by[:, k + 1, :, : len(vector)] += jacobian[..., nx : nx + nu] @ slopes[rows]
            by[:, k + 1, :, : self._count] += jacobian[..., nx + nu :] @ matrix
        x[~self.valid], by[~self.valid] = self.logged[~self.valid], 0.0
        return Predicted(x, by[..., : len(vector)], by[..., len(vector) :])

    def _noise(self, predicted: Predicted) -> Array:
        freedom = max(self.valid.sum() - len(self.valid), 1)
        squares = np.sum((predicted.x - self.logged) ** 2, axis=(0, 1))
        return np.sqrt(squares / freedom + self._floor**2)

    def misfit(self, noise: Array) -> float:
        """Twice the negative logarithm of the likelihood, but for a constant."""
        return float(2 * (self.valid.sum() - len(self.valid)) * np.log(noise).sum())

    def reduced(
        self, predicted: Predicted, noise: Array, damping: float = 1e-13
    ) -> tuple[Array, Array, Array]:
        """With the starts eliminated: the Gauss-Newton matrix, each segment's gradient, and how
        each start follows a step `[d; 1]` of the vector."""
        errors = (predicted.x - self.logged)[..., None]
        own, other = (
            (part / noise[:, None]).reshape(len(part), -1, part.shape[-1])
            for part in (predicted.by_start, np.concatenate([predicted.by_vector, errors], axis=-1))
        )
        transposed = own.transpose(0, 2, 1)
        follow = -_solved(transposed @ own, transposed @ other, damping)
        left = other + own @ follow
        products = left.transpose(0, 2, 1) @ left
        return (
            products[:, :-1, :-1].sum(axis=0) + np.diag(self._prior),
            products[:, :-1, -1],
            follow,
        )

    def _cost(self, vector: Array, predicted: Predicted, noise: Array) -> float:
        squares = np.sum(((predicted.x - self.logged) / noise) ** 2)
        cost = float(squares + self._prior @ (vector - self._first) ** 2)
        return (
            cost
            if np.isfinite(cost + predicted.by_vector.sum() + predicted.by_start.sum())
            else np.inf
        )

    @np.errstate(all="ignore")
    def solve(self, vector: Array | None = None) -> Estimate | None:
        """By Levenberg and Marquardt, with each state weighed by its residuals. `None` if the
        predictions are not finite at the start."""
        vector, starts = self._first if vector is None else vector, self.logged[:, 0]
        predicted, damping = self.predict(vector, starts), 1e-3
        if np.isinf(self._cost(vector, predicted, self._floor + 1)):
            return None
        for _ in range(_ITERATIONS):
            noise = self._noise(predicted)
            cost = self._cost(vector, predicted, noise)
            matrix, gradients, follow = self.reduced(predicted, noise)
            gradient = gradients.sum(axis=0) + self._prior * (vector - self._first)
            free = np.where(gradient > 0, vector > self._lower, vector < self._upper)
            for share in 0.5 ** np.maximum(np.arange(12) - 3, 0):
                step = np.zeros(len(vector))
                step[free] = -_solved(matrix[free][:, free], gradient[free, None], damping)[:, 0]
                moved = np.clip(vector + share * step, self._lower, self._upper)
                shifted = starts + follow @ np.append(moved - vector, share)
                trial = self.predict(moved, shifted)
                if (gain := cost - self._cost(moved, trial, noise)) > 0:
                    vector = moved
                    starts = shifted
                    predicted = trial
                    damping = max(damping / 10, 1e-10)
                    break
                damping *= 10
            if not gain > 1e-2:
                break
        return Estimate(vector, starts, self._noise(predicted))
