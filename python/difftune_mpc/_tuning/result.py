"""What tuning returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from .._closed_loop import (
    Job,
    Limit,
    Rollout,
    Survey,
    draw_comparison,
    draw_estimates,
    offset_tables,
    ringing_tables,
    table_of,
)
from .._core import DiffMPC
from .._support import Array, Table, Tabular, check, new_figure
from .diagnosis import Diagnosis, diagnose, on_bounds
from .fragility import fragility
from .history import Episode, draw_histories
from .space import Space
from .trial import Trial

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_NAMES = 20


@dataclass(frozen=True, eq=False, repr=False)
class TuningResult(Tabular):
    """The best episode's controller `mpc` with its `theta`, `loss` and `rmse`, and the `history`.

    `runs` and `initial_runs` have each task's run at the best and at the starting `theta`, first on
    one plant and then on the next. The best is the best of those that meet the specs, if any does.
    `interrupted` says that Ctrl-C ended the tuning.
    """

    __module__ = "difftune_mpc"

    mpc: DiffMPC
    loss: float
    rmse: float
    history: list[Episode]
    runs: list[Rollout]
    initial_runs: list[Rollout]
    interrupted: bool = False
    _limits: Sequence[Limit] = ()
    # The runs' jobs, if they were on the bare model.
    _bare_jobs: Sequence[Job] = ()
    # The plants of tuning.
    _survey: Survey | None = None
    # Why the last episodes repeat earlier weights, if they do and that is known.
    _why_idle: str = ""

    @property
    def met(self) -> bool:
        """Whether every spec holds in the runs of tuning."""
        return not self.unmet

    @property
    def unmet(self) -> dict[str, float]:
        """For each spec that does not hold, by how much, in its own unit."""
        return {limit.name: limit.value - limit.at_most for limit in self._limits if limit.excess}

    @cached_property
    def _fragility(self) -> list[Table]:
        return fragility(self._bare_jobs, self.initial_runs, self.runs) if self._bare_jobs else []

    @cached_property
    def _ringing(self) -> list[Table]:
        return ringing_tables(self._survey.scan(self.mpc)) if self._survey else []

    @property
    def theta(self) -> Array:
        return self.mpc.theta

    def plot(self, task: int = 0) -> Figure:
        """The learning curve, and one task's trajectory and controls before and after.

        With an estimator, it also shows the tuned estimates and disturbances.
        """
        if check.integer("task", task, least=0) >= len(self.runs):
            raise ValueError(f"task must be below {len(self.runs)}, got {task}")
        titles = ["Learning curve", "Trajectory", "Controls"]
        titles += ["Estimates"] * (self.runs[task].estimate is not None)
        figure: Figure = new_figure((2 + 4 * len(titles), 4.6))
        parts = figure.subfigures(1, len(titles), squeeze=False)[0]
        draw_histories({"": self.history}, parts[0].add_subplot())
        draw_comparison({"before": self.initial_runs[task], "after": self.runs[task]}, *parts[1:3])
        for part in parts[3:]:
            draw_estimates(self.runs[task], part)
        for part, title in zip(parts, titles, strict=True):
            part.suptitle(title)
        return figure

    def diagnose(self) -> Diagnosis:
        """The active constraints, and the weights that sit at a bound or have no effect."""
        return diagnose(
            self.runs,
            Space(self.initial_runs[0].mpc),
            [episode.failure for episode in self.history],
        )

    def _on_bounds(self) -> list[Table]:
        held = on_bounds(self.mpc, Space(self.initial_runs[0].mpc))
        names = [f"{name} ({side})" for name, side in held.items()]
        more = f" and {len(names) - _MOST_NAMES} more" * (len(names) > _MOST_NAMES)
        return [Table(f"Ended on a bound: {', '.join(names[:_MOST_NAMES])}{more}", [], [])] * bool(
            held
        )

    def _ending(self) -> list[Table]:
        thetas = [episode.theta.tobytes() for episode in self.history]
        tried = 1 + max(map(thetas.index, set(thetas)))
        note = f"The search ended after {tried} episodes, since {self._why_idle}"
        return [Table(note, [], [])] * (len(thetas) - tried > 1 and bool(self._why_idle))

    def _tables(self) -> list[Table]:
        start = Trial.of(self.initial_runs[0].mpc.theta, self.initial_runs)
        title = (
            f"RMSE {start.rmse:.4g} before and {self.rmse:.4g} after {len(self.history)} episodes "
            f"(loss {start.loss:.4g} to {self.loss:.4g})"
        )
        rows = zip(self.mpc.parameter_names, start.theta, self.theta, strict=True)
        specs = [table_of(self._limits)] if self._limits else []
        return [
            Table(title, ["parameter", "before", "after"], list(rows)),
            *self._ending(),
            *self._on_bounds(),
            *specs,
            *self._ringing,
            *offset_tables(self.runs),
            *self._fragility,
        ]
