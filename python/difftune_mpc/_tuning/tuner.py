"""The tuning loop, turned inside out."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._closed_loop import (
    Job,
    Plant,
    Rollout,
    Spec,
    Survey,
    check_linearisable,
    details_of,
    fingerprint_of_spec,
    limits_of,
    listed_specs,
    run_all,
    with_specs,
)
from .._core import DiffMPC
from .._support import Array, PathLike, SolveError, check
from .checkpoint import Checkpoint, Progress
from .guard import Guard, checked_guard
from .history import Episode
from .identity import Identity, digest
from .optimizers.trust_region import TrustRegion
from .repair import Repair, with_remedies
from .result import TuningResult
from .space import Space
from .trial import Optimizer, Trial, best_of

# After this many trials, a loop that only seems unstable is left to the optimizer.
_REPAIRS = 10


class Tuner:
    """Tuning for runs that you make yourself: `ask()` for a controller, and `tell(runs)` of it.

    The specs that you `require` are judged on those runs. With a `checkpoint`, each `tell` is
    saved, and a new tuner on that file goes on from there.

    With a `guard`, a `Plant` or a family, it asks only for weights that have done well on that. It
    learns the tasks from the runs that you tell, so the start itself is not tried on it.
    """

    __module__ = "difftune_mpc"
    _specs: Sequence[Spec] = ()
    _repair: Repair | None = None
    # The plants that the runs are on, and those of the guard, once the tasks are known.
    _survey: Survey | None = None
    _guard: Plant | None = None
    _watch: Guard | None = None
    _proposal: Array | None = None

    def __init__(
        self,
        mpc: DiffMPC,
        optimizer: Optimizer | None = None,
        *,
        seed: int = 0,
        checkpoint: PathLike | None = None,
        require: Any = (),
        guard: Plant | None = None,
        _identity: Identity | None = None,
    ) -> None:
        self._start = check.instance("mpc", mpc, DiffMPC)
        if not isinstance(optimizer, Optimizer | None):
            raise TypeError(
                "optimizer must be TrustRegion(), GradientDescent(rate) or PolicySearch(), got "
                f"{optimizer!r}"
            )
        self._optimizer = optimizer or TrustRegion()
        self._seed = check.integer("seed", seed, least=0)
        self._specs, self._guard = listed_specs(require), checked_guard(guard)
        if self._specs and not self._optimizer._takes_specs:
            raise ValueError(f"require needs the TrustRegion; {optimizer!r} can't heed specs")
        self._search = self._optimizer._start(Space(mpc), self._seed)
        # The controller to try, and the number of trials that the search has taken in.
        self._next, self._digested = mpc, 0
        identity = _identity or Identity({})
        problem = {
            "optimizer": repr(self._optimizer),
            "seed": str(self._seed),
            **identity.fingerprints,
        }
        if self._specs:
            problem["specs"] = digest([fingerprint_of_spec(spec, mpc) for spec in self._specs])
        self._checkpoint = None if checkpoint is None else Checkpoint(checkpoint, mpc, problem)
        # Replaced whole, so that Ctrl-C never leaves half a trial.
        self._progress = (
            self._checkpoint.read(identity._replace(fingerprints=problem))
            if self._checkpoint
            else Progress()
        )

    def ask(self) -> DiffMPC:
        """The controller to run next. It stays the same until `tell`."""
        while self._digested < len(trials := self._progress.trials):
            self._proposal = self._advance(trials[self._digested])
            self._digested += 1
        if self._proposal is not None:
            # It stays a proposal until it has passed, also if that is interrupted.
            self._next, self._proposal = self._allowed(self._vetted(self._proposal)), None
        return self._next

    def _vetted(self, theta: Array) -> Array:
        accepted = best_of(self._progress.trials).theta
        if self._guard is None:
            return theta
        if self._survey is not None:
            self._set_guard(self._survey.jobs)
        if self._watch is not None:
            return self._watch.vetted(theta, accepted)
        # A new tuner on a checkpoint does not know the tasks yet.
        guard, vetted = self._progress.vetted or ("", accepted)
        return vetted if guard == repr(self._guard) else accepted

    def _set_guard(self, tasks: Sequence[Job], samples: int = 8) -> None:
        if self._guard is not None and self._watch is None:
            watch = Guard(self._guard, tasks, self._specs, samples, self._seed)
            watch.check_start(self._start)
            self._watch = watch

    def _advance(self, trial: Trial) -> Array:
        if trial.remedies is not None and (self._repair or not self._digested):
            self._repair = self._repair or Repair(Space(self._start))
            return self._repair.advance(trial)
        if self._repair:
            space, self._repair = Space(self._start), None
            space.start = trial.theta
            self._search = self._optimizer._start(space, self._seed)
        return self._search.advance(trial)

    def _allowed(self, theta: Array) -> DiffMPC:
        """The controller at `theta`, or nearer the best one if a penalty would turn negative."""
        best = best_of(self._progress.trials).theta
        for _ in range(30):
            with contextlib.suppress(ValueError):
                return self._start.with_theta(theta)
            theta = (theta + best) / 2
        return self._start.with_theta(best)

    def tell(self, runs: Rollout | Sequence[Rollout] | None) -> None:
        """Report the asked controller's `rollout` or `replay` of each task. `None` is failure."""
        if runs is None:
            if not self._progress.trials:
                raise ValueError(
                    "tuning needs a start that works, but the first run was reported as failed"
                )
            return self._fail("the run was reported as failed")
        theta, listed = self.ask().theta, [runs] if isinstance(runs, Rollout) else runs
        if (
            not isinstance(listed, Sequence)
            or not listed
            or not all(isinstance(run, Rollout) for run in listed)
        ):
            raise TypeError(f"runs must be the results of rollout or replay, got {runs!r}")
        if not all(np.array_equal(run.mpc.theta, theta) for run in listed):
            raise ValueError(
                "runs must be of the controller that ask() returned, but one has another theta"
            )
        if self._optimizer._needs_gradient and any(run.gradient is None for run in listed):
            raise ValueError("runs must have a gradient, but one was made with gradient=False")
        if (count := len(self._progress.initial_runs)) not in (0, len(listed)):
            raise ValueError(
                f"runs must cover the same {count} tasks in every episode, got {len(listed)}"
            )
        jobs = [job for run in listed if (job := details_of(run).job)]
        if len(jobs) < len(listed) and (self._specs or self._guard):
            raise ValueError(
                "runs must come from this release's rollout or replay, to be judged by specs or "
                "guarded"
            )
        named = [job._replace(name=f"task {i}") for i, job in enumerate(jobs)]
        survey = Survey(named, ["its plant"] * len(jobs))
        check_linearisable(self._specs, survey)
        if self._specs:
            # The specs' sensitivities come from making each run again, from its record.
            listed = run_all(with_specs(jobs, self._specs), None)
        self._survey = survey
        self._take(list(listed))
        if self._guard and self._checkpoint:
            vetted = repr(self._guard), self.ask().theta
            self._progress = self._progress._replace(vetted=vetted)
            self._checkpoint.write(self._progress)
        return None

    def _take(self, runs: list[Rollout], repair: bool = False, n_jobs: int | None = None) -> None:
        """Record runs that have the specs' terms. Some may have failed."""
        theta, trials = self.ask().theta, self._progress.trials
        if failures := [failure for run in runs if (failure := details_of(run).failure)]:
            count = f"{len(failures)} of {len(runs)} runs failed; " * (len(failures) > 1)
            trial = Trial(theta, failure=f"{count}{failures[0]}")
        else:
            trial = Trial.of(
                theta, runs, limits_of(self._specs, runs, self._survey or Survey((), ()))
            )
            if lost := [
                limit for limit in trial.limits if limit.at_least and np.isinf(limit.value)
            ]:
                cause = f"{lost[0].name} is not determined, since no operating point was found"
                if not trials:
                    raise ValueError(f"{cause}; assess shows on which plant")
                trial = Trial(theta, failure=cause)
            trial = trial.on_the_scales_of(next((t for t in trials if t.limits), trial))
        if (
            repair
            and all(earlier.remedies is not None for earlier in trials)
            and (trial.failure or len(trials) < _REPAIRS)
        ):
            trial = with_remedies(trial, runs, n_jobs)
        self._record(trial, runs)

    def _repeats(self) -> bool:
        """Where runs depend on the weights alone: records a trial again, if it is asked for."""
        theta = self.ask().theta
        for trial in self._progress.trials:
            if trial.remedies is None and np.array_equal(trial.theta, theta):
                self._record(dataclasses.replace(trial), [])
                return True
        return False

    def _fail(self, cause: str) -> None:
        self._record(Trial(self.ask().theta, failure=cause), [])

    def _record(self, trial: Trial, runs: list[Rollout]) -> None:
        old = self._progress
        trials = [*old.trials, trial]
        self._progress = Progress(
            trials, old.initial_runs or runs, runs if best_of(trials) is trial else old.best_runs
        )
        if self._checkpoint:
            self._checkpoint.write(self._progress)

    @property
    def history(self) -> list[Episode]:
        """The finished episodes."""
        trials, size = self._progress.trials, self._optimizer._trials_per_episode
        return [Episode._of(trials[i : i + size]) for i in range(0, len(trials) - size + 1, size)]

    @property
    def result(self) -> TuningResult:
        """The result so far."""
        trials, initial, runs, _ = self._progress
        if not trials:
            raise ValueError("there is no result before the first tell")
        if (best := best_of(trials)).failure:
            raise SolveError(
                f"none of {len(trials)} trials got through all its runs. In the nearest, "
                f"{best.failure}"
            )
        return TuningResult(
            self._start.with_theta(best.theta),
            best.loss,
            best.rmse,
            self.history,
            list(runs),
            list(initial),
            _limits=best.limits,
            _survey=self._survey,
            _why_idle=self._why_idle(),
        )

    def _why_idle(self) -> str:
        if getattr(self._search, "is_over", False):
            return "no step promised a further gain"
        return "the guard let no further step pass" if self._guard else ""
