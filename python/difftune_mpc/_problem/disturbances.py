"""A model that is pushed about: by offsets on its controls, and by constants on its rates."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._tracing import Expr, Scalar, replaced, stagewise, substitute, symbolic, symbols
from . import discretise
from .parameter import Parameter

if TYPE_CHECKING:
    from .model import Model


class Disturbance(NamedTuple):
    """What is added to a "control", to a state's "rate", or to an entry of a "parameter"."""

    name: str
    on: str
    at: int
    parameter: Parameter | None = None
    # Whether results show it.
    shown: bool = True


def on_model(model: Model, name: str) -> Disturbance:
    """That of a control's or a state's name."""
    if name in model.control_names and name in model.state_names:
        raise ValueError(f"the disturbance {name!r} names both a state and a control")
    if name in model.control_names:
        return Disturbance(name, "control", model.control_names.index(name))
    return Disturbance(name, "rate", model.state_names.index(name))


def _pushed(model: Model, states: Sequence[int]) -> Model:
    """The model with a further control for each of these states, which is added to its rate."""
    if not states:
        return model
    nx, nu, made = model.nx, model.nu, object.__new__(type(model))
    vars(made).update(vars(model))
    spread = np.eye(nx)[:, list(states)]
    push = symbolic(np.zeros(nx))
    push[list(states)] = symbols("u", nu + len(states))[nu:]
    made._names = model.state_names, (*model.control_names, *map(str, states))
    if model._continuous is None:
        made._step = model._step + model.dt * push
        return made
    integrator, substeps, function = model._continuous
    if integrator == "hold":
        rows = function.reshape(nx, -1)
        function = symbolic(np.hstack([rows[:, :-1], spread, rows[:, -1:]])).reshape(-1)
    elif integrator == "radau":
        function = replaced(function, unknown=symbols("unknown", nx) - push)
    else:
        function = function + push
    made._continuous = model._continuous._replace(function=function)
    lengths = stagewise(list(model._grid or [model.dt]))
    made._step = discretise.integrate(integrator, function, lengths, substeps, (nx, made.nu))
    return made


def with_offsets(u: Any, disturbances: Sequence[Disturbance], d: Any) -> Any:
    """The controls as the model gets them, followed by the pushes."""
    u, pairs = symbolic(list(u)), list(zip(disturbances, d, strict=True))
    for each, value in pairs:
        if each.on == "control":
            u[each.at] += value
    return [*u, *(value for each, value in pairs if each.on == "rate")]


def with_estimates(function: Iterable[Scalar], disturbances: Sequence[Disturbance], d: Any) -> Any:
    """With each disturbed entry of a parameter moved by its disturbance."""
    moves = {(id(each.parameter), each.at): v for each, v in zip(disturbances, d, strict=True)}

    def leaf(node: Expr) -> Scalar:
        key = node.op == "parameter" and (id(node.data[0]), node.data[1])
        return node + moves[key] if key in moves else node

    return symbolic(substitute(function, leaf))


def disturbed_step(
    model: Model, disturbances: Sequence[Disturbance], u: Any, d: Any, period: float | None = None
) -> Any:
    """The step over a `period`, or else over each stage, under the offsets and pushes `d`."""
    pushed = _pushed(model, [each.at for each in disturbances if each.on == "rate"])
    step = pushed._step if period is None else pushed._over(period)
    return replaced(step, u=with_offsets(u, disturbances, d))


def is_explicit(model: Model) -> bool:
    return model._continuous is not None and model._continuous.integrator != "radau"


def disturbed_rates(model: Model, disturbances: Sequence[Disturbance], u: Any, d: Any) -> Any:
    """The right-hand side if the model has one, and else its mean over a step."""
    if model._continuous is None or not is_explicit(model):
        return (disturbed_step(model, disturbances, u, d) - symbols("x", model.nx)) / model.dt
    function = model._continuous.function
    if model._continuous.integrator == "hold":
        function = discretise.affine(function.reshape(model.nx, -1), model.nu)
    rates = replaced(function, u=with_offsets(u, disturbances, d))
    for each, value in zip(disturbances, d, strict=True):
        if each.on == "rate":
            rates[each.at] += value
    return rates
