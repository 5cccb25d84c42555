"""A task's loop, linearised at its operating points.

At a set point, that is the loop's equilibrium, whether it is stable or not. At a sample of a moving
reference, it is the state that moves on just as the reference does.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ..._controller import at_period, description_of, values_of, wraps_of
from ..._core import DiffMPC, OpenedLoop
from ..._support import Array, SolveError
from ..plants.sampled_plant import NOTHING
from ..running.job import Job, run, source_of
from ..tasks.table import rows_at
from .linear import LinearLoop, Step, balance, monodromy
from .points import Point, points_of

# The steps after which slow sensors must repeat.
_CYCLE = 60
# An operating point within this share of the task's size from the reference needs no rival.
_NEAR = 0.1
_ITERATIONS, _TOLERANCE = 30, 1e-7


class Linearised(NamedTuple):
    loop: LinearLoop
    point: Point
    # The loop's state, and whether a constraint is active.
    state: Array
    constrained: bool


class Loop:
    """One task on one plant, without noise. Each call may have other values of the controller's."""

    def __init__(self, job: Job) -> None:
        plant = job.plant
        # A reading that comes between two steps counts as coming at the later one.
        periods = np.ceil(plant.periods - 1e-9).astype(int)
        if math.lcm(*periods) > _CYCLE:
            periods = np.where(periods > 1, periods.max(), 1)
        quiet = plant._replace(
            process_noise=0 * plant.process_noise,
            measurement_noise=0 * plant.measurement_noise,
            periods=periods.astype(float),
        )
        self.job = job._replace(
            plant=quiet, hessian=None, terms=(), simulator=None, log=None, limits=None
        )
        self.points, self._cycle = points_of(job), math.lcm(*periods)
        self._source = source_of(self.job, [NOTHING, NOTHING])
        self._opened = self._cold()
        self._wraps, self._sensing = wraps_of(job.mpc), description_of(job.mpc).sensing
        self._extra = len(self._sensing.disturbances) if self._sensing else 0
        self._known: dict[Point, Array] = {}
        # The points at which the loop has been seen to drift away with a constraint active.
        self.saturated = set[Point]()

    def _cold(self) -> OpenedLoop:
        mpc, task = self.job.mpc, self.job.task
        return OpenedLoop(at_period(mpc, task.period), task, self._source)

    def _conditions(self, mpc: DiffMPC, point: Point) -> list[Array]:
        task, values, k = self.job.task, values_of(mpc), np.array([point.step])
        for start, size, rows in task.schedules:
            values[start : start + size] = rows_at(rows, k)[0]
        stages = np.arange(mpc.horizon + 1) * (not point.at_rest)
        x_ref, u_ref = (
            rows_at(rows, a * k + b * stages) for rows, (a, b) in (task.x_ref, task.u_ref)
        )
        return [values, x_ref, u_ref[:-1], rows_at(self.job.plant.parameters, k)[0]]

    def _resting(
        self, x: Array, u: Array, d: Array | None = None, hidden: Array | None = None
    ) -> Array:
        x = np.append(x, self.job.plant.hidden if hidden is None else hidden)
        parts = x, u, np.zeros(self._extra) if d is None else d
        return np.array(self._opened.resting(self._source, [part.tolist() for part in parts]))

    def _motion(self, point: Point) -> Array:
        """By how much the state moves on in a cycle."""
        rows, (stride, _) = self.job.task.x_ref
        nx, nu = len(self.job.task.x0), len(self.job.plant.gain)
        ends = rows_at(rows, stride * np.array([point.step, point.step + (not point.at_rest)]))[
            :, :nx
        ]
        move = self._cycle * np.diff(self._wraps.unwrapped(ends), axis=0)[0]
        return self._resting(move, np.zeros(nu), hidden=0 * self.job.plant.hidden)

    def _evaluate(
        self, state: Array, conditions: Sequence[Array]
    ) -> tuple[Array, list[Step], bool]:
        flat, constrained = self._opened.cycle(self._source, [state, *conditions], self._cycle)
        n = len(state)
        tables = flat.reshape(self._cycle, -1, 1 + n + len(self.job.plant.gain))
        if not np.isfinite(flat).all():
            raise SolveError("the loop is not finite", "not_finite")
        steps = [Step(t[:n, 1 : 1 + n], t[:n, 1 + n :], t[n:, 1 : 1 + n]) for t in tables]
        return tables[-1, :n, 0], steps, constrained

    def _at(self, point: Point, state: Array, steps: list[Step], constrained: bool) -> Linearised:
        plant, period = self.job.plant, self.job.task.period
        own = round(self._sensing.delay.max() / period) if self._sensing else 0
        loop = LinearLoop(steps, period, plant.sizes[0], max(*self._source.delay, own))
        return Linearised(loop, point, state, constrained)

    def _settle(self, point: Point, state: Array, conditions: Sequence[Array]) -> Linearised | None:
        """By Newton's method. All that may be left of the residual is a drift."""
        motion = self._motion(point)
        after, steps, constrained = self._evaluate(state, conditions)
        for _ in range(_ITERATIONS):
            whole = monodromy([step.A for step in steps])
            inverse, scales = _inverse(whole), balance(whole)

            def size(vector: Array, scales: Array = scales) -> float:
                return float(np.linalg.norm(vector / scales))

            step, reach = inverse @ (after - state - motion), size(state) + size(after) + 1e-300
            if size(step) <= _TOLERANCE * reach or size(step) < 1e-12:
                left = after - state - motion
                drifts = size(whole @ left - left) <= 1e-6 * size(left) and not constrained
                if size(left) > 1e-5 * reach + 1e-12 and not drifts:
                    self.saturated |= {point} if constrained else set()
                    return None
                return self._at(point, state + step, steps, constrained)
            for share in 0.5 ** np.arange(8):
                try:
                    trial = self._evaluate(moved := state + share * step, conditions)
                except SolveError:
                    continue
                if size(inverse @ (trial[0] - moved - motion)) < size(step):
                    state, (after, steps, constrained) = moved, trial
                    break
            else:
                return None
        return None

    def _along_the_run(self, mpc: DiffMPC) -> dict[Point, list[Array]]:
        """For each point that the run reaches: its mean state, control and disturbances there."""
        fields, found = run(self.job._replace(mpc=mpc)), {}
        x, u, nx = fields["x"], fields["u"], mpc.model.nx
        estimates = np.zeros((len(x), nx)) if fields["_estimates"] is None else fields["_estimates"]
        d = estimates.reshape(-1, nx + self._extra)[:, nx:]
        for point in self.points:
            # Before the controller sees the next set point coming.
            ahead = round(mpc.horizon * mpc.model.dt / self.job.task.period)
            last = point.step if point.step == self.job.task.steps else point.step - ahead
            last = min(max(last, (point.since + point.step) // 2), self.job.task.steps - 1)
            if last < len(u):
                span = slice(last - (last - min(point.since, last)) // 4, last + 1)
                found[point] = [rows[span].mean(axis=0) for rows in (x, u, d)]
        return found

    def _guesses(
        self, mpc: DiffMPC, point: Point, seen: dict[Point, list[Array]]
    ) -> Iterator[Array]:
        """At the reference; then where the run has got to, with and without the tracked states."""
        task, (_, x_ref, u_ref, _) = self.job.task, self._conditions(mpc, point)
        goal, tracked = x_ref[:1, : len(task.x0)], self.job.loss.states
        if has_goal := not (task.has_only_outputs() or task.follow):
            yield self._resting(goal[0], u_ref[0])
        seen |= seen or self._along_the_run(mpc)
        x, u, d = seen.get(point) or (task.x0, self.job.plant.u_start, np.zeros(self._extra))
        if has_goal:
            aimed = x.copy()
            aimed[tracked] = self._wraps.nearest(goal, x[None])[0, tracked]
            yield self._resting(aimed, u, d)
        yield self._resting(x, u, d)

    def _find(
        self, mpc: DiffMPC, point: Point, seen: dict[Point, list[Array]]
    ) -> Linearised | None:
        """Of several, the one nearest the reference: a machine that has fallen over is stable."""
        conditions, tracked = self._conditions(mpc, point), self.job.loss.states
        goal, found = conditions[1][:1, : mpc.model.nx], list[tuple[float, Linearised]]()

        def miss(state: Array) -> float:
            x = self._wraps.nearest(state[None, : goal.size], goal)
            return float(np.linalg.norm((x - goal)[0, tracked]))

        def attempt(guess: Array) -> bool:
            with contextlib.suppress(SolveError):
                if at := self._settle(point, guess, conditions):
                    found.append((miss(at.state), at))
                    return True
            # The plan of a search that went astray is no start for the next.
            self._opened = self._cold()
            return False

        if point not in self._known or not attempt(self._known[point]):
            size = np.linalg.norm(
                np.ptp(np.vstack([self.job.task.x0, self.job.task.reference_states()]), axis=0)[
                    tracked
                ]
            )
            for guess in self._guesses(mpc, point, seen):
                if attempt(guess) and found[-1][0] <= _NEAR * size:
                    break
            # Among many equilibria, the search may end on a limit that the loop itself leaves.
            least, at = min(found, key=lambda pair: pair[0], default=(0.0, None))
            if at and at.constrained and point.at_rest and _grows(at.loop.whole):
                with contextlib.suppress(SolveError):
                    for _ in range(self.job.task.steps // self._cycle):
                        guess = self._evaluate(guess, conditions)[0].copy()
                    if attempt(guess) and found[-1][0] <= least + _NEAR**3 * size:
                        found = found[-1:]
        if not found:
            return None
        at = min(found, key=lambda pair: pair[0])[1]
        self._known[point] = at.state
        return at

    def linearise(self, mpc: DiffMPC, points: Sequence[Point] | None = None) -> list[Linearised]:
        """At each of these points, or of all, for which an operating point is found.

        While a moving reference saturates the controls, the loop is open and will not stay so. Such
        a point counts only if there is no other, not even with the reference held there.
        """
        points, seen = self.points if points is None else points, dict[Point, list[Array]]()
        found = [at for point in points if (at := self._find(mpc, point, seen))]
        lasting = [at for at in found if at.point.at_rest or not at.constrained]
        if all(at.constrained for at in found):
            held = (
                self._find(mpc, p._replace(at_rest=True), seen) for p in points if not p.at_rest
            )
            lasting += [at for at in held if at and not at.constrained]
        return lasting or found

    def slopes(self, mpc: DiffMPC, at: Linearised, steps: Array) -> Iterator[tuple[int, Array]]:
        """The derivative of the loop's matrix over a cycle by each entry of `theta` that has one,
        from a forward difference of its step. The operating point moves along."""
        values, *rest = self._conditions(mpc, at.point)
        after, here, _ = self._evaluate(at.state, [values, *rest])
        whole, inverse = monodromy([step.A for step in here]), None
        for entry in np.flatnonzero(steps).tolist():
            conditions = [values + steps[entry] * (np.arange(len(values)) == entry), *rest]
            with contextlib.suppress(SolveError, ValueError):
                moved, there, _ = self._evaluate(at.state, conditions)
                # The inverse is worked out only if the point moves at all.
                if not np.allclose(moved, after, rtol=1e-12, atol=0):
                    inverse = _inverse(at.loop.whole) if inverse is None else inverse
                    there = self._evaluate(at.state + inverse @ (moved - after), conditions)[1]
                yield entry, (monodromy([step.A for step in there]) - whole) / steps[entry]


def _grows(whole: Array) -> bool:
    return bool(np.abs(np.linalg.eigvals(whole)).max() > 1 + 1e-6)


def _inverse(whole: Array) -> Array:
    """Of `I − whole`, but for the directions in which the loop drifts."""
    scales = balance(whole)
    gap = np.eye(len(whole)) - whole * scales / scales[:, None]
    try:
        inverse = np.linalg.inv(gap)
    except np.linalg.LinAlgError:
        inverse = np.full(gap.shape, np.inf)
    if not np.abs(inverse).max() < 1e9:
        _, sizes, directions = np.linalg.svd(gap)
        drifts = directions[sizes < 1e-10 * sizes[0]].T
        inverse = np.linalg.pinv(np.hstack([gap, drifts]), 1e-10)[: len(gap)]
    return np.asarray(inverse * scales[:, None] / scales)
