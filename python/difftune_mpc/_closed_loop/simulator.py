"""What supplies the states of a closed loop."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._core import Dynamics
from .._problem import Model, dynamics_of, plain_step
from .._support import Array, PlantError, SolveError, by_name, check
from .task import SampledTask


class NoisyPlant:
    """A `Model` with Gaussian noise, given as standard deviations for all states or for each.

    Process noise is added to the state after each step. Measurement noise is added to what the
    controller sees, and the loss is on the true state.
    """

    __module__ = "difftune_mpc"

    def __init__(
        self, model: Model, process_noise: ArrayLike = 0.0, measurement_noise: ArrayLike = 0.0
    ) -> None:
        self._model, self._noise = check.instance("model", model, Model), []
        for name, given in (
            ("process_noise", process_noise),
            ("measurement_noise", measurement_noise),
        ):
            given = by_name(name, given, model.state_names, 0.0)
            noise = check.vector(name, given, None if np.size(given) == 1 else model.nx)
            if (noise < 0).any():
                raise ValueError(f"{name} must not be negative, got {noise}")
            self._noise.append(noise)


class Simulator:
    """A Python plant of ours, which knows its control period and its settings."""

    _period: float

    def _settings(self) -> dict[str, str]:
        """Its parts by name, one of which is "plant"."""
        raise NotImplementedError


class _Guarded:
    """A user's plant as the core calls it, with its failures explained."""

    def __init__(self, plant: Any, x0: Array, seed: int, names: Sequence[str]) -> None:
        self._plant, self._x0, self._seed, self._names = plant, x0, seed, names
        self._measure = getattr(plant, "measure", None)

    def start(self) -> tuple[Array, Array]:
        return self._states(
            self._state(0, "reset", self._plant.reset, self._x0.copy(), self._seed), 0
        )

    def step(self, k: int, u: Array) -> tuple[Array, Array]:
        return self._states(self._state(k, "step", self._plant.step, u), k)

    def _states(self, x: Array, k: int) -> tuple[Array, Array]:
        return x, self._state(k, "measure", self._measure, x.copy()) if self._measure else x

    def _state(self, k: int, name: str, method: Callable[..., Any], *args: Any) -> Array:
        where = f"at step {k}: the plant's {name}"
        try:
            result = method(*args)
        except (OverflowError, FloatingPointError) as error:
            raise SolveError(f"{where} has diverged: {error!r}", "diverged", k) from error
        except Exception as error:
            raise PlantError(f"{where} raised {error!r}") from error
        try:
            x = check.as_vector(check.floats("the state", result, self._names))
        except (TypeError, ValueError) as error:
            raise PlantError(f"{where} must return the state alone: {error}") from None
        if x.shape != self._x0.shape:
            raise PlantError(f"{where} must return shape {self._x0.shape}, got {np.shape(result)}")
        if not np.isfinite(x).all():
            raise SolveError(
                f"{where} returned NaN or infinity, so the run has diverged", "diverged", k
            )
        return x


class Source(NamedTuple):
    """A plant as the core reads it. The sensitivities always pass through `dynamics`."""

    dynamics: Dynamics
    process_noise: Array | None = None
    measurement_noise: Array | None = None
    logged_x: Array | None = None
    logged_u: Array | None = None
    foreign: _Guarded | None = None


def is_native(plant: Any) -> bool:
    """Whether the plant runs in the core, without the GIL. Refuses what is no plant at all."""
    if isinstance(plant, Model | NoisyPlant | None):
        return True
    if isinstance(plant, type) or not all(
        callable(getattr(plant, m, None)) for m in ("reset", "step")
    ):
        raise TypeError(
            f"plant must be a Model, or an object with reset(x0, seed) and step(u), got {plant!r}"
        )
    return False


def source(plant: Any, model: Model, task: SampledTask, seed: int) -> Source:
    if not is_native(plant):
        period = plant._period if isinstance(plant, Simulator) else task.period
        if not np.isclose(period, task.period, rtol=1e-9, atol=0):
            raise ValueError(
                f"the plant steps by {period} s, so the task needs dt={period}, not {task.period}"
            )
        return Source(
            dynamics_of(model, task.period),
            foreign=_Guarded(plant, task.x0, seed, model.state_names),
        )
    own = plant._model if isinstance(plant, NoisyPlant) else plant or model
    if (own.nx, own.nu) != (model.nx, model.nu):
        raise ValueError(
            f"the plant has {own.nx} states and {own.nu} controls, but the controller's model has "
            f"{model.nx} and {model.nu}"
        )
    if not isinstance(plant, NoisyPlant):
        return Source(dynamics_of(own, task.period))
    check.ensure_room(f"the noise of {task.steps} steps", 3 * (task.steps + 1) * own.nx)
    streams = np.random.default_rng(seed).spawn(2)
    noise = [
        s * rng.standard_normal((task.steps + 1, own.nx))
        for s, rng in zip(plant._noise, streams, strict=True)
    ]
    return Source(dynamics_of(own, task.period), noise[0], noise[1])


def fingerprint(plant: Any) -> dict[str, Any]:
    """What tells one plant from another, by name. Of a user's object, only its class is known."""
    if isinstance(plant, NoisyPlant):
        return {"plant": [fingerprint(plant._model)["plant"], plant._noise]}
    if isinstance(plant, Model):
        return {"plant": [plant.dt, plain_step(plant, plant.dt)]}
    return (
        plant._settings() if isinstance(plant, Simulator) else {"plant": type(plant).__qualname__}
    )
