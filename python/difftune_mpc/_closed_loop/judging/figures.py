"""Plots of runs."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..._controller import description_of, values_of
from ..._support import LIMIT, Array, axes, check, labelled, legend, new_figure
from ..running.result import Rollout
from .limit import Limit


def _shown_states(run: Rollout, states: Any) -> list[int]:
    """By default the loss's states if they can be a path, and else the first of them."""
    if states is None:
        return run._states if len(run._states) <= min(3, run.mpc.model.nx - 1) else run._states[:1]
    chosen = check.indices("states", states, run.mpc.model.state_names)
    if not 1 <= len(chosen) <= 3:
        raise ValueError(f"states must be one, two or three, got {len(chosen)}")
    return chosen


def trajectory(runs: Rollout | Mapping[str, Rollout], states: Any = None, ax: Any = None) -> Any:
    """One state over time, or two or three as a path, beside the reference.

    The last run's estimate is shown too, if it has one.
    """
    named = labelled("runs", runs, Rollout)
    first = next(iter(named.values()))
    chosen = _shown_states(first, states)
    ax = axes(ax, projection="3d" if len(chosen) == 3 else None)

    def curve(run: Rollout, x: Any) -> list[Any]:
        return [run.t] * (len(chosen) == 1) + list(x[:, chosen].T)

    for label, run in named.items():
        ax.plot(*curve(run, run.x), label=label)
    if (estimate := run.estimate) is not None:
        ax.plot(*curve(run, estimate[: len(run.x)]), "k:", linewidth=1, label="estimate")
    if not first._task.has_only_outputs():
        ax.plot(*curve(first, first.x_ref), "k--", linewidth=1, label="reference")
    labels = ["time (s)"] * (len(chosen) == 1) + [first.mpc.model.state_names[i] for i in chosen]
    ax.set(**dict(zip(["xlabel", "ylabel", "zlabel"], labels, strict=False)))
    if len(chosen) == 3:
        ax.locator_params(nbins=4)
        ax.set_box_aspect(None, zoom=0.88)
    legend(ax, loc="upper left" if len(chosen) == 3 else "best")
    return ax


def _limits(run: Rollout) -> tuple[Any, Any]:
    return description_of(run.mpc).control_polytope(values_of(run.mpc))


def controls(runs: Rollout | Mapping[str, Rollout], ax: Any = None) -> Any:
    """The controls over time, against their bounds. `ax` is a list, with axes for each control."""
    named = labelled("runs", runs, Rollout)
    last = list(named.values())[-1]
    names, (G, l) = last.mpc.model.control_names, _limits(last)
    if ax is None:
        ax = new_figure((5.5, 1.5 + len(names))).subplots(len(names), sharex=True)
    panels = np.ravel(ax)
    if len(panels) != len(names):
        raise ValueError(
            f"ax must have axes for each of the {len(names)} controls, got {len(panels)}"
        )
    for j, each in enumerate(panels):
        for label, run in named.items():
            each.step(
                run.t,
                np.append(run.u[:, j], run.u[-1, j]),
                where="post",
                linewidth=1.2,
                label=label,
            )
        for n, r in enumerate(np.flatnonzero((G[:, j] != 0) & (np.count_nonzero(G, axis=1) == 1))):
            each.axhline(l[r] / G[r, j], label="" if n else "bound", **LIMIT)
        each.set_ylabel(names[j])
    panels[-1].set_xlabel("time (s)")
    # Room above the curves for the legend.
    low, high = panels[0].get_ylim()
    panels[0].set_ylim(low, high + (high - low) * 0.12 * min(len(panels), 6))
    legend(panels[0], ncols=3, loc="upper right")
    return ax


def polytope(runs: Rollout | Mapping[str, Rollout], ax: Any = None) -> Any:
    """Two controls against each other, within the polytope that constrains them."""
    named = labelled("runs", runs, Rollout)
    last = list(named.values())[-1]
    names, (G, l) = last.mpc.model.control_names, _limits(last)
    if len(names) != 2:
        raise ValueError(f"a polytope needs two controls, got {len(names)}; use plots.controls")
    ax = axes(ax)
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
    legend(ax)
    return ax


