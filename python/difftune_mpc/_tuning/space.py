"""Where `theta` may go."""

from __future__ import annotations

import numpy as np

from .._controller import description_of
from .._core import DiffMPC
from .._problem import unpack
from .._support import Array

# The least eigenvalue of a tuned matrix that has no lower bound, relative to its largest.
_LEAST_EIGENVALUE = 1e-6
# The factor by which each weight may at least move, where the default bounds do not fit.
_ROOM = 1e3


class Space:
    """Bounds on the entries, and matrices that must stay positive definite.

    A weight that starts at zero is switched off, and stays so.
    """

    def __init__(self, mpc: DiffMPC) -> None:
        self.start, description = mpc.theta, description_of(mpc)
        if not self.start.size:
            raise ValueError(
                "the controller has nothing to tune: no weights and no Parameter with tune=True"
            )
        self.lower, self.upper = description.bounds()
        self.weights, self.matrices = description.diagonal_weights(), description.matrices()
        off = self.weights & (self.start == 0)
        for span, n in self.matrices:
            (i, j), unused = np.tril_indices(n), np.diagonal(self.matrix(self.start, span, n)) == 0
            off[span] = unused[i] | unused[j]
        self.off, self.lower[off], self.upper[off] = off, 0, 0
        if ((self.start < self.lower) | (self.start > self.upper)).any():
            # Only default bounds can leave a start outside. They do not fit this cost's units.
            used = self.weights & ~off
            self.lower[used] = np.minimum(self.lower, self.start / _ROOM)[used]
            self.upper[used] = np.maximum(self.upper, self.start * _ROOM)[used]

    @staticmethod
    def matrix(theta: Array, span: slice, n: int) -> Array:
        return np.asarray(unpack("matrix", (n, n), theta[span]))

    def project(self, theta: Array) -> Array:
        """The nearest allowed point. A matrix has its eigenvalues clipped to the bounds."""
        theta = theta.copy()
        for span, n in self.matrices:
            matrix, (i, j) = self.matrix(theta, span, n), np.tril_indices(n)
            low, high = self.lower[span][i == j], self.upper[span][i == j]
            if (used := high > 0).any():
                values, vectors = np.linalg.eigh(matrix[np.ix_(used, used)])
                least = max(low[used].min(), _LEAST_EIGENVALUE * np.abs(values).max())
                matrix[np.ix_(used, used)] = (
                    vectors * np.clip(values, least, high[used].max()) @ vectors.T
                )
            theta[span] = matrix[i, j]
        return np.clip(theta, self.lower, self.upper)
