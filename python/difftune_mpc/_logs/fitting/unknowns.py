"""What `fit` estimates of a plant, as one vector."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..._closed_loop import Plant, Range, mapped, settings_of_plant
from ..._problem import (
    Model,
    Parameter,
    Signals,
    on_model,
    parameters_of,
    tuning_bounds,
    with_values,
)
from ..._support import Array, by_name, check

# A delay for each `Range` of the plant's, in steps. A half stands for the mean of two delays.
Delays = tuple[float, ...]


def _as_parameters(name: str, value: Any) -> Any:
    """`value` with an unknown in place of each `Range`."""
    count = [0]

    def changed(part: Any) -> Any:
        if not isinstance(part, Range):
            return part
        count[0] += 1
        label = name if part is value else f"{name}[{count[0] - 1}]"
        return Parameter(label, (part.low + part.high) / 2, (part.low, part.high))

    return mapped(value, changed)


class Unknowns:
    """The tunable parameters of the model and the sensors, then those of the plant."""

    def __init__(self, plant: Plant, model: Model, signals: Signals, period: float) -> None:
        settings, own = settings_of_plant(plant), signals.parameters
        given, pushes = settings.pop("parameters"), dict[str, Any]()
        for name, value in settings["disturbances"].items():
            known = [*model.control_names, *model.state_names]
            check.choice("disturbance", name, [*known, *own])
            (pushes if name in known else given)[name] = value
        if any(map(callable, [*given.values(), *pushes.values()])):
            raise ValueError("fit takes no schedules in the plant's parameters or disturbances")
        # What each parameter is: a constant, or unknowns in its shape.
        self._true = {n: p for n, p in own.items() if tuning_bounds(p)}
        self._true |= {name: _as_parameters(name, value) for name, value in given.items()}
        self._fitted = {n: _as_parameters(n, settings[n]) for n in ("lag", "gain")}
        self._fitted["disturbances"] = {n: _as_parameters(n, v) for n, v in pushes.items()}
        self.settings, self.source, self.signals, self.period = settings, model, signals, period
        self.constants = [own[name] for name in self._true], [on_model(model, n) for n in pushes]
        found, delays = list[Any](), list[Any]()
        mapped([self._true, self._fitted], found.append)
        self.parameters = list({id(p): p for p in found if tuning_bounds(p)}.values())
        names = [p.name for p in self.parameters]
        if len(set(names)) < len(names):
            raise ValueError(f"two unknowns have the same name, among {names}")
        self.start = np.concatenate([[], *(p.value.ravel() for p in self.parameters)])
        bounds = [tuning_bounds(p) or ((), ()) for p in self.parameters]
        self.lower, self.upper = (np.concatenate([[], *(b[k] for b in bounds)]) for k in (0, 1))
        self.labels = [
            f"{p.name}{list(index) or ''}"
            for p in self.parameters
            for index in np.ndindex(p.value.shape)
        ]
        mapped(settings["delay"], delays.append)
        if not all(isinstance(each, Range) for each in delays):
            raise TypeError("an unknown delay is a Range(low, high), not a Parameter")
        self.ranges: list[Range] = delays
        self.delays = [range(round(r.low / period), round(r.high / period) + 1) for r in delays]

        # Each is affine in the vector: an offset, and a matrix.
        origin = self._entries(0 * self.start)
        units = [self._entries(unit) for unit in np.eye(len(self.start))]
        self.affine = [
            (base, np.reshape([unit[k] - base for unit in units], (len(units), len(base))).T)
            for k, base in enumerate(origin)
        ]
        self.is_lag = self.affine[1][1].any(axis=0)
        self.lower = np.where(self.is_lag, np.maximum(self.lower, 0.0), self.lower)
        # At zero, a lag has no effect to follow.
        self.least = np.where(self.is_lag, np.clip(period / 8, self.lower, self.upper), self.lower)

    def named(self, vector: NDArray[Any]) -> dict[str, Any]:
        ends = np.cumsum([p.value.size for p in self.parameters], dtype=int)
        parts = zip(self.parameters, np.split(vector, ends), strict=False)
        return {p.name: part.reshape(p.value.shape)[()] for p, part in parts}

    def _filled(self, value: Any, entry: Callable[[str], Any]) -> Any:
        return mapped(value, lambda p: entry(p.name) if tuning_bounds(p) else p.value)

    def _each(self, name: str, value: Any, usual: float) -> Array:
        controls = self.source.control_names
        return np.zeros(len(controls)) + by_name(name, value, controls, usual)

    def _entries(self, vector: Array) -> list[Array]:
        """Those of the disturbances and the parameters, and each control's lag and gain."""
        true, fitted = self._filled([self._true, self._fitted], self.named(vector).__getitem__)
        parts = [np.broadcast_to(true[p.name], p.value.shape).ravel() for p in self.constants[0]]
        return [
            np.concatenate([[*fitted["disturbances"].values()], *parts]),
            self._each("lag", fitted["lag"], 0.0),
            self._each("gain", fitted["gain"], 1.0),
        ]

    def delay(self, values: Sequence[Any]) -> Any:
        """The plant's delay, with these in place of its ranges."""
        each = iter(values)
        return mapped(self.settings["delay"], lambda _: next(each))

    def waits(self, delays: Delays) -> Array:
        """The steps that each control waits."""
        lowest, found = (
            self._each("delay", self.delay(self.period * np.array(steps)), 0.0) / self.period
            for steps in (np.zeros(len(delays)), delays)
        )
        return np.where(lowest > 0, np.round(found), np.round(2 * found) / 2)

    def model(self, vector: Array) -> Model:
        return with_values(self.source, self._filled(self._true, self.named(vector).__getitem__))

    def arguments(self, vector: Any, delays: Sequence[Any]) -> dict[str, Any]:
        """Those of a `Plant` with these values, which may be ranges, for the unknowns."""
        true, fitted = self._filled([self._true, self._fitted], self.named(vector).__getitem__)
        own = {p.name for p in parameters_of(self.source)}
        true = {name: value for name, value in true.items() if name in own}
        return self.settings | dict(fitted) | {"parameters": true, "delay": self.delay(delays)}
