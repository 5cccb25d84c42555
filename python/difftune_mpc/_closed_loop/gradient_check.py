"""The closed-loop gradient beside finite differences."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core import DiffMPC
from .._support import Array, Table, Tabular, check
from .losses import Loss, TrackingLoss
from .simulation import rollout
from .task import Task


@dataclass(frozen=True, eq=False, repr=False)
class GradientCheck(Tabular):
    """`error` is the largest difference over the largest entry, each scaled by its parameter."""

    names: list[str]
    gradient: Array
    finite_difference: Array
    error: float

    def _tables(self) -> list[Table]:
        rows = zip(self.names, self.gradient, self.finite_difference, strict=True)
        return [
            Table(
                f"Relative error {self.error:.2g}",
                ["parameter", "gradient", "finite difference"],
                list(rows),
            )
        ]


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
) -> GradientCheck:
    """Compare `rollout`'s gradient with central differences, one-sided at a bound.

    That takes two rollouts for each of the `entries` of `theta` (indices or names; all by
    default). `step` is relative to the entry.
    """
    run, step = (
        rollout(mpc, task, loss, plant, hessian=hessian, seed=seed),
        check.positive("step", step),
    )
    chosen = check.indices(
        "entries", slice(None) if entries is None else entries, mpc.parameter_names
    )
    theta, slopes = mpc.theta, []
    scale = np.where(theta, np.abs(theta), 1.0)
    for i in chosen:
        h, unit = step * scale[i], np.arange(theta.size) == i
        for stencil in ({-1: -0.5, 1: 0.5}, {0: -1.5, 1: 2, 2: -0.5}, {0: 1.5, -1: -2, -2: 0.5}):
            try:
                moved = {k: mpc.with_theta(theta + k * h * unit) for k in stencil}
            except ValueError:
                continue
            losses = {
                k: rollout(m, task, loss, plant, gradient=False, seed=seed).loss
                for k, m in moved.items()
            }
            slopes.append(sum(weight * losses[k] for k, weight in stencil.items()) / h)
            break
        else:
            slopes.append(np.nan)
    gradient, differences = np.asarray(run.gradient)[chosen], np.array(slopes)
    # An entry that cannot move at all has no finite difference.
    worst, largest = (
        np.nanmax(np.abs(v) * scale[chosen], initial=0)
        for v in (gradient - differences, differences)
    )
    error = float(worst / max(largest, 1e-9 * abs(run.loss), 1e-300))
    return GradientCheck([mpc.parameter_names[i] for i in chosen], gradient, differences, error)
