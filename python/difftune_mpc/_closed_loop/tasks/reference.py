"""Trajectories, ours and RotorPy's, as references for a model's state."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._support import Array, Wraps, by_name, check, labels_of

QUADROTOR_STATES = ("px", "py", "pz", "vx", "vy", "vz", "qw", "qx", "qy", "qz", "wx", "wy", "wz")


class Trajectory:
    """A position over time. Call it with a time or an array of times, and a `derivative`.

    As a task's `x_ref` it is the whole state if it has that size, and the position and velocity of
    the built-in double integrator and quadrotor. For any other model, use `with_velocity`.
    """

    __module__ = "difftune_mpc.trajectories"
    # The columns of the DataFrame that it was made from.
    _columns: Sequence[Any] = ()

    def __init__(self, function: Callable[[Array, int], Array], duration: float = math.inf) -> None:
        """`function(times, derivative)` returns a row for each time."""
        self._function, self.duration = function, duration

    def __call__(self, t: ArrayLike, derivative: int = 0) -> Array:
        times = check.finite("t", t)
        rows = self._function(times.reshape(-1), check.integer("derivative", derivative, least=0))
        return rows.reshape(*times.shape, rows.shape[-1])

    def _at_times(self, times: Array) -> Array:
        return self(times)

    def with_velocity(self, rest: ArrayLike = ()) -> Trajectory:
        """The trajectory of `[position, velocity, rest]`, where `rest` is constant."""
        constant = check.finite("rest", rest).reshape(-1)

        def stacked(t: Array, n: int) -> Array:
            return np.hstack(
                [self(t, n), self(t, n + 1), np.tile(constant * (n == 0), (len(t), 1))]
            )

        return Trajectory(stacked, self.duration)


class Interpolated(Trajectory):
    """A trajectory through `points`, which `make` builds anew from the same without their wraps."""

    def __init__(self, make: Callable[[Array], Trajectory], points: Array) -> None:
        plain = make(points)
        super().__init__(plain._function, plain.duration)
        self._make, self._points = make, points


def labelled(trajectory: Trajectory, points: Any) -> Trajectory:
    trajectory._columns = labels_of(points)
    return trajectory


def is_trajectory(reference: Any) -> bool:
    """Ours, or one of RotorPy's, whose `update(t)` gives the flat outputs."""
    rotorpy = callable(getattr(reference, "update", None)) and not hasattr(reference, "__len__")
    return rotorpy or isinstance(reference, Trajectory)


def quadrotor_state(flat: dict[str, Any]) -> Array:
    """The reference state for RotorPy's flat outputs: level, and turned by the yaw."""
    half = flat.get("yaw", 0.0) / 2
    return np.array(
        [
            *flat["x"],
            *flat["x_dot"],
            math.cos(half),
            0,
            0,
            math.sin(half),
            0,
            0,
            flat.get("yaw_dot", 0.0),
        ],
        dtype=float,
    )


def as_state_reference(reference: Any, names: Sequence[str], wraps: Wraps | None = None) -> Any:
    if not is_trajectory(reference):
        return reference
    if not isinstance(reference, Trajectory):
        return lambda t: quadrotor_state(reference.update(t))
    size = reference(0.0).size
    if size == len(names):
        order = list(range(size))
        if not set(names).isdisjoint(reference._columns):
            order = by_name("x_ref", dict(zip(reference._columns, order, strict=True)), names)
        if isinstance(reference, Interpolated):
            return reference._make((wraps or Wraps()).unwrapped(reference._points[:, order]))
        return Trajectory(lambda t, n: reference(t, n)[:, order], reference.duration)
    rest = {(1, ("p", "v")): [], (3, QUADROTOR_STATES): [1, 0, 0, 0, 0, 0, 0]}.get(
        (size, tuple(names))
    )
    if rest is None:
        raise ValueError(
            f"x_ref is a trajectory in {size} dimensions, but the model has {len(names)} states; "
            "pass trajectory.with_velocity(rest), or a function of time that returns the state"
        )
    return reference.with_velocity(rest)
