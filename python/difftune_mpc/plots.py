"""Plots of tuning results and runs. Each draws on `ax`, or on a new figure, and returns the axes.

Where a plot takes several results or runs, pass a dict from labels to them.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any, TypeVar

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator

from . import _checks as check
from ._rollout import Rollout
from ._tuning.result import TuningResult

__all__ = ["controls", "learning_curve", "polytope", "trajectory", "weights"]

T = TypeVar("T")
_LIMIT = {"color": "0.35", "linestyle": ":", "linewidth": 1.2}
_STYLES = ["-", "--", "-.", ":"]


class _PlainLog(LogFormatter):
    """Labels the ticks that Matplotlib would, as plain numbers."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:g}"


def _labelled(name: str, items: T | Mapping[str, T], kind: type[T]) -> dict[str, T]:
    named = dict(items) if isinstance(items, Mapping) else {"": items}
    if not named:
        raise ValueError(f"{name} is empty")
    return {label: check.instance(name, item, kind) for label, item in named.items()}


def _axes(ax: Any, **options: Any) -> Any:
    return (
        plt.figure(figsize=(5.5, 4), layout="constrained").add_subplot(**options)
        if ax is None
        else ax
    )


def _legend(ax: Any, **options: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", **options)


def _by_episode(ax: Any, quantity: str, log: bool) -> None:
    ax.set(xlabel="episode", ylabel=quantity, yscale="log" if log else "linear")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    if log:
        ax.yaxis.set_major_formatter(_PlainLog())
        ax.yaxis.set_minor_formatter(_PlainLog(minor_thresholds=(2, 0.5)))


def learning_curve(results: TuningResult | Mapping[str, TuningResult], ax: Any = None) -> Any:
    """The RMSE by episode. Samples show as their mean and range, and a failure as a cross."""
    ax, positive = _axes(ax), True
    for label, result in _labelled("results", results, TuningResult).items():
        samples = np.ma.masked_invalid([episode.sample_rmse for episode in result.history])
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
        if (failed := episodes[samples.count(axis=1) == 0]).size:
            ax.plot(
                failed,
                np.full(len(failed), 0.97),
                "x",
                color=line.get_color(),
                label=f"{label} failed".strip(),
                transform=ax.get_xaxis_transform(),
            )
    _by_episode(ax, "RMSE", positive)
    _legend(ax)
    return ax


def weights(result: TuningResult, entries: Any = None, ax: Any = None) -> Any:
    """The chosen `entries` of `theta` (indices or names) by episode."""
    names = check.instance("result", result, TuningResult).mpc.parameter_names
    chosen = check.indices("entries", slice(None) if entries is None else entries, names)
    ax, thetas = _axes(ax), np.array([episode.theta[chosen] for episode in result.history])
    for n, (i, values) in enumerate(zip(chosen, thetas.T, strict=True)):
        ax.plot(np.arange(1, len(values) + 1), values, _STYLES[n // 10 % 4], label=names[i])
    _by_episode(ax, "value", bool((thetas > 0).all()))
    if len(chosen) <= 40:
        _legend(ax, loc="center left", bbox_to_anchor=(1, 0.5), ncols=1 + len(chosen) // 21)
    return ax


def _shown_states(run: Rollout, states: Any) -> list[int]:
    """By default the loss's states if they can be a path, and else the first of them."""
    if states is None:
        return run._states if len(run._states) <= min(3, run.mpc.model.nx - 1) else run._states[:1]
    chosen = check.indices("states", states, run.mpc.model.state_names)
    if not 1 <= len(chosen) <= 3:
        raise ValueError(f"states must be one, two or three, got {len(chosen)}")
    return chosen


def trajectory(runs: Rollout | Mapping[str, Rollout], states: Any = None, ax: Any = None) -> Any:
    """One state over time, or two or three as a path, beside the reference."""
    named = _labelled("runs", runs, Rollout)
    first = next(iter(named.values()))
    chosen = _shown_states(first, states)
    ax = _axes(ax, projection="3d" if len(chosen) == 3 else None)

    def curve(run: Rollout, x: Any) -> list[Any]:
        return [run.t] * (len(chosen) == 1) + list(x[:, chosen].T)

    for label, run in named.items():
        ax.plot(*curve(run, run.x), label=label)
    ax.plot(*curve(first, first.x_ref), "k--", linewidth=1, label="reference")
    labels = ["time (s)"] * (len(chosen) == 1) + [first.mpc.model.state_names[i] for i in chosen]
    ax.set(**dict(zip(["xlabel", "ylabel", "zlabel"], labels, strict=False)))
    if len(chosen) == 3:
        ax.locator_params(nbins=4)
        ax.set_box_aspect(None, zoom=0.88)
    _legend(ax, loc="upper left" if len(chosen) == 3 else "best")
    return ax


def _limits(run: Rollout) -> tuple[Any, Any]:
    return run.mpc._description.control_polytope(run.mpc._values)


def controls(runs: Rollout | Mapping[str, Rollout], ax: Any = None) -> Any:
    """The controls over time, against their bounds. `ax` is a list, with axes for each control."""
    named = _labelled("runs", runs, Rollout)
    last = list(named.values())[-1]
    names, (G, l) = last.mpc.model.control_names, _limits(last)
    if ax is None:
        ax = plt.figure(figsize=(5.5, 1.5 + len(names)), layout="constrained").subplots(
            len(names), sharex=True
        )
    axes = np.ravel(ax)
    if len(axes) != len(names):
        raise ValueError(
            f"ax must have axes for each of the {len(names)} controls, got {len(axes)}"
        )
    for j, each in enumerate(axes):
        for label, run in named.items():
            each.step(
                run.t,
                np.append(run.u[:, j], run.u[-1, j]),
                where="post",
                linewidth=1.2,
                label=label,
            )
        for n, r in enumerate(np.flatnonzero((G[:, j] != 0) & (np.count_nonzero(G, axis=1) == 1))):
            each.axhline(l[r] / G[r, j], label="" if n else "bound", **_LIMIT)
        each.set_ylabel(names[j])
    axes[-1].set_xlabel("time (s)")
    # Room above the curves for the legend.
    low, high = axes[0].get_ylim()
    axes[0].set_ylim(low, high + (high - low) * 0.12 * min(len(axes), 6))
    _legend(axes[0], ncols=3, loc="upper right")
    return ax


def polytope(runs: Rollout | Mapping[str, Rollout], ax: Any = None) -> Any:
    """Two controls against each other, within the polytope that constrains them."""
    named = _labelled("runs", runs, Rollout)
    last = list(named.values())[-1]
    names, (G, l) = last.mpc.model.control_names, _limits(last)
    if len(names) != 2:
        raise ValueError(f"a polytope needs two controls, got {len(names)}; use plots.controls")
    ax = _axes(ax)
    for label, run in named.items():
        ax.plot(*run.u.T, marker=".", markersize=3, linewidth=0.8, label=label)
    # A far box closes a polytope that is open.
    far = 1e3 * (1 + np.abs(last.u).max())
    G, l = np.vstack([G, np.eye(2), -np.eye(2)]), np.append(l, [far] * 4)
    pairs = [
        list(pair)
        for pair in itertools.combinations(range(len(G)), 2)
        if np.linalg.matrix_rank(G[list(pair)]) == 2
    ]
    corners = np.array([np.linalg.solve(G[pair], l[pair]) for pair in pairs])
    corners = corners[(corners @ G.T <= l + 1e-9 * (1 + np.abs(l))).all(axis=1)]
    if len(corners) and len(G) > 4:
        corners = corners[np.argsort(np.arctan2(*(corners - corners.mean(axis=0)).T))]
        ax.update_datalim(corners[np.abs(corners).max(axis=1) < far / 2])
        ax.autoscale_view()
        ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
        ax.fill(
            *corners.T, facecolor="0.94", edgecolor="0.35", linestyle=":", zorder=0, label="allowed"
        )
    ax.set(xlabel=names[0], ylabel=names[1])
    _legend(ax)
    return ax


def _summary(result: TuningResult, task: int) -> Figure:
    if check.integer("task", task, least=0) >= len(result.runs):
        raise ValueError(f"task must be below {len(result.runs)}, got {task}")
    runs = {"before": result.initial_runs[task], "after": result.runs[task]}
    figure = plt.figure(figsize=(14, 4.6), layout="constrained")
    left, middle, right = figure.subfigures(1, 3, squeeze=False)[0]
    spatial = len(_shown_states(runs["after"], None)) == 3
    learning_curve(result, left.add_subplot())
    trajectory(runs, ax=middle.add_subplot(projection="3d" if spatial else None))
    G, nu = _limits(runs["after"])[0], result.mpc.model.nu
    if nu == 2 and G.all(axis=1).any():
        polytope(runs, right.add_subplot())
    else:
        grid = right.subplots(min(nu, 6), -(-nu // 6), sharex=True, squeeze=False).ravel(order="F")
        controls(runs, grid[:nu])
        for spare in grid[nu:]:
            spare.set_axis_off()
    for part, title in zip(
        (left, middle, right), ("Learning curve", "Trajectory", "Controls"), strict=True
    ):
        part.suptitle(title)
    return figure
