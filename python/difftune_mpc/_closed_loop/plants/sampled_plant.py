"""A plant as the core reads it, for one controller and one task."""

from __future__ import annotations

import json
import warnings
from collections.abc import Iterable, Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ..._problem import (
    Description,
    Disturbance,
    Model,
    Parameter,
    parameters_in,
    parameters_of,
    plain_step,
    stored_value,
    with_inputs,
    with_offsets,
)
from ..._support import Array, check
from ..._tracing import Expr, Scalar, replaced, substitute, symbolic, symbols
from ..tasks.task import SampledTask, joined_rows, scheduled
from .plant import NoisyPlant, Plant, count_ranges, meant_delay

NOTHING: Array = np.zeros(0)
# The share of a delay that rounding may take without a warning.
_LOST = 0.25


class SampledPlant(NamedTuple):
    """The controller's states come first. It holds no function, so it can be pickled."""

    # The JSON of the step, and the number of its states, controls and entries of parameters.
    step: str
    sizes: tuple[int, int, int]
    # In steps: for all controls, or for each if they differ.
    delay: int | tuple[int, ...]
    # The share of the way to its control that each actuator covers in a step.
    blend: Array
    gain: Array
    # The start of the states that the controller lacks, and of the actuators.
    hidden: Array
    u_start: Array
    # A row for each step; the last is held.
    parameters: Array
    process_noise: Array
    measurement_noise: Array
    # Added to what the model gets at the first step.
    kick: Array = NOTHING
    # The JSON of an estimator's signals, which takes what the step takes.
    sensors: str | None = None
    # For each signal the steps between its readings, unless all are read in every step.
    periods: Array = NOTHING

    def delays(self) -> list[int]:
        return [self.delay] * len(self.gain) if isinstance(self.delay, int) else list(self.delay)

    def fingerprint(self) -> tuple[Any, ...]:
        """What tells one plant from another. Parts that older files lack count only if present."""
        return self[:] if self.sensors or self.periods.size else self[:-2]

    def is_noisy(self) -> bool:
        return any(self.process_noise.tolist() + self.measurement_noise.tolist())

    def noise(self, steps: int, seed: int) -> list[Array]:
        if not self.is_noisy():
            return [NOTHING, NOTHING]
        check.ensure_room(
            f"the noise of {steps} steps",
            3 * (steps + 1) * max(self.sizes[0], len(self.measurement_noise)),
        )
        pairs = zip(
            (self.process_noise, self.measurement_noise),
            np.random.default_rng(seed).spawn(2),
            strict=True,
        )
        return [
            s * rng.standard_normal((steps + 1, len(s))) if s.any() else NOTHING for s, rng in pairs
        ]


def _order(what: str, own: Sequence[str], wanted: Sequence[str], loose: bool) -> list[int]:
    """The places among the plant's `own` names of the `wanted` ones, and then of the rest."""
    missing = [name for name in wanted if name not in own]
    if not missing and (what == "states" or len(own) == len(wanted)):
        return [own.index(name) for name in (*wanted, *(n for n in own if n not in wanted))]
    letter = "x" if what == "states" else "u"
    unnamed = [f"{letter}{i}" for i in range(len(own))] in (list(own), list(wanted))
    moved = any(a != b and a in wanted for a, b in zip(own, wanted, strict=False))
    if len(own) == len(wanted) and (unnamed or (loose and not moved)):
        return list(range(len(own)))
    raise ValueError(
        f"the plant has {len(own)} {what}, {list(own)}, but the controller's model has "
        f"{list(wanted)}" + f"; it lacks {missing}" * bool(missing)
    )


def _pushed_rows(pushes: Mapping[Disturbance, Any], task: SampledTask) -> dict[Parameter, Array]:
    """A parameter that holds them all, with a row for each step or for all."""
    tables = [
        scheduled(
            d.name,
            value,
            partial(check.vector, f"the disturbance {d.name}", size=1),
            task.steps,
            task.period,
        )
        for d, value in pushes.items()
    ]
    held = [Parameter("the disturbances", np.zeros(len(tables)), tune=False)] if tables else []
    return {parameter: joined_rows(tables) for parameter in held}


