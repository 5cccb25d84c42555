"""What a plan costs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support import Wraps, by_name, check, kept_labels
from .._tracing import Expr, leaves, symbolic, symbols, trace
from .deviation import declared_wraps, state_error
from .model import Model
from .parameter import Parameter, along_stages, check_stage_axis, checked_bounds, parametric, unpack
from .riccati import Riccati
from .weights import Weight, half_square

DEFAULT_BOUNDS = (0.01, 1000)


class BuiltCost(NamedTuple):
    stage: Any
    terminal: Any
    # The cost's own parameters, which open `theta`. `None` stands for one that was not needed.
    weights: list[Parameter | None]
    # Entries of the user's parameters that must not turn negative.
    not_negative: Sequence[tuple[Parameter, int]] = ()
    # How many outputs it tracks.
    outputs: int = 0
    # Their errors. Without any, the cost tracks the states unless it reads no reference.
    errors: Any = None
    wraps: Wraps = Wraps()
    # With `Q` and `R`, if the terminal cost reads the symbols "cost_to_go".
    riccati: tuple[Riccati, Any] | None = None


def _move_price(weight: Any, nu: int) -> Any:
    return Expr("has_prev") * half_square(weight, symbols("u", nu) - symbols("u_prev", nu))


def output_error(name: str, output: Callable[..., Any], model: Model) -> Any:
    """`output(x, u) − ȳ`. The outputs' references follow the states' in `x_ref`."""
    y = trace(f"output(x, u) of {name}", output, *stage_symbols(model)[:2], size=None)
    check.integer("the number of outputs", len(y), limit="dimension")
    return y - symbols("x_ref", model.nx + len(y))[model.nx :]


class TrackingCost:
    """`½‖x − x̄‖²_Q + ½‖u − ū‖²_R + ½‖Δu‖²_rate` at each stage, `½‖x − x̄‖²_Qf` at the end.

    A weight is a number, a diagonal or a full matrix. `Qf` is `Q` unless it is given, and may be
    `Riccati()`. With `per_stage=True`, each stage has its own `Q` and `R`, which may come with a
    stage axis. Tuning keeps the diagonals within `bounds`. The errors of the states in `angles`
    wrap to ±π, and `quaternions` (each four states, or the first of four) are compared up to sign.
    """

    __module__ = "difftune_mpc"
    _riccati: Riccati | None = None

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
        if isinstance(Qf, Riccati):
            self._riccati, Qf = Qf, None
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
        error = state_error(model.state_names, self._angles, self._quaternions)
        wraps = declared_wraps(model.state_names, self._angles, self._quaternions)
        return self._weighed(error, model.state_names, model, horizon)._replace(wraps=wraps)

    def _weighed(self, error: Any, states: Sequence[str], model: Model, horizon: int) -> BuiltCost:
        controls, u = model.control_names, symbols("u", model.nu)
        has_end = "Qf" in self._weights or self._riccati
        layout = {
            "Q": (states, [horizon] if has_end else [horizon + 1, horizon]),
            "R": (controls, [horizon]),
            "Qf": (states, [1]),
            "rate": (controls, [horizon]),
        }
        built = {
            name: w.build(*layout[name], horizon, self._bounds) for name, w in self._weights.items()
        }
        stage = half_square(built["Q"][0], error) + half_square(
            built["R"][0], u - symbols("u_ref", model.nu)
        )
        if "rate" in built:
            stage += _move_price(built["rate"][0], model.nu)
        last = symbolic([0.0 if any(n.op == "u" for n in leaves([e])) else e for e in error])
        end, n = built.get("Qf", built["Q"])[0], len(states)
        if self._riccati:
            end = unpack("matrix", (n, n), symbols("cost_to_go", n * (n + 1) // 2))
        entries = [entry for w in self._weights.values() for entry in w.parameter_entries()]
        weights = [parameter for _, parameter in built.values()]
        riccati = (self._riccati, (built["Q"][0], built["R"][0])) if self._riccati else None
        return BuiltCost(stage, half_square(end, last), weights, entries, riccati=riccati)


class OutputCost(TrackingCost):
    """A `TrackingCost` on `y = output(x, u)` in place of the state. Its reference is `y_ref`.

    The last stage has no control, so `Qf` weighs only the outputs that read none.
    """

    __module__ = "difftune_mpc"

    def __init__(
        self,
        output: Callable[[Any, Any], Any],
        Q: Any,
        R: Any,
        Qf: Any = None,
        rate: Any = None,
        *,
        per_stage: bool = False,
        bounds: tuple[float, float] = DEFAULT_BOUNDS,
    ) -> None:
        if not callable(output):
            raise TypeError(f"output must be a function output(x, u), got {output!r}")
        if isinstance(Qf, Riccati):
            raise ValueError(
                "Riccati weighs the state's distance from its reference, which an OutputCost does "
                "not have; use a TrackingCost"
            )
        super().__init__(Q, R, Qf, rate, per_stage, bounds)
        self._output = output

    def _build(self, model: Model, horizon: int) -> BuiltCost:
        error = output_error("the cost", self._output, model)
        names = [f"y{i}" for i in range(len(error))]
        return self._weighed(error, names, model, horizon)._replace(
            outputs=len(names), errors=error
        )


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

    Both are traced, and may close over `Parameter`s. `rate` adds `½‖Δu‖²_rate`, with a tunable
    weight as in `TrackingCost`.
    """

    __module__ = "difftune_mpc"
    _rate: Weight | None = None

    def __init__(
        self,
        stage: Callable[..., Any],
        terminal: Callable[..., Any] | None = None,
        rate: Any = None,
    ) -> None:
        if not callable(stage) or not (terminal is None or callable(terminal)):
            raise TypeError(
                "a Cost takes functions: stage(x, u, x_ref, u_ref) and terminal(x, x_ref)"
            )
        self._stage, self._terminal = stage, terminal
        self._rate = None if rate is None else Weight("rate", rate)

    def _build(self, model: Model, horizon: int) -> BuiltCost:
        x, u, x_ref, u_ref = stage_symbols(model)
        (stage,) = trace(
            "the cost stage(x, u, x_ref, u_ref)", self._stage, x, u, x_ref, u_ref, size=1
        )
        terminal = 0.0
        if self._terminal is not None:
            (terminal,) = trace("the cost terminal(x, x_ref)", self._terminal, x, x_ref, size=1)
        if self._rate is None:
            return BuiltCost(stage, terminal, [])
        rate, parameter = self._rate.build(model.control_names, [horizon], horizon, DEFAULT_BOUNDS)
        stage += _move_price(rate, model.nu)
        return BuiltCost(stage, terminal, [parameter], self._rate.parameter_entries())


def stage_symbols(model: Model) -> list[Any]:
    """`x`, `u`, `x_ref`, `u_ref`"""
    return [
        symbols(kind, model.nx if kind[0] == "x" else model.nu)
        for kind in ("x", "u", "x_ref", "u_ref")
    ]
