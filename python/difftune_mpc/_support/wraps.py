"""Rows of states among which are angles and quaternions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .check import Array


class Wraps(NamedTuple):
    """The columns that are angles, and those of each quaternion."""

    angles: tuple[int, ...] = ()
    quaternions: tuple[tuple[int, ...], ...] = ()

    def nearest(self, rows: Array, targets: Array) -> Array:
        """`rows`, each turned and flipped to the side of the wrap that its target is on."""
        rows, angles = rows.copy(), list(self.angles)
        rows[:, angles] += 2 * np.pi * np.rint((targets - rows)[:, angles] / (2 * np.pi))
        for q in map(list, self.quaternions):
            rows[:, q] *= np.where(np.sum(rows[:, q] * targets[:, q], axis=1) < 0, -1, 1)[:, None]
        return rows

    def unwrapped(self, rows: Array) -> Array:
        """`rows` without a jump from one to the next."""
        rows, angles = rows.copy(), list(self.angles)
        rows[:, angles] = np.unwrap(rows[:, angles], axis=0)
        for q in map(list, self.quaternions):
            flips = np.sum(rows[1:, q] * rows[:-1, q], axis=1) < 0
            rows[1:, q] *= np.where(np.cumsum(flips) % 2, -1, 1)[:, None]
        return rows

    def interpolated(self, times: Array, known: Array, rows: Array) -> Array:
        """Linear, the short way round, and on the side of the wrap that the nearest row is on."""
        columns = [np.interp(times, known, column) for column in self.unwrapped(rows).T]
        near = np.rint(np.interp(times, known, np.arange(len(known)))).astype(int)
        return self.nearest(np.column_stack(columns), rows[near])
