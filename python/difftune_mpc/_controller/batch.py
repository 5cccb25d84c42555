"""Many solves of one controller at once."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._core import DiffMPC, Solution, solve_many, vjp_many
from .._support import Array, by_name, ensure_room, finite, floats, instance, prefixed, threads_for
from .arguments import check_outputs
from .derivatives import Pullback


class BatchSolution(Sequence[Solution]):
    """The solutions of a batch, and their fields stacked. A failed sample's numbers are NaN."""

    __module__ = "difftune_mpc"

    def __init__(self, mpc: DiffMPC, solutions: list[Solution], threads: int) -> None:
        self._solutions, self._threads = solutions, threads
        nx, nu, horizon = mpc.model.nx, mpc.model.nu, mpc.horizon
        self._names = {"x": mpc.model.state_names, "u": mpc.model.control_names}
        self._shapes = {
            "x0": (nx,),
            "theta": mpc.theta.shape,
            "x_ref": (horizon + 1, nx),
            "u_ref": (horizon, nu),
            "u_prev": (nu,),
            "y_ref": (horizon + 1, mpc._outputs),
        }
        self.status: NDArray[np.str_] = np.array([s.status for s in solutions], dtype=str)
        self.solved: NDArray[np.bool_] = self.status == "solved"

    def __len__(self) -> int:
        return len(self._solutions)

    def __getitem__(self, index: Any) -> Any:
        return self._solutions[index]

    def __repr__(self) -> str:
        return f"<BatchSolution: {self.solved.sum()} of {len(self)} solved>"

    def _stacked(self, field: str, shape: tuple[int, ...]) -> Array:
        array = np.array([getattr(s, field) for s in self._solutions]).reshape(len(self), *shape)
        array[~self.solved] = np.nan
        return array

    @property
    def u0(self) -> Array:
        return self._stacked("u0", self._shapes["u_prev"])

    @property
    def x(self) -> Array:
        return self._stacked("x", self._shapes["x_ref"])

    @property
    def u(self) -> Array:
        return self._stacked("u", self._shapes["u_ref"])

    @property
    def cost(self) -> Array:
        return self._stacked("cost", ())

    def vjp(
        self,
        x: ArrayLike | None = None,
        u: ArrayLike | None = None,
        hessian: str = "exact",
        *,
        check: bool = True,
    ) -> Pullback:
        """Each sample's `Solution.vjp`, stacked. A failed one raises, or is NaN without `check`."""
        if x is None and u is None:
            raise TypeError("vjp needs a cotangent: x, u or both")
        cotangents = self._cotangent("x", x), self._cotangent("u", u)
        results = vjp_many(self._solutions, *cotangents, hessian, self._threads)
        fields = {
            name: np.full((len(self), *shape), np.nan) for name, shape in self._shapes.items()
        }
        for i, result in enumerate(results):
            if isinstance(result, Pullback):
                for name, array in fields.items():
                    array[i] = getattr(result, name)
            elif check:
                raise prefixed(result, f"sample {i}")
        return Pullback(
            **fields, one_sided=np.array([getattr(r, "one_sided", False) for r in results])
        )

    def _cotangent(self, name: str, value: ArrayLike | None) -> Array:
        shape = (len(self), *self._shapes[f"{name}_ref"])
        array = np.zeros(shape) if value is None else floats(name, value, self._names[name])
        if array.shape != shape:
            raise ValueError(f"{name} must have shape {shape}, got {array.shape}")
        return array


def _per_sample(name: str, value: Any, count: int, size: int) -> Array | None:
    if value is None:
        return None
    array = finite(name, value)
    if array.shape not in ((size,), (count, size)):
        raise ValueError(
            f"{name} must have shape ({size},) or ({count}, {size}), got {array.shape}"
        )
    return np.array(np.broadcast_to(array, (count, size)), order="C")


def reference_axes(
    name: str, shape: tuple[int, ...], count: int, stages: int, size: int
) -> tuple[int, int, int]:
    """The shape of a batch's reference as (1 or samples, 1 or stages, size)."""
    if shape == (stages, size) and stages == count > 1:
        raise ValueError(
            f"{name} of shape {shape} could be per stage or per sample; give it the shape "
            f"(1, {stages}, {size}) or ({count}, 1, {size})"
        )
    known = {
        (size,): (1, 1),
        (1, size): (1, 1),
        (count, size): (count, 1),
        (stages, size): (1, stages),
    }
    known |= {(a, b, size): (a, b) for a in (1, count) for b in (1, stages)}
    if shape not in known:
        raise ValueError(
            f"{name} must have shape ({size},), ({stages}, {size}), ({count}, {size}) or "
            f"({count}, {stages}, {size}), got {shape}"
        )
    return (*known[shape], size)


