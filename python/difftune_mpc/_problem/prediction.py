"""A model and its sensors, as the functions that the core's `Predictor` filters a log through."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support import Wraps
from .._tracing import replaced, symbolic, symbols
from . import discretise
from .disturbances import Disturbance, disturbed_step, with_offsets
from .estimator import Estimator, sensors_of, wraps_among
from .model import Model, parameters_of
from .parameter import Parameter, parameters_in, with_inputs
from .sensing import normalised, wraps_of_model


class Signals(NamedTuple):
    """What a log holds: functions of the state and the controls."""

    names: tuple[str, ...]
    function: Any
    # The state that each one is, or None.
    states: list[int | None]
    # Those that the function itself wraps.
    bearings: tuple[int, ...]
    # Those of the model, and any that only the sensors read.
    parameters: dict[str, Parameter]


def signals_of(model: Model, measured: Any) -> Signals:
    chosen = list(model.state_names) if measured is None else measured
    names, function, _ = sensors_of(Estimator(chosen, 1.0), model)
    states = [s.data if getattr(s, "op", None) == "x" else None for s in function]
    known = {p.name: p for p in [*parameters_in(function), *parameters_of(model)]}
    return Signals(names, function, states, wraps_among(function, Wraps()).angles, known)


def refined(model: Model, period: float) -> Model | None:
    """With half the integrator's step over a `period`, unless it has none to err by."""
    if model._continuous is None or model._continuous.integrator == "hold":
        return None
    made, (integrator, substeps, function) = object.__new__(type(model)), model._continuous
    steps = 2 * math.ceil(period / model.dt * substeps - 1e-9)
    vars(made).update(vars(model), _compiled={}, _grid=None, _dt=period)
    made._continuous = model._continuous._replace(substeps=steps)
    made._step = discretise.integrate(integrator, function, period, steps, (model.nx, model.nu))
    return made


def prediction(
    model: Model,
    signals: Signals,
    period: float,
    constants: tuple[Sequence[Parameter], Sequence[Disturbance]],
    pushed: Sequence[int],
) -> tuple[str, str, int]:
    """The step and the signals as JSON, and the number of their inputs.

    The inputs are the state, a wandering push on the rate of each `pushed` state, the controls,
    the share of a push that outlasts a step, the disturbances, and the parameters' entries.
    """
    parameters, stated = constants
    ends = np.cumsum([model.nx, len(pushed), model.nu, 1, len(stated)])
    _, pushes, u, kept, values = np.split(symbols("x", ends[-1]), ends[:-1])
    sums: dict[Disturbance, Any] = dict(zip(stated, values, strict=True))
    for i, push in zip(pushed, pushes, strict=True):
        each = Disturbance(model.state_names[i], "rate", i)
        sums[each] = sums.get(each, 0.0) + push
    on, d = list(sums), list(sums.values())
    attitudes = wraps_of_model(model, Wraps()).quaternions
    step = normalised(disturbed_step(model, on, u, d, period), attitudes)
    measure = replaced(signals.function, u=with_offsets(u, on, d))

    def as_input(node: Mapping[str, Any]) -> Mapping[str, Any]:
        return {"x": int(ends[-1]) + node["parameter"][1]} if "parameter" in node else node

    def plain(name: str, outputs: Any) -> str:
        function = with_inputs(name, symbolic(list(outputs)), parameters)
        return json.dumps(function | {"nodes": [as_input(node) for node in function["nodes"]]})

    count = int(ends[-1]) + sum(p._stored.size for p in parameters)
    return plain("the model", [*step, *(kept * pushes)]), plain("the sensors", measure), count
