"""Runs jobs, in turn or through joblib."""

from __future__ import annotations

import copy
import uuid
from collections.abc import Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

from ..._support import PlantError, SolveError, check, prefixed
from .job import Job, run
from .result import Rollout, recorded

# The episodes that were left early. Threads of this process look here, and stop too.
_abandoned: set[str] = set()


def _run(job: Job, episode: str, own_plant: bool) -> dict[str, Any] | Exception:
    """The run's fields or its error, so that the first error does not depend on timing."""

    def poll() -> None:
        if episode in _abandoned:
            raise CancelledError

    try:
        fields = run(
            job._replace(simulator=copy.deepcopy(job.simulator)) if own_plant else job, poll
        )
    except (SolveError, PlantError, ValueError) as error:
        return prefixed(error, job.name)
    if failure := fields["_failure"]:
        prefixed(failure, job.name)
        if job.plant_text:
            failure.args = (f"{failure}. The plant is {job.plant_text}", *failure.args[1:])
        if failure.status == "dropped":
            raise failure
    return fields


def run_all(jobs: Sequence[Job], n_jobs: int | None) -> list[Rollout]:
    """Native plants share threads, on all cores by default. Python plants get processes if asked.

    An enclosing `joblib.parallel_config` overrides both. A run that fails is among the results,
    but one that is dropped raises.
    """
    episode = uuid.uuid4().hex
    try:
        outcomes = _outcomes(jobs, n_jobs, episode)
    except BaseException:
        _abandoned.add(episode)
        raise
    errors = [outcome for outcome in outcomes if isinstance(outcome, Exception)]
    if errors:
        # A broken plant must not hide behind a step that is merely rejected.
        raise min(errors, key=lambda error: isinstance(error, SolveError))
    return [recorded(job, fields) for job, fields in zip(jobs, outcomes, strict=True)]


def _outcomes(jobs: Sequence[Job], n_jobs: int | None, episode: str) -> list[Any]:
    if len(jobs) == 1 or n_jobs == 1:
        return [_run(job, episode, False) for job in jobs]
    import joblib

    native = all(job.simulator is None for job in jobs)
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
