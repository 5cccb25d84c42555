"""`tune`: the `Tuner`, fed with rollouts."""

from __future__ import annotations

import dataclasses
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from .._closed_loop import (
    Job,
    Loss,
    Rollout,
    Task,
    TrackingLoss,
    fingerprint,
    fingerprint_of_task,
    is_native,
    run_all,
    sample_task,
    traced_loss,
)
from .._controller import checked_hessian
from .._core import DiffMPC
from .._support import PathLike, PlantError, SolveError, check
from .identity import Identity, digest
from .result import TuningResult
from .trial import Optimizer, best_of
from .tuner import Tuner


def _listed(tasks: Any) -> list[Task]:
    listed = list(tasks) if isinstance(tasks, Iterable) else [tasks]
    if not listed:
        raise ValueError("tasks is empty; tuning needs at least one Task")
    return [check.instance("each of tasks", task, Task) for task in listed]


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
) -> TuningResult:
    """Lower the mean loss over the tasks, and return the best episode's controller.

    A trial that fails or diverges is a rejected step. Task `i` runs with the seed `seed + i` in
    every episode. Ctrl-C returns the result so far. With a `checkpoint`, the same call resumes.
    """
    traced = traced_loss(loss, check.instance("mpc", mpc, DiffMPC).model)
    sampled = [sample_task(task, mpc) for task in _listed(tasks)]
    episodes, hessian = check.integer("episodes", episodes), checked_hessian(hessian)
    is_native(plant)
    check.threads_for(n_jobs)
    problem = (
        {
            "tasks": [fingerprint_of_task(task) for task in sampled],
            "loss": traced.function,
            **fingerprint(plant),
            "hessian": hessian,
        }
        if checkpoint
        else {}
    )

    def runs_of(controller: DiffMPC, wanted: str | None = None) -> list[Rollout]:
        jobs = [
            Job(controller, i, t, traced, plant, wanted, seed + i) for i, t in enumerate(sampled)
        ]
        return run_all(jobs, n_jobs)

    identity = Identity(
        {name: digest(part) for name, part in problem.items()}, lambda: runs_of(mpc)
    )
    tuner = Tuner(mpc, optimizer, seed=seed, checkpoint=checkpoint, _identity=identity)

    def trial() -> None:
        try:
            runs = runs_of(tuner.ask(), hessian if tuner._optimizer._needs_gradient else None)
        except SolveError as error:
            if not tuner._progress.trials:
                raise
            return tuner._fail(str(error))
        except PlantError as error:
            error.result = tuner.result if tuner._progress.trials else None
            raise
        return tuner.tell(runs)

    try:
        _repeat(trial, tuner, episodes, progress)
    except KeyboardInterrupt:
        if not tuner._progress.trials:
            raise
        warnings.warn(
            f"tuning was interrupted; this is the best of {len(tuner.history)} episodes",
            stacklevel=2,
        )
        return dataclasses.replace(tuner.result, interrupted=True)
    return tuner.result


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
            bar.set_postfix_str(f"best RMSE {best.rmse:.4g}", refresh=False)
            bar.update(len(tuner._progress.trials) // size - bar.n)
