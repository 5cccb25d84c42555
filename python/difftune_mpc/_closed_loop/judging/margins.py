"""How much more delay, and how much error of the gain, the nonlinear loop bears.

A probe runs the loop twice without noise, once with a small kick to the plant's input. The loop is
stable if both runs finish, the controls' response to the kick dies away, and, where constraints
act, neither an oscillation nor the error builds up. On a linear loop, that is the sign of the
slowest pole's growth.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._controller import to_json
from ..._core import Actuators
from ..._support import Array
from ..running.job import Job
from ..running.parallel import run_all
from ..running.result import Rollout

# Relative to each control's size.
_KICK = 1e-3
# What falls by less from the second third of a run to the last is not dying away.
_STEADY = 0.98
# The growth up to which a response that does not swing counts as a drift.
_DRIFT = 2.0
# The steps for which a reference that has come to rest is held, also per step of delay.
_HELD, _HELD_PER_DELAY = 600, 40
# Bounds those steps times the horizon times the size of the controller's file.
_WORK = 1e9
# Beyond these, a margin counts as unlimited.
_GAINS = (1 / 16, 1024.0)
_GAIN_TOLERANCE = 1.01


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


def _thirds(values: Array) -> tuple[float, float]:
    """The rows' size in the second third and in the last, tapered against a wave's phase."""
    third = max(len(values) // 3, 1)
    taper, squares = np.hanning(third + 2)[1:-1], np.sum(values**2, axis=1)
    parts = (np.resize(squares[-2 * third :], 2 * third)[:third], squares[-third:])
    return math.sqrt(taper @ parts[0] / taper.sum()), math.sqrt(taper @ parts[1] / taper.sum())


def _growth(response: Array) -> tuple[float, bool]:
    """The factor from the second third to the last, or 0 once it is gone; and whether it swings."""
    middle, last = _thirds(response)
    largest = response[len(response) // 3 :, np.abs(response[-1]).argmax()]
    gone = last <= 1e-3 * max(np.abs(response).max(), 1e-3 * _KICK)
    swings = bool(np.count_nonzero(np.diff(largest > 0)) >= 6)
    return 0.0 if gone else last / max(middle, 1e-300), swings


class Loop:
    """One task on one plant."""

    def __init__(self, job: Job) -> None:
        plant, task = job.plant, job.task
        quiet = plant._replace(
            process_noise=0 * plant.process_noise, measurement_noise=0 * plant.measurement_noise
        )
        self._job = job._replace(plant=quiet, hessian=None, terms=())
        at_rest = not np.ptp(task.reference_states()[-task.steps // 3 - 1 :], axis=0).any()
        affordable = int(_WORK / (len(to_json(job.mpc)) * job.mpc.horizon))
        self._longest = (
            max(affordable, task.steps) if at_rest and job.simulator is None else task.steps
        )
        self._nominal = self._runs(0, 1.0, [np.zeros(len(plant.gain))])[0]
        if self._nominal._failure and self._longest > task.steps:
            # A batch process, say, can't go on for ever.
            self._longest = task.steps
            self._nominal = self._runs(0, 1.0, [np.zeros(len(plant.gain))])[0]
        sizes = np.abs(self._nominal.u).max(axis=0, initial=0)
        self._sizes = np.where(sizes > 1e-9 * sizes.max(), sizes, sizes.max() or 1.0)
        # The growth without swings that is harmless: little more than the loop has as it is.
        self._drift = _DRIFT
        self.most_delay = max(self._longest // (16 if self._longest > 4 * task.steps else 6), 1)

    def _runs(
        self, delay: int, gain: float, kicks: Sequence[Array], stretch: int = 1
    ) -> list[Rollout]:
        job, plant = self._job, self._job.plant
        held = max(_HELD, _HELD_PER_DELAY * (max(plant.delays()) + delay), job.task.steps)
        job = job._replace(task=job.task._replace(steps=min(stretch * held, self._longest)))
        if job.simulator is not None:
            return run_all(
                [job._replace(simulator=_Altered(job, delay, gain, k)) for k in kicks], 1
            )
        plant = plant._replace(
            delay=tuple(steps + delay for steps in plant.delays()), gain=gain * plant.gain
        )
        return run_all([job._replace(plant=plant._replace(kick=k)) for k in kicks], None)

    def _motion(self, run: Rollout) -> list[tuple[float, float]]:
        """The control's rate and the tracking error, in the last two thirds."""
        return [
            _thirds(np.diff(run.u, axis=0, prepend=run.u[:1]) / self._sizes),
            _thirds((run.x - run.x_ref)[:, run._states]),
        ]

    def is_stable(self, delay: int = 0, gain: float = 1.0) -> bool:
        """With `delay` more steps, and the plant's gain times `gain`."""
        if self._nominal._failure:
            return False
        kick = _KICK * self._sizes * np.cos(1 + 2.4 * np.arange(len(self._sizes)))
        for stretch in (1, 4, 16):
            plain, kicked = self._runs(delay, gain, [0 * kick, kick], stretch)
            if plain._failure or kicked._failure:
                return False
            growth, swings = _growth((kicked.u - plain.u) / self._sizes)
            # Without swings, it may be the slow start of a stable response.
            if swings or not _STEADY < growth < 10 * _DRIFT or len(plain.u) == self._longest:
                break
        if (delay, gain) == (0, 1.0):
            self._drift = min(_DRIFT, 1.1 * max(growth, 1.0))
        if growth > (_STEADY if swings else self._drift):
            return False
        (rate, error), (usual_rate, usual_error) = self._motion(plain), self._motion(self._nominal)
        # The task's own size: how far the reference moves, and how far from it the run starts.
        size = np.ptp(np.vstack([plain.x[0], plain.x_ref])[:, plain._states], axis=0).max()
        # Where no control is needed in the end, no gain makes an offset: the loop has fallen away.
        needs_control = _thirds(self._nominal.u / self._sizes)[1] > 1e-2
        if not needs_control and error[1] > 2 * (size + usual_error[1]) + 1e-9:
            return False
        # A saturated loop may ring, or run away, without feeling the kick.
        rings = rate[1] > _STEADY * rate[0] and rate[1] > 5 * max(*usual_rate, 1e-3)
        return not any(plain._activity) or not (
            rings or (error[1] > 1.3 * error[0] and error[1] > 2 * size)
        )


