"""The closed-loop gradient beside finite differences."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._core import DiffMPC
from ..._support import Array, SolveError, Table, Tabular, check
from ..running.result import Rollout
from ..running.simulation import rollout
from ..tasks.losses import Loss, TrackingLoss
from ..tasks.task import Task

# The shares of the step, each with how many like it are tried. In a long solve, rounding can decide
# the minimum, and then some steps miss the jump that others of the same size meet.
_SHORTER = {1.0: 10, 1e-2: 1, 1e-4: 1}
# The least roughness of a kink, and of a jump to another local minimum.
_KINK, _JUMP = 0.01, 0.3


@dataclass(frozen=True, eq=False, repr=False)
class GradientCheck(Tabular):
    """`error` is the largest difference over the largest entry, each scaled by its parameter."""

    names: list[str]
    gradient: Array
    finite_difference: Array
    error: float
    _shortened: float = 1.0
    # The names whose difference was taken to one side.
    _one_sided: tuple[str, ...] = ()

    def _tables(self) -> list[Table]:
        title = f"Relative error {self.error:.2g}"
        header = ["parameter", "gradient", "finite difference"]
        columns = [self.names, self.gradient, self.finite_difference]
        if self._one_sided:
            title += (
                f"; one-sided for {len(self._one_sided)} of {len(self.names)}, at a bound or a jump"
            )
            header.append("")
            columns.append(["one-sided" if name in self._one_sided else "" for name in self.names])
        if self._shortened < 1:
            title += (
                f"; the loop is rough nearby, so a step was cut to {self._shortened:.0e} of itself"
            )
        return [Table(title, header, list(zip(*columns, strict=True)))]


class _Slope(NamedTuple):
    value: float
    # The share of the step that it was taken over.
    share: float = 1.0
    one_sided: bool = False


class _Point(NamedTuple):
    """A run with one entry of `theta` moved."""

    move: float
    loss: float
    u: Array


def _scale_at_zero(
    run: Rollout, entry: int, step: float, moved_run: Callable[[DiffMPC], Rollout]
) -> float:
    """The size of an entry that is zero: `step` times it moves the controls by about that share."""
    scale, unit = 1.0, np.arange(run.mpc.theta.size) == entry
    sizes = np.abs(run.u).max(axis=0)
    sizes = np.maximum(sizes, 1e-6 * sizes.max()) if sizes.any() else 1.0
    for _ in range(8):
        # A step that fails, or that the bounds refuse on both sides, is too long.
        share = 1.0
        for sign in (1, -1):
            with contextlib.suppress(ValueError, SolveError):
                other = moved_run(run.mpc.with_theta(run.mpc.theta + sign * step * scale * unit))
                share = float((np.abs(other.u - run.u) / sizes).max())
                break
        if share < 1e-13 or step / 100 <= share <= 10 * step:
            break
        scale *= step / share
    return scale


def _points(
    mpc: DiffMPC, entry: int, moves: Iterable[float], moved_run: Callable[[DiffMPC], Rollout]
) -> Iterator[_Point]:
    """The runs at those moves that the bounds allow."""
    unit = np.arange(mpc.theta.size) == entry
    for move in moves:
        try:
            moved = mpc.with_theta(mpc.theta + move * unit)
        except ValueError:
            continue
        run = moved_run(moved)
        yield _Point(move, run.loss, run.u)


def _pairs(points: Iterable[_Point]) -> Iterator[tuple[_Point, _Point]]:
    """Each new point with the earlier ones that are not close to it."""
    earlier: list[_Point] = []
    for new in points:
        yield from ((old, new) for old in earlier if not 0.6 < old.move / new.move < 1 / 0.6)
        earlier.append(new)


def _roughness(points: list[_Point], negligible: float) -> float:
    """How far the controls bend, as a share of their move, unless the loss bends negligibly."""
    first, middle, last = sorted(points, key=lambda point: point.move)
    share = (middle.move - first.move) / (last.move - first.move)

    def bend(a: Any, b: Any, c: Any) -> float:
        return float(np.abs(a + share * (c - a) - b).max() / min(share, 1 - share))

    if bend(first.loss, middle.loss, last.loss) <= negligible:
        return 0.0
    return bend(first.u, middle.u, last.u) / float(np.abs(last.u - first.u).max() + 1e-300)


def _slope(
    run: Rollout,
    entry: int,
    step: float,
    negligible: float,
    moved_run: Callable[[DiffMPC], Rollout],
) -> _Slope:
    """That of the first smooth parabola through `run` and two others, or of the very first."""
    tried, own = [], _Point(0.0, run.loss, run.u)
    for share, count in _SHORTER.items():
        moves = np.outer(share * step * 0.95 ** np.arange(count), [-1, 1, 2, -2]).flat
        for a, b in _pairs(_points(run.mpc, entry, moves, moved_run)):
            to_a, to_b = ((point.loss - run.loss) / point.move for point in (a, b))
            slope = (to_a * b.move - to_b * a.move) / (b.move - a.move)
            tried.append(_Slope(slope, share, one_sided=(a.move > 0) == (b.move > 0)))
            roughness = _roughness([a, own, b], share * negligible)
            if roughness < _KINK:
                return tried[-1]
            if roughness < _JUMP:
                # One side alone would not show a kink that is close by.
                break
    return tried[0] if tried else _Slope(np.nan)


def check_gradient(
    mpc: DiffMPC,
    task: Task,
    loss: TrackingLoss | Loss | None = None,
    plant: Any = None,
    hessian: str = "exact",
    *,
    entries: Any = None,
    step: float = 1e-5,
    seed: int = 0,
    like: Any = None,
) -> GradientCheck:
    """Compare `rollout`'s gradient with central differences, one-sided at a bound.

    That takes two rollouts or more for each of the `entries` of `theta` (indices or names; all by
    default). `step` is relative to the entry; one that is zero is sized by its effect. Where it
    crosses a jump to another local minimum, each side is tried alone, and then steps of about that
    size; after that, and at a kink, a far shorter one. The printed result says when it took one
    side or a far shorter step.
    """
    check.instance("mpc", mpc, DiffMPC)
    step = check.positive("step", step)
    run = rollout(mpc, task, loss, plant, hessian=hessian, seed=seed, like=like)
    chosen = check.indices(
        "entries", slice(None) if entries is None else entries, mpc.parameter_names
    )
    scale = np.abs(mpc.theta)

    def moved_run(other: DiffMPC) -> Rollout:
        return rollout(other, task, loss, plant, gradient=False, seed=seed, like=like)

    for i in chosen:
        scale[i] = scale[i] or _scale_at_zero(run, i, step, moved_run)
    gradient = np.asarray(run.gradient)[chosen]
    steepest = np.abs(gradient * scale[chosen]).max(initial=0)
    found = [_slope(run, i, step * scale[i], 1e-4 * step * steepest, moved_run) for i in chosen]
    differences = np.array([slope.value for slope in found])
    # An entry that cannot move at all has no finite difference.
    worst, largest = (
        np.nanmax(np.abs(v) * scale[chosen], initial=0)
        for v in (gradient - differences, differences)
    )
    error = float(worst / max(largest, 1e-9 * abs(run.loss), 1e-300))
    names = [mpc.parameter_names[i] for i in chosen]
    shortest = min((slope.share for slope in found), default=1.0)
    one_sided = tuple(name for name, slope in zip(names, found, strict=True) if slope.one_sided)
    return GradientCheck(names, gradient, differences, error, shortest, one_sided)
