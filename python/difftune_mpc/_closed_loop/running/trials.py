"""From what a user passes as tasks and plants to a job for each run."""

from __future__ import annotations

import json
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from ..._controller import Limits, description_of
from ..._core import DiffMPC
from ..._problem import Model, plain_step
from ..._support import check
from ..plants.plant import NoisyPlant, Plant, count_ranges
from ..plants.sampled_plant import sample_plant
from ..plants.simulator import check_simulator, settings_of
from ..tasks.losses import traced_loss
from ..tasks.task import Task, fingerprint_of_task, sample_task
from .job import Job

# About what the objects of a run take, in numbers.
_OVERHEAD = 500


def _is_native(plant: Any) -> bool:
    return plant is None or isinstance(plant, Model | Plant)


def checked_like(like: Any) -> Any:
    if not _is_native(like):
        raise TypeError(f"like must be a Plant or a Model, got {like!r}")
    return like


def is_several(plant: Any) -> bool:
    """Whether this is a list of plants or a family."""
    return isinstance(plant, list | tuple) or (isinstance(plant, Plant) and count_ranges(plant) > 0)


def listed_plants(plant: Any, samples: int, seed: int) -> list[Any]:
    """The plants, with each family's samples in its place."""
    samples = check.integer("samples", samples, limit="samples")
    listed = plant if isinstance(plant, list | tuple) else [plant]
    if not listed:
        raise ValueError("plant is an empty list; give at least one, or None for the model")
    return [
        one
        for each in listed
        for one in (
            each.sample(samples, seed) if isinstance(each, Plant) and is_several(each) else [each]
        )
    ]


def listed_tasks(tasks: Any) -> list[Task]:
    listed = list(tasks) if isinstance(tasks, Iterable) else [tasks]
    if not listed:
        raise ValueError("tasks is empty; at least one Task is needed")
    return [check.instance("each of tasks", task, Task) for task in listed]


def job_for(mpc: DiffMPC, task: Task, loss: Any, plant: Any = None, like: Any = None) -> Job:
    """The run on one plant. For a log, that is `like` alone."""
    known = description_of(check.instance("mpc", mpc, DiffMPC))
    if isinstance(plant, list | tuple):
        raise TypeError("plant is a list, but one plant is needed here; tune and assess take lists")
    if checked_like(like) is not None and _is_native(plant):
        raise ValueError(
            "like is for a simulator or a log; a Plant or a Model has its own gradient"
        )
    native, simulator = (plant, None) if _is_native(plant) else (like, plant)
    own = (native.model if isinstance(native, Plant) else native) or known.model
    sampled = sample_task(check.instance("task", task, Task), mpc, own.state_names)
    if simulator is not None:
        check_simulator(simulator, sampled.period)
    return Job(
        mpc,
        sampled,
        traced_loss(loss, mpc, task.x_ref is not None),
        sample_plant(native, known, sampled),
        simulator=simulator,
        has_like=like is not None,
    )


def on_plant(job: Job, plant: Plant) -> Job:
    """The job's task on another plant."""
    sampled = sample_plant(plant, description_of(job.mpc), job.task)
    return job._replace(
        plant=sampled, simulator=None, log=None, has_like=False, terms=(), plant_text=""
    )


def check_room(
    mpc: DiffMPC, tasks: Sequence[Task], plant: Any, samples: int, copies: int = 1
) -> None:
    """All runs are kept, each with its states, controls, estimates and times."""
    known = description_of(check.instance("mpc", mpc, DiffMPC))
    samples = check.integer("samples", samples, limit="samples")
    listed = plant if isinstance(plant, list | tuple) else [plant]
    plants = sum(samples if is_several(each) else 1 for each in listed)
    estimates = mpc.model.nx + len(known.sensing.disturbances) if known.sensing else 0
    steps = sum(check.integer("steps", task.steps, limit="steps") for task in tasks)
    width = mpc.model.nx + mpc.model.nu + 1 + estimates * bool(known.signals)
    what = f"the result of {steps} steps" + f" on each of {plants} plants" * (plants > 1)
    check.ensure_room(what, copies * plants * (steps * width + len(tasks) * _OVERHEAD))


class Trials(NamedTuple):
    """Each task on each plant: the first plant's runs, then the second's."""

    jobs: list[Job]
    # The plant of each job.
    plants: list[Any]
    tasks: int

    @classmethod
    def of(
        cls,
        mpc: DiffMPC,
        tasks: Sequence[Task],
        loss: Any,
        plants: Sequence[Any],
        like: Any,
        seed: int,
        limits: Limits | None = None,
    ) -> Trials:
        jobs: list[Job] = []
        mixed = not all(map(_is_native, plants))
        for j, plant in enumerate(plants):
            for i, task in enumerate(tasks):
                job = job_for(mpc, task, loss, plant, None if mixed and _is_native(plant) else like)
                name = f"task {i}" + f" on plant {j}" * (len(plants) > 1)
                job = job._replace(plant_text=repr(plant) if isinstance(plant, Plant) else "")
                jobs.append(job._replace(seed=seed + len(jobs), name=name, limits=limits))
        return cls(jobs, [plant for plant in plants for _ in tasks], len(tasks))

    def fingerprints(self, like: Any) -> dict[str, Any]:
        """What tells these runs from others, by name."""
        first, plants = self.jobs[0], self.plants[:: self.tasks]
        parts = [
            _fingerprint(plant, self.jobs[j * self.tasks :][: self.tasks])
            for j, plant in enumerate(plants)
        ]
        return {
            "tasks": [fingerprint_of_task(job.task) for job in self.jobs[: self.tasks]],
            "loss": first.loss.function,
            **(parts[0] if len(parts) == 1 else {"plant": parts}),
            **({} if like is None else {"like": [job.plant.fingerprint() for job in self.jobs]}),
        }


def _fingerprint(plant: Any, jobs: Sequence[Job]) -> dict[str, Any]:
    """The forms for a model, with or without noise, are those that checkpoints have always had."""
    if isinstance(plant, NoisyPlant):
        noise = [check.vector("noise", part) for part in plant._noise if not isinstance(part, dict)]
        if len(noise) == 2:
            return {"plant": [_fingerprint(plant.model, jobs)["plant"], noise]}
    if isinstance(plant, Model):
        return {"plant": [plant.dt, json.loads(plain_step(plant, plant.dt))]}
    return (
        {"plant": [job.plant.fingerprint() for job in jobs]}
        if isinstance(plant, Plant)
        else settings_of(plant)
    )
