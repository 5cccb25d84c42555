"""The paper's baseline: the probabilistic policy search of Song and Scaramuzza (2022)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._support import Array, check
from ..space import Space
from ..trial import Optimizer, Search, Trial


@dataclass(frozen=True)
class PolicySearch(Optimizer):
    """Each episode draws `samples` from a Gaussian, and refits it with weights `exp(−β · loss)`.

    The Gaussian starts at `theta` with `covariance · I` and stays diagonal. An episode's losses
    are scaled to [0, 1] first. The very first sample is the start itself.
    """

    __module__ = "difftune_mpc"
    _needs_gradient = False

    samples: int = 10
    covariance: float = 0.09
    beta: float = 5.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "samples", check.integer("samples", self.samples, least=2))
        for name in ("covariance", "beta"):
            object.__setattr__(self, name, check.positive(name, getattr(self, name)))

    @property
    def _trials_per_episode(self) -> int:
        return self.samples

    def _start(self, space: Space, seed: int) -> Search:
        return _Search(self, space, seed)


class _Search:
    def __init__(self, settings: PolicySearch, space: Space, seed: int) -> None:
        self._settings, self._space, self._rng = settings, space, np.random.default_rng(seed)
        self._mean, self._variance = space.start, np.full(space.start.size, settings.covariance)
        self._trials: list[Trial] = []

    def advance(self, trial: Trial) -> Array:
        self._trials.append(trial)
        if len(self._trials) == self._settings.samples:
            self._refit([t for t in self._trials if t.failure is None])
            self._trials = []
        return self._space.project(self._rng.normal(self._mean, np.sqrt(self._variance)))

    def _refit(self, trials: list[Trial]) -> None:
        losses, thetas = np.array([t.loss for t in trials]), np.array([t.theta for t in trials])
        if len(trials) < 2 or np.ptp(losses) == 0:
            return
        weights = np.exp(-self._settings.beta * (losses - losses.min()) / np.ptp(losses))
        weights /= weights.sum()
        self._mean = weights @ thetas
        self._variance = weights @ (thetas - self._mean) ** 2 / max(1 - weights @ weights, 1e-12)
