"""What `fit` returns: the estimates, how far to trust them, and the plants that they make."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ..._closed_loop import Plant, Range, in_steps, lowest
from ..._support import Array, Table, Tabular, in_given_order, new_figure
from . import residuals
from .likelihood import Likelihood, Point
from .region import Region, Uncertainty, size_of
from .runs import checked_runs, without_repeats, without_suspects
from .scoring import with_starts
from .search import POOR, first_states, is_coarse

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Findings(NamedTuple):
    likelihood: Likelihood
    best: Point
    spread: Uncertainty
    # Fits that the runs don't rule out: at other delays, and by the other criterion.
    rivals: list[Point]
    others: list[Point]
    # How far each unknown is in another minimum that fits as well.
    twins: Array
    # The filter with its noise, on the whole log and on an excerpt.
    whole: tuple[Likelihood, Point]
    brief: tuple[Likelihood, Point]


def _deviations(found: Findings) -> Array:
    """The standard deviation of each unknown and each delay.

    A fit that is `d` away and worse by `r` is what a deviation of `d / √(2 r)` would make.
    """
    best, period = found.best, found.likelihood.unknowns.period

    def implied(points: list[Point], least: float) -> Array:
        squares = [
            np.append((p.values - best.values)[:-1], period * np.subtract(p.delays, best.delays))
            ** 2
            / max(2 * (p.misfit - least) / found.spread.excess, 2)
            for p in points
        ]
        return np.asarray(np.max([0 * own, *squares], axis=0))

    own = np.append(np.diag(found.spread.covariance), np.full(len(best.delays), period**2 / 12))
    own += implied(found.rivals, best.misfit) + implied(found.others, np.inf)
    return np.asarray(np.sqrt(own + np.pad(found.twins**2 / 2, (0, len(best.delays)))))


def _hidden_noise(likelihood: Likelihood, point: Point) -> Array:
    """Each sensor's variance that the process noise would hide, since none is truly zero."""
    ny, last = len(likelihood.turns), len(point.values) + len(point.variances)
    information = np.einsum("rii->i", likelihood.slopes(point).information)[last - ny : last]
    return np.asarray(point.variances[-ny:] / np.sqrt(np.maximum(information, 1e-300)))


def _noise_settings(found: Findings, settings: dict[str, Any]) -> dict[str, Any]:
    """What the model leaves unexplained, as the settings of a family that had none of its own."""
    likelihood, point = found.brief
    of, nx, ny = likelihood.unknowns, likelihood.nx, len(likelihood.turns)
    levels, model = np.sqrt(residuals.needed(likelihood, point)), of.source
    sensors: Any = levels[-ny:] * likelihood.is_read
    if of.signals.names != model.state_names:
        sensors = dict(zip(of.signals.names, sensors.tolist(), strict=True))
    shown = {"process_noise": levels[:nx] if levels[:nx].any() else 0, "measurement_noise": sensors}
    changes = {n: v for n, v in shown.items() if not np.any(in_given_order(lowest(settings[n])))}
    pushes = np.concatenate([trace.estimates[:, nx:] for trace in likelihood.traces(point)])
    taken = {*settings["disturbances"], *model.control_names}
    changes["disturbances"] = settings["disturbances"] | {
        model.state_names[i]: Range(*np.nanquantile(push, [0.025, 0.975]))
        for i, push, level in zip(likelihood.pushed, pushes.T, levels[nx:], strict=False)
        if level and model.state_names[i] not in taken
    }
    return changes


def _span(span: Range) -> str:
    """With enough digits to tell its ends apart."""
    digits = next((n for n in range(4, 10) if f"{span.low:.{n}g}" != f"{span.high:.{n}g}"), 4)
    return f"{span.low:.{digits}g} to {span.high:.{digits}g}"


