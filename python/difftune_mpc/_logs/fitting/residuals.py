"""What the prediction errors show: wild readings, lasting pushes, feedback, and a free run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._support import Array
from .likelihood import Likelihood, Point
from .runs import Run
from .scoring import minimum
from .search import CLOSE

# A wild reading is so many standard deviations from its prediction.
_WILD = 6.0
# The steps that the tests of whiteness and of feedback look back, and their level.
_LAGS, _LEVEL = 8, 1e-3
# The most that an error may grow in a free run.
_GROWTH = 30.0


def _standardised(likelihood: Likelihood, point: Point) -> list[Array]:
    with np.errstate(invalid="ignore"):
        return [trace.innovations / np.sqrt(trace.variances) for trace in likelihood.traces(point)]


def without_wild(likelihood: Likelihood, point: Point) -> Likelihood:
    """With only those readings ignored that are far off while the next one is not.

    A kick to the machine moves the readings after it too.
    """
    errors = _standardised(likelihood, point)
    runs = [
        run._replace(ignored=run.ignored | (np.abs(each) > _WILD))
        for run, each in zip(likelihood.runs, errors, strict=True)
    ]
    if _differ(runs, likelihood.runs):
        errors = _standardised(likelihood.but(runs=runs), point)
    for r, (run, each) in enumerate(zip(runs, map(np.abs, errors), strict=True)):
        wild = run.ignored & (each > _WILD)
        for i in np.flatnonzero(wild.any(axis=0)):
            rows, kept = np.flatnonzero(wild[:, i]), np.flatnonzero(~run.ignored[:, i])
            after = np.append(each[kept, i], 0.0)[np.searchsorted(kept, rows)]
            wild[rows, i] = (after < each[rows, i] / 2) & (len(kept) > 4 * len(rows))
        runs[r] = run._replace(ignored=wild | np.isnan(run.y))
    return likelihood.but(runs=runs) if _differ(runs, likelihood.runs) else likelihood


def _differ(these: list[Run], those: list[Run]) -> bool:
    return any((a.ignored != b.ignored).any() for a, b in zip(these, those, strict=True))


def needed(likelihood: Likelihood, point: Point) -> Array:
    """The variances, with zero for each process noise that the runs do as well without."""
    variances, floors = point.variances.copy(), likelihood.floors
    limit = likelihood.rescaled(point).misfit + 3
    for i in range(len(variances) - len(likelihood.turns)):
        tried = variances.copy()
        tried[i] = floors[i]
        if likelihood.rescaled(replace(point, variances=tried)).misfit < limit:
            variances = tried
    is_sensor = np.arange(len(floors)) >= len(floors) - len(likelihood.turns)
    return np.where((variances > floors) | is_sensor, variances, 0.0)


def _errors(likelihood: Likelihood, point: Point) -> list[Array]:
    pairs = zip(likelihood.runs, _standardised(likelihood, point), strict=True)
    return [np.where(run.ignored, 0.0, np.nan_to_num(errors)) for run, errors in pairs]


def _is_coloured(likelihood: Likelihood, point: Point) -> bool:
    """Whether an error tends to have the sign of those before it."""
    errors = np.concatenate(_errors(likelihood, point))
    sums = np.cumsum(errors, axis=0)
    for span in (1, _LAGS, _LAGS**2):
        products = errors[span + 1 :] * (sums[span:-1] - sums[: -span - 1])
        if (products.sum(axis=0) > 2.5 * np.sqrt(np.sum(products**2, axis=0))).any():
            return True
    return False


def with_pushes(likelihood: Likelihood, point: Point) -> tuple[Likelihood, Point]:
    """With a push that wanders beside each process noise, if the runs call for them.

    Feedback answers a lasting push, so a fit without it would blame the controls.
    """
    nx, period = likelihood.nx, likelihood.unknowns.period
    pushed = np.flatnonzero(needed(likelihood, point)[:nx])
    if not len(pushed) or not _is_coloured(likelihood, point):
        return likelihood, point
    wider = likelihood.but(pushed=tuple(pushed.tolist()))
    variances = np.insert(point.variances, nx, point.variances[pushed] / (10 * period) ** 2)
    found = minimum(wider, replace(point, variances=variances))
    return (wider, found) if found.misfit < point.misfit - CLOSE else (likelihood, point)


def has_feedback(likelihood: Likelihood, point: Point) -> bool:
    """Whether the errors of a free run help to predict a control, beyond the controls before it."""

    def lagged(values: Array, count: int) -> list[Array]:
        return [values[_LAGS - k : len(values) - k] for k in range(count)]

    rows = []
    for run, trace in zip(likelihood.runs, likelihood.traces(point), strict=True):
        free, errors = np.nan_to_num([trace.free, run.used - trace.free], posinf=0, neginf=0)[
            :, :-1
        ]
        if len(run.u) > _LAGS:
            sent = [*lagged(run.u, _LAGS + 1), np.ones((len(run.u) - _LAGS, 1))]
            rows.append(np.hstack([*sent, *lagged(free, _LAGS), *lagged(errors, _LAGS)]))
    nu, added = likelihood.runs[0].u.shape[1], _LAGS * len(likelihood.turns)
    if not rows or sum(map(len, rows)) / 2 < rows[0].shape[1] + _LAGS:
        return True
    now, known = np.split(np.concatenate(rows), [nu], axis=1)
    known /= np.maximum(np.abs(known).max(axis=0), 1e-300)
    for j, control in enumerate(now.T):
        # The jumps of a set point would drown the feedback between them.
        jumps = np.abs(control - np.concatenate([each[:, nu + j] for each in rows]))
        calm = jumps <= np.quantile(jumps, 0.75)
        if min(_chance(control[k], known[k], added) for k in (calm, jumps >= 0)) < _LEVEL / nu:
            return True
    return False


def _chance(wanted: Array, known: Array, added: int) -> float:
    """That the last columns, so many, would help as much by luck: the F-test."""
    from scipy.special import fdtrc

    without, within = (
        float(np.sum((wanted - part @ np.linalg.lstsq(part, wanted, rcond=1e-9)[0]) ** 2))
        for part in (known[:, :-added], known)
    )
    left, floor = len(known) - known.shape[1], 1e-12 * float(wanted @ wanted) + 1e-300
    return float(fdtrc(added, left, max(without - within, 0) / added * left / (within + floor)))


def stretch_of(likelihood: Likelihood, point: Point) -> int | None:
    """The steps after which the free run of a model that magnifies errors must start anew."""
    of, nx = likelihood.unknowns, likelihood.nx
    model, gain = of.model(point.values[:-1]), of.affine[2][0] + of.affine[2][1] @ point.values[:-1]
    x = np.concatenate([trace.estimates[:-1, :nx] for trace in likelihood.traces(point)])
    u, every = gain * np.concatenate([run.u for run in likelihood.runs]), len(x) // 100 + 1
    slopes = [
        model.jacobians(*at)[0]
        for at in zip(x[::every], u[::every], strict=True)
        if np.isfinite(at[0]).all()
    ]
    matrices, steps = np.nan_to_num(slopes or [np.eye(nx)]), model.dt / of.period
    rate = np.log(np.maximum(np.abs(np.linalg.eigvals(matrices)).max(axis=1), 1e-9)).mean() / steps
    longest = max(len(run.u) for run in likelihood.runs)
    lasts = np.log(_GROWTH) / rate if rate > 0 else np.inf
    # A chain of integrators magnifies an error too. A model that forgets does not for long.
    powers = matrices * likelihood.scales / likelihood.scales[:, None]
    with np.errstate(all="ignore"):
        while rate * longest > -1 and 2 * steps < min(lasts, longest):
            if not np.median(np.abs(powers := powers @ powers).max(axis=(1, 2))) < _GROWTH:
                lasts = steps
            steps *= 2
    return max(int(lasts), 1) if lasts < longest else None


def rms(likelihood: Likelihood, errors: Sequence[Array]) -> Array:
    """Of each signal's errors where it was read. An error that is NaN there counts as infinite."""
    used = ~np.concatenate([run.ignored for run in likelihood.runs])
    gaps, turns = np.concatenate(errors), likelihood.turns
    with np.errstate(all="ignore"):
        gaps = np.where(turns > 0, gaps - turns * np.round(gaps / turns), gaps)
        squares = np.where(np.isnan(gaps), np.inf, gaps**2)
        return np.asarray(np.sqrt(np.sum(squares, axis=0, where=used) / used.sum(axis=0)))


def free_errors(likelihood: Likelihood, point: Point, stretch: int | None) -> Array:
    pairs = zip(likelihood.runs, likelihood.traces(point, stretch), strict=True)
    return rms(likelihood, [run.y - trace.free for run, trace in pairs])
