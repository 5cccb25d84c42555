"""The state estimator as a user states it, and what that means for one model."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._support import Array, Printable, Wraps, by_name, check, in_given_order, kept_labels
from .._tracing import Expr, Scalar, leaves, replaced, symbolic, symbols, trace
from . import observability
from .disturbances import (
    Disturbance,
    disturbed_rates,
    on_model,
    with_estimates,
    with_offsets,
)
from .model import Model, parameters_of
from .observability import Linear, Probe
from .parameter import Parameter, parameters_in


def _listed(chosen: Any) -> Any:
    if isinstance(chosen, slice):
        return chosen
    alone = isinstance(chosen, str | int | np.integer | Parameter)
    return [] if chosen is None else [chosen] if alone else list(chosen)


class Estimator(Printable):
    """An extended Kalman filter in front of the solve. `tune` sets it along with the weights.

    `measured` lists states by name or index, or is a traced `h(x)` or `h(x, u)`. `noise` is the
    sensors' standard deviation: one number, or one for each signal.

    `disturbances` are estimated too, and plans reckon with them. Each is a control's name (an
    offset on it), a state's name (a constant added to its rate), or a `Parameter`.

    The states in `offset_free`, or the outputs of an `OutputCost`, settle exactly on a constant
    reference despite a wrong model and constant disturbances. The disturbances that this takes
    are chosen for you.
    """

    __module__ = "difftune_mpc"

    def __init__(
        self,
        measured: Sequence[str | int] | Callable[..., Any],
        noise: Any,
        *,
        disturbances: Sequence[str | Parameter] = (),
        offset_free: Sequence[str | int] = (),
    ) -> None:
        try:
            self._measured = measured if callable(measured) else _listed(measured)
            self._disturbances, self._offset_free = _listed(disturbances), _listed(offset_free)
        except TypeError:
            raise TypeError(
                "measured, disturbances and offset_free must be lists of names, got "
                f"{measured!r}, {disturbances!r} and {offset_free!r}"
            ) from None
        if self._measured == []:
            raise ValueError("measured is empty; name the states that the sensors give")
        values = check.vector("noise", in_given_order(noise))
        if not (values > 0).all():
            raise ValueError(
                f"noise must be positive, as a sensor's standard deviation, got {noise}"
            )
        labelled = kept_labels(noise)
        self._noise = values if labelled is None else labelled

    def __repr__(self) -> str:
        lists = {"disturbances": self._disturbances, "offset_free": self._offset_free}
        rest = "".join(f", {name}={value!r}" for name, value in lists.items() if value)
        return f"Estimator({self._measured!r}, {np.asarray(self._noise).tolist()}{rest})"


class Sensors(NamedTuple):
    names: tuple[str, ...]
    # In the symbols `x` and `u`.
    function: Any
    noise: Array


def _takes_controls(function: Callable[..., Any]) -> bool:
    try:
        inspect.signature(function).bind(None)
    except TypeError:
        return True
    except ValueError:
        pass
    return False


def sensors_of(estimator: Estimator, model: Model) -> Sensors:
    x, measured = symbols("x", model.nx), estimator._measured
    function: Any
    if callable(measured):
        inputs = [x, symbols("u", model.nu)][: 1 + _takes_controls(measured)]
        function = trace("the estimator's h(x)", measured, *inputs, size=None)
        count = check.integer("the number of measured signals", len(function), limit="dimension")
        names = tuple(f"y{i}" for i in range(count))
    else:
        chosen = check.indices("measured", measured, model.state_names)
        function, names = x[chosen], tuple(model.state_names[i] for i in chosen)
    noise = check.vector("noise", by_name("noise", estimator._noise, names))
    if noise.size not in (1, len(names)):
        raise ValueError(
            f"noise must be one number, or one for each of {list(names)}, got {noise.size}"
        )
    return Sensors(names, function, noise * np.ones(len(names)))


def _is_angle(signal: Scalar, angles: Sequence[int]) -> bool:
    """Whether it is an angle or a bearing, give or take a term or a wrap."""
    while isinstance(signal, Expr) and signal.op in ("neg", "fmod", "select"):
        signal = signal.args[-1 if signal.op == "select" else 0]
    if not isinstance(signal, Expr):
        return False
    if signal.op in ("add", "sub"):
        return any(_is_angle(term, angles) for term in signal.args)
    return signal.op == "atan2" or (signal.op == "x" and signal.data in angles)


def wraps_among(signals: Any, wraps: Wraps) -> Wraps:
    """The signals that wrap, given the states that do."""
    states = [s.data if isinstance(s, Expr) and s.op == "x" else None for s in signals]
    whole = [q for q in wraps.quaternions if set(q) <= set(states)]
    return Wraps(
        tuple(i for i, signal in enumerate(signals) if _is_angle(signal, wraps.angles)),
        tuple(tuple(map(states.index, q)) for q in whole),
    )


def _stated(estimator: Estimator, model: Model, sensors: Sensors) -> list[Disturbance]:
    known = {p.name: p for p in [*parameters_of(model), *parameters_in(sensors.function)]}
    own, found = (*model.control_names, *model.state_names), list[Disturbance]()
    for given in estimator._disturbances:
        if not isinstance(given, str | Parameter):
            raise TypeError(f"each of disturbances must be a name or a Parameter, got {given!r}")
        name = given if isinstance(given, str) else given.name
        check.choice("disturbance", name, [*(own if name is given else ()), *known])
        if any(each.name == name for each in found):
            raise ValueError(f"disturbances names {name!r} twice")
        if name is given and name in own:
            found.append(on_model(model, name))
        elif (p := known[name])._per_stage:
            raise ValueError(f"{name} has a value for each stage, so it can't be estimated")
        else:
            found += [Disturbance(name, "parameter", i, p) for i in range(p.value.size)]
    return found


def driven(function: Any, nx: int, disturbances: Sequence[Disturbance]) -> Any:
    """A function of `x` and `u` under the disturbances, as one of `[x; d; u]` alone."""
    nu = 1 + max((node.data for node in leaves(function) if node.op == "u"), default=-1)
    nu = max([nu, *(each.at + 1 for each in disturbances if each.on == "control")])
    d, u = np.split(symbols("x", nx + len(disturbances) + nu)[nx:], [len(disturbances)])
    return with_estimates(replaced(function, u=with_offsets(u, disturbances, d)), disturbances, d)


def _probe(
    model: Model, sensors: Sensors, disturbances: Sequence[Disturbance], wraps: Wraps
) -> Probe:
    nx, nd = model.nx, len(disturbances)
    x, d, u = np.split(symbols("x", nx + nd + model.nu), [nx, nx + nd])
    rates = with_estimates(disturbed_rates(model, disturbances, u, d), disturbances, d)
    # The length of a quaternion is known without a sensor.
    lengths = [x[list(q)] @ x[list(q)] / sensors.noise.min() for q in wraps.quaternions]
    signals = driven(sensors.function, nx, disturbances) / sensors.noise
    function = symbolic([*(model.dt * rates), *signals, *lengths])
    return Probe(function, nx, (nd, model.nu), wraps.quaternions)


def _refuse(unseen: Sequence[int], model: Model, stated: Sequence[Disturbance]) -> None:
    states = [model.state_names[i] for i in unseen if i < model.nx]
    others = list(dict.fromkeys(stated[i - model.nx].name for i in unseen if i >= model.nx))
    if not others:
        raise ValueError(
            f"the sensors can't reveal the state {', '.join(states)}: measure it or something "
            "that it moves, or take it out of the model"
        )
    beside = f" apart from the state {', '.join(states)}" if states else ""
    raise ValueError(
        f"the sensors can't reveal the disturbance {', '.join(others)}{beside}: measure more, "
        "estimate fewer disturbances, or leave their choice to offset_free"
    )


def disturbances_of(
    estimator: Estimator, model: Model, sensors: Sensors, wraps: Wraps, exact: int
) -> list[Disturbance]:
    """The stated ones. For so many `exact` states, offsets and pushes complete them until they
    can explain any steady reading."""
    stated, nx = _stated(estimator, model, sensors), model.nx
    attitudes = {i for q in wraps.quaternions for i in q}
    others = [
        *(Disturbance(name, "control", j) for j, name in enumerate(model.control_names)),
        *(
            Disturbance(name, "rate", i)
            for i, name in enumerate(model.state_names)
            if i not in attitudes
        ),
    ]
    others = [d._replace(shown=not stated) for d in others if exact and d not in stated]
    n, probe = nx + len(stated), _probe(model, sensors, [*stated, *others], wraps)
    groups = [[Linear(both[:nx], both[nx:]) for both in points] for points in probe.jacobians()]
    if not groups:
        # The model is not finite at any of the points, so only the sensors' own states are sure.
        return stated or [d for d in others if d.on == "rate" and d.name in sensors.names]
    for count in (nx, n):
        unseen = [observability.hidden(points, count) for points in groups]
        if all(unseen):
            _refuse(min(unseen, key=len), model, stated)
    points = groups[unseen.index([])]
    # A parameter that acts only in motion, as a mass on a spring does, explains no steady reading.
    idle = [
        nx + k
        for k, d in enumerate(stated)
        if exact and d.parameter is not None and probe.is_idle(nx + k)
    ]
    known, order = [j for j in range(n) if j not in idle], _preferred(others, points, model.nu)
    taken = observability.distinct(points, known, [n + k for k in order])
    if len(known) - nx + len(taken) < exact:
        taken = observability.distinct(points[:1], known, [n + k for k in order])
    if (count := len(known) - nx + len(taken)) < exact:
        raise ValueError(
            f"offset_free has {exact} entries, but the sensors reveal only {count} disturbances; "
            "measure what is to be free of offset"
        )
    return stated + [others[j - n] for j in sorted(taken)]


def _preferred(others: Sequence[Disturbance], points: Sequence[Linear], nu: int) -> list[int]:
    """Their places, the likeliest first. If all states are measured, pushes explain anything.
    Else offsets on the controls come first, then the pushes nearest to those, the hidden first."""
    distance = observability.distances(points, nu)
    measured = np.any([point.sensors[:, : len(distance)].any(axis=0) for point in points], axis=0)
    ranks = [
        (-1, False) if d.on == "control" else (distance[d.at], bool(measured[d.at])) for d in others
    ]
    usable = [k for k, d in enumerate(others) if d.on == "rate" or not measured.all()]
    return sorted(usable, key=ranks.__getitem__)


def exact_of(estimator: Estimator, tracked: Sequence[str], nu: int) -> list[int]:
    """The places of the `offset_free` entries among what the cost tracks."""
    exact = check.indices("offset_free", estimator._offset_free, tracked)
    if len(exact) > nu:
        raise ValueError(
            f"offset_free has {len(exact)} entries, {[tracked[i] for i in exact]}, but "
            f"{nu} control{'s' * (nu > 1)} can hold only {nu}; choose those that matter"
        )
    return exact
