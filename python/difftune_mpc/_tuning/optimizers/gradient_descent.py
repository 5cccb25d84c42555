"""The paper's update."""

from __future__ import annotations

from dataclasses import dataclass

from ..._support import Array, check
from ..space import Space
from ..trial import Optimizer, Search, Trial


@dataclass(frozen=True)
class GradientDescent(Optimizer):
    """`θ ← project(θ − learning_rate · gradient)`. A step that fails is halved."""

    __module__ = "difftune_mpc"

    learning_rate: float

    def __post_init__(self) -> None:
        object.__setattr__(
            self, "learning_rate", check.positive("learning_rate", self.learning_rate)
        )

    def _start(self, space: Space, seed: int) -> Search:
        return _Search(space, self.learning_rate)


class _Search:
    def __init__(self, space: Space, learning_rate: float) -> None:
        self._space, self._learning_rate, self._last = space, learning_rate, space.start

    def advance(self, trial: Trial) -> Array:
        if trial.failure is not None:
            return self._space.project((self._last + trial.theta) / 2)
        self._last = trial.theta
        return self._space.project(trial.theta - self._learning_rate * trial.slope)
