"""A controller's report card, from plants that tuning has not seen."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._controller import unwrapped
from ..._core import DiffMPC, Runner
from ..._problem import Model
from ..._support import Array, Table, Tabular, check
from ..plants.plant import Plant
from ..plants.sampled_plant import warn_of_lost_delay
from ..running.parallel import run_all
from ..running.result import Rollout, control_rate
from ..running.trials import Trials, is_several, listed_plants, listed_tasks
from ..tasks.losses import Loss, TrackingLoss
from ..tasks.task import Task
from .figures import draw_assessment
from .limit import limits_of, table_of
from .margins import Loop, delay_margin, delay_text, gain_margin, longest_probe
from .offsets import offset_tables
from .specs import Spec, listed_specs, with_specs

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _described(plant: Any) -> str:
    if isinstance(plant, Model | None):
        return "the model" if plant is None else "the other model"
    return repr(plant) if isinstance(plant, Plant) else "the simulator"


class Assessment(Tabular):
    """How a controller does, with a run for each task on each plant.

    `rmse` has each run's, and is infinite where one failed. `failures` counts those. `met` says
    that none did, and that every spec holds. `control_rate` is as in `specs.control_rate`.
    Margins are the least over the tasks and plants; for a family, those of the plant at its centre.
    """

    def __init__(
        self, trials: Trials, central: Trials, specs: Sequence[Spec], runs: Sequence[Rollout]
    ) -> None:
        self._jobs, self._tasks, self._runs = trials.jobs, trials.tasks, runs
        self._central = central.jobs
        self._plants = [_described(plant) for plant in trials.plants]
        self._limits = limits_of(specs, runs)
        self.rmse: Array = np.array([run.rmse for run in runs])
        self.control_rate = control_rate(runs)
        self.failures = sum(run._failure is not None for run in runs)
        self.met = not self.failures and not any(limit.excess for limit in self._limits)

    @cached_property
    def _loops(self) -> list[Loop]:
        """Those whose margins count, or none if one is not stable as it is."""
        loops = [Loop(job) for job in self._central]
        return loops if all(loop.is_stable() for loop in loops) else []

    @cached_property
    def _unsettled(self) -> int:
        pairs = zip(self._jobs, self._runs, strict=True)
        return sum(not (run._failure or Loop(job).is_stable()) for job, run in pairs)

    @cached_property
    def delay_margin(self) -> float:
        """The further delay that the loop bears: seconds, in whole control periods.

        If it bears all that the task is long enough to judge, it is that much.
        """
        return min(delay_margin(self._loops), longest_probe(self._loops)) if self._loops else 0.0

    @cached_property
    def gain_margin(self) -> tuple[float, float]:
        """The least and the largest factor on the plant's gain that the loop bears."""
        return gain_margin(self._loops) if self._loops else (1.0, 1.0)

    def plot(self, task: int = 0) -> Figure:
        """One task's runs as a band around the reference, and each spec against its limit."""
        if check.integer("task", task, least=0) >= self._tasks:
            raise ValueError(f"task must be below {self._tasks}, got {task}")
        figure: Figure = draw_assessment(self._runs[task :: self._tasks], self.rmse, self._limits)
        return figure

    def _margins(self) -> str:
        if "_loops" not in vars(self) and any(job.simulator is not None for job in self._jobs):
            return (
                "Margins take some 60 runs of a simulator: ask for .delay_margin and .gain_margin"
            )
        where = " at the family's centre" if self._central is not self._jobs else ""
        if not self._loops:
            return f"No margin{where}: the loop fails, or does not settle"
        low, high = self.gain_margin
        delay = delay_text(self.delay_margin, self._loops)
        text = f"Margins{where}: delay {delay}, gain {low:.3g} to {high:.3g}"
        if where and self._unsettled:
            text += f". Towards its edges, {self._unsettled} of the loops barely settle or do not"
        return text

    def _tables(self) -> list[Table]:
        count, worst = len(self._runs), int(np.argmax(self.rmse))
        failed = [[str(run._failure).split(";")[0]] for run in self._runs if run._failure]
        title = (
            f"{count} run{'s' * (count > 1)}, {self.failures} failed: RMSE "
            f"{math.sqrt(np.mean(self.rmse**2)):.4g}, at worst {self.rmse[worst]:.4g}; "
            f"control rate {self.control_rate:.4g}"
        )
        return [
            Table(
                title,
                ["failure"],
                failed[:5] + [[f"and {len(failed) - 5} more"]] * (len(failed) > 5),
            ),
            *([table_of(self._limits)] if self._limits else []),
            *offset_tables(self._runs),
            Table(self._margins(), [], []),
            Table(f"Worst plant: {self._plants[worst]}, in {self._jobs[worst].name}", [], []),
        ]


def assess(
    mpc: DiffMPC | Runner,
    tasks: Task | Sequence[Task],
    loss: TrackingLoss | Loss | None = None,
    plant: Any = None,
    require: Any = (),
    samples: int = 32,
    seed: int = 1,
) -> Assessment:
    """Run each task on each plant: one, a list, or `samples` of a family.

    With another `seed` than tuning had, the plants and their noise are new to the controller.
    """
    seed, specs = check.integer("seed", seed, least=0), listed_specs(require)
    tasks, (mpc, limits) = listed_tasks(tasks), unwrapped(mpc)
    trials = Trials.of(mpc, tasks, loss, listed_plants(plant, samples, seed), None, seed, limits)
    warn_of_lost_delay(trials.plants, (job.task.period for job in trials.jobs))
    central = trials
    if isinstance(plant, Plant) and is_several(plant):
        central = Trials.of(
            mpc, tasks, loss, [plant._at(itertools.repeat(0.5))], None, seed, limits
        )
    return Assessment(trials, central, specs, run_all(with_specs(trials.jobs, specs), None))
