"""Plots of tuning results."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._support import axes, by_episode, check, labelled, legend
from .history import draw_histories
from .result import TuningResult

_STYLES = ["-", "--", "-.", ":"]


def learning_curve(results: TuningResult | Mapping[str, TuningResult], ax: Any = None) -> Any:
    """The RMSE by episode. Samples show as their mean and range, and a failure as a cross."""
    named = labelled("results", results, TuningResult)
    return draw_histories({label: result.history for label, result in named.items()}, axes(ax))


def weights(result: TuningResult, entries: Any = None, ax: Any = None) -> Any:
    """The chosen `entries` of `theta` (indices or names) by episode."""
    names = check.instance("result", result, TuningResult).mpc.parameter_names
    chosen = check.indices("entries", slice(None) if entries is None else entries, names)
    ax, thetas = axes(ax), np.array([episode.theta[chosen] for episode in result.history])
    for n, (i, values) in enumerate(zip(chosen, thetas.T, strict=True)):
        ax.plot(np.arange(1, len(values) + 1), values, _STYLES[n // 10 % 4], label=names[i])
    by_episode(ax, "value", bool((thetas > 0).all()))
    if len(chosen) <= 40:
        legend(ax, loc="center left", bbox_to_anchor=(1, 0.5), ncols=1 + len(chosen) // 21)
    return ax
