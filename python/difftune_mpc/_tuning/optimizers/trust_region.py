"""The default optimizer: a trust region on a Gauss-Newton model of the loss."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._support import Array, check, one_blas_thread
from ..space import Space
from ..trial import Optimizer, Search, Trial

# The secant pairs that are kept where there is no Gauss-Newton matrix.
_MEMORY = 20
# A noisy loss never shrinks the radius below this share of the first.
_NOISY_FLOOR = 0.1
# Less than this share of a noisy loss is not worth a trial, since other noise changes it more.
# But a search that has gained little may be on a plateau, so it is also a share of that gain.
_WORTHWHILE = 0.01
# An entry has hardly moved within this distance of its start: a factor of e.
_UNMOVED = 1.0


@dataclass(frozen=True)
class TrustRegion(Optimizer):
    """Steps in the logarithms of the weights, as far as its model of the loss proves right.

    `radius` is the length of the first step: at 1, a single weight would change by a factor of e.
    Specs are constraints on each step.
    """

    __module__ = "difftune_mpc"

    _takes_specs = True

    radius: float = 2.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", check.positive("radius", self.radius))

    def _start(self, space: Space, seed: int) -> Search:
        return _Search(space, self.radius)


def _size(trial: Trial) -> float:
    return abs(trial.loss) or 1.0


class _Search:
    _specs: Any = None
    # Whether the last proposal repeats a trial because no step promises a gain.
    is_over = False
    # Whether the search has ended, and whether the last trial asked for a longer step.
    _is_done = _is_growing = False
    # The start's loss, and its place until a plateau has been probed.
    _first_loss = 0.0
    _first_z: Array | None = None
    # How far from there each entry has been tried, and the entries that a probe moves.
    _reach: Any = 0.0
    _probed: Any = None
    # The best trial that met the specs, with its place and gradient; whether all now must.
    _met: tuple[Trial, Array, Array] | None = None
    _keeps_specs = False
    # The step that was proposed, and the model that it came from.
    _proposed: tuple[Array, Any] | None = None

    def __init__(self, space: Space, radius: float) -> None:
        from .chart import Chart

        self._chart, self._radius, self._first_radius = Chart(space), radius, radius
        # The accepted trial, with its coordinates and the gradient in them.
        self._center: Trial | None = None
        self._z: Array = np.zeros(0)
        self._gradient: Array = np.zeros(0)
        self._pairs: list[tuple[Array, Array]] = []
        self._predicted = 0.0
        self._rejections = 0
        # The relative difference between two runs at one `theta`, once that has been measured.
        self._noise: float | None = None
        self._accepted_radius, self._is_growing = radius, True

    @one_blas_thread()
    def advance(self, trial: Trial) -> Array:
        z = self._chart.coordinates(trial.theta)
        gradient = self._chart.jacobian(z).T @ trial.slope
        if self._center is None:
            self._first_loss, self._first_z = trial.loss, z
        if self._first_z is not None:
            self._reach = np.maximum(self._reach, np.abs(z - self._first_z))
        if self._center is None or self._accepts(self._center, trial, z - self._z, gradient):
            self._center, self._z, self._gradient = trial, z, gradient
        if trial.limits and not trial.excess and (not self._met or trial.loss < self._met[0].loss):
            self._met = trial, z, gradient
        return self._propose(self._center)

    def _propose(self, center: Trial) -> Array:
        from .quadratic import Quadratic

        if self._is_done and not self._noise:
            return center.theta
        # Rejections may be a poor model or a lucky draw at the centre. A second run tells which.
        if self._rejections == 2 and not center.repeatable and self._noise != 0:
            return center.theta

        jacobian = self._chart.jacobian(self._z).T
        if center.curvature is None or not center.curvature.any():
            model = Quadratic.secant(self._gradient, self._pairs[-_MEMORY:])
        else:
            model = Quadratic.dense(self._gradient, jacobian @ (jacobian @ center.curvature).T)
        room = (
            np.minimum(self._chart.lower - self._z, 0),
            np.maximum(self._chart.upper - self._z, 0),
        )
        if not self._is_growing:
            self._probed = None
        step = self._step(center, model, jacobian, room)
        gained, least = abs(self._first_loss - center.loss), 1e-14 * abs(center.loss)
        may_end = not (center.repeatable or center.excess or self._noise or self._is_growing)
        enough = may_end * _WORTHWHILE * min(abs(center.loss), gained)
        is_over = self._predicted <= max(enough, least)
        if is_over and center.excess and self._met:
            # It is stuck outside the specs, so it goes back inside them, and stays there.
            self._center, self._z, self._gradient = self._met
            self._keeps_specs, self._radius, self._rejections = True, self._first_radius, 0
            self._is_growing, self._probed = True, None
            return self._propose(self._center)
        if is_over and gained < abs(center.loss) and self._first_z is not None:
            # Weights in poor units start on a plateau, and steeper entries take up every step. So
            # those that have hardly moved get long steps of their own, for as long as that pays.
            self._probed = self._reach < _UNMOVED
            radius, self._first_z = self._radius, None
            self._radius = max(radius, self._first_radius)
            step = self._step(center, model, jacobian, room)
            # Where a long step promises much, it is no plateau: shorter ones have failed there.
            if is_over := not least < self._predicted <= _WORTHWHILE * abs(center.loss):
                self._radius = radius
        self.is_over = is_over
        if is_over:
            self._is_done = may_end
            return center.theta
        at_bound = [step <= room[0], step >= room[1]]
        return self._chart.theta(
            np.select(at_bound, [self._chart.lower, self._chart.upper], self._z + step)
        )

    def _step(self, center: Trial, model: Any, jacobian: Any, room: tuple[Array, Array]) -> Array:
        """The best within the radius, whose promised gain it notes."""
        from .constrained import Specs

        if self._probed is not None:
            room = np.where(self._probed, room[0], 0), np.where(self._probed, room[1], 0)
        if center.limits:
            self._specs, size = self._specs or Specs(), _size(center)
            step, share = self._specs.step(
                model.scaled(1 / size), center.limits, jacobian, self._radius, room
            )
            self._predicted = share * size
        else:
            step = model.minimum(self._radius, *room)
            self._predicted = model.decrease(step)
        self._proposed = step, model
        return np.asarray(step)

    def _accepts(self, center: Trial, trial: Trial, step: Array, gradient: Array) -> bool:
        """Judge the step that led to `trial`, and set the radius of the next."""
        if np.array_equal(trial.theta, center.theta):
            self._rejections = 0 if trial.failure is None else 3
            if trial.failure is None:
                difference = abs(trial.loss - center.loss) / max(abs(center.loss), 1e-300)
                self._noise = max(difference, 0.7 * (self._noise or 0))
                self._radius = max(self._radius, self._accepted_radius / 2 * (difference > 0))
            return trial.failure is None

        length, gain = float(np.linalg.norm(step)), center.loss - trial.loss
        if self._proposed and not np.allclose(step, self._proposed[0], atol=1e-3 * length):
            # A guard has put another step in its place.
            self._predicted = max(self._proposed[1].decrease(step), abs(gain) / 2)
        if trial.failure is None:
            self._pairs.append((step, gradient - self._gradient))
            if center.limits:
                before, after = (
                    self._specs.penalty(t.limits, center.limits) for t in (center, trial)
                )
                gain += (before - after) * _size(center)
        if self._keeps_specs and trial.excess:
            gain = -np.inf
        # Noise on both sides keeps the ratio near one where the step is too small to be judged.
        slack = 2 * (self._noise or 0) * abs(center.loss)
        ratio = (gain + slack) / max(self._predicted + slack, 1e-300)
        self._is_growing = ratio > 0.75 and 2 * length > self._radius
        if ratio < 0.25:
            self._radius = length * (0.5 if ratio > 0 else 0.25)
        elif ratio > 0.75:
            self._radius = max(self._radius, 2 * length)
        if self._noise:
            self._radius = max(self._radius, _NOISY_FLOOR * self._first_radius)
        self._rejections = 0 if ratio > 0 else self._rejections + 1
        if ratio > 0:
            self._accepted_radius = self._radius
        return ratio > 0
