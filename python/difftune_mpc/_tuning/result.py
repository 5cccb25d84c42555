"""What tuning returns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from .._checks import Array
from .._core import DiffMPC
from .._rollout import Rollout
from .._tables import Table, Tabular
from .diagnosis import Diagnosis, diagnose
from .trial import Trial, best_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Episode:
    """One run of every task at `theta`: the means of their `loss`, `rmse` and `gradient`.

    If a run failed, `failure` says why and the loss is infinite. With `PolicySearch` this is the
    episode's best sample, and `sample_rmse` has all of them.
    """

    theta: Array
    loss: float
    rmse: float
    gradient: Array | None = field(repr=False)
    failure: str | None
    sample_rmse: tuple[float, ...] = field(repr=False)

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
        )


@dataclass(frozen=True, eq=False, repr=False)
class TuningResult(Tabular):
    """The best episode's controller `mpc` with its `theta`, `loss` and `rmse`, and the `history`.

    `runs` and `initial_runs` have each task's run at the best and at the starting `theta`.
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

    @property
    def theta(self) -> Array:
        return self.mpc.theta

    def plot(self, task: int = 0) -> Figure:
        """The learning curve, and one task's trajectory and controls before and after."""
        from ..plots import _summary

        return _summary(self, task)

    def diagnose(self) -> Diagnosis:
        """The active constraints, and the weights that sit at a bound or have no effect."""
        return diagnose(self.runs, [episode.failure for episode in self.history])

    def _tables(self) -> list[Table]:
        start = Trial.of(self.initial_runs[0].mpc.theta, self.initial_runs)
        title = (
            f"RMSE {start.rmse:.4g} before and {self.rmse:.4g} after {len(self.history)} episodes "
            f"(loss {start.loss:.4g} to {self.loss:.4g})"
        )
        rows = zip(self.mpc.parameter_names, start.theta, self.theta, strict=True)
        return [Table(title, ["parameter", "before", "after"], list(rows))]
