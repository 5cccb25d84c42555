"""What a closed loop must meet, for `require=` in `tune`, `Tuner` and `assess`.

A spec is a constraint of the tuning, in its own unit, and is judged on the plant's true state.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ._closed_loop import ControlNorm, Custom, Damping, Keep, Response, Spec
from ._problem import AnyConstraint
from ._support import check

__all__ = ["control_rate", "custom", "damping", "effort", "keep", "overshoot", "settling"]


def _state(state: Any) -> int | str:
    if isinstance(state, bool) or not isinstance(state, str | int | np.integer):
        raise TypeError(f"state must be the name or the index of one state, got {state!r}")
    return state if isinstance(state, str) else int(state)


def control_rate(at_most: float) -> Spec:
    """The root mean square, over all steps and runs, of `‖u_k − u_{k−1}‖`."""
    return ControlNorm("control_rate", check.positive("at_most", at_most), "u_prev")


def effort(at_most: float) -> Spec:
    """The root mean square, over all steps and runs, of `‖u_k − ū_k‖`."""
    return ControlNorm("effort", check.positive("at_most", at_most), "u_ref")


def overshoot(state: int | str, at_most: float) -> Spec:
    """How far the state passes its reference after a step of that, in any run, in its own unit."""
    return Response(
        f"overshoot({state})", check.positive("at_most", at_most, or_zero=True), _state(state), None
    )


def settling(state: int | str, band: float, within: float) -> Spec:
    """From `within` seconds after a step on, the state stays within `band` of its reference."""
    band, within = check.positive("band", band), check.positive("within", within, or_zero=True)
    return Response(f"settling({state}, within {within:g} s)", band, _state(state), within)


def damping(at_least: float) -> Spec:
    """The least damping ratio `−Re s / |s|` among the modes of the linearised loop.

    That is with its actuators and estimator, at each operating point of the task, on each plant
    and at a family's corners. Modes that no control can move don't count.
    """
    if (least := check.positive("at_least", at_least, or_zero=True)) > 1:
        raise ValueError(f"at_least must be a damping ratio, from 0 to 1, got {at_least}")
    return Damping("damping", -least)


def keep(constraint: AnyConstraint) -> Spec:
    """The true state and the controls keep a constraint at every step of every run.

    Its value is the largest excess of any row. A `Parameter` in it follows the task, or else keeps
    its declared value.
    """
    if not isinstance(constraint, AnyConstraint):
        raise TypeError(f"keep takes a constraint, such as StateBounds(...), got {constraint!r}")
    return Keep(f"keep({type(constraint).__name__})", 0.0, constraint)


def custom(fn: Callable[..., Any], at_most: float, over: str = "max") -> Spec:
    """The largest value of the traced `fn(x, u, x_ref, u_ref)`, as in `Loss`, or its "rms"."""
    if not callable(fn):
        raise TypeError(f"fn must be a function fn(x, u, x_ref, u_ref), got {fn!r}")
    if check.choice("over", over, ["max", "rms"]) == "rms":
        at_most = check.positive("at_most", at_most)
    name = getattr(fn, "__name__", "<lambda>").replace("<lambda>", "custom")
    return Custom(name, float(check.vector("at_most", at_most, 1)[0]), fn, over)
