"""A linear loop that can be opened at the plant's input, and its poles.

    s⁺ = A s + B (v − u)        u = C s

`u` is what the controller sends, and `v` what the plant gets. Closed, they are the same.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._support import Array

# A pole this near to 1 is a drift, and one this far beyond the unit circle grows.
_DRIFT, _GROWS = 1e-7, 1e-7
# A mode with a pole this small is gone within a cycle, and its angle is mostly rounding.
_GONE = 1e-4
# A direction that is this much weaker than the others is taken for rounding.
_ROUNDING = 1e-11


class Step(NamedTuple):
    A: Array
    B: Array
    C: Array


def balance(matrix: Array) -> Array:
    """Scales for the states, with which no unit makes an entry large."""
    from scipy.linalg import matrix_balance

    # An entry that should be zero must not set a scale.
    sizes = np.abs(matrix) + 1e-30
    # SciPy casts the scales to integers as well, for a permutation that is not used.
    with np.errstate(invalid="ignore"):
        return np.asarray(matrix_balance(sizes, permute=False, separate=True)[1][0])


def monodromy(steps: list[Array]) -> Array:
    whole = steps[0]
    for step in steps[1:]:
        whole = step @ whole
    return whole


def _deflated(A: Array) -> tuple[Array, Array, Array]:
    """`A` without its poles at zero, between the maps to and from its smaller state.

    Rounding would spread those of a long delay over a wide circle, where they would seem to ring.
    """
    into = back = np.eye(len(A))
    while len(A):
        left, sizes, right = np.linalg.svd(A)
        if (rank := int(np.sum(sizes > _ROUNDING * max(sizes[0], 1)))) == len(A):
            break
        left, right = left[:, :rank], right[:rank]
        A, into, back = right @ left * sizes[:rank], right @ into, back @ (left * sizes[:rank])
    return A, into, back


def ratios(s: Any) -> Array:
    """The damping ratio of each mode `exp(s t)`."""
    return np.asarray(-s.real / np.abs(s).clip(1e-300))


class LinearLoop:
    """The `steps` of one cycle of the sensors. The first `states` are the plant's, and the longest
    delay is a `queue` of so many steps."""

    def __init__(self, steps: list[Step], period: float, states: int, queue: int) -> None:
        self.steps, self.period, self._states, self.queue = steps, period, states, queue
        self.whole = monodromy([step.A for step in steps])

    def _unmoved(self) -> Array:
        """The poles of the plant's modes that no control moves, over a cycle."""
        (A, B, C), n = self.steps[0], self._states
        opened = A - B @ C
        change, inputs = opened[:n, :n] - np.eye(n), np.hstack([opened[:n, n:], B[:n]])
        # Each state counts in units of how strongly the controls reach it, by its shortest ways.
        reach = np.abs(inputs / np.abs(inputs).max(axis=0).clip(1e-300)).max(axis=1)
        for _ in range(n):
            reach = np.where(reach > 0, reach, np.abs(change) @ reach)
        reach = np.where(reach > 1e-9 * reach.max(), reach, reach.max() or 1.0)
        change, rows = change * reach / reach[:, None], (inputs / reach[:, None]).T
        basis, least = np.zeros((0, n)), np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-300)
        while len(rows) and len(basis) < n:
            rows = rows / least
            for _ in range(2):
                rows = rows - rows @ basis.T @ basis
            _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
            basis = np.vstack([basis, new := directions[sizes > 1e-9]])
            rows, least = new @ change.T, np.linalg.norm(change).clip(1e-300)
        rest = np.linalg.svd(np.vstack([basis, np.zeros(n)]))[2][len(basis) :]
        return np.asarray((1 + np.linalg.eigvals(rest @ change @ rest.T)) ** len(self.steps))

    @cached_property
    def _reduced(self) -> tuple[Array, Array, Array]:
        scales = balance(self.whole)
        A: Array = self.whole * scales / scales[:, None]
        A, into, back = _deflated(A) if self.queue > 3 else (A, np.eye(len(A)), np.eye(len(A)))
        return A, into / scales, scales[:, None] * back

    @cached_property
    def _all_poles(self) -> Any:
        return np.linalg.eigvals(self._reduced[0]).astype(complex)

    @cached_property
    def poles(self) -> Any:
        """Over a cycle, and without a drift or a mode that nothing moves, unless that grows."""
        poles = self._all_poles
        for pole in self._unmoved():
            if len(poles) and 1e-3 < abs(pole) <= 1 + 10 * _GROWS:
                nearest = np.argmin(np.abs(poles - pole))
                poles = np.delete(poles, nearest) if abs(poles[nearest] - pole) < 1e-4 else poles
        # Over a long cycle, even a mode that rings shrinks a lot, and rounding spreads less.
        gone = _GONE if len(self.steps) < 4 else _GONE**2
        return poles[(np.abs(poles - 1) > _DRIFT) & (np.abs(poles) > gone)]

    @cached_property
    def exponents(self) -> Any:
        """The logarithm of each pole. A mode may turn many times between a slow sensor's readings,
        so its angle has the whole turns that the plant's states make most strongly."""
        s, count = np.log(self.poles), len(self.steps)
        if count == 1 or not len(s):
            return s
        (A, _, back), scales = self._reduced, balance(self.whole)[: self._states, None]
        found, vectors = np.linalg.eig(A)
        path = [back @ vectors[:, np.abs(found - self.poles[:, None]).argmin(axis=1)]]
        for step in self.steps[:-1]:
            path.append(step.A @ path[-1] * np.exp(-s / count))
        harmonics = np.fft.fft(np.array(path)[:, : self._states] / scales, axis=0)
        turns = np.fft.fftfreq(count, 1 / count)[np.linalg.norm(harmonics, axis=1).argmax(axis=0)]
        angles = (s.imag + 2 * np.pi * turns + np.pi * count) % (2 * np.pi * count) - np.pi * count
        return s.real + 1j * np.where(self.poles.imag == 0, np.abs(angles), angles)

    @property
    def is_stable(self) -> bool:
        return bool(np.abs(self.poles).max(initial=0) < 1 + 1e-12)

    @property
    def damping(self) -> float:
        return float(ratios(self.exponents).min(initial=1.0))

    def modes(self, poles: Any) -> list[tuple[Any, Any]]:
        """For each of these poles, `(w, v)` such that a change `dA` moves it by `w dA v`."""
        from scipy.linalg import eig

        A, into, back = self._reduced
        found, left, right = eig(A, left=True)
        pairs = []
        for n, pole in enumerate(poles):
            # Poles that meet have no vectors of their own, but their span has a dual basis.
            near = np.flatnonzero(np.abs(found - pole) <= 1e-7 * abs(pole - 1) + 1e-10)
            near = near if len(near) else np.abs(found - pole).argmin(keepdims=True)
            v, w = right[:, near], left[:, near].conj().T
            k = int(np.sum(np.isclose(poles[:n], pole, rtol=0, atol=1e-7 * abs(pole - 1)))) % len(
                near
            )
            w = np.linalg.pinv(w @ v, 1e-10) @ w
            pairs.append((w[k] @ into, back @ v[:, k]))
        return pairs
