"""All that one run needs, as plain data, and the run itself."""

from __future__ import annotations

import functools
import json
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._controller import Limits, at_period, description_of
from ..._core import DiffMPC, Dynamics, Follow
from ..._core import Loss as CompiledLoss
from ..._core import run as run_loop
from ..._problem import compiled_dynamics, with_inputs
from ..._support import Array
from ..plants.sampled_plant import NOTHING, SampledPlant
from ..plants.simulator import Guarded
from ..tasks.losses import TracedLoss
from ..tasks.task import SampledTask


class Term(NamedTuple):
    """A function of each step, of which a run reports the sum or the peaks."""

    # The JSON of the function.
    function: str
    # One for each step, or none for ones. A step of weight zero is left out.
    weights: Array = NOTHING
    peaks: bool = False
    # Whether it reads the state before the step, and not the one after.
    at_start: bool = False
    parameters: Array = np.zeros((0, 0))
    # The place of the spec that it belongs to.
    spec: int = 0

    @classmethod
    def of(
        cls, expression: Any, weights: Array = NOTHING, inputs: Iterable[Any] = (), **fields: Any
    ) -> Term:
        return cls(
            json.dumps(with_inputs("a spec", [expression, 0.0], list(inputs))), weights, **fields
        )


class Score(NamedTuple):
    """A term's sum, or its peak in each stretch of the run, with a gradient for each value."""

    values: Array
    gradients: Array
    curvature: Array | None


class Job(NamedTuple):
    """It holds no function of the user's but the simulator, so it can be pickled."""

    mpc: DiffMPC
    task: SampledTask
    loss: TracedLoss
    # The sensitivities pass through it. It gives the states too, unless a simulator or a log does.
    plant: SampledPlant
    seed: int = 0
    hessian: str | None = None
    terms: tuple[Term, ...] = ()
    simulator: Any = None
    # The true states, the readings and the controls. Without the first, the estimates stand in.
    log: tuple[Array | None, Array, Array] | None = None
    # What error messages call it.
    name: str = ""
    # Those of a `Runner`.
    limits: Limits | None = None
    # Whether `plant` is what the user said that a simulator or a log is like.
    has_like: bool = False
    # The `Plant` in words, for the message of a run that fails.
    plant_text: str = ""
    # A run whose loss passes this is dropped, and the others of its episode with it.
    ceiling: float | None = None

    @property
    def is_modelled(self) -> bool:
        """Whether `plant` stands for the machine."""
        return self.has_like or (self.simulator is None and self.log is None)


class Source(NamedTuple):
    """Where the states come from, as the core reads it."""

    dynamics: Dynamics
    sensors: Dynamics | None
    plant: SampledPlant
    delay: list[int]
    noise: list[Array]
    log: tuple[Array | None, Array, Array] | None
    # With whether it reads an estimator's signals.
    foreign: tuple[Guarded, bool] | None
    follow: Follow | None
    limits: Limits | None
    ceiling: float | None


_compiled = functools.lru_cache(maxsize=64)(CompiledLoss)
_compiled_follow = functools.lru_cache(maxsize=16)(Follow)


def _check_controls(planned: Array, logged: Array, names: Sequence[str]) -> None:
    """Warns if a logged control differs from the planned one by about as much as either varies."""
    gaps, sizes = (np.sqrt(np.mean(u**2, axis=0)) for u in (planned - logged, planned))
    allowed = 0.7 * np.maximum(planned.std(axis=0), logged.std(axis=0))
    for j in np.flatnonzero(gaps > allowed + 0.02 * sizes + 1e-6 * sizes.max() + 1e-12)[:1]:
        warnings.warn(
            f"the logged controls are not this controller's, so the gradient means little: "
            f"{names[j]} is off by {gaps[j]:.3g}, where the controller gives about {sizes[j]:.3g}. "
            "Check the log's units and columns, the weights, and the task",
            RuntimeWarning,
            stacklevel=5,
        )


def source_of(job: Job, noise: list[Array]) -> Source:
    model, task, plant, foreign = job.mpc.model, job.task, job.plant, None
    if job.simulator is not None:
        signals = description_of(job.mpc).signals
        guarded = Guarded(job.simulator, task.x0, job.seed, model.state_names, signals)
        foreign = guarded, bool(guarded.signals)
    references = (job.mpc.horizon + 1) * task.x_ref[0].shape[1]
    return Source(
        compiled_dynamics(plant.step, plant.sizes),
        compiled_dynamics(plant.sensors, plant.sizes) if plant.sensors else None,
        plant,
        [min(steps, task.steps) for steps in plant.delays()],
        noise,
        job.log,
        foreign,
        _compiled_follow(task.follow, model.nx, references) if task.follow else None,
        # A pickle of an earlier release has none on the sweeps.
        job.limits and (*job.limits, None)[:3],
        job.ceiling,
    )


def run(job: Job, poll: Callable[[], None] | None = None) -> dict[str, Any]:
    """The fields of a `Rollout` that the run itself produces. A `SolveError` is one of them."""
    model, task, plant = job.mpc.model, job.task, job.plant
    native = job.simulator is None and job.log is None
    source = source_of(job, plant.noise(task.steps, job.seed) if native else [NOTHING, NOTHING])
    terms = [
        (_compiled(term.function, (model.nx, model.nu, term.parameters.shape[1])), term)
        for term in (Term(job.loss.function), *job.terms)
    ]
    fields = run_loop(at_period(job.mpc, task.period), task, terms, source, job.hessian, poll)
    planned, readings = fields.pop("_planned"), fields.pop("_readings")
    if job.log is not None and not fields["_failure"]:
        _check_controls(planned.reshape(-1, model.nu), fields["u"], model.control_names)
    loss, *scores = (Score(*score) for score in fields["_scores"])
    return fields | {
        "_repeatable": native and not plant.is_noisy(),
        "_curvature": loss.curvature,
        "_scores": scores,
        "_estimates": fields["_estimates"] if plant.sensors else None,
        "log": (fields["x"], readings, fields["u"]) if source.foreign else job.log,
    }
