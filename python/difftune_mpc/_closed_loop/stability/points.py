"""The times of a task at which its loop is judged."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._support import Array
from ..running.job import Job
from ..tasks.table import rows_at

# The set points that are judged at most, and the samples of a reference that moves throughout.
_SET_POINTS, _SAMPLES = 32, 6


class Point(NamedTuple):
    """The conditions of `step`, which have held since the step `since`."""

    step: int
    since: int
    at_rest: bool


def _apart(rows: Array, count: int) -> list[int]:
    """So many of the rows, each far from those before it. The columns' extremes come first."""
    if len(rows) <= count:
        return list(range(len(rows)))
    spans = np.ptp(rows, axis=0)
    varies = spans > 1e-9 * np.abs(rows).max(axis=0)
    rows = rows[:, varies] / spans[varies]
    extremes = np.column_stack([rows.argmax(axis=0), rows.argmin(axis=0)]).ravel()
    chosen = [int(extremes[0]) if len(extremes) else 0]
    distances = np.linalg.norm(rows - rows[chosen[0]], axis=1)
    while len(chosen) < count and distances.max() > 0:
        left = extremes[distances[extremes] > 0.05]
        chosen.append(int(left[distances[left].argmax()] if len(left) else distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(rows - rows[chosen[-1]], axis=1))
    return chosen


def points_of(job: Job) -> list[Point]:
    """The last step of each set point, and samples of the steps between them."""
    task, steps = job.task, np.arange(job.task.steps + 1)
    references = np.hstack(
        [rows_at(rows, stride * steps) for rows, (stride, _) in (task.x_ref, task.u_ref)]
    )
    others = [
        rows_at(rows, steps) for rows in (job.plant.parameters, *(s[2] for s in task.schedules))
    ]
    conditions = np.hstack([references, *others])
    # A reference that has all but arrived is at rest.
    still = np.abs(np.diff(conditions, axis=0)) <= 1e-9 * np.ptp(conditions, axis=0)
    edges = np.flatnonzero(np.diff(still.all(axis=1), prepend=False, append=False)).reshape(-1, 2)
    rests = list({conditions[a].tobytes(): Point(int(b), int(a), True) for a, b in edges}.values())
    chosen = [rests[n] for n in _apart(conditions[[p.step for p in rests]], _SET_POINTS)]
    # A single step between two rests is a jump, and no motion.
    moving = ~still.all(axis=1)
    moving = np.flatnonzero(moving & np.append(moving[1:], True) & np.append(True, moving[:-1]))
    count = max(math.ceil(_SAMPLES * len(moving) / task.steps), 3)
    for k in moving[_apart(conditions[moving], count)]:
        chosen.append(Point(int(k), int(k), still[k, : references.shape[1]].all()))
    return sorted(chosen)
