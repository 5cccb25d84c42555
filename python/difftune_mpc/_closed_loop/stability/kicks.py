"""The margins of a simulator that is like no `Plant`, and so can't be linearised.

A probe runs the loop twice without noise, once with a small kick to the plant's input. It passes if
the response to the kick dies away. That shows only the end of a task, and nothing behind a
saturated control. So where the reference moves, a constraint is active at the end, or the run is
too short to tell, a margin is not determined.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..._core import Actuators
from ..._support import Array
from ..running.job import Job
from ..running.parallel import run_all
from ..running.result import Rollout
from .margins import Margins, edge, gain_edges

# Relative to each control's size.
_KICK = 1e-3
# From the second third of a run to the last, the controls' response must fall by the first factor,
# and the states' may grow by the second, since some drift.
_DYING, _DRIFTING = 0.98, 1.2
# The factors on the gain, and the share of the run as a delay, up to which it searches.
_GAINS, _DELAY = (1 / 16, 1024.0), 1 / 6
UNDETERMINED = Margins(math.nan, math.nan, math.nan)


class _Altered:
    """A simulator with more delay, another gain and a kick."""

    def __init__(self, job: Job, delay: int, gain: float, kick: Array) -> None:
        self._plant, self._kick, nu = job.simulator, kick, len(kick)
        self._settings = [delay] * nu, [1.0] * nu, [gain] * nu, job.plant.u_start.tolist()

    def reset(self, x0: Array, seed: int) -> Any:
        self._actuators, self._push = Actuators(*self._settings), self._kick
        return self._plant.reset(x0, seed)

    def step(self, u: Array) -> Any:
        u, self._push = self._actuators.apply(u) + self._push, 0 * u
        return self._plant.step(u)


def _growth(response: Array) -> float:
    """The most that a column grows from the second third to the last. One that is gone has 0."""
    third = max(len(response) // 3, 1)
    # Tapered against a wave's phase.
    taper, squares = np.hanning(third + 2)[1:-1], response**2
    middle, last = taper @ squares[-2 * third :][:third], taper @ squares[-third:]
    gone = last <= 1e-6 * taper.sum() * squares.max(axis=0)
    return float(np.sqrt(np.where(gone, 0, last / middle.clip(1e-300)).max()))


def _run(job: Job, delay: int, gain: float, kick: Array) -> Rollout:
    return run_all([job._replace(simulator=_Altered(job, delay, gain, kick))], 1)[0]


def probed_margins(job: Job) -> Margins:
    job, calm = job._replace(hessian=None, terms=()), np.zeros(job.mpc.model.nu)
    tables = [job.task.x_ref[0], job.task.u_ref[0], *(rows for *_, rows in job.task.schedules)]
    if any(np.ptp(rows, axis=0).any() for rows in tables) or job.task.follow or job.task.steps < 12:
        return UNDETERMINED
    if (nominal := _run(job, 0, 1.0, calm))._failure:
        return Margins(0.0, 1.0, 1.0)
    early = job._replace(task=job.task._replace(steps=2 * job.task.steps // 3))
    if nominal._activity != _run(early, 0, 1.0, calm)._activity:
        return UNDETERMINED
    sizes = np.abs(nominal.u).max(axis=0)
    kick = _KICK * np.where(sizes > 0, sizes, 1.0) * np.cos(1 + 2.4 * np.arange(len(sizes)))

    def excess(delay: int, gain: float) -> float:
        """Above one if the probe fails."""
        plain, kicked = (_run(job, delay, gain, push) for push in (calm, kick))
        if plain._failure or kicked._failure:
            return math.inf
        # A saturated loop may ring, or run away, without feeling the kick.
        if any(plain._activity) and plain._activity != _run(early, delay, gain, calm)._activity:
            return math.inf
        return max(_growth(kicked.u - plain.u) / _DYING, _growth(kicked.x - plain.x) / _DRIFTING)

    if (own := excess(0, 1.0)) > 1:
        return Margins(0.0, 1.0, 1.0) if own > 2 else UNDETERMINED
    steps = edge(lambda n: excess(n, 1.0) <= 1, max(int(_DELAY * job.task.steps), 1))
    low, high = gain_edges(lambda gain: excess(0, gain) <= 1, _GAINS)
    # Where the search ran out, the loop bears at least that much.
    delay = job.task.period * min(steps, max(int(_DELAY * job.task.steps), 1))
    return Margins(delay, max(low, _GAINS[0]), min(high, _GAINS[1]))
