"""What the real machine may be like."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..._problem import Disturbance, Model, Parameter, on_model, parameters_of, stored_value
from ..._support import Array, Printable, by_name, check, has_labels, in_given_order, labels_of


@dataclass(frozen=True)
class Range:
    """Any number from `low` to `high`. In a `Plant`, it makes that a family."""

    __module__ = "difftune_mpc"

    low: float
    high: float

    def __post_init__(self) -> None:
        for name in ("low", "high"):
            value = check.finite(f"{name} of a Range", getattr(self, name))
            if value.ndim:
                raise TypeError(f"{name} of a Range must be a number; use a list of Ranges")
            object.__setattr__(self, name, float(value))
        if self.low > self.high:
            raise ValueError(f"the Range is reversed: low {self.low} is above high {self.high}")


@dataclass(frozen=True, eq=False, repr=False)
class Tied(Range):
    """An entry of a region, all of whose entries are drawn together.

    `region` takes a share from 0 to 1 for each of some entries, and gives the values of all.
    """

    region: Callable[[Mapping[int, float]], Array] = field(kw_only=True)
    entry: int = field(kw_only=True)
    __hash__ = Range.__hash__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Range) and (self.low, self.high) == (other.low, other.high)

    def __repr__(self) -> str:
        return repr(Range(self.low, self.high))


def mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    """A copy of nested lists and dicts, with each `Range` and `Parameter` in it changed."""
    if isinstance(value, Range | Parameter):
        return change(value)
    if isinstance(value, Mapping):
        return {name: mapped(part, change) for name, part in value.items()}
    if labels_of(value) and np.asarray(value).dtype == object and np.ndim(value) == 1:
        return mapped(dict(value), change)
    if isinstance(value, np.ndarray) and value.dtype == object:
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [mapped(part, change) for part in value]
    return value if callable(value) else copy.copy(value)


def lowest(value: Any) -> Any:
    """With each `Range` at its low end, and each `Parameter` at its declared value."""
    return mapped(value, lambda part: part.low if isinstance(part, Range) else part.value)


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{name!r}: {_text(part)}" for name, part in value.items()) + "}"
    if isinstance(value, Range):
        return f"Range({value.low:.4g}, {value.high:.4g})"
    if isinstance(value, list | np.ndarray) and np.ndim(lowest(value)):
        return f"[{', '.join(map(_text, value))}]"
    return (
        "<schedule>"
        if callable(value)
        else f"{value:.4g}"
        if isinstance(value, Real)
        else repr(value)
    )


def _setting(name: str, doc: str) -> Any:
    return property(lambda self: mapped(self._settings()[name], lambda part: part), doc=doc)


class Plant(Printable):
    """The real machine: a model behind its actuators, with noise. Its gradient is exact.

    A control waits `round(delay / period)` steps, passes through a first-order `lag` (both in
    seconds) and is multiplied by `gain`. Each is one number, or one for each control.
    Without a `model`, it is the controller's own; one with more states is matched by name.
    `parameters` are the model's true values by name, each a constant or a function of time.

    The noise is Gaussian, with these standard deviations for all states or for each. Process noise
    is added to the state after each step, and measurement noise to what the controller sees:
    with an `Estimator`, its signals. `sensor_period` is the time between readings, for all or each.

    `disturbances` are by name, as in `Estimator`: an offset on a control, a constant added to a
    state's rate, or a parameter's true value. Each may be a function of time.

    With a `Range` in place of any number, this is a family of plants.
    """

    __module__ = "difftune_mpc"
    _delay: Any = 0.0
    # The period of the log that the delay was fitted to, if it was.
    _delay_step = 0.0
    _lag: Any = 0.0
    _gain: Any = 1.0
    _parameters: Mapping[str, Any] = MappingProxyType({})
    _disturbances: Mapping[str, Any] = MappingProxyType({})
    _sensor_period: Any = 0.0

    def __init__(
        self,
        model: Model | None = None,
        *,
        delay: Any = 0,
        lag: Any = 0,
        gain: Any = 1,
        parameters: Mapping[str, Any] | None = None,
        process_noise: Any = 0,
        measurement_noise: Any = 0,
        disturbances: Mapping[str, Any] | None = None,
        sensor_period: Any = 0,
    ) -> None:
        self._model = None if model is None else check.instance("model", model, Model)
        for name, named in (("parameters", parameters), ("disturbances", disturbances)):
            if not isinstance(named, Mapping | None):
                raise TypeError(f"{name} must be a dict from names to values, got {named!r}")
        named = {getattr(key, "name", key): value for key, value in (disturbances or {}).items()}
        self._disturbances, self._sensor_period = mapped([named, sensor_period], lambda part: part)
        for name, value in lowest(self._disturbances).items():
            if not callable(value):
                check.finite(f"the disturbance {name}", value)
        given = [delay, lag, gain, parameters or {}, [process_noise, measurement_noise]]
        self._delay, self._lag, self._gain, self._parameters, self._noise = mapped(
            given, lambda part: part
        )
        for name in ("delay", "lag", "gain", "process_noise", "measurement_noise", "sensor_period"):
            least = check.vector(name, in_given_order(lowest(self._settings()[name])))
            if name != "gain" and (least < 0).any():
                raise ValueError(f"{name} must not be negative, got {least}")
        if model is not None:
            self._for_controls(model.control_names)
            self._for_states("process_noise", model.state_names, model.state_names)
            # The names and the number of an estimator's signals are not known yet.
            if isinstance(noise := lowest(measurement_noise), Mapping) and "y0" not in noise:
                self._for_states("measurement_noise", model.state_names, model.state_names)
            for parameter, value in self._true_values(model):
                stored_value(parameter, value(0.0) if callable(value) else value)

    def _settings(self) -> dict[str, Any]:
        return {
            "delay": self._delay,
            "lag": self._lag,
            "gain": self._gain,
            "parameters": self._parameters,
            "process_noise": self._noise[0],
            "measurement_noise": self._noise[1],
            "disturbances": self._disturbances,
            "sensor_period": self._sensor_period,
        }

    @property
    def model(self) -> Model | None:
        return self._model

    delay = _setting("delay", "In seconds.")
    lag = _setting("lag", "The actuators' time constant, in seconds.")
    gain = _setting("gain", "The factor on each control.")
    parameters = _setting("parameters", "The true values by name.")
    process_noise = _setting("process_noise", "Standard deviations per step.")
    measurement_noise = _setting("measurement_noise", "Standard deviations.")
    disturbances = _setting("disturbances", "Offsets, pushes and true values by name.")
    sensor_period = _setting("sensor_period", "The time between readings, in seconds.")

    def __repr__(self) -> str:
        usual = {"gain": "1", "parameters": "{}", "disturbances": "{}"}
        texts = {name: _text(value) for name, value in self._settings().items()}
        shown = [f"{name}={text}" for name, text in texts.items() if text != usual.get(name, "0")]
        return f"Plant({', '.join(['<Model>'] * (self._model is not None) + shown)})"

    def sample(self, n: int, seed: int = 0) -> list[Plant]:
        """`n` fixed plants that cover the family evenly: one in each `n`-th of every `Range`.

        The first has the most delay, lag and gain at once, which is where a loop turns unstable.
        """
        from scipy.stats import qmc

        n = check.integer("n", n, limit="samples")
        rng = np.random.default_rng(check.integer("seed", seed, least=0))
        with warnings.catch_warnings():
            # Sobol's points are even only in powers of two. Their ranks are so in any number.
            warnings.filterwarnings("ignore", "The balance properties")
            points = qmc.Sobol(max(count_ranges(self), 1), seed=rng).random(n)
        ranks, within = points.argsort(axis=0).argsort(axis=0), rng.random(points.shape)
        if n > 1:
            # Tuning goes to the edge of what its samples bear, so they must reach the family's.
            harsh = len(ranges_in([self._delay, self._lag, self._gain]))
            for column in ranks.T[:harsh]:
                column[column == n - 1], column[0] = column[0], n - 1
            within = np.select([ranks == 0, ranks == n - 1], [within / 20, 1 - within / 20], within)
        shares = (ranks + within) / n
        return [self._at(iter(row)) for row in shares.tolist()]

    def _at(self, shares: Iterator[float]) -> Plant:
        pairs = [(part, next(shares)) for part in ranges_in(self._settings())]
        ties = [(part, share) for part, share in pairs if isinstance(part, Tied)]
        points = {
            region: region({part.entry: share for part, share in ties if part.region is region})
            for region in {part.region for part, _ in ties}
        }
        values = (
            float(points[part.region][part.entry])
            if isinstance(part, Tied)
            else part.low + share * (part.high - part.low)
            for part, share in pairs
        )

        def drawn(part: Any) -> Any:
            return next(values) if isinstance(part, Range) else part

        return in_steps(Plant(self._model, **mapped(self._settings(), drawn)), self._delay_step)

    def _for_controls(self, names: tuple[str, ...]) -> list[Array]:
        """The delay, the lag and the gain of each control."""
        return [
            _each(name, by_name(name, lowest(value), names, usual), len(names), "controls")
            for name, value, usual in (
                ("delay", self._delay, 0.0),
                ("lag", self._lag, 0.0),
                ("gain", self._gain, 1.0),
            )
        ]

    def _for_states(
        self, name: str, own: tuple[str, ...], wanted: tuple[str, ...], what: str = "states"
    ) -> Array:
        """A setting for the `wanted` states or signals, given for those or the model's `own`."""
        value = lowest(self._settings()[name])
        names = own if has_labels(value) or np.size(value) == len(own) else wanted
        noise = _each(name, by_name(name, value, names, 0.0), len(names), what)
        return noise[[names.index(state) for state in wanted]]

    def _true_values(
        self, model: Model, others: Sequence[Parameter] = ()
    ) -> list[tuple[Parameter, Any]]:
        """Of the model's parameters, and of any `others` that the sensors read."""
        if not self._parameters and not self._disturbances:
            return []
        known = {parameter.name: parameter for parameter in [*others, *parameters_of(model)]}
        own, values = (*model.control_names, *model.state_names), dict(self._parameters)
        for name in values:
            check.choice("parameter of the plant's model", name, list(known))
        for name, value in self._disturbances.items():
            if check.choice("disturbance", name, [*own, *known]) not in own:
                if name in values:
                    raise ValueError(f"{name} is in both parameters and disturbances")
                values[name] = value
        return [(known[name], lowest(value)) for name, value in values.items()]

    def _pushes(self, model: Model) -> dict[Disturbance, Any]:
        """The disturbances on the controls and on the states' rates."""
        own = (*model.control_names, *model.state_names)
        return {on_model(model, n): lowest(v) for n, v in self._disturbances.items() if n in own}


