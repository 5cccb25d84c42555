"""A convex quadratic model of the loss, and its minimum within a ball and a box."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import brentq

from ..._support import Array


class Quadratic(NamedTuple):
    """`gᵀp + ½ pᵀ H p` with `H = shift · I + basis · diag(weights) · basisᵀ`."""

    gradient: Array
    shift: float
    basis: Array
    weights: Array

    @classmethod
    def dense(cls, gradient: Array, hessian: Array) -> Quadratic:
        """Negative curvature is dropped, since the radius limits the step anyway."""
        values, vectors = np.linalg.eigh(hessian)
        return cls(gradient, 0.0, vectors, np.maximum(values, 0))

    @classmethod
    def secant(cls, gradient: Array, pairs: Sequence[tuple[Array, Array]]) -> Quadratic:
        """The BFGS model from steps and the changes of the gradient along them."""
        pairs = [(s, y) for s, y in pairs if s @ y > 1e-6 * np.linalg.norm(s) * np.linalg.norm(y)]
        shift = min((float(s @ y / (s @ s)) for s, y in pairs[-3:]), default=0.0)
        model = cls(gradient, shift, np.zeros((len(gradient), 0)), np.zeros(0))
        for s, y in pairs:
            old = model.times(s)
            weights = [*model.weights, -1 / (s @ old), 1 / (s @ y)]
            model = cls(gradient, shift, np.column_stack([model.basis, old, y]), np.array(weights))
        return model

    def scaled(self, factor: float) -> Quadratic:
        return Quadratic(
            factor * self.gradient, factor * self.shift, self.basis, factor * self.weights
        )

    def times(self, p: Array) -> Array:
        return self.shift * p + self.basis @ (self.weights * (p @ self.basis))

    def decrease(self, p: Array) -> float:
        return float(-p @ (self.gradient + 0.5 * self.times(p)))

    def _in_ball(self, free: NDArray[np.bool_], held: Array, radius: float) -> tuple[Array, float]:
        """The best `free` entries given the `held` rest, and the multiplier of the ball."""
        slope = (self.gradient + self.times(held))[free]
        span, _ = np.linalg.qr(np.column_stack([slope, self.basis[free]]))
        small = span.T @ self.basis[free]
        values, vectors = np.linalg.eigh(small * self.weights @ small.T)
        values, along = np.maximum(values + self.shift, 0), slope @ span @ vectors
        size = float(np.linalg.norm(along))
        if size == 0 or radius <= 0:
            return np.zeros(len(slope)), 0.0

        def excess(log_damping: float) -> float:
            return float(np.linalg.norm(along / (values + np.exp(log_damping)))) - radius

        # The least damping keeps the step out of the directions that change nothing.
        most = np.log(2 * size / radius)
        least = min(np.log(1e-12 * values.max() + 1e-300), most)
        least = max(least, most - 60)
        damping = np.exp(least if excess(least) <= 0 else brentq(excess, least, most, xtol=1e-6))
        return span @ (vectors @ (-along / (values + damping))), float(damping)

    def minimum(self, radius: float, lower: Array, upper: Array) -> Array:
        """The step, by holding the entries that pass a bound and freeing those that pull back."""
        best = step = np.zeros_like(self.gradient)
        held = (
            ((lower >= 0) & (self.gradient >= 0))
            | ((upper <= 0) & (self.gradient <= 0))
            | (lower == upper)
        )
        for _ in range(100):
            target, damping = np.where(held, step, 0.0), 0.0
            if not held.all():
                room = np.sqrt(max(radius**2 - target @ target, 0))
                target[~held], damping = self._in_ball(~held, target.copy(), room)
            clipped = np.clip(target, lower, upper)
            if (clipped != target).any():
                # Go as far as the first bound, which keeps the model falling.
                share = np.divide(
                    clipped - step, target - step, out=np.ones_like(step), where=clipped != target
                )
                blocked = (clipped != target) & (share <= share.min() + 1e-9)
                step = np.where(blocked, clipped, step + share.min() * (target - step))
                held |= blocked
            else:
                step, pull = target, self.gradient + self.times(target) + damping * target
                wrong = held & (lower < upper) & np.where(step <= lower, pull < 0, pull > 0)
                if not wrong.any():
                    return max(best, step, key=self.decrease)
                held[np.argmax(np.abs(pull) * wrong)] = False
            best = max(best, step, clipped, key=self.decrease)
        return best
