"""What `fit` estimates of a plant, as one vector."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

import numpy as np

from .._closed_loop import Plant, Range, lowest, mapped, settings_of_plant
from .._core import Dynamics
from .._problem import Model, Parameter, parameters_of, plain_step, tuning_bounds, with_values
from .._support import Array, by_name, in_given_order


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
    """The tunable parameters of the model, then those of the lag and the gain."""

    def __init__(self, plant: Plant, model: Model, period: float) -> None:
        settings, own = settings_of_plant(plant), {p.name: p for p in parameters_of(model)}
        if any(map(callable, settings["parameters"].values())):
            raise ValueError("fit takes no schedules in the plant's parameters")
        if settings["disturbances"] or np.ndim(in_given_order(lowest(settings["delay"]))):
            raise ValueError(
                "fit takes a plant without disturbances, and one delay for all controls"
            )
        if isinstance(settings["delay"], Parameter):
            raise TypeError("an unknown delay is a Range(low, high), not a Parameter")
        given = settings.pop("parameters")
        # What each of the model's parameters is: a constant, or unknowns in its shape.
        self._true = {n: p for n, p in own.items() if tuning_bounds(p)}
        self._true |= {name: _as_parameters(name, value) for name, value in given.items()}
        self._settings = settings | {n: _as_parameters(n, settings[n]) for n in ("lag", "gain")}
        self._model, found = model, list[Any]()
        mapped([self._true, self._settings["lag"], self._settings["gain"]], found.append)
        self.parameters = list({id(p): p for p in found if tuning_bounds(p)}.values())
        names = [p.name for p in self.parameters]
        if len(set(names)) < len(names):
            raise ValueError(f"two unknowns have the same name, among {names}")
        self.start = np.concatenate([[], *(p.value.ravel() for p in self.parameters)])
        bounds = [tuning_bounds(p) or ((), ()) for p in self.parameters]
        self.lower, self.upper = (np.concatenate([[], *(b[k] for b in bounds)]) for k in (0, 1))

        # The model's parameters join its controls, so that the core differentiates by them.
        inputs = [own[name] for name in self._true]
        step = json.loads(plain_step(model, period, inputs=inputs))
        step["nodes"] = [
            {"u": model.nu + node["parameter"][1]} if "parameter" in node else node
            for node in step["nodes"]
        ]
        self._inputs = inputs
        width = model.nu + sum(p.value.size for p in inputs)
        self.dynamics = Dynamics(json.dumps(step), (model.nx, width, 0))
        # Each is affine in the vector: an offset, and a matrix.
        origin = self._entries(0 * self.start)
        units = [self._entries(unit) for unit in np.eye(len(self.start))]
        self.affine = [
            (base, np.reshape([unit[k] - base for unit in units], (len(units), len(base))).T)
            for k, base in enumerate(origin)
        ]
        is_lag = self.affine[1][1].any(axis=0)
        self.lower = np.where(is_lag, np.maximum(self.lower, 0.0), self.lower)
        # At zero, a lag has no effect to follow.
        self.least = np.where(is_lag, np.clip(period / 8, self.lower, self.upper), self.lower)

    def named(self, vector: Array) -> dict[str, Any]:
        ends = np.cumsum([p.value.size for p in self.parameters], dtype=int)
        parts = zip(self.parameters, np.split(vector, ends), strict=False)
        return {p.name: part.reshape(p.value.shape)[()] for p, part in parts}

    def _filled(self, value: Any, entry: Callable[[str], Any]) -> Any:
        return mapped(value, lambda p: entry(p.name) if tuning_bounds(p) else p.value)

    def _entries(self, vector: Array) -> list[Array]:
        """Those of the model's parameters, and each control's lag and gain."""
        named, controls = self.named(vector), self._model.control_names
        true = self._filled(self._true, named.__getitem__)
        parts = [np.broadcast_to(true[p.name], p.value.shape).ravel() for p in self._inputs]
        return [np.concatenate([[], *parts])] + [
            np.zeros(len(controls))
            + by_name(name, self._filled(self._settings[name], named.__getitem__), controls, usual)
            for name, usual in (("lag", 0.0), ("gain", 1.0))
        ]

    def model(self, vector: Array) -> Model:
        return with_values(self._model, self._filled(self._true, self.named(vector).__getitem__))

    def plant(self, model: Model, values: dict[str, Any], **changes: Any) -> Plant:
        """With these `values`, which may be ranges, for the unknowns."""
        filled = {n: self._filled(self._settings[n], values.__getitem__) for n in ("lag", "gain")}
        true = self._filled(self._true, values.__getitem__)
        return Plant(model, **(self._settings | filled | {"parameters": true} | changes))

    def delays(self, period: float) -> range:
        """The candidates, in steps."""
        delay = self._settings["delay"]
        most = delay.high if isinstance(delay, Range) else delay
        return range(round(float(lowest(delay)) / period), round(float(most) / period) + 1)
