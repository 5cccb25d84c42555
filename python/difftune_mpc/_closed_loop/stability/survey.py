"""A controller's linearised loops on all the plants that it is to bear, with a family's corners."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

from ..._core import DiffMPC
from ..._support import check, one_blas_thread
from ..plants.corners import Corner, at_corner, corners_of, neighbours_of
from ..plants.plant import Plant, described
from ..running.job import Job
from ..running.trials import Trials, is_several, listed_plants, on_plant
from .operating import Linearised, Loop
from .points import Point

T = TypeVar("T")
# The number of a job, or those of a family and a task with a corner.
Key = int | tuple[int, int, Corner]


@one_blas_thread()
def in_parallel(work: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    if len(items := list(items)) < 2:
        return [work(item) for item in items]
    with ThreadPoolExecutor(min(len(items), check.threads_for(None))) as pool:
        return list(pool.map(work, items))


class Finding(NamedTuple):
    """The loop on one plant at one operating point."""

    key: Key
    at: Linearised
    # The plant, the task and the time, in words.
    where: str

    @property
    def damping(self) -> float:
        return self.at.loop.damping


class Scan(NamedTuple):
    findings: list[Finding]
    # The plants, in words, that have no operating point at all, or none for one set point.
    lost: list[str]

    def least(self) -> Finding | None:
        return min(self.findings, key=lambda finding: finding.damping, default=None)


class Survey:
    """Each of the `jobs` has the name of its plant. Each of the `families` comes with the numbers
    of the jobs on its samples, and with how many tasks those are for."""

    def __init__(
        self,
        jobs: Sequence[Job],
        names: Sequence[str],
        families: Sequence[tuple[Plant, range, int]] = (),
    ) -> None:
        self.jobs, self._names, self._families = jobs, names, families
        self._loops: dict[Key, Loop] = {}

    @classmethod
    def of(cls, trials: Trials, given: Any = None, samples: int = 1, like: Any = None) -> Survey:
        """For the `trials` on what was `given` as the plant."""
        families, first = [], 0
        for plant in given if isinstance(given, list | tuple) else [given]:
            count = trials.tasks * (samples if is_several(plant) else 1)
            families += [(plant, range(first, first + count), trials.tasks)] * is_several(plant)
            first += count
        pairs = zip(trials.jobs, trials.plants, strict=True)
        return cls(
            trials.jobs, [described(like if job.has_like else p) for job, p in pairs], families
        )

    @classmethod
    def around(cls, plant: Plant, tasks: Sequence[Job], samples: int, seed: int) -> Survey:
        """For the tasks of these jobs on another plant, or on the samples of a family."""
        pairs = [(one, job) for one in listed_plants(plant, samples, seed) for job in tasks]
        jobs = [
            on_plant(job, one)._replace(seed=seed + n, name=f"task {n % len(tasks)} on {one}")
            for n, (one, job) in enumerate(pairs)
        ]
        return cls.of(Trials(jobs, [one for one, _ in pairs], len(tasks)), plant, samples)

    def corner_jobs(self) -> list[Job]:
        """Each task on each family's first corners."""
        return [
            on_plant(self.jobs[n], one)._replace(name=f"task {task} on {one}")
            for family, numbers, tasks in self._families
            for corner in corners_of(family, self.jobs[0].mpc.model)
            for one in [at_corner(family, corner)]
            for task, n in enumerate(numbers[:tasks])
        ]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_loops": {}}

    @property
    def is_complete(self) -> bool:
        """Whether every plant has a model to linearise."""
        return all(job.is_modelled for job in self.jobs)

    def loop(self, key: Key) -> Loop:
        if key not in self._loops:
            if isinstance(key, int):
                job = self.jobs[key]
            else:
                family, numbers, _ = self._families[key[0]]
                job = on_plant(self.jobs[numbers[key[1]]], at_corner(family, key[2]))
            self._loops[key] = Loop(job)
        return self._loops[key]

    def _name(self, key: Key) -> str:
        if isinstance(key, int):
            name, job = self._names[key], self.jobs[key]
        else:
            family, numbers, _ = self._families[key[0]]
            name, job = described(at_corner(family, key[2])), self.jobs[numbers[key[1]]]
        return f"{name}, in {job.name.split(' on ')[0] or 'its task'}"

    def _look(
        self, mpc: DiffMPC, keys: Sequence[Key], scan: Scan, points: Sequence[Point] | None = None
    ) -> list[Finding]:
        """Adds the loops of these keys to the scan, and returns them."""
        found = []
        for key, loops in zip(
            keys, in_parallel(lambda key: self.loop(key).linearise(mpc, points), keys), strict=True
        ):
            name, loop = self._name(key), self.loop(key)
            known = loop.saturated | {at.point for at in loops}
            missing = [p for p in points or loop.points if p.at_rest and p not in known]
            if not loops:
                scan.lost.append(name)
            elif missing:
                scan.lost.append(f"{name} at {missing[0].step * loop.job.task.period:.4g} s")
            found += [
                Finding(key, at, f"{name} at {at.point.step * loop.job.task.period:.4g} s")
                for at in loops
            ]
        in_parallel(lambda finding: finding.damping, found)
        scan.findings.extend(found)
        return found

    def scan(self, mpc: DiffMPC) -> Scan:
        scan, sampled = Scan([], []), {n for _, numbers, _ in self._families for n in numbers}
        self._look(
            mpc,
            [n for n, job in enumerate(self.jobs) if job.is_modelled and n not in sampled],
            scan,
        )
        for f, (family, numbers, tasks) in enumerate(self._families):
            for task in range(tasks):
                self._scan_family(mpc, (f, task), family, numbers[task::tasks], scan)
        return scan

    def _scan_family(
        self, mpc: DiffMPC, place: tuple[int, int], family: Plant, samples: range, scan: Scan
    ) -> None:
        """Its first corners at all points. Further corners and the samples are tried at each set
        point, and at the one point of a moving reference at which those are least damped."""
        tried = corners_of(family, mpc.model)
        found = self._look(mpc, [(*place, corner) for corner in tried], scan)
        points, least = None, math.inf
        while found and (worst := min(found, key=lambda f: f.damping)).damping < least:
            least, every = worst.damping, self.loop(worst.key).points
            points = points or [p for p in every if p.at_rest or p.step == worst.at.point.step]
            corner = () if isinstance(worst.key, int) else worst.key[2]
            others = [c for c in neighbours_of(family, corner) if c not in tried]
            found, tried = (
                self._look(mpc, [(*place, c) for c in others], scan, points),
                tried + others,
            )
        self._look(mpc, samples, scan, points)
