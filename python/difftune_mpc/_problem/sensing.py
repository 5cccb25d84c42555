"""What a controller knows of its actuators and sensors, as the functions that the core runs."""

from __future__ import annotations

import functools
import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._core import LIMITS, Dynamics
from .._core import wraps as wraps_of_step
from .._support import Array, Wraps, by_name, check
from .._tracing import Expr, flatten, replaced, stagewise, symbolic, symbols, unflatten
from .disturbances import Disturbance, disturbed_step, with_estimates
from .estimator import Estimator, disturbances_of, driven, exact_of, sensors_of, wraps_among
from .model import Model, plain_step
from .parameter import Parameter, with_inputs
from .steady import Tracked, steady_state

# The bounds of the factors on the filter's noise. The disturbances' least keeps them rejected even
# if tuning meets none.
_STATES, _DISTURBANCES = (0.01, 100.0), (0.5, 20.0)


def seconds_for(name: str, value: Any, controls: Sequence[str]) -> Array:
    """A lag or a delay for each control."""
    seconds = check.vector(name, by_name(name, value, controls, 0.0))
    if seconds.size not in (1, len(controls)) or (seconds < 0).any():
        raise ValueError(
            f"{name} must be a time that is not negative, or one for each of {list(controls)}, "
            f"got {value}"
        )
    return np.abs(seconds) * np.ones(len(controls))


def wraps_of_model(model: Model, declared: Wraps) -> Wraps:
    """The states that wrap in the model, and those that a cost declares."""
    angles, quaternions = wraps_of_step(plain_step(model, model.dt), (model.nx, model.nu, 0))
    taken = {i for q in declared.quaternions for i in q}
    found = [tuple(q) for q in quaternions if taken.isdisjoint(q)]
    return Wraps(tuple(sorted({*angles, *declared.angles})), (*declared.quaternions, *found))


def normalised(x: Any, quaternions: Sequence[Sequence[int]]) -> Any:
    x = symbolic(list(x))
    for q in map(list, quaternions):
        x[q] = x[q] / np.sqrt(x[q] @ x[q])
    return x


def _step(model: Model, disturbances: Sequence[Disturbance], attitudes: Any, period: float) -> Any:
    """From `[x; d; v]` to the state a period later."""
    nx, nd = model.nx, len(disturbances)
    d, v = np.split(symbols("x", nx + nd + model.nu)[nx:], [nd])
    step = with_estimates(disturbed_step(model, disturbances, v, d, period), disturbances, d)
    return normalised(step, attitudes)


def _plan(model: Model, lag: Array, waits: Sequence[int], d: Any, period: Any, on: Any) -> Any:
    """The step of a plan, with the actuators' states. `period` is in steps of the model."""
    hidden = iter(symbols("x", model.nx + int(np.count_nonzero(lag)) + sum(waits))[model.nx :])
    levels = {j: next(hidden) for j in np.flatnonzero(lag)}
    queues = [
        [*(next(hidden) for _ in range(n)), u]
        for n, u in zip(waits, symbols("u", model.nu), strict=True)
    ]
    applied, after = [queue[0] for queue in queues], []
    length = stagewise(list(model._grid or [model.dt]))
    for j, level in levels.items():
        # The mean over the stage of a level that moves once in each control period.
        h = np.minimum(period * model.dt, length)
        kept, each = np.exp(-length / lag[j]), np.exp(-h / lag[j])
        mean = h / length * each * np.expm1(-length / lag[j]) / np.expm1(-h / lag[j])
        after.append(applied[j] + kept * (level - applied[j]))
        applied[j] = applied[j] + mean * (level - applied[j])
    waiting = [value for queue in queues for value in queue[1:]]
    return [*disturbed_step(model, on, applied, d), *after, *waiting]


def _factors(name: str, labels: Sequence[str], bounds: tuple[float, float]) -> list[Parameter]:
    if not labels:
        return []
    parameter = Parameter(name, np.ones(len(labels)), bounds)
    parameter._labels = [f"{name}[{label}]" for label in labels]
    return [parameter]


