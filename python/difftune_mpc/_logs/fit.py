"""Estimates a plant from logged runs, and says how well they determine it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._closed_loop import Plant, Range, in_steps, lowest
from .._problem import Model
from .._support import Array, Table, Tabular, check, in_given_order, new_figure
from .resampling import wraps_in
from .shooting import Estimate, Shooting
from .unknowns import Unknowns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Run = tuple[Array, Array]
# The steps of a prediction, and the most that an error may grow over them.
_LENGTH, _GROWTH = 24, 100.0
# The family reaches this many standard deviations to either side.
_REACH = 3.0


class _Candidate(NamedTuple):
    """The best fit at one delay."""

    problem: Shooting
    estimate: Estimate
    misfit: float

    def spread(self, count: int) -> tuple[Array, float]:
        """Each unknown's standard deviation, and how much the segments disagree beyond noise."""
        vector, starts, noise = self.estimate
        predicted = self.problem.predict(vector, starts)
        matrix, gradients, _ = self.problem.reduced(predicted, noise)
        # Against each unknown's whole effect, part of which the starts may absorb.
        effect = np.sqrt(
            np.sum((predicted.by_vector / noise[:, None]) ** 2, axis=(0, 1, 2)) + np.diag(matrix)
        )
        scale = np.where(effect > 0, effect, 1.0)
        values, directions = np.linalg.eigh(matrix / scale / scale[:, None])
        known = values > 1e-11
        inverse = (directions[:, known] / values[known]) @ directions[:, known].T
        plain, by_segment = np.diag(inverse), np.sum((gradients / scale @ inverse) ** 2, axis=0)
        std = np.sqrt(np.maximum(plain, by_segment)) / scale
        std[np.abs(directions[:, ~known]).max(axis=1, initial=0) > 1e-3] = np.inf
        excess = (by_segment / np.maximum(plain, 1e-300))[:count]
        return std[:count], float(excess.max(initial=1.0))


