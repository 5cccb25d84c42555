"""The episodes of a tuning, and their learning curve."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._support import Array, by_episode, legend
from .trial import Trial, best_of


@dataclass(frozen=True, eq=False)
class Episode:
    """One run of every task at `theta`: the means of their `loss`, `rmse` and `gradient`.

    If a run failed, `failure` says why and the loss is infinite. With `PolicySearch` this is the
    episode's best sample, and `sample_rmse` has all of them. `specs` has each spec's value, and
    `met` says that all hold and no run failed.
    """

    theta: Array
    loss: float
    rmse: float
    gradient: Array | None = field(repr=False)
    failure: str | None
    sample_rmse: tuple[float, ...] = field(repr=False)
    specs: dict[str, float] = field(default_factory=dict)
    met: bool = True

    @classmethod
    def _of(cls, trials: Sequence[Trial]) -> Episode:
        best = best_of(trials)
        gradient = None if best.gradient is None else best.gradient.copy()
        return cls(
            best.theta.copy(),
            best.loss,
            best.rmse,
            gradient,
            best.failure,
            tuple(t.rmse for t in trials),
            {limit.name: limit.shown for limit in best.limits},
            not best.excess,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"specs": {}, "met": state["failure"] is None} | state)


def draw_histories(histories: Mapping[str, Sequence[Episode]], ax: Any) -> Any:
    positive = True
    for label, history in histories.items():
        samples = np.ma.masked_invalid([episode.sample_rmse for episode in history])
        episodes, positive = np.arange(1, len(samples) + 1), positive and samples.min() > 0
        (line,) = ax.plot(episodes, samples.mean(axis=1), marker=".", label=label)
        if samples.shape[1] > 1:
            ax.fill_between(
                episodes,
                samples.min(axis=1),
                samples.max(axis=1),
                color=line.get_color(),
                alpha=0.25,
                linewidth=0,
            )
        if missed := [i for i, e in enumerate(history) if not (e.met or e.failure)]:
            style = {"color": line.get_color(), "markerfacecolor": "white", "markersize": 5}
            ax.plot(
                episodes[missed],
                samples[missed, 0],
                "o",
                label=f"{label} misses a spec".strip(),
                **style,
            )
        if (failed := episodes[samples.count(axis=1) == 0]).size:
            ax.plot(
                failed,
                np.full(len(failed), 0.97),
                "x",
                color=line.get_color(),
                label=f"{label} failed".strip(),
                transform=ax.get_xaxis_transform(),
            )
    by_episode(ax, "RMSE", positive)
    legend(ax)
    return ax
