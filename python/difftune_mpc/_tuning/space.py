"""Where `theta` may go."""

from __future__ import annotations

import numpy as np

from .._checks import Array
from .._core import DiffMPC
from .._parameter import unpack

# The least eigenvalue of a tuned matrix that has no lower bound, relative to its largest.
_LEAST_EIGENVALUE = 1e-6


class Space:
    """Bounds on the entries, and matrices that must stay positive definite.

    A weight that starts at zero is switched off, and stays so.
    """

    def __init__(self, mpc: DiffMPC) -> None:
        self.start, description = mpc.theta, mpc._description
        if not self.start.size:
            raise ValueError(
                "the controller has nothing to tune: no weights and no Parameter with tune=True"
            )
        tuned = [p for p in description.parameters.values() if p._tune]
        self.lower, self.upper = description.bounds()
        # The diagonal weights, also those of matrices.
        self.weights = np.concatenate([np.isfinite(p._lower) & (p._kind != "plain") for p in tuned])
        self.matrices: list[tuple[slice, int]] = []
        for p in (p for p in tuned if p._kind == "matrix"):
            n, span = p.value.shape[-1], description.spans[p.name]
            size = n * (n + 1) // 2
            self.matrices += [
                (slice(at, at + size), n) for at in range(span.start, span.stop, size)
            ]
        off = self.weights & (self.start == 0)
        for span, n in self.matrices:
            (i, j), unused = np.tril_indices(n), np.diagonal(self.matrix(self.start, span, n)) == 0
            off[span] = unused[i] | unused[j]
        self.lower[off] = self.upper[off] = 0
        for k in np.flatnonzero((self.start < self.lower) | (self.start > self.upper)):
            raise ValueError(
                f"{mpc.parameter_names[k]} = {self.start[k]} is outside the bounds of tuning "
                f"[{self.lower[k]}, {self.upper[k]}]; widen them with TrackingCost(..., bounds=)"
            )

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
                least = max(low[used].max(), _LEAST_EIGENVALUE * np.abs(values).max())
                matrix[np.ix_(used, used)] = (
                    vectors * np.clip(values, least, high[used].min()) @ vectors.T
                )
            theta[span] = matrix[i, j]
        return np.clip(theta, self.lower, self.upper)