def draw_comparison(runs: Mapping[str, Rollout], states_part: Any, controls_part: Any) -> None:
    """The trajectories and the controls, each in its own part of a figure."""
    last = list(runs.values())[-1]
    spatial = len(_shown_states(last, None)) == 3
    trajectory(runs, ax=states_part.add_subplot(projection="3d" if spatial else None))
    G, nu = _limits(last)[0], last.mpc.model.nu
    if nu == 2 and G.all(axis=1).any():
        polytope(runs, controls_part.add_subplot())
    else:
        grid = controls_part.subplots(min(nu, 6), -(-nu // 6), sharex=True, squeeze=False).ravel(
            order="F"
        )
        controls(runs, grid[:nu])
        for spare in grid[nu:]:
            spare.set_axis_off()


def draw_estimates(run: Rollout, part: Any) -> None:
    """The states that are not measured beside their estimates, and each kind of disturbance."""
    known, t = description_of(run.mpc), run.t
    if run.estimate is None or known.sensing is None:
        return
    names, estimate, found = known.model.state_names, run.estimate[: len(t)], run.disturbances
    hidden = [i for i, name in enumerate(names) if name not in known.signals] or run._states
    kinds = {"control": "offset", "rate": "push", "parameter": "parameter"}
    shown = {d.name: kinds[d.on] for d in known.sensing.disturbances if d.shown}
    labels = ["state", *dict.fromkeys(shown.values())]
    panels = dict(
        zip(labels, part.subplots(len(labels), sharex=True, squeeze=False)[:, 0], strict=True)
    )
    for n, i in enumerate(hidden[:4]):
        panels["state"].plot(t, run.x[:, i], f"C{n}", linewidth=1.2, label=names[i])
        panels["state"].plot(
            t[: len(estimate)], estimate[:, i], "k:", linewidth=0.8, label="" if n else "estimate"
        )
    for name, label in shown.items():
        values = found[name][: len(t)].reshape(len(estimate), -1)
        panels[label].plot(t[: len(values)], values, linewidth=1)[0].set_label(name)
    for label, ax in panels.items():
        ax.set(ylabel=label, xlabel="time (s)" * (label == labels[-1]))
        legend(ax, loc="center left", bbox_to_anchor=(1, 0.5))


def _band(ax: Any, runs: Sequence[Rollout], state: int) -> None:
    whole = [run for run in runs if run._failure is None]
    task, values = runs[0]._task, np.array([run.x[:, state] for run in whole])
    t, reference = task.period * np.arange(task.steps + 1), task.reference_states()[:, state]
    if whole:
        ax.fill_between(
            t, values.min(axis=0), values.max(axis=0), alpha=0.35, linewidth=0, label="all runs"
        )
        ax.plot(t, np.median(values, axis=0), linewidth=1, label="median")
    if not task.has_only_outputs():
        ax.plot(t, reference, "k--", linewidth=1, label="reference")
    failed = [run for run in runs if run._failure]
    # A run that blew up would flatten the others.
    low, high = ax.get_ylim()
    for n, run in enumerate(failed):
        shown = (
            np.clip(run.x[:, state], 2 * low - high, 2 * high - low) if whole else run.x[:, state]
        )
        ax.plot(
            run.t,
            shown,
            "C3",
            linewidth=0.7,
            marker="x",
            markevery=[-1],
            label="" if n else "failed",
        )
    ax.set_ylabel(runs[0].mpc.model.state_names[state])


def _strip(ax: Any, name: str, each: Array, limit: Limit | None) -> None:
    """A dot for each run. One that failed is a cross at the right edge."""
    heights, good = np.linspace(0.1, 0.9, len(each) + 2)[1:-1], each < np.inf
    ax.plot((limit.sign if limit else 1) * each[good], heights[good], ".", alpha=0.7)
    if not good.all():
        ax.plot(np.full((~good).sum(), 0.98), heights[~good], "C3x", transform=ax.transAxes)
    if limit:
        ax.axvline(limit.sign * limit.at_most, **LIMIT | {"color": "C3"}, label="limit")
        if limit.is_mean and good.all():
            ax.axvline(limit.value, linewidth=1, label="all runs")
        name += ": not met" if limit.excess else ": met"
        legend(ax, loc="center left", bbox_to_anchor=(1, 0.5))
    ax.set(yticks=[], ylim=(0, 1))
    ax.locator_params(axis="x", nbins=5)
    ax.set_title(name, fontsize="medium")


def draw_assessment(
    runs: Sequence[Rollout], rmse: Array, limits: Sequence[Limit], lower_row: bool
) -> tuple[Any, list[Any]]:
    """The figure, and if there is a `lower_row`, two empty axes in it."""
    states, has_estimates = runs[0]._states[:4], runs[0].estimate is not None
    widths = [3, 2] + [2.5] * has_estimates
    heights = [max(3.6, 1.6 * len(states), 1.4 * (1 + len(limits)))] + [3.2] * lower_row
    figure = new_figure((2.2 * sum(widths), sum(heights)))
    grid = figure.add_gridspec(
        len(heights), len(widths), width_ratios=widths, height_ratios=heights
    )
    left, right, *others = (figure.add_subfigure(grid[0, j]) for j in range(len(widths)))
    for part in others:
        draw_estimates(max(runs, key=lambda run: run.rmse), part)
        part.suptitle("Estimates in the worst run", fontsize="medium")
    panels = left.subplots(len(states), sharex=True, squeeze=False)[:, 0]
    for ax, state in zip(panels, states, strict=True):
        _band(ax, runs, state)
    panels[-1].set_xlabel("time (s)")
    legend(panels[0], ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1))
    strips = right.subplots(1 + len(limits), squeeze=False)[:, 0]
    _strip(strips[0], "RMSE of each run", rmse, None)
    for ax, limit in zip(strips[1:], limits, strict=True):
        _strip(ax, limit.name, limit.each, limit)
    return figure, list(figure.add_subfigure(grid[1, :]).subplots(1, 2)) if lower_row else []