def _reference(name: str, value: Any, count: int, stages: int, size: int) -> Array | None:
    if value is None:
        return None
    array = finite(name, value)
    array = array.reshape(reference_axes(name, array.shape, count, stages, size))
    return np.array(np.broadcast_to(array, (count, *array.shape[1:])), order="C")


def _tracked(mpc: DiffMPC, count: int, x_ref: Any, y_ref: Any) -> Array | None:
    """The rows `[x_ref, y_ref]` of each sample."""
    stages, nx = mpc.horizon + 1, mpc.model.nx
    states = _reference("x_ref", x_ref, count, stages, nx)
    check_outputs(mpc._outputs, y_ref is not None, states)
    if not mpc._outputs:
        return states
    rows = np.zeros((count, stages, nx + mpc._outputs))
    rows[..., :nx] = 0.0 if states is None else states
    rows[..., nx:] = (
        0.0 if y_ref is None else _reference("y_ref", y_ref, count, stages, mpc._outputs)
    )
    return rows


def _values(
    mpc: DiffMPC, count: int, theta: Any, parameters: Mapping[str, Any] | None
) -> Array | None:
    if theta is None and parameters is None:
        return None
    ensure_room(f"the parameters of {count} samples", 2 * count * mpc._values.size)
    values, description = np.tile(mpc._values, (count, 1)), mpc._description
    if theta is not None:
        values[:, : mpc.theta.size] = _per_sample("theta", theta, count, mpc.theta.size)
    for name, value in instance("parameters", parameters or {}, Mapping).items():  # type: ignore[type-abstract]
        each = np.shape(value) == (count, *description.find(name).value.shape)
        for rows, entry in enumerate(value) if each else [(slice(None), value)]:
            values[rows, description.spans[name]] = description.stored(name, entry)
    return values


def _starts(x0: ArrayLike, nx: int) -> Array:
    array = finite("x0", x0)
    if array.ndim != 2 or array.shape[1] != nx:
        raise ValueError(f"x0 must have shape (samples, {nx}), got {array.shape}")
    return array


def _warm_starts(given: Any, count: int) -> list[Solution | None]:
    starts = [given] * count if given is None or isinstance(given, Solution) else given
    if not isinstance(starts, Sequence) or len(starts) != count:
        raise ValueError(f"warm_start must be a Solution, or one for each of the {count} samples")
    return list(starts)


def solve_batch(
    mpc: DiffMPC,
    x0: ArrayLike,
    x_ref: ArrayLike | None = None,
    u_ref: ArrayLike | None = None,
    u_prev: ArrayLike | None = None,
    warm_start: Any = None,
    *,
    theta: ArrayLike | None = None,
    parameters: Mapping[str, Any] | None = None,
    check: bool = False,
    n_jobs: int | None = None,
    y_ref: ArrayLike | None = None,
) -> BatchSolution:
    nx, nu, threads = mpc.model.nx, mpc.model.nu, threads_for(n_jobs)
    states, controls = mpc.model.state_names, mpc.model.control_names
    x_ref, u_ref = by_name("x_ref", x_ref, states), by_name("u_ref", u_ref, controls)
    u_prev = by_name("u_prev", u_prev, controls)
    theta = by_name("theta", theta, mpc.parameter_names)
    starts = _starts(by_name("x0", x0, states), nx)
    count = len(starts)
    each = (mpc.horizon + 1) * (3 * nx + 2 * nu + len(mpc.constraint_names))
    ensure_room(f"the solutions of a batch of {count}", count * each)
    arrays = [
        starts,
        _tracked(mpc, count, x_ref, y_ref),
        _reference("u_ref", u_ref, count, mpc.horizon, nu),
        _per_sample("u_prev", u_prev, count, nu),
        _values(mpc, count, theta, parameters),
    ]
    solutions = solve_many(mpc, arrays, _warm_starts(warm_start, count), threads)
    for i, solution in enumerate(solutions if check else ()):
        try:
            solution._check()
        except RuntimeError as error:
            raise prefixed(error, f"sample {i}") from None
    return BatchSolution(mpc, solutions, threads)
