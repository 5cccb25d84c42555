"""What the layers below may know of a controller, beyond its public members."""

from __future__ import annotations

import json
from typing import Any

import numpy as np

from .._core import DiffMPC, Follow, Runner
from .._problem import Description
from .._support import Array, Table, Wraps
from .._tracing import Expr, ordered, unflatten

# Iterations, seconds and sweeps.
Limits = tuple[int | None, float | None, int | None]


def description_of(mpc: DiffMPC) -> Description:
    return mpc._description


def values_of(mpc: DiffMPC) -> Array:
    """The entries of all parameters, starting with `theta`."""
    return mpc._values


def to_json(mpc: DiffMPC) -> bytes:
    return mpc._to_json()


def from_json(text: bytes) -> DiffMPC:
    return DiffMPC._from_json(text)


def controller_html(mpc: DiffMPC) -> str:
    rows = list(zip(mpc.parameter_names, mpc.theta, strict=True))
    return Table(repr(mpc).strip("<>"), ["parameter", "value"], rows).html()


def at_period(mpc: DiffMPC, period: float) -> DiffMPC:
    """The controller for a loop that solves every `period` seconds, which rate bounds heed."""
    sensing = mpc._description.sensing
    return mpc._at_period(period, sensing.step_over(period) if sensing else None)


def named_disturbances(mpc: DiffMPC, estimates: Any, values: Any) -> dict[str, Any]:
    """From the estimates `[x; d]`, if there are any, and the parameters' values."""
    if estimates is None:
        return {}
    return mpc._description.named_disturbances(np.asarray(estimates), np.asarray(values))


def wraps_of(mpc: DiffMPC) -> Wraps:
    """The states that the cost compares with their reference across a wrap."""
    angles, quaternions = mpc._wraps
    return Wraps(tuple(angles), tuple(map(tuple, quaternions)))


def outputs_of(mpc: DiffMPC) -> int:
    """How many outputs the cost tracks."""
    return mpc._outputs


def portable_of(mpc: DiffMPC) -> tuple[dict[str, Any], dict[str, Any]]:
    """As straight-line functions, with the fields of the crate's `Portable` and `PortableFront`."""
    return mpc._portable()


def unwrapped(controller: DiffMPC | Runner) -> tuple[DiffMPC, Limits | None]:
    """The controller, and the limits on a solve if it is a `Runner`."""
    if isinstance(controller, Runner):
        return controller.mpc, controller._limits
    return controller, None


def period_of(runner: Runner) -> float | None:
    return runner._dt


def set_period(runner: Runner, period: float | None) -> None:
    runner._set_period(period)


def check_last_step(runner: Runner) -> None:
    """Raises the `SolveError` of the last step, if it has one."""
    runner._check()


def cost_of(mpc: DiffMPC) -> Any:
    """The expressions of the stage cost and the terminal cost, also of a loaded controller."""
    cost = json.loads(to_json(mpc))["controller"]["cost"]
    return unflatten(cost, list(description_of(mpc).parameters.values()))


def output_errors_of(mpc: DiffMPC) -> list[Any]:
    """Each `y − ȳ` of an `OutputCost`."""
    errors = {
        reference.data: node
        for node in ordered(cost_of(mpc))
        if node.op == "sub"
        and isinstance(reference := node.args[1], Expr)
        and reference.op == "x_ref"
    }
    return [errors[i] for i in sorted(errors)]


def follow_in(runner: Runner, follow: Follow) -> None:
    """Has a new `Runner` make its references as a task with this `follow` does."""
    runner._follow(follow)