def _each(name: str, value: Any, count: int, what: str) -> Array:
    array = check.vector(name, value)
    if array.size not in (1, count):
        raise ValueError(
            f"{name} must be one number, or have shape ({count},) like the {what}, got "
            f"{array.shape}"
        )
    return np.array(np.broadcast_to(array, count))


def ranges_in(value: Any) -> list[Range]:
    found: list[Any] = []
    mapped(value, found.append)
    return [part for part in found if isinstance(part, Range)]


def described(plant: Any) -> str:
    if isinstance(plant, Model | None):
        return "the model" if plant is None else "the other model"
    return repr(plant) if isinstance(plant, Plant) else "the simulator"


def in_steps(plant: Plant, step: float) -> Plant:
    """Marks a new plant whose delay stands for the nearest whole number of such steps."""
    plant._delay_step = step
    return plant


def meant_delay(plant: Plant) -> float:
    """The longest among the controls."""
    delay, step = float(np.max(in_given_order(lowest(plant.delay)))), plant._delay_step
    return step * round(delay / step) if step else delay


def count_ranges(plant: Plant) -> int:
    return len(ranges_in(plant._settings()))


class NoisyPlant(Plant):
    """A `Plant` that differs from its model by noise alone."""

    __module__ = "difftune_mpc"

    def __init__(
        self, model: Model, process_noise: ArrayLike = 0.0, measurement_noise: ArrayLike = 0.0
    ) -> None:
        check.instance("model", model, Model)
        super().__init__(model, process_noise=process_noise, measurement_noise=measurement_noise)
        self._for_states("measurement_noise", model.state_names, model.state_names)


def settings_of_plant(plant: Plant) -> dict[str, Any]:
    """Its arguments but the model, by name."""
    return dict(mapped(plant._settings(), lambda part: part))