def _sensors(
    measurement: Any,
    own: Model,
    controls: Sequence[int],
    inputs: Sequence[Parameter],
    pushes: Sequence[Disturbance],
) -> str:
    """They read the plant's parameters of the same name, and what its model gets."""
    true = {p.name: p for p in [*parameters_of(own), *inputs]}

    def leaf(node: Expr) -> Scalar:
        other = true.get(node.data[0].name) if node.op == "parameter" else None
        fits = other is not None and other.value.shape == node.data[0].value.shape
        return Expr("parameter", data=(other, node.data[1])) if fits else node

    u = symbols("u", own.nu)[np.argsort(controls)]
    u = with_offsets(u, pushes, symbolic(inputs[-1]) if pushes else [])
    function = replaced(substitute(measurement, leaf), u=[u[j] for j in controls])
    return json.dumps(with_inputs("the estimator's h(x)", function, inputs))


@cache
def _neutral(nx: int, nu: int) -> tuple[Array, Array, Array]:
    """The gains, the noise and the parameters of a bare model."""
    arrays = np.ones(nu), np.zeros(nx), np.zeros((0, 0))
    for array in arrays:
        array.flags.writeable = False
    return arrays


def sample_plant(
    given: Plant | Model | None, known: Description, task: SampledTask
) -> SampledPlant:
    """Without one, the plant is all that the controller knows: its model and its actuators."""
    model, sensing = known.model, known.sensing
    if given is None and sensing:
        given = Plant(delay=sensing.delay, lag=sensing.lag)
    if given is None:
        # A short run takes less time than the checks below.
        (ones, quiet, none), sizes = _neutral(model.nx, model.nu), (model.nx, model.nu, 0)
        step, start = plain_step(model, task.period), task.start_of_actuators().copy()
        return SampledPlant(step, sizes, 0, ones, ones, NOTHING, start, none, quiet, quiet)
    plant = given if isinstance(given, Plant) else Plant(given)
    if count_ranges(plant):
        raise ValueError(
            f"{plant} is a family, but one plant is needed here; take one of its .sample(n), or "
            "pass it to tune or assess"
        )
    # A bare model of the controller's size needs none of its names.
    own, loose = plant.model or model, isinstance(given, Model | NoisyPlant)
    states = _order("states", own.state_names, model.state_names, loose)
    controls = _order("controls", own.control_names, model.control_names, loose)
    names = tuple(own.state_names[i] for i in states)
    delay, lag, gain = (part[controls] for part in plant._for_controls(own.control_names))
    measurement = sensing.measurement() if sensing and known.signals else None
    true = plant._true_values(own, [] if measurement is None else parameters_in(measurement))
    rows = {
        p: scheduled(p.name, value, partial(stored_value, p), task.steps, task.period)
        for p, value in true
    } | _pushed_rows(pushes := plant._pushes(own), task)
    parameters = joined_rows(list(rows.values()))
    with np.errstate(divide="ignore", over="ignore"):
        blend = -np.expm1(-task.period / lag)
        waits = tuple(round(min(seconds / task.period, task.steps)) for seconds in delay)
    read = (
        (known.signals, known.signals, "signals")
        if known.signals
        else (own.state_names, names[: model.nx], "states")
    )
    periods = np.maximum(plant._for_states("sensor_period", *read) / task.period, 1)
    return SampledPlant(
        plain_step(own, task.period, (states, controls), list(rows), list(pushes)),
        (own.nx, own.nu, parameters.shape[1]),
        waits if len(set(waits)) > 1 else waits[0],
        blend,
        gain,
        np.array([(task.others or {}).get(name, 0.0) for name in names[model.nx :]]),
        task.start_of_actuators().copy(),
        parameters,
        plant._for_states("process_noise", own.state_names, names),
        plant._for_states("measurement_noise", *read),
        sensors=None
        if measurement is None
        else _sensors(measurement, own, controls, list(rows), list(pushes)),
        periods=periods if (periods > 1 + 1e-9).any() else NOTHING,
    )


def warn_of_lost_delay(plants: Iterable[Any], periods: Iterable[float]) -> None:
    """Only the longest delay counts, since a family may well begin at none."""
    longest = max((meant_delay(p) for p in plants if isinstance(p, Plant)), default=0.0)
    for period in dict.fromkeys(periods) if longest else ():
        if (kept := period * np.rint(longest / period)) < (1 - _LOST) * longest:
            warnings.warn(
                f"the plant's delay is simulated as only {kept:g} s, in whole control periods of "
                f"{period:g} s, so the loop may seem safer than it is. To err on the safe side, "
                f"make it {kept + period:g} s",
                RuntimeWarning,
                stacklevel=3,
            )


def noise_alone(plant: SampledPlant, known: Description, task: SampledTask) -> SampledPlant:
    """The model, with the plant's sensors."""
    return sample_plant(None, known, task)._replace(measurement_noise=plant.measurement_noise)
