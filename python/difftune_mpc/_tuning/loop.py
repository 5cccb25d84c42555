"""`tune`: the `Tuner`, fed with rollouts."""

from __future__ import annotations

import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any

from .._closed_loop import (
    Loss,
    Plant,
    Rollout,
    Survey,
    Task,
    TrackingLoss,
    Trials,
    adrift_loss,
    check_linearisable,
    check_room,
    details_of,
    is_several,
    listed_plants,
    listed_specs,
    listed_tasks,
    run_all,
    warn_of_lost_delay,
    with_specs,
)
from .._controller import checked_hessian
from .._core import DiffMPC
from .._problem import Model
from .._support import PathLike, PlantError, SolveError, check
from .identity import Identity, digest
from .optimizers.trust_region import TrustRegion
from .result import TuningResult
from .trial import Optimizer, best_of
from .tuner import Tuner

# A trial is dropped when one run alone has so many times the loss of all the best trial's.
_LOST = 10


def tune(
    mpc: DiffMPC,
    tasks: Task | Sequence[Task],
    loss: TrackingLoss | Loss | None = None,
    episodes: int = 20,
    optimizer: Optimizer | None = None,
    plant: Any = None,
    hessian: str = "exact",
    n_jobs: int | None = None,
    seed: int = 0,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    *,
    samples: int = 8,
    require: Any = (),
    like: Plant | Model | None = None,
    guard: Plant | None = None,
) -> TuningResult:
    """Lower the mean loss over the tasks and plants, and return the best episode's controller.

    `plant` is as in `rollout`, a list of such, or a family, of which `samples` are drawn. The specs
    that you `require` are constraints. A trial that fails or diverges is a rejected step, and
    one whose loss runs away is dropped early. Run `i` has the seed `seed + i` in every episode.
    Ctrl-C returns the result so far. With a `checkpoint`, the same call resumes.

    With a `guard`, a `Plant` or a family, no weights go to `plant` until they do well on it.
    """
    episodes, hessian = check.integer("episodes", episodes), checked_hessian(hessian)
    seed, specs = check.integer("seed", seed, least=0), listed_specs(require)
    check.threads_for(n_jobs)
    # The runs of the first episode, of the best and of the present one are kept.
    check_room(mpc, tasks := listed_tasks(tasks), plant, samples, copies=3)
    trials = Trials.of(mpc, tasks, loss, listed_plants(plant, samples, seed), like, seed)
    jobs = with_specs(trials.jobs, specs)
    warn_of_lost_delay([*trials.plants, like], (job.task.period for job in jobs))

    def runs_of(controller: DiffMPC, **fields: Any) -> list[Rollout]:
        return run_all([job._replace(mpc=controller, **fields) for job in jobs], n_jobs)

    problem = trials.fingerprints(like) | {"hessian": hessian} if checkpoint else {}
    is_native = all(job.simulator is None for job in jobs)
    identity = Identity(
        {name: digest(part) for name, part in problem.items()},
        lambda theta: runs_of(mpc.with_theta(theta)),
        is_native,
    )
    tuner = Tuner(
        mpc,
        optimizer,
        seed=seed,
        checkpoint=checkpoint,
        require=specs,
        guard=guard,
        _identity=identity,
    )
    tuner._survey = Survey.of(trials, plant, samples, like)
    check_linearisable(specs, tuner._survey)
    tuner._set_guard(trials.jobs[: trials.tasks], samples)

    def result() -> TuningResult | None:
        if all(trial.failure for trial in tuner._progress.trials):
            return None
        bare = plant is None or plant is mpc.model
        return dataclasses.replace(tuner.result, _bare_jobs=trials.jobs if bare else ())

    # Only a loss that never falls along a run shows early that the run is lost.
    drops = is_native and not isinstance(loss, Loss) and isinstance(tuner._optimizer, TrustRegion)

    def ceiling() -> float | None:
        done = tuner._progress.trials
        if not drops or not done or done[-1].remedies is not None:
            return None
        best = best_of(done)
        most = _LOST * len(jobs) * best.loss
        if best.excess:
            # A trial that meets the specs may need a far higher loss, but it still does its task.
            most = max(most, *map(adrift_loss, tuner._progress.best_runs[: trials.tasks]))
        return most if 0 < most < math.inf else None

    def trial() -> None:
        is_first = not tuner._progress.trials
        if is_native and tuner._repeats():
            return None
        try:
            wanted = hessian if tuner._optimizer._needs_gradient else None
            runs = runs_of(tuner.ask(), hessian=wanted, ceiling=ceiling())
        except SolveError as error:
            if is_first:
                raise
            return tuner._fail(str(error))
        except PlantError as error:
            error.result = result()
            raise
        failures = [failure for run in runs if (failure := details_of(run).failure)]
        # Only on several plants is a start that fails worth repairing, and only if it gets going.
        if is_first and failures and not (is_several(plant) and any(len(run.u) for run in runs)):
            raise failures[0]
        return tuner._take(runs, is_several(plant) or type(plant) is Plant, n_jobs)

    try:
        _repeat(trial, tuner, episodes, progress)
    except KeyboardInterrupt:
        if (best := result()) is None:
            raise
        warnings.warn(
            f"tuning was interrupted; this is the best of {len(tuner.history)} episodes",
            stacklevel=2,
        )
        return dataclasses.replace(best, interrupted=True)
    best = result() or tuner.result
    if best.unmet:
        missed = ", ".join(f"{name} by {excess:.3g}" for name, excess in best.unmet.items())
        warnings.warn(f"no episode met all specs; the nearest misses {missed}", stacklevel=2)
    return best


def _repeat(trial: Any, tuner: Tuner, episodes: int, progress: bool) -> None:
    from tqdm import tqdm

    size = tuner._optimizer._trials_per_episode
    done = min(len(tuner._progress.trials) // size, episodes)
    with tqdm(
        total=episodes, initial=done, desc="tuning", unit="episode", disable=not progress
    ) as bar:
        while len(tuner._progress.trials) < episodes * size:
            trial()
            best = best_of(tuner._progress.trials)
            bar.set_postfix_str(
                f"best RMSE {best.rmse:.4g}" + ", specs not met" * (0 < best.excess < math.inf),
                refresh=False,
            )
            bar.update(len(tuner._progress.trials) // size - bar.n)