class Fit(Tabular):
    """The estimates, and the plant and the family that they make.

    `parameters` and `std` are by name, and `undetermined` names what the runs say little about.
    `delay`, `lag` and `noise` are ready for `DiffMPC` and `Estimator`. `rmse` has each signal's
    error in a free run. `model` has the estimates as its values, which are not tunable. `family`
    has the plants that the runs can't rule out, with the noise and the pushes that they show.
    """

    def __init__(self, found: Findings, stretch: int | None, repeating: list[int]) -> None:
        (likelihood, point), best = found.whole, found.best
        of, values = likelihood.unknowns, best.values[:-1]
        count, period = len(values), of.period
        is_least_lag = of.is_lag & (values <= of.least * (1 + 1e-9))
        vector = np.where(is_least_lag, np.minimum(of.lower, values), values)
        delays = [period * steps for steps in best.delays]
        self.model, settings = of.model(vector), of.arguments(vector, delays)
        self.plant = Plant(self.model, **settings)
        self.parameters, self.delay, self.lag = of.named(vector), settings["delay"], settings["lag"]

        std = _deviations(found)
        size = size_of(likelihood, best)
        std[:count][std[:count] > 100 * np.where(size > 0, size, 1.0)] = np.inf
        self.std = of.named(std[:count])
        weak = of.named(~(std[:count] <= size / 2))
        self.undetermined = [name for name, flags in weak.items() if flags.any()]
        # A delay that is not a whole number of steps moves the unknowns, but not the family's own.
        halves = [p for p in found.rivals if any(steps % 1 for steps in p.delays)]
        whole = [p for p in found.rivals if not any(steps % 1 for steps in p.delays)]
        ranges = Region(
            found.likelihood, best, found.spread, whole, found.others + halves
        ).entries()
        settings = of.arguments(np.array(ranges[:count], object), ranges[count:])
        self.family = Plant(self.model, **(settings | _noise_settings(found, settings)))
        if delays:
            self.std["delay"] = of.delay(std[count:].tolist())
            pairs = list(zip(ranges[count:], of.ranges, strict=True))
            if any(r.high - r.low > max(2 * period, (g.high - g.low) / 2) for r, g in pairs):
                self.undetermined.append("delay")
            if all(g.low <= d + 1e-9 * period for g, d in zip(of.ranges, delays, strict=True)):
                self.family = in_steps(self.family, period)
        names = ["delay"] if len(delays) == 1 else [f"delay[{i}]" for i in range(len(delays))]
        self._rows = [
            [name, float(value), float(deviation), _span(span)]
            for name, value, deviation, span in zip(
                of.labels + names, [*vector, *delays], std, ranges, strict=True
            )
        ]

        self._likelihood, self._point, self._stretch = likelihood, point, stretch
        traces = likelihood.traces(point, stretch)
        self._free = [trace.free for trace in traces]
        self._ahead = residuals.rms(likelihood, [trace.innovations for trace in traces])
        gaps = [run.y - free for run, free in zip(likelihood.runs, self._free, strict=True)]
        self.rmse = residuals.rms(likelihood, gaps)
        noise = np.maximum(point.variances[-len(self.rmse) :], _hidden_noise(*found.brief))
        self.noise = np.where(np.isnan(self.rmse), np.nan, np.sqrt(noise))
        self._notes = self._notes_on(found, std[:count], repeating)

    def _notes_on(self, found: Findings, std: Array, repeating: list[int]) -> list[str]:
        likelihood, best = self._likelihood, found.best
        of, values, names = likelihood.unknowns, best.values[:-1], likelihood.unknowns.signals.names
        misses = self.rmse > np.hypot(POOR * likelihood.sizes.spread, 1.1 * self.noise)
        margin = 1e-9 * np.abs(values)
        is_held = (values >= of.upper - margin) | (values <= of.lower + margin)
        is_held |= (values <= of.least + margin) & (of.lower > 0)
        held = [of.labels[i] for i in np.flatnonzero(is_held & (of.lower < of.upper))]
        pairs = zip(best.delays, of.delays, strict=True)
        held += ["delay"] * any(
            d and len(each) > 1 and d in (each[0], each[-1]) for d, each in pairs
        )
        wild = [
            f"{names[i]} in row {k}" + f" of run {r}" * (len(likelihood.runs) > 1)
            for r, run in enumerate(likelihood.runs)
            for k, i in np.argwhere(run.ignored & np.isfinite(run.y))
        ]
        is_stuck = likelihood.is_read & (likelihood.sizes.change <= likelihood.sizes.least)
        is_idle = is_stuck | ~misses & (self.rmse > 0.9 * likelihood.sizes.spread)
        # A lag acts here with its value at the end of each period, and so half a period early.
        sampled = of.is_lag & (4 * std < of.period)
        notes = {
            "The fit is poor: a free run misses much of {}. The model lacks something, or "
            "disturbances moved the machine": [names[i] for i in np.flatnonzero(misses)],
            "The model explains nothing of: {}": [names[i] for i in np.flatnonzero(is_idle)],
            "Taken as missing where it repeats its last reading: {}": [names[i] for i in repeating],
            "The runs don't determine: {}": self.undetermined,
            "Other values fit as well, so give bounds to those that you know: {}": [
                of.labels[i] for i in np.flatnonzero(found.twins)
            ],
            "On a limit of its range, so the truth may lie beyond it: {}": held,
            "Right for a loop at this period, but an actuator's own time constant differs by about "
            "half a period: {}": [of.labels[i] for i in np.flatnonzero(sampled)],
            "Set aside as wild: {}": wild[:8] + [f"and {len(wild) - 8} more"] * (len(wild) > 8),
        }
        return [text.format(", ".join(each)) for text, each in notes.items() if each] + [
            "The integrator's step is too long for these estimates, which make up for its error: "
            "give the model more substeps"
        ] * is_coarse(*found.brief)

    def score(self, runs: Sequence[Any]) -> Array:
        """Each signal's error in a free run of other `runs`, whose first states are estimated."""
        of = self._likelihood.unknowns
        logged, turns = checked_runs(runs, of.source, of.signals)
        logged = without_suspects(without_repeats(logged)[0])
        turns = np.maximum(turns, self._likelihood.turns)
        likelihood = self._likelihood.but(of.source, runs=logged, turns=turns)
        point = with_starts(likelihood, first_states(likelihood, self._point))
        return residuals.free_errors(
            residuals.without_wild(likelihood, point), point, self._stretch
        )

    def _tables(self) -> list[Table]:
        likelihood = self._likelihood
        spread = np.where(np.isnan(self.rmse), np.nan, likelihood.sizes.spread)
        columns = (self.rmse, spread, self._ahead, self.noise)
        rows = [
            [name, *map(float, numbers)]
            for name, *numbers in zip(likelihood.unknowns.signals.names, *columns, strict=True)
        ]
        title = f"Errors over {likelihood.steps} steps"
        if self._stretch:
            title += f" (the model magnifies them, so a free run lasts {self._stretch})"
        return [
            Table(title, ["signal", "free run", "spread", "one step", "noise"], rows),
            Table("Estimates", ["unknown", "estimate", "std", "family"], self._rows),
            *(Table(note, [], []) for note in self._notes),
        ]

    def plot(self) -> Figure:
        """Each signal's free run against the log, with the runs one after the other."""
        of, runs = self._likelihood.unknowns, self._likelihood.runs
        names = of.signals.names
        columns = min(len(names), 1 + (len(names) > 3) + (len(names) > 8))
        rows = -(-len(names) // columns)
        figure: Figure = new_figure((2 + 3.5 * columns, 0.8 + 1.6 * rows))
        logged, free = (
            np.concatenate([np.pad(p, ((0, 1), (0, 0)), constant_values=np.nan) for p in parts])
            for parts in ([run.used for run in runs], self._free)
        )
        times = of.period * np.arange(len(logged))
        for i, name in enumerate(names):
            ax = figure.add_subplot(rows, columns, i + 1)
            ax.plot(times, logged[:, i], ".", color="0.6", markersize=2)
            ax.plot(times, free[:, i], linewidth=1)
            ax.set(ylabel=name, xlabel="time (s)" * (i >= len(names) - columns))
        figure.legend(
            figure.axes[0].lines, ["log", "free run"], loc="outside upper center", ncols=2
        )
        return figure