def _edge(
    loops: Sequence[Loop], holds: Callable[[Loop, int], bool], most: Callable[[Loop], int]
) -> float:
    """The largest whole number up to which all loops hold, by doubling and bisection."""
    edge = math.inf
    for loop in loops:
        good, bad = 0, math.inf
        trial = min(1 if math.isinf(edge) else int(edge), most(loop))
        while trial > good:
            good, bad = (trial, bad) if holds(loop, trial) else (good, trial)
            trial = int(min(2 * good, most(loop), edge) if math.isinf(bad) else (good + bad) // 2)
        edge = edge if math.isinf(bad) else good
    return edge


def delay_margin(loops: Sequence[Loop]) -> float:
    """The further delay that all the stable loops bear, in seconds and in whole control periods."""
    periods = {loop._job.task.period for loop in loops}
    return min(
        period
        * _edge(
            [l for l in loops if l._job.task.period == period],
            Loop.is_stable,
            lambda l: l.most_delay,
        )
        for period in periods
    )


def gain_margin(loops: Sequence[Loop]) -> tuple[float, float]:
    """The least and the largest factor on the gain that all the stable loops bear."""

    def edge(limit: float) -> float:
        factor = _GAIN_TOLERANCE if limit > 1 else 1 / _GAIN_TOLERANCE
        most = round(math.log(limit, factor))
        return float(
            factor ** _edge(loops, lambda loop, n: loop.is_stable(0, factor**n), lambda _: most)
        )

    return edge(_GAINS[0]), edge(_GAINS[1])


def longest_probe(loops: Sequence[Loop]) -> float:
    """The most delay that the runs are long enough to judge."""
    return min(l.most_delay * l._job.task.period for l in loops)


def delay_text(margin: float, loops: Sequence[Loop]) -> str:
    if margin >= longest_probe(loops):
        return f"over {longest_probe(loops):.3g} s"
    return f"{margin:.4g} s" if margin else f"under {max(l._job.task.period for l in loops):.4g} s"
