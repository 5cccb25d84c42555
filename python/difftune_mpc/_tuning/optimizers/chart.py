"""Coordinates in which a step of a given length means about the same for every parameter.

    a positive entry     θ = exp z
    any other entry      θ = scale · sinh z, so linear near zero and logarithmic far from it
    a matrix             M = D V Vᵀ D, with D² = diag(exp z) and V the rows of a unit lower
                         triangular matrix, each scaled to length one

The last is positive definite at every `z`, and the bounds on its diagonal are plain bounds on `z`.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._support import Array
from ..space import Space

# Bounds the entries of the triangular matrix, so that no correlation rounds to one.
_LARGEST_ENTRY = 30.0
# How far from its start an entry without bounds may go, in `z`.
_FARTHEST = 40.0


def _unit_rows(z: Array, n: int) -> Array:
    rows = np.zeros((n, n))
    rows[np.tril_indices(n)] = z
    np.fill_diagonal(rows, 1.0)
    return np.asarray(rows / np.linalg.norm(rows, axis=1, keepdims=True))


class Chart:
    def __init__(self, space: Space) -> None:
        self._space, start = space, space.start
        self._log = (space.lower > 0) | (space.weights & (start > 0))
        self._scale = np.where(
            start != 0, 0.5 * np.abs(start), np.clip((space.upper - space.lower) / 4, 1e-300, 1)
        )
        z = self.coordinates(start)
        self.lower = np.maximum(self._plain(space.lower), z - _FARTHEST)
        self.upper = np.minimum(self._plain(space.upper), z + _FARTHEST)
        for span, n in space.matrices:
            free = np.not_equal(*np.tril_indices(n)) & (space.lower[span] < space.upper[span])
            self.upper[span][free] = np.maximum(_LARGEST_ENTRY, np.abs(z[span][free]))
            self.lower[span][free] = -self.upper[span][free]

    def _plain(self, theta: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.where(self._log, np.log(theta), np.arcsinh(theta / self._scale))

    def coordinates(self, theta: Array) -> Array:
        z = self._plain(theta)
        for span, n in self._space.matrices:
            matrix, (i, j) = self._space.matrix(theta, span, n), np.tril_indices(n)
            root = np.sqrt(np.where(np.diagonal(matrix) > 0, np.diagonal(matrix), 1.0))
            correlation = matrix / np.outer(root, root)
            # A semidefinite start lies just beyond the chart.
            np.fill_diagonal(correlation, 1 + 1e-9)
            factor = np.linalg.cholesky(correlation)
            z[span] = np.where(i == j, z[span], factor[i, j] / factor[i, i])
        return z

    def theta(self, z: Array) -> Array:
        space = self._space
        with np.errstate(all="ignore"):
            theta = np.where(self._log, np.exp(z), self._scale * np.sinh(z))
        # Rounding must neither pass a bound nor stop short of it.
        theta = np.where(z <= self._plain(space.lower), space.lower, theta)
        theta = np.where(z >= self._plain(space.upper), space.upper, theta)
        theta = np.clip(theta, space.lower, space.upper)
        for span, n in space.matrices:
            i, j = np.tril_indices(n)
            rows = _unit_rows(z[span], n) * np.sqrt(theta[span][i == j])[:, None]
            theta[span] = np.where(i == j, theta[span], (rows @ rows.T)[i, j])
        return theta

    def jacobian(self, z: Array) -> Any:
        """`∂θ/∂z`, as a sparse matrix."""
        import scipy.sparse

        theta = self.theta(z)
        diagonal = np.where(self._log, theta, np.hypot(self._scale, theta))
        blocks, at = [], 0
        for span, n in self._space.matrices:
            i, j = np.tril_indices(n)
            root, unit = np.sqrt(theta[span][i == j]), _unit_rows(z[span], n)
            correlation, block = unit @ unit.T, np.zeros((len(i), len(i)))
            for column, (r, c) in enumerate(zip(i, j, strict=True)):
                # Each coordinate moves row and column `r` of the matrix alone.
                row = (
                    correlation[r] / 2
                    if r == c
                    else (unit[:, c] - correlation[r] * unit[r, c]) * unit[r, r]
                )
                row = row * root * root[r]
                block[:, column] = (i == r) * row[j] + (j == r) * row[i]
            blocks += [scipy.sparse.diags(diagonal[at : span.start])] * (span.start > at) + [block]
            at = span.stop
        blocks += [scipy.sparse.diags(diagonal[at:])] * (len(z) > at)
        return scipy.sparse.block_diag(blocks, format="csr")
