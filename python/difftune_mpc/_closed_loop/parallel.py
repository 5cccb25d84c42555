"""Runs the tasks of an episode, in turn or through joblib."""

from __future__ import annotations

import copy
import uuid
from collections.abc import Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, NamedTuple

from .._core import DiffMPC
from .._support import PlantError, SolveError, check, prefixed
from .losses import TracedLoss
from .plants import is_native, source
from .result import Rollout
from .simulation import run
from .task import SampledTask

# The episodes that were left early. Threads of this process look here, and stop too.
_abandoned: set[str] = set()


class Job(NamedTuple):
    """One task's run. It holds no function of the user's but the plant, so it can be pickled."""

    mpc: DiffMPC
    number: int
    task: SampledTask
    loss: TracedLoss
    plant: Any
    hessian: str | None
    seed: int


def _run(job: Job, episode: str, own_plant: bool) -> dict[str, Any] | Exception:
    """The run's fields or its failure, so that the first failure does not depend on timing."""

    def poll() -> None:
        if episode in _abandoned:
            raise CancelledError

    try:
        plant = copy.deepcopy(job.plant) if own_plant else job.plant
        return run(
            job.mpc,
            job.task,
            job.loss.function,
            source(plant, job.mpc.model, job.task, job.seed),
            job.hessian,
            poll,
        )
    except (SolveError, PlantError, ValueError) as error:
        return prefixed(error, f"task {job.number}")


def run_all(jobs: Sequence[Job], n_jobs: int | None) -> list[Rollout]:
    """Native plants share threads, on all cores by default. Python plants get processes if asked.

    An enclosing `joblib.parallel_config` overrides both.
    """
    episode = uuid.uuid4().hex
    try:
        outcomes = _outcomes(jobs, n_jobs, episode)
    except BaseException:
        _abandoned.add(episode)
        raise
    failures = [outcome for outcome in outcomes if isinstance(outcome, Exception)]
    if failures:
        # A broken plant must not hide behind a step that is merely rejected.
        raise min(failures, key=lambda failure: isinstance(failure, SolveError))
    return [
        Rollout(job.mpc, _task=job.task, _states=job.loss.states, **fields)
        for job, fields in zip(jobs, outcomes, strict=True)
    ]


def _outcomes(jobs: Sequence[Job], n_jobs: int | None, episode: str) -> list[Any]:
    if len(jobs) == 1 or n_jobs == 1:
        return [_run(job, episode, False) for job in jobs]
    import joblib

    native = is_native(jobs[0].plant)
    prefer = "threads" if native else "processes"
    backend, _ = joblib.parallel.get_active_backend(prefer=prefer)
    if native and isinstance(backend, joblib.parallel.ThreadingBackend):
        # joblib polls for results every 10 ms, which is longer than many episodes.
        _, configured = joblib.parallel.get_active_backend()
        pool = ThreadPoolExecutor(
            min(len(jobs), check.threads_for(configured if n_jobs is None else n_jobs))
        )
        try:
            return list(pool.map(lambda job: _run(job, episode, False), jobs))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
    parallel = joblib.Parallel(n_jobs, prefer=prefer, max_nbytes=None)
    # Threads, also those of a cluster's worker, would otherwise share one plant.
    own_plant = not native and not isinstance(backend, joblib.parallel.LokyBackend)
    return list(parallel(joblib.delayed(_run)(job, episode, own_plant) for job in jobs))