class Sensing:
    """The lag, the delay and the estimator of a controller that is being made."""

    def __init__(self, model: Model, lag: Any, delay: Any, estimator: Estimator | None) -> None:
        self._model, self._estimator = model, estimator
        self._lag = seconds_for("lag", lag, model.control_names)
        self._delay = seconds_for("delay", delay, model.control_names)
        if (stages := np.rint(self._delay / model.dt)).max() > LIMITS["horizon"]:
            raise ValueError(f"delay is beyond the limit of {LIMITS['horizon']} steps of the model")
        self._waits = (stages - stages.min()).astype(int).tolist()
        check.integer("the stages between the delays", sum(self._waits), 0, limit="dimension")
        if any(self._waits) and model._grid:
            raise ValueError("controls with different delays need stages of equal length")
        self.disturbances: list[Disturbance] = []
        # The estimator's own parameters, and the functions that may read the user's.
        self.parameters: list[Parameter] = []
        self.functions: list[Any] = []
        self._wraps = Wraps()
        self._target: tuple[Any, int] | None = None

    def prepare(
        self, tracked: Tracked | None, bounds: Sequence[Any], declared: Wraps, horizon: int
    ) -> None:
        """Checks the estimator against the model and what the cost tracks, and completes it."""
        model, estimator = self._model, self._estimator
        if max(self._waits) >= horizon:
            raise ValueError(
                f"the delays differ by {max(self._waits)} stages, so the horizon must be longer"
            )
        if estimator is None:
            return
        check.instance("estimator", estimator, Estimator)
        if tracked is None and estimator._offset_free:
            raise ValueError(
                "offset_free needs a cost that tracks a reference, not a QuadraticCost"
            )
        self._exact = exact_of(estimator, tracked.names, model.nu) if tracked else []
        self._wraps, self._sensors = wraps_of_model(model, declared), sensors_of(estimator, model)
        self.disturbances = disturbances_of(
            estimator, model, self._sensors, self._wraps, len(self._exact)
        )
        if tracked and self._exact:
            tracked = tracked._replace(exact=self._exact)
            self._target = steady_state(model, self.disturbances, tracked, bounds, self._wraps)
        # A quaternion has one factor, and so have the disturbances that complete the stated ones.
        first = {i: q[0] for q in self._wraps.quaternions for i in q}
        states = [model.state_names[first.get(i, i)] for i in range(model.nx)]
        others = [d.name if d.shown else "others" for d in self.disturbances]
        labels = [list(dict.fromkeys(names)) for names in (states, others)]
        self._settings = [labels[0].index(name) for name in states]
        self._settings += [len(labels[0]) + labels[1].index(name) for name in others]
        self.parameters = [
            *_factors("filter_noise", labels[0], _STATES),
            *_factors("filter_drift", labels[1], _DISTURBANCES),
        ]
        self.functions = list(self._sensors.function)

    def to_plain(
        self, parameters: Sequence[Parameter], positions: Mapping[int, int], supplied: int
    ) -> Any:
        """`supplied` is the place of the control period among the supplied numbers."""
        model, disturbances = self._model, self.disturbances
        if self._estimator is None and not self._lag.any() and not self._delay.any():
            return None
        d, period = symbols("supplied", len(disturbances)), Expr("supplied", data=supplied)
        plan = _plan(model, self._lag, self._waits, d, period, disturbances)
        step = _step(model, disturbances, self._wraps.quaternions, model.dt)
        return {
            "lag": self._lag.tolist(),
            "delay": self._delay.tolist(),
            "waits": self._waits,
            "plan": flatten("the model", plan, positions),
            "step": flatten("the model", step, positions),
            "estimator": self._estimator and self._plain_estimator(parameters, positions),
        }

    def _plain_estimator(
        self, parameters: Sequence[Parameter], positions: Mapping[int, int]
    ) -> Any:
        sensors, first = self._sensors, positions[id(self.parameters[0])]
        start, wraps = (
            sum(p._stored.size for p in parameters[:first]),
            wraps_among(sensors.function, self._wraps),
        )
        measure = driven(sensors.function, self._model.nx, self.disturbances)
        return {
            "signals": sensors.names,
            "noise": sensors.noise.tolist(),
            "measure": flatten("the estimator's h(x)", measure, positions),
            "angles": wraps.angles,
            "quaternions": wraps.quaternions,
            "attitudes": self._wraps.quaternions,
            "disturbances": [
                {
                    "name": d.name,
                    "on": {
                        d.on: d.at if d.parameter is None else [positions[id(d.parameter)], d.at]
                    },
                    "shown": d.shown,
                }
                for d in self.disturbances
            ],
            "settings": [start + at for at in self._settings],
            "target": self._target
            and {
                "function": flatten("the steady state", self._target[0], positions),
                "equations": self._target[1],
                "exact": self._exact,
            },
        }


class KnownSensing:
    """The same of a controller that has been made or loaded."""

    def __init__(
        self, plain: Mapping[str, Any], model: Model, parameters: Sequence[Parameter]
    ) -> None:
        self._model, self._parameters, self._steps = model, parameters, dict[float, str]()
        self.lag, self.delay = np.array(plain["lag"], float), np.array(plain["delay"], float)
        self._plain = estimator = plain.get("estimator") or {}
        # The names of an estimator's signals, and the places of the `offset_free` entries.
        self.signals: tuple[str, ...] = tuple(estimator.get("signals", ()))
        self.exact: list[int] = (estimator.get("target") or {}).get("exact", [])
        self.disturbances: list[Disturbance] = []
        for each in estimator.get("disturbances", ()):
            ((on, at),) = each["on"].items()
            parameter, at = (parameters[at[0]], at[1]) if on == "parameter" else (None, at)
            self.disturbances.append(Disturbance(each["name"], on, at, parameter, each["shown"]))

    def step_over(self, period: float) -> str:
        """The JSON of the step that the core's front takes."""
        if period not in self._steps:
            step = _step(self._model, self.disturbances, self._plain.get("attitudes", ()), period)
            positions = {id(p): i for i, p in enumerate(self._parameters)}
            self._steps = dict(list(self._steps.items())[-7:])
            self._steps[period] = json.dumps(flatten("the model", step, positions))
        return self._steps[period]

    def measurement(self) -> Any:
        """The signals without disturbances, in the symbols `x` and `u`."""
        x, calm = symbols("x", self._model.nx), np.zeros(len(self.disturbances))
        function = unflatten(self._plain["measure"], self._parameters)
        return replaced(function, x=[*x, *calm.tolist(), *symbols("u", self._model.nu)])

    @functools.cached_property
    def _sensors(self) -> Dynamics:
        function = json.dumps(with_inputs("the estimator's h(x)", self.measurement(), []))
        return Dynamics(function, (self._model.nx, self._model.nu, 0))

    def read(self, x: Array, u: Array) -> Array:
        """The signals of a state. Those that read an entry which is NaN are so too."""
        return self._sensors.linearise(np.concatenate([x, u]))[0]