class Fit(Tabular):
    """The estimates, and the plant and the family that they make.

    `parameters` and `std` are by name, and `undetermined` names what the runs say little about.
    `model` has the estimates as its values, which are not tunable. `family` has the ranges that
    the runs can't rule out and, unless the plant had its own, the measurement noise that they show.
    """

    def __init__(
        self,
        unknowns: Unknowns,
        plant: Plant,
        period: float,
        candidates: dict[int, _Candidate],
        bias: Array,
    ) -> None:
        steps, count = min(candidates, key=lambda d: candidates[d].misfit), len(unknowns.start)
        self._best, self._period = candidates[steps], period
        vector, (std, excess) = self._best.estimate.vector[:count], self._best.spread(count)
        rivals = {
            d: c
            for d, c in candidates.items()
            if c.misfit <= self._best.misfit + excess * _REACH**2
        }
        size = np.maximum(np.abs(vector), np.abs(unknowns.start))
        unknown = ~(std <= size / 2)
        # An unknown that the runs say nothing about still gets a range that a plant can have.
        reach = np.where(np.isinf(std), size / 2, _REACH * std + bias)
        reach = np.where(unknown & (unknowns.start != 0), np.minimum(reach, size / 2), reach)
        centres = np.array([c.estimate.vector[:count] for c in rivals.values()])
        centres = np.where(np.isinf(std), vector, centres)
        low = centres.min(axis=0) - reach
        high = np.minimum(centres.max(axis=0) + reach, unknowns.upper)
        low = np.where(low <= unknowns.least, unknowns.lower, low)

        self.parameters, self.std = unknowns.named(vector), unknowns.named(std)
        self.undetermined = [name for name, flags in unknowns.named(unknown).items() if flags.any()]
        delay: Any = plant.delay
        self.delay = steps * period if isinstance(delay, Range) else float(delay)
        if isinstance(delay, Range):
            self.std["delay"] = period * float(np.sqrt(np.var(list(rivals)) + 1 / 12))
            self.undetermined += ["delay"] * (
                len(rivals) > max(2, len(unknowns.delays(period)) / 2)
            )
            ends = period * np.array([min(rivals) - 0.499, max(rivals) + 0.499])
            delay = Range(*np.clip(ends, delay.low, delay.high))
        self.model = unknowns.model(vector)
        self.plant = unknowns.plant(self.model, self.parameters, delay=self.delay)
        ranges = unknowns.named(np.array([Range(*ends) for ends in zip(low, high, strict=True)]))
        has_noise = np.any(in_given_order(lowest(plant.measurement_noise)))
        noise = {} if has_noise else {"measurement_noise": self._best.estimate.noise}
        self.family = unknowns.plant(self.model, ranges, delay=delay, **noise)
        if isinstance(delay, Range) and delay.low <= self.delay + 1e-9 * period:
            self.family = in_steps(self.family, period)
        self._ranges = ranges | {"delay": delay}

    def _tables(self) -> list[Table]:
        rows = []
        for name, std in self.std.items():
            value = self.parameters.get(name, self.delay)
            for index in np.ndindex(np.shape(std)):
                span: Any = np.asarray(self._ranges[name])[index]
                numbers = (float(np.asarray(v)[index]) for v in (value, std))
                rows.append(
                    [f"{name}{list(index) or ''}", *numbers, f"{span.low:.4g} to {span.high:.4g}"]
                )
        valid = self._best.problem.valid
        title = f"Fitted to {valid.sum()} samples, by predictions over {valid.shape[1] - 1} steps"
        weak = f"The runs don't determine: {', '.join(self.undetermined)}"
        return [Table(title, ["unknown", "estimate", "std", "family"], rows)] + [
            Table(weak, [], [])
        ] * bool(self.undetermined)

    def plot(self) -> Figure:
        """Each state's predictions against the log, with the runs one after the other."""
        problem, names = self._best.problem, self.model.state_names
        predicted = problem.predict(*self._best.estimate[:2]).x
        columns = min(len(names), 1 + (len(names) > 3) + (len(names) > 8))
        rows = -(-len(names) // columns)
        figure: Figure = new_figure((2 + 3.5 * columns, 0.8 + 1.6 * rows))
        times = np.where(problem.valid, self._period * problem.rows, np.nan)
        for i, name in enumerate(names):
            ax = figure.add_subplot(rows, columns, i + 1)
            ax.plot(times.ravel(), problem.logged[..., i].ravel(), ".", color="0.6", markersize=2)
            gapped = (
                np.pad(v, ((0, 0), (0, 1)), constant_values=np.nan).ravel()
                for v in (times, predicted[..., i])
            )
            ax.plot(*gapped, linewidth=1)
            ax.set(ylabel=name, xlabel="time (s)" * (i >= len(names) - columns))
        figure.legend(
            figure.axes[0].lines, ["log", "prediction"], loc="outside upper center", ncols=2
        )
        return figure


def _checked_runs(runs: Any, model: Model) -> list[Run]:
    if not isinstance(runs, Sequence) or not runs:
        raise ValueError("runs must be a list of at least one pair (x, u)")
    alone = isinstance(runs, tuple) and len(runs) == 2 and isinstance(runs[0], np.ndarray)
    checked = []
    for r, run in enumerate([runs] if alone else runs):
        if not isinstance(run, Sequence) or len(run) != 2:
            raise TypeError(f"run {r} must be a pair (x, u), as read_log returns it")
        x = check.finite(f"x of run {r}", run[0], model.state_names)
        u = check.finite(f"u of run {r}", run[1], model.control_names)
        x, u = (v[:, None] if v.ndim == 1 else v for v in (x, u))
        if x.shape[1:] != (model.nx,) or u.shape != (len(x) - 1, model.nu):
            raise ValueError(
                f"run {r} must have the shapes (N + 1, {model.nx}) and (N, {model.nu}), got "
                f"{x.shape} and {u.shape}"
            )
        if len(u) < 2:
            raise ValueError(f"run {r} is too short to fit: it has {len(u)} steps")
        checked.append((wraps_in(x).unwrapped(x), u))
    return checked


def _length(unknowns: Unknowns, runs: list[Run], period: float) -> int:
    """The longest prediction over which an unstable model stays near the log."""
    length = min(_LENGTH, max(sum(len(u) for _, u in runs) // 4, 2))
    probe = Shooting(unknowns, runs, period, 1, 0)
    with np.errstate(all="ignore"):
        vector = np.concatenate([unknowns.start, *(u[0] for _, u in runs)])
        steps = probe.predict(vector, probe.logged[:, 0]).by_start[probe.valid[:, 1], 1]
    rates = np.abs(np.linalg.eigvals(np.nan_to_num(steps[:: len(steps) // 200 + 1]))).max(axis=1)
    growth = np.log(max(np.quantile(rates, 0.9), 1.0001))
    return int(np.clip(np.log(_GROWTH) / growth, 2, length))


def fit(plant: Plant | Model, runs: Sequence[Any], dt: float | None = None) -> Fit:
    """Estimate a model's tunable `Parameter`s, and a plant's lag, gain and delay, from runs.

    An unknown lag or gain is a `Parameter`, and an unknown delay a `Range`. Each run is a pair
    `(x, u)` with rows `dt` seconds apart, which is the model's step by default.
    """
    plant = Plant(plant) if isinstance(plant, Model) else check.instance("plant", plant, Plant)
    if (model := plant.model) is None:
        raise ValueError("fit needs the plant's model: pass Plant(model, ...)")
    period = model.dt if dt is None else check.positive("dt", dt)
    unknowns, logged = Unknowns(plant, model, period), _checked_runs(runs, model)
    delays, count = unknowns.delays(period), len(unknowns.start)
    if not count and not isinstance(plant.delay, Range):
        raise ValueError("there is nothing to fit: no tunable Parameter, and no Range of delay")
    needed = 8 + 2 * count // model.nx
    if (steps := sum(max(len(u) - delays[-1], 0) for _, u in logged)) < needed:
        raise ValueError(
            f"the runs are too short to fit: they have {steps} steps beyond the delay, and {count} "
            f"unknowns need at least {needed}"
        )

    def fitted(length: int, delay: int, start: Array | None) -> _Candidate:
        problem = Shooting(unknowns, logged, period, length, delay)
        if (estimate := problem.solve(start)) is None:
            raise ValueError("the model is not finite along the runs; check their units and order")
        return _Candidate(problem, estimate, problem.misfit(estimate.noise))

    length, candidates = _length(unknowns, logged, period), dict[int, _Candidate]()
    # Short predictions are kinder to a poor start.
    start = fitted(min(length, 4), delays[len(delays) // 2], None).estimate.vector
    stride = -(-len(delays) // 8)
    wanted = {*delays[::stride], delays[-1]}
    while wanted:
        candidates |= {delay: fitted(length, delay, start) for delay in sorted(wanted)}
        best = min(candidates, key=lambda d: candidates[d].misfit)
        stride = -(-stride // 2)
        wanted = {
            d for d in (best - stride, best - 1, best + 1, best + stride) if d in delays
        } - set(candidates)
    # Feedback of the noise, and what the model lacks, bias an estimate by an amount that depends
    # on the length of the predictions. So half the length shows about how much.
    vector = candidates[best].estimate.vector
    bias = np.abs(fitted(max(length // 2, 2), best, vector).estimate.vector - vector)[:count]
    return Fit(unknowns, plant, period, candidates, bias)
