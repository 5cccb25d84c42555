"""How likely the runs are at given values of the unknowns, from the core's filter."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._core import Predictor
from ..._problem import Model, prediction
from ..._support import Array
from .runs import Mask, Run, Sizes
from .unknowns import Delays, Unknowns

# The gradient is kept for about so many blocks of the log, whose scatter tests the model.
_BLOCKS = 24
# The filter starts so far from a run's fitted first state, in units of each state's size.
_START = 0.05
_OPENING = 100


@dataclass(frozen=True)
class Point:
    """Values for all that is estimated."""

    # The unknowns, and last the steps that a push lasts.
    values: Array
    # What a step adds to each state and each push; then those of the sensors.
    variances: Array
    # For each run: its first state, and the controls before it.
    starts: Array
    delays: Delays
    misfit: float = np.inf


class Slopes(NamedTuple):
    """By the values, by each variance's share of itself, and by a run's start in its units."""

    misfit: float
    # For each run, a gradient for each block; and the information.
    gradients: list[Array]
    information: Array


class Trace(NamedTuple):
    """A row for each step of a run."""

    innovations: Array
    variances: Array
    estimates: Array
    free: Array


class Likelihood:
    """Of these runs. Without `corrects`, there is no process noise, so the model runs free."""

    def __init__(self, unknowns: Unknowns, runs: list[Run], sizes: Sizes, turns: Array) -> None:
        self.unknowns, self.runs, self.sizes, self.turns = unknowns, runs, sizes, turns
        self.nx, self.corrects, self.moves_starts = unknowns.source.nx, True, True
        self.pushed: tuple[int, ...] = ()
        self.scales = np.ones(self.nx)
        controls = np.concatenate([run.u for run in runs])
        self._reach = np.maximum(np.ptp(controls, axis=0), np.abs(controls).max(axis=0))
        self._predictor = self._compiled(unknowns.source)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_predictor"}

    def _compiled(self, model: Model) -> Predictor:
        of = self.unknowns
        functions = prediction(model, of.signals, of.period, of.constants, self.pushed)
        return Predictor(*functions, self.turns.tolist())

    def but(self, model: Model | None = None, **changes: object) -> Likelihood:
        made = object.__new__(Likelihood)
        vars(made).update(vars(self), **changes)
        if model is not None or made.pushed != self.pushed:
            made._predictor = made._compiled(model or self.unknowns.source)
        return made

    def opening(self) -> Likelihood:
        """Of as much of each run as shows its start."""
        runs = [
            Run(y[: _OPENING + 1], u[:_OPENING], mask[: _OPENING + 1]) for y, u, mask in self.runs
        ]
        return self.but(runs=runs)

    @property
    def steps(self) -> int:
        return sum(len(run.u) for run in self.runs)

    @property
    def readings(self) -> int:
        return sum(int(np.count_nonzero(~run.ignored)) for run in self.runs)

    @property
    def is_read(self) -> Mask:
        """Whether each signal has a reading that counts."""
        return np.asarray(~np.all([run.ignored.all(axis=0) for run in self.runs], axis=0))

    @property
    def units(self) -> Array:
        """Of a run's start."""
        return np.concatenate([self.scales, self._reach])

    @property
    def floors(self) -> Array:
        """Of the variances."""
        states = np.concatenate([self.scales, self.scales[list(self.pushed)]])
        return np.concatenate([1e-8 * states * self.corrects, self.sizes.least]) ** 2

    @property
    def shares(self) -> Array:
        """Which column moves each variance. In a free run they move together, or the fit would
        give up one signal for another."""
        shares = np.eye(len(self.floors))
        if not self.corrects:
            shares[:] = shares[-1]
        return shares

    def _settings(self, point: Point, slopes: bool) -> tuple[list[Array], Array]:
        """Each a column of values and then their derivatives. The starts' values are left out."""
        nx, nz, count = self.nx, self.nx + len(self.pushed), len(point.values)
        width = 1 + slopes * (count + len(point.variances) + len(self.units))

        def dual(values: Array, first: int, by: Array) -> Array:
            rows = np.zeros((len(values), width))
            rows[:, 0] = values
            if slopes:
                rows[:, 1 + first : 1 + first + by.shape[1]] = by
            return rows

        constants, lag, gain = (
            dual(base + matrix @ point.values[:-1], 0, matrix)
            for base, matrix in self.unknowns.affine
        )
        ratio = self.unknowns.period / np.maximum(lag[:, :1], 1e-3 * self.unknowns.period)
        blend = lag * (-np.exp(-ratio) * ratio**2 / self.unknowns.period)
        blend[:, :1] = -np.expm1(-ratio)
        lasts = point.values[-1:]
        kept = dual(np.exp(-1 / lasts), count - 1, (np.exp(-1 / lasts) / lasts**2)[:, None])
        variances = dual(point.variances, count, point.variances[:, None] * self.shares)
        # A push starts with the variance that it has in the long run.
        share = -np.expm1(-2 / lasts[0])
        spread = variances[:nz] / share
        spread[:, 1:] += spread[:, :1] * 2 * kept[0, 0] * kept[:, 1:] / share
        spread[:nx] = dual((_START * self.scales * self.corrects) ** 2, 0, np.zeros((nx, 0)))
        starts = dual(
            0 * self.units, count + len(point.variances), np.diag(self.units * self.moves_starts)
        )
        shared = [np.vstack([kept, constants]), blend, gain, spread, variances[:nz], variances[nz:]]
        return shared, starts

    def _each_run(
        self, point: Point, slopes: bool, stretch: int | None = None
    ) -> list[tuple[list[float], list[Array]]]:
        shared, starts = self._settings(point, slopes)
        waits, found = self.unknowns.waits(point.delays), []
        block, pushes = max(self.steps // _BLOCKS, 1), np.zeros((len(self.pushed), starts.shape[1]))
        for (y, u, ignored), start in zip(self.runs, point.starts, strict=True):
            starts[:, 0] = start
            if (late := waits % 1).any():
                u = u + late * (np.vstack([start[self.nx :], u[:-1]]) - u)
            first = np.vstack([starts[: self.nx], pushes])
            settings = [*shared[:3], starts[self.nx :], first, *shared[3:]]
            steps = np.minimum(waits, len(u)).astype(int).tolist()
            found.append(self._predictor.run((y, u, ignored), settings, steps, block, stretch))
        return found

    def _earlier(self, point: Point) -> Array:
        """How far the controls before each run are from its first, which is a weak prior."""
        gaps = point.starts[:, self.nx :] - [run.u[0] for run in self.runs]
        return np.asarray(self.moves_starts * gaps / np.where(self._reach > 0, self._reach, 1.0))

    def _sums(self, point: Point) -> Array:
        return np.array([sums for sums, _ in self._each_run(point, False)])

    def misfits(self, point: Point) -> Array:
        """Each run's negative logarithm of the likelihood, but for a constant."""
        return np.asarray(self._sums(point).sum(axis=1) + np.sum(self._earlier(point) ** 2, 1)) / 2

    def misfit(self, point: Point) -> float:
        return float(self.misfits(point).sum())

    def rescaled(self, point: Point) -> Point:
        """With the common factor on all variances that suits the runs, and about that misfit."""
        squares, logs = self._sums(point).sum(axis=0)
        factor = max(squares / self.readings, 1e-12)
        if not factor < 1e100:
            return replace(point, misfit=np.inf)
        misfit = (self.readings * (1 + np.log(factor)) + logs) / 2
        return replace(
            point, variances=np.maximum(factor * point.variances, self.floors), misfit=misfit
        )

    def slopes(self, point: Point) -> Slopes:
        found, gaps = self._each_run(point, True), self._earlier(point)
        width, nu = len(point.values) + len(point.variances) + len(self.units), gaps.shape[1]
        gradients = [arrays[0].reshape(-1, width) for _, arrays in found]
        information = np.array([arrays[1] for _, arrays in found]).reshape(-1, width, width)
        for blocks, gap in zip(gradients, gaps, strict=True):
            blocks[0, -nu:] += gap
        information[:, -nu:, -nu:] += np.eye(nu)
        misfit = (sum(sum(sums) for sums, _ in found) + np.sum(gaps**2)) / 2
        return Slopes(float(misfit), gradients, information)

    def traces(self, point: Point, stretch: int | None = None) -> list[Trace]:
        """The free run starts anew from the estimate after each `stretch` of steps."""
        ny, nz, traces = len(self.turns), self.nx + len(self.pushed), []
        found = self._each_run(point, False, stretch or self.steps + 1)
        for run, (_, arrays) in zip(self.runs, found, strict=True):
            parts = [a.reshape(-1, n) for a, n in zip(arrays[2:], (ny, ny, nz, ny), strict=True)]
            lost = ((0, len(run.y) - len(parts[0])), (0, 0))
            traces.append(Trace(*(np.pad(part, lost, constant_values=np.nan) for part in parts)))
        return traces
