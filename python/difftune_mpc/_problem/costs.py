"""What a plan costs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support import by_name, kept_labels
from .._tracing import Expr, symbolic, symbols, trace
from .deviation import state_error
from .model import Model
from .parameter import Parameter, along_stages, check_stage_axis, checked_bounds, parametric
from .weights import Weight, half_square

DEFAULT_BOUNDS = (0.01, 1000)


class BuiltCost(NamedTuple):
    stage: Any
    terminal: Any
    # The cost's own parameters, which open `theta`. `None` stands for one that was not needed.
    weights: list[Parameter | None]
    # Entries of the user's parameters that must not turn negative.
    not_negative: Sequence[tuple[Parameter, int]] = ()


class TrackingCost:
    """`½‖x − x̄‖²_Q + ½‖u − ū‖²_R + ½‖Δu‖²_rate` at each stage, `½‖x − x̄‖²_Qf` at the end.

    A weight is a number, a diagonal or a full matrix. `Qf` is `Q` unless it is given. With
    `per_stage=True`, each stage has its own `Q` and `R`, which may come with a stage axis. Tuning
    keeps the diagonals within `bounds`. The errors of the states in `angles` wrap to ±π, and
    `quaternions` (each four states, or the first of four) are compared up to their sign.
    """

    __module__ = "difftune_mpc"

    def __init__(
        self,
        Q: Any,
        R: Any,
        Qf: Any = None,
        rate: Any = None,
        per_stage: bool = False,
        bounds: tuple[float, float] = DEFAULT_BOUNDS,
        *,
        angles: Any = (),
        quaternions: Any = (),
    ) -> None:
        optional = {
            name: Weight(name, w) for name, w in (("Qf", Qf), ("rate", rate)) if w is not None
        }
        self._weights = {"Q": Weight("Q", Q, per_stage), "R": Weight("R", R, per_stage), **optional}
        lower, upper = map(float, checked_bounds("the weights", bounds, ()))
        if not -np.inf < lower < 0 and upper > 0:
            self._bounds = max(lower, 0.0), upper
        else:
            raise ValueError(f"the bounds of the weights must not be negative, got {bounds}")
        # A controller that is never tuned need not care about the default bounds.
        for name, weight in self._weights.items() if bounds is not DEFAULT_BOUNDS else ():
            outside = [w for w in weight.diagonal().flat if w and not lower <= w <= upper]
            if outside:
                raise ValueError(f"{name} has the weight {outside[0]}, outside the bounds {bounds}")
        self._angles, self._quaternions = angles, quaternions

    def _build(self, model: Model, horizon: int) -> BuiltCost:
        states, controls = model.state_names, model.control_names
        layout = {
            "Q": (states, [horizon] if "Qf" in self._weights else [horizon + 1, horizon]),
            "R": (controls, [horizon]),
            "Qf": (states, [1]),
            "rate": (controls, [horizon]),
        }
        built = {
            name: w.build(*layout[name], horizon, self._bounds) for name, w in self._weights.items()
        }
        error, u = state_error(states, self._angles, self._quaternions), symbols("u", model.nu)
        stage = half_square(built["Q"][0], error) + half_square(
            built["R"][0], u - symbols("u_ref", model.nu)
        )
        if "rate" in built:
            stage += Expr("has_prev") * half_square(
                built["rate"][0], u - symbols("u_prev", model.nu)
            )
        terminal = half_square(built.get("Qf", built["Q"])[0], error)
        entries = [entry for w in self._weights.values() for entry in w.parameter_entries()]
        return BuiltCost(stage, terminal, [parameter for _, parameter in built.values()], entries)


class QuadraticCost:
    """`½ τᵀ C τ + cᵀ τ` with `τ = [x; u]`, the cost of the paper's linear MPC.

    Either array may have a leading axis of `T` or `T + 1` stages. The last entry also prices the
    terminal state, with `u = 0`. References play no part. `theta` is `C`, then `c`.
    """

    __module__ = "difftune_mpc"

    _labelled: Any = None

    def __init__(self, C: Any, c: Any) -> None:
        self._labelled = kept_labels(c)
        self._C = Weight("C", C)
        self._c, self._c_values = parametric("c", c)

    def _build(self, model: Model, horizon: int) -> BuiltCost:
        names, stages = model.state_names + model.control_names, [horizon, horizon + 1]
        C, quadratic = self._C.build(names, stages, horizon, (0.0, np.inf))
        c, values, n, linear = self._c, self._c_values, len(names), None
        if self._labelled is not None:
            c, values = parametric("c", by_name("c", self._labelled, names, 0.0))
        c = c.reshape(n) if c.shape == (n, 1) else c
        if c.ndim not in (1, 2) or c.shape[-1] != n:
            raise ValueError(
                f"c must have shape ({n},), with an optional stage axis, got {c.shape}"
            )
        if c.ndim == 2:
            check_stage_axis("c", len(c), stages, horizon)
        if any(isinstance(entry, Expr) for entry in c.flat):
            c = along_stages(c) if c.ndim == 2 else c
        else:
            linear = Parameter("c", values.reshape(c.shape), per_stage=c.ndim == 2)
            c = symbolic(linear)
        tau = np.concatenate([symbols("x", model.nx), symbols("u", model.nu)])
        # The core reads the controls of the last stage as zero.
        cost = half_square(C, tau) + c @ tau
        return BuiltCost(cost, cost, [quadratic, linear], self._C.parameter_entries())


class Cost:
    """Any cost: `stage(x, u, x_ref, u_ref)` for `t < T`, and `terminal(x, x_ref)` if it is given.

    Both are traced, and may close over `Parameter`s.
    """

    __module__ = "difftune_mpc"

    def __init__(
        self, stage: Callable[..., Any], terminal: Callable[..., Any] | None = None
    ) -> None:
        if not callable(stage) or not (terminal is None or callable(terminal)):
            raise TypeError(
                "a Cost takes functions: stage(x, u, x_ref, u_ref) and terminal(x, x_ref)"
            )
        self._stage, self._terminal = stage, terminal

    def _build(self, model: Model, horizon: int) -> BuiltCost:
        x, u, x_ref, u_ref = stage_symbols(model)
        (stage,) = trace(
            "the cost stage(x, u, x_ref, u_ref)", self._stage, x, u, x_ref, u_ref, size=1
        )
        if self._terminal is None:
            return BuiltCost(stage, 0.0, [])
        return BuiltCost(
            stage, trace("the cost terminal(x, x_ref)", self._terminal, x, x_ref, size=1)[0], []
        )


def stage_symbols(model: Model) -> list[Any]:
    """`x`, `u`, `x_ref`, `u_ref`"""
    return [
        symbols(kind, model.nx if kind[0] == "x" else model.nu)
        for kind in ("x", "u", "x_ref", "u_ref")
    ]
