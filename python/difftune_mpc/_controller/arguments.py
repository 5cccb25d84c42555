"""The arguments of a solve that take more than a change of type."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core import DiffMPC
from .._support import Array, check


def check_outputs(count: int, has_y_ref: bool, x_ref: Array | None) -> None:
    if has_y_ref and not count:
        raise ValueError("y_ref is given, but the cost has no outputs; use an OutputCost, or x_ref")
    if count and not has_y_ref and x_ref is not None and x_ref.any():
        raise ValueError("an OutputCost tracks y_ref and not x_ref; pass y_ref=")


def _rows(name: str, given: Any, rows: int, size: int, names: Sequence[str] = ()) -> Array:
    """One point or a row for each stage, as rows."""
    array = check.floats(name, given, names)
    if array.size == size and check.as_vector(array).ndim == 1:
        return np.tile(array.reshape(-1), (rows, 1))
    if array.shape == (rows, size) or (array.shape == (rows,) and size == 1):
        return np.array(array.reshape(rows, size), order="C")
    raise ValueError(
        f"{name} must have shape ({size},) for one point or ({rows}, {size}) for all stages, got "
        f"{array.shape}"
    )


def with_outputs(x_ref: Array | None, y_ref: Any, sizes: tuple[int, int, int]) -> Array:
    """The rows `[x_ref, y_ref]` that the core reads, end to end."""
    stages, nx, ny = sizes
    check_outputs(ny, y_ref is not None, x_ref)
    rows = np.zeros((stages, nx + ny))
    rows[:, :nx] = 0.0 if x_ref is None else x_ref.reshape(-1, nx)
    rows[:, nx:] = 0.0 if y_ref is None else _rows("y_ref", y_ref, stages, ny)
    return rows.reshape(-1)


def runner_settings(
    mpc: Any, iterations: Any, seconds: Any, sweeps: Any, dt: Any
) -> tuple[Any, ...]:
    def count(name: str, value: Any) -> int | None:
        return None if value is None else check.integer(name, value, limit="iterations")

    limits = (
        count("max_iterations", iterations),
        None if seconds is None else check.positive("time_limit", seconds),
        count("max_sweeps", sweeps),
    )
    return (
        check.instance("mpc", mpc, DiffMPC),
        limits,
        None if dt is None else check.positive("dt", dt),
    )


def guess_of_plan(
    name: str, guess: Any, horizon: int, states: Sequence[str], controls: Sequence[str]
) -> list[Array | None]:
    if not isinstance(guess, tuple | list) or len(guess) != 2:
        solution = "an earlier Solution or " * (name == "warm_start")
        raise TypeError(f"{name} must be {solution}a pair (x, u), of which either may be None")
    return [
        None if part is None else _rows(f"{what} of {name}", part, rows, len(names), names)
        for what, part, rows, names in (
            ("x", guess[0], horizon + 1, states),
            ("u", guess[1], horizon, controls),
        )
    ]
