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
from ..plants.plant import Plant, described
from ..plants.sampled_plant import warn_of_lost_delay
from ..running.parallel import run_all
from ..running.result import Rollout, control_rate
from ..running.trials import Trials, check_room, is_several, listed_plants, listed_tasks
from ..stability.kicks import UNDETERMINED, probed_margins
from ..stability.margins import Margins
from ..stability.survey import Scan, Survey
from ..tasks.losses import Loss, TrackingLoss
from ..tasks.task import Task
from .figures import draw_assessment
from .limit import check_linearisable, limits_of, table_of
from .offsets import offset_tables
from .robustness import least_of, least_tables, margins_of_each, margins_text
from .runaway import count_runaways
from .specs import Damping, Spec, listed_specs, with_specs
from .spectra import draw_poles, draw_sensitivities

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Assessment(Tabular):
    """How a controller does, with a run for each task on each plant.

    `rmse` has each run's, and is infinite where one failed. `failures` counts those. `met` says
    that none failed or ran away, and that every spec holds. `control_rate` is as in
    `specs.control_rate`.

    The margins are the least over the tasks' operating points and the plants; for a family, those
    of the plant at its centre. `damping` is the least of all, with a family's corners. What can't
    be determined is NaN.
    """

    _lost = 0

    def __init__(
        self,
        survey: Survey,
        central: Survey,
        trials: Trials,
        specs: Sequence[Spec],
        runs: Sequence[Rollout],
    ) -> None:
        self._jobs, self._tasks, self._runs = trials.jobs, trials.tasks, runs
        self._survey, self._central = survey, central
        self._plants = [described(plant) for plant in trials.plants]
        needs_scan = any(isinstance(spec, Damping) for spec in specs)
        self._limits = limits_of(specs, runs, survey, self._scan if needs_scan else None)
        self.rmse: Array = np.array([run.rmse for run in runs])
        self.control_rate = control_rate(runs)
        self.failures = sum(run._failure is not None for run in runs)
        self._lost = count_runaways(runs)
        self.met = not (self.failures or self._lost or any(limit.excess for limit in self._limits))

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_survey" not in state:
            # A report from before the loop was linearised works its margins out anew.
            survey, central = Survey(state["_jobs"], state["_plants"]), state["_central"]
            if central is not state["_jobs"]:
                central = Survey(central, ["the family's centre"] * len(central))
            stale = ("_loops", "_unsettled", "delay_margin", "gain_margin")
            state = {name: value for name, value in state.items() if name not in stale}
            state |= {
                "_survey": survey,
                "_central": central if isinstance(central, Survey) else survey,
            }
        vars(self).update(state)

    @cached_property
    def _scan(self) -> Scan:
        return self._survey.scan(self._jobs[0].mpc)

    @cached_property
    def _central_scan(self) -> Scan:
        return (
            self._scan if self._central is self._survey else self._central.scan(self._jobs[0].mpc)
        )

    @cached_property
    def _margins(self) -> Margins:
        probed = [probed_margins(job) for job in self._central.jobs if not job.is_modelled]
        lost = [UNDETERMINED] * len(self._central_scan.lost)
        return least_of([*margins_of_each(self._central_scan.findings), *probed, *lost])

    @property
    def delay_margin(self) -> float:
        """The further delay that the loop bears: seconds, in whole control periods."""
        return self._margins.delay

    @property
    def gain_margin(self) -> tuple[float, float]:
        """The least and the largest factor on the plant's gain that the loop bears."""
        return self._margins.low, self._margins.high

    @property
    def damping(self) -> float:
        """The least damping ratio among the loop's modes. It is negative if one grows."""
        least = self._scan.least() if self._survey.is_complete and not self._scan.lost else None
        return math.nan if least is None else least.damping

    def plot(self, task: int = 0) -> Figure:
        """One task's runs as a band around the reference, and each spec against its limit. Below
        are the poles of all loops, and each control's sensitivity."""
        if check.integer("task", task, least=0) >= self._tasks:
            raise ValueError(f"task must be below {self._tasks}, got {task}")
        worst, central = self._scan.least(), self._central_scan.least()
        figure: Figure
        figure, lower = draw_assessment(
            self._runs[task :: self._tasks], self.rmse, self._limits, worst is not None
        )
        if worst is not None:
            wanted = max((-limit.at_most for limit in self._limits if limit.at_least), default=None)
            draw_poles(lower[0], [f.at.loop for f in self._scan.findings], worst.at.loop, wanted)
            loops = {"centre": central.at.loop} if central and central is not worst else {}
            loops["least damped"] = worst.at.loop
            draw_sensitivities(lower[1], loops, self._jobs[0].mpc.model.control_names)
        return figure

    @cached_property
    def _least(self) -> list[Table]:
        return least_tables(self._scan) if self._scan.findings or self._scan.lost else []

    def _stability(self) -> list[Table]:
        lines, period = [], self._jobs[0].task.period
        if not self._survey.is_complete and "_margins" not in vars(self):
            lines.append(
                "A simulator's damping is not determined, and its margins take some 100 runs: say "
                "what it is like with like=, or ask for .delay_margin and .gain_margin"
            )
        elif not self._survey.is_complete:
            lines.append(
                f"Margins, by kicking the simulator: {margins_text(self._margins, period)}"
            )
        elif self._central is not self._survey:
            lines.append(f"Margins at the family's centre: {margins_text(self._margins, period)}")
        if self._least and any(self._jobs[0].limits or ()):
            lines.append("Damping and margins are those of solves without the Runner's limits")
        return [*self._least, *(Table(line, [], []) for line in lines)]

    def _tables(self) -> list[Table]:
        count, worst = len(self._runs), int(np.argmax(self.rmse))
        failed = [[str(run._failure).split(";")[0]] for run in self._runs if run._failure]
        title = (
            f"{count} run{'s' * (count > 1)}, {self.failures} failed: RMSE "
            f"{math.sqrt(np.mean(self.rmse**2)):.4g}, at worst {self.rmse[worst]:.4g}; "
            f"control rate {self.control_rate:.4g}"
        )
        lost = (
            f"NOT MET: {self._lost} of {count} runs ran away, whatever the specs and margins below "
            "say. Look at the plot"
        )
        return [
            Table(
                title,
                ["failure"],
                failed[:5] + [[f"and {len(failed) - 5} more"]] * (len(failed) > 5),
            ),
            *[Table(lost, [], [])] * bool(self._lost),
            *([table_of(self._limits)] if self._limits else []),
            *offset_tables(self._runs),
            *self._stability(),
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
    *,
    like: Plant | Model | None = None,
) -> Assessment:
    """Run each task on each plant: one, a list, or `samples` of a family.

    With another `seed` than tuning had, the plants and their noise are new to the controller. A
    simulator's margins and damping are those of the `Plant` that it is `like`.
    """
    seed, specs = check.integer("seed", seed, least=0), listed_specs(require)
    tasks, (mpc, limits) = listed_tasks(tasks), unwrapped(mpc)
    check_room(mpc, tasks, plant, samples)
    trials = Trials.of(mpc, tasks, loss, listed_plants(plant, samples, seed), like, seed, limits)
    warn_of_lost_delay([*trials.plants, like], (job.task.period for job in trials.jobs))
    central = survey = Survey.of(trials, plant, samples, like)
    check_linearisable(specs, survey)
    if isinstance(plant, Plant) and is_several(plant):
        central = Survey.around(
            plant._at(itertools.repeat(0.5)), trials.jobs[: len(tasks)], 1, seed
        )
    return Assessment(survey, central, trials, specs, run_all(with_specs(trials.jobs, specs), None))
