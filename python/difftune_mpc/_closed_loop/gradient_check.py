"""The closed-loop gradient beside finite differences."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core import DiffMPC
from .._support import Array, SolveError, Table, Tabular, check
from .losses import Loss, TrackingLoss
from .result import Rollout
from .simulation import rollout
from .task import Task

_SHORTER = np.array([1, 1e-2, 1e-4])


@dataclass(frozen=True, eq=False, repr=False)
class GradientCheck(Tabular):
    """`error` is the largest difference over the largest entry, each scaled by its parameter."""

    names: list[str]
    gradient: Array
    finite_difference: Array
    error: float
    _shortened: float = 1.0

    def _tables(self) -> list[Table]:
        rows = zip(self.names, self.gradient, self.finite_difference, strict=True)
        title = f"Relative error {self.error:.2g}"
        if self._shortened < 1:
            title += (
                f"; the loop is rough nearby, so a step was cut to {self._shortened:.0e} of itself"
            )
        return [
            Table(
                title,
                ["parameter", "gradient", "finite difference"],
                list(rows),
            )
        ]


def _scale_at_zero(
    run: Rollout, entry: int, step: float, moved_run: Callable[[DiffMPC], Rollout]
) -> float:
    """The size of an entry that is zero: `step` times it moves the controls by about that share."""
    scale, unit = 1.0, np.arange(run.mpc.theta.size) == entry
    sizes = np.abs(run.u).max(axis=0)
    sizes = np.maximum(sizes, 1e-6 * sizes.max()) if sizes.any() else 1.0
    for _ in range(8):
        # A step that fails, or that the bounds refuse on both sides, is too long.
        share = 1.0
        for sign in (1, -1):
            with contextlib.suppress(ValueError, SolveError):
                other = moved_run(run.mpc.with_theta(run.mpc.theta + sign * step * scale * unit))
                share = float((np.abs(other.u - run.u) / sizes).max())
                break
        if share < 1e-13 or step / 100 <= share <= 10 * step:
            break
        scale *= step / share
    return scale


def _difference(
    mpc: DiffMPC, entry: int, h: float, moved_run: Callable[[DiffMPC], Rollout]
) -> tuple[float, list[Rollout]]:
    """The slope by the first stencil that the bounds allow, and its runs."""
    unit = np.arange(mpc.theta.size) == entry
    for stencil in ({-1: -0.5, 1: 0.5}, {0: -1.5, 1: 2, 2: -0.5}, {0: 1.5, -1: -2, -2: 0.5}):
        try:
            moved = {k: mpc.with_theta(mpc.theta + k * h * unit) for k in stencil}
        except ValueError:
            continue
        runs = {k: moved_run(other) for k, other in moved.items()}
        return sum(weight * runs[k].loss for k, weight in stencil.items()) / h, [*runs.values()]
    return np.nan, []


def _is_rough(moved: list[Rollout], run: Rollout, negligible: float) -> bool:
    """Whether a jump to another local minimum, or a kink, lies between the runs: the controls then
    bend by a good share of their move, and the loss bends by more than is `negligible`."""
    if not moved:
        return False
    first, middle, last = moved if len(moved) == 3 else (moved[0], run, moved[1])
    bend, move = np.abs(first.u - 2 * middle.u + last.u).max(), np.abs(last.u - first.u).max()
    return bool(bend > 0.01 * move and abs(first.loss - 2 * middle.loss + last.loss) > negligible)


def check_gradient(
    mpc: DiffMPC,
    task: Task,
    loss: TrackingLoss | Loss | None = None,
    plant: Any = None,
    hessian: str = "exact",
    *,
    entries: Any = None,
    step: float = 1e-5,
    seed: int = 0,
    like: Any = None,
) -> GradientCheck:
    """Compare `rollout`'s gradient with central differences, one-sided at a bound.

    That takes two rollouts or more for each of the `entries` of `theta` (indices or names; all by
    default). `step` is relative to the entry; one that is zero is sized by its effect. Where it
    crosses a kink, or a jump to another local minimum, a shorter one is tried.
    """
    run, step = (
        rollout(mpc, task, loss, plant, hessian=hessian, seed=seed, like=like),
        check.positive("step", step),
    )
    chosen = check.indices(
        "entries", slice(None) if entries is None else entries, mpc.parameter_names
    )
    scale, slopes, steps = np.abs(mpc.theta), [], []

    def moved_run(other: DiffMPC) -> Rollout:
        return rollout(other, task, loss, plant, gradient=False, seed=seed)

    for i in chosen:
        scale[i] = scale[i] or _scale_at_zero(run, i, step, moved_run)
    gradient = np.asarray(run.gradient)[chosen]
    steepest = np.abs(gradient * scale[chosen]).max(initial=0)
    for i in chosen:
        tried = []
        for share in step * _SHORTER:
            slope, moved = _difference(mpc, i, share * scale[i], moved_run)
            tried.append((slope, share))
            if not _is_rough(moved, run, 1e-4 * steepest * share):
                break
        else:
            # No step is short enough, as when the controls are all zero.
            slope, share = tried[0]
        slopes.append(slope)
        steps.append(share)
    differences = np.array(slopes)
    # An entry that cannot move at all has no finite difference.
    worst, largest = (
        np.nanmax(np.abs(v) * scale[chosen], initial=0)
        for v in (gradient - differences, differences)
    )
    error = float(worst / max(largest, 1e-9 * abs(run.loss), 1e-300))
    names = [mpc.parameter_names[i] for i in chosen]
    return GradientCheck(names, gradient, differences, error, min(steps, default=step) / step)
