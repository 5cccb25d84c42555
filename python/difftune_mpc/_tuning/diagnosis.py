"""Why tuning stalls."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._closed_loop import Rollout, details_of, offset_tables
from .._core import DiffMPC
from .._support import Table, Tabular
from .space import Space

# A parameter has no effect if doubling it would move no control by more than this share.
_NEGLIGIBLE = 1e-7


@dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(Tabular):
    """The state of the best episode.

    `active` has, for each constraint row that ever was, the share of the steps in whose plan it
    was active. `at_bound` maps parameters to "lower" or "upper". `no_effect` lists those that moved
    no control. `failures` has the cause of each failed episode, by its number from 1.
    Printed, it also shows any steady offset.
    """

    active: dict[str, float]
    at_bound: dict[str, str]
    no_effect: list[str]
    one_sided_steps: int
    failures: dict[int, str]
    _offsets: Sequence[Table] = ()

    def _tables(self) -> list[Table]:
        tables = [
            Table(
                "Active constraints",
                ["constraint", "share of the steps"],
                [(n, f"{s:.1%}") for n, s in self.active.items()],
            ),
            Table("At a bound", ["parameter", "bound"], list(self.at_bound.items())),
            Table(
                "Without effect on any control", ["parameter"], [[name] for name in self.no_effect]
            ),
            Table("Failed episodes", ["episode", "cause"], list(self.failures.items())),
        ]
        tables = [
            table if table.rows else table._replace(title=f"{table.title}: none")
            for table in tables
        ]
        return [
            *self._offsets,
            *tables,
            Table(f"Steps with a one-sided derivative: {self.one_sided_steps}", [], []),
        ]


def on_bounds(mpc: DiffMPC, space: Space) -> dict[str, str]:
    """The parameters that are at a bound, each with "lower" or "upper"."""
    found: dict[str, str] = {}
    for side, bound in zip(("lower", "upper"), (space.lower, space.upper), strict=True):
        held = np.isclose(mpc.theta, bound, rtol=1e-9, atol=0) & ~space.off
        found |= dict.fromkeys(np.array(mpc.parameter_names)[held].tolist(), side)
    return found


def diagnose(runs: Sequence[Rollout], space: Space, failures: Sequence[str | None]) -> Diagnosis:
    mpc = runs[0].mpc
    theta, names = mpc.theta, np.array(mpc.parameter_names)
    shares = np.sum([details_of(run).activity for run in runs], axis=0) / sum(
        len(run.u) for run in runs
    )
    idle = np.full(theta.size, all(run.gradient is not None for run in runs))
    for run in runs if idle.any() else ():
        idle &= (
            details_of(run).influence * np.where(theta, np.abs(theta), 1)
            <= _NEGLIGIBLE * np.abs(run.u).max()
        )
    return Diagnosis(
        active={name: float(s) for name, s in zip(mpc.constraint_names, shares, strict=True) if s},
        at_bound=on_bounds(mpc, space),
        no_effect=names[idle].tolist(),
        one_sided_steps=sum(run.one_sided_steps for run in runs),
        failures={i: failure for i, failure in enumerate(failures, 1) if failure is not None},
        _offsets=offset_tables(runs),
    )
