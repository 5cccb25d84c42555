"""What an optimizer learns from one run of every task, and what it must be able to do."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from .._closed_loop import Limit, Rollout, details_of
from .._support import Array


@dataclass(frozen=True, eq=False)
class Trial:
    """The means over the tasks at `theta`. A trial that failed has an infinite loss."""

    theta: Array
    loss: float = math.inf
    rmse: float = math.inf
    gradient: Array | None = None
    # The Gauss-Newton matrix.
    curvature: Array | None = None
    # Whether another run would give the same loss.
    repeatable: bool = False
    failure: str | None = None
    limits: tuple[Limit, ...] = ()
    # While the start is being repaired: the share of the steps that were run, gradients down which
    # the runs may do better, the likeliest first, and whether those are from the model.
    survival: float = 0.0
    remedies: Array | None = None
    is_unstable: bool = False

    @classmethod
    def of(cls, theta: Array, runs: Sequence[Rollout], limits: Sequence[Limit] = ()) -> Trial:
        details = [details_of(run) for run in runs]

        def mean(items: Sequence[Any], field: str) -> Any:
            values = [getattr(item, field) for item in items]
            return None if any(v is None for v in values) else sum(values) / len(values)

        loss, rmse, gradient = (mean(runs, field) for field in ("loss", "rmse", "gradient"))
        repeatable = all(each.repeatable for each in details)
        return cls(
            theta,
            loss,
            rmse,
            gradient,
            mean(details, "curvature"),
            repeatable,
            limits=tuple(limits),
        )

    def on_the_scales_of(self, first: Trial) -> Trial:
        """Excesses compare only on one scale."""
        pairs = zip(self.limits, first.limits, strict=False)
        return replace(self, limits=tuple(replace(a, scale=b.scale) for a, b in pairs))

    @property
    def excess(self) -> float:
        """By how much the specs are missed, each relative to its scale."""
        return math.inf if self.failure else sum(limit.excess for limit in self.limits)

    @property
    def slope(self) -> Array:
        return np.zeros_like(self.theta) if self.gradient is None else self.gradient


def best_of(trials: Sequence[Trial]) -> Trial:
    """The first of the least loss among those that meet the specs, or else the nearest to that.

    One that meets a spec on peaks but gives up much of its reserve comes after those that keep it.
    """

    def rank(trial: Trial) -> tuple[float, ...]:
        thin = any(l.reserve and l.value > l.at_most - 0.75 * l.reserve for l in trial.limits)
        return trial.excess, thin, trial.loss, -trial.survival

    return min(trials, key=rank)


class Search(Protocol):
    """An optimizer at work. Its state follows from the trials alone, so they can be replayed."""

    def advance(self, trial: Trial) -> Array:
        """Take in a trial, and return the next `theta` to try."""


class Optimizer:
    """The settings of a search."""

    _needs_gradient = True
    _takes_specs = False

    @property
    def _trials_per_episode(self) -> int:
        return 1

    def _start(self, space: Any, seed: int) -> Search:
        raise NotImplementedError
