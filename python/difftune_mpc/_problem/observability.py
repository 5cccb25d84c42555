"""What the sensors can reveal, judged on the model's linearisation at a few points.

No operating point is known when a controller is made. So the points are irregular ones of several
sizes, and what shows at any of them counts as revealed.
"""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._core import Dynamics
from .._support import Array
from .._tracing import flatten, freeze

_SIZES = (1.0, 300.0, 30.0, 0.01, -1.0)
_SEEDS = 4
# A direction that is this much weaker than the others is taken for rounding.
_ROUNDING = 1e-9


class Probe:
    """A function that reads only `x`: the states, so many disturbances, and so many controls."""

    def __init__(
        self, function: Any, nx: int, others: tuple[int, int], attitudes: Sequence[Sequence[int]]
    ) -> None:
        self._nx, self._nu, self._count, self._attitudes = (
            nx,
            others[1],
            nx + sum(others),
            attitudes,
        )
        plain = json.dumps(flatten("the model", freeze(function), {}))
        self._compiled = Dynamics(plain, (self._count, 0, 0))

    def _point(self, size: float, seed: int) -> Array:
        """The last seed has the states at the origin. The disturbances are always zero."""
        point, is_last = (
            size * (0.6 + 0.4 * np.sin(1 + 2.4 * np.arange(self._count) + 517 * seed)),
            seed == _SEEDS - 1,
        )
        point[0 if is_last else self._nx : self._count - self._nu] = 0
        for q in map(list, self._attitudes):
            point[q] = [1, 0, 0, 0] if is_last else point[q] / np.linalg.norm(point[q])
        return point

    def _jacobian(self, point: Array) -> Array:
        return self._compiled.jacobian(point, np.zeros(0))

    def jacobians(self) -> Iterator[list[Array]]:
        """For each size, those at a few points, where they are finite."""
        for size in _SIZES:
            found = [self._jacobian(self._point(size, seed)) for seed in range(_SEEDS)]
            if finite := [jacobian for jacobian in found if np.abs(jacobian).max() < 1e100]:
                yield finite

    def is_idle(self, column: int) -> bool:
        """Whether this input has no effect where the first outputs, the changes, are zero."""
        point, free = self._point(1.0, 0), np.r_[: self._nx, self._count - self._nu : self._count]
        moving = np.abs(self._jacobian(point)[:, column])
        for _ in range(30):
            change, jacobian = self._compiled.step(point, np.zeros(0)), self._jacobian(point)
            if not np.isfinite(change).all() or not np.abs(jacobian).max() < 1e100:
                return False
            point[free] -= np.linalg.lstsq(jacobian[: self._nx, free], change[: self._nx], None)[0]
        return bool(moving.any() and (np.abs(jacobian[:, column]) <= 1e-8 * moving).all())


def _unit_rows(matrix: Array) -> Array:
    return np.asarray(matrix / np.linalg.norm(matrix, axis=1, keepdims=True).clip(1e-300))


def _beyond(basis: Array, rows: Array) -> Array:
    """An orthonormal basis of what the rows add to one."""
    rows = _unit_rows(rows)
    for _ in range(2):
        rows = rows - rows @ basis.T @ basis
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    return np.asarray(directions[sizes > _ROUNDING])


def rank(matrix: Array) -> int:
    """In any units."""
    for _ in range(8):
        matrix = _unit_rows(_unit_rows(matrix).T).T
    return len(_beyond(matrix[:0], matrix))


class Linear(NamedTuple):
    """By `[x; d; u]`: the states' change in a step, and the signals in units of their noise."""

    change: Array
    sensors: Array


def _strengths(points: Sequence[Linear], n: int) -> Array:
    """How strongly each of `[x; d]` shows by its shortest ways to a sensor, or else one."""
    change = np.max([np.abs(point.change[:, :n]) for point in points], axis=0)
    shown = np.max([np.abs(point.sensors[:, :n]).max(axis=0) for point in points], axis=0)
    for _ in range(n):
        reached = np.where(shown > 0, shown, shown[: len(change)] @ change)
        if np.array_equal(reached, shown):
            break
        shown = reached
    return np.where(shown > 1e-150, shown, 1.0)


def hidden(points: Sequence[Linear], n: int) -> list[int]:
    """Those among the first `n` of `[x; d]` that take part in a change which no sensor shows."""
    strengths, nx = _strengths(points, n), len(points[0].change)
    changes = [strengths[:nx, None] * point.change[:, :n] / strengths for point in points]
    basis, rows = np.zeros((0, n)), np.vstack([p.sensors[:, :n] / strengths for p in points])
    while len(basis) < n and len(new := _beyond(basis, rows)):
        basis = np.vstack([basis, new])
        # Rounding's share of a row must not count as a direction of its own.
        rows = np.vstack([np.where(np.abs(new) > 1e-13, new, 0)[:, :nx] @ c for c in changes])
    return np.flatnonzero(1 - np.sum(basis**2, axis=0) > 1e-6).tolist()


def distinct(points: Sequence[Linear], known: list[int], candidates: Sequence[int]) -> list[int]:
    """In turn, each of these columns that a steady reading tells from the `known`, and from
    those taken before it, at all points."""
    nx = len(points[0].change)
    strengths = _strengths(points, nx)
    columns = [np.vstack([strengths[:nx, None] * p.change, p.sensors]).T for p in points]
    bases = [_beyond(own[:0], own[known]) for own in columns]
    taken = []
    for j in candidates:
        new = [_beyond(basis, own[j : j + 1]) for basis, own in zip(bases, columns, strict=True)]
        if all(map(len, new)):
            taken.append(j)
            bases = [np.vstack(pair) for pair in zip(bases, new, strict=True)]
    return taken


def distances(points: Sequence[Linear], nu: int) -> Array:
    """For each state, through how many others the controls reach it."""
    links = np.any([point.change != 0 for point in points], axis=0)
    nx, reached = len(links), links[:, -nu:].any(axis=1)
    distance = np.zeros(nx)
    for _ in range(nx):
        distance += ~reached
        reached |= links[:, :nx] @ reached
    return distance
