"""Plants that are Python objects."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._support import Array, PlantError, SolveError, check


class Simulator:
    """A Python plant of ours, which knows its control period and its settings."""

    _period: float

    def _settings(self) -> dict[str, str]:
        """Its parts by name, one of which is "plant"."""
        raise NotImplementedError


class Guarded:
    """A user's plant as the core calls it, with its failures explained.

    Its `measure` gives an estimator's `signals`, if there are any. One of ours gives the state.
    """

    def __init__(
        self, plant: Any, x0: Array, seed: int, names: Sequence[str], signals: Sequence[str] = ()
    ) -> None:
        self._plant, self._x0, self._seed, self._names = plant, x0, seed, names
        self._measure = getattr(plant, "measure", None)
        self.signals = signals if self._measure and not isinstance(plant, Simulator) else ()

    def start(self) -> tuple[Array, Array]:
        return self._states(
            self._state(0, "reset", self._plant.reset, self._x0.copy(), self._seed), 0
        )

    def step(self, k: int, u: Array) -> tuple[Array, Array]:
        return self._states(self._state(k, "step", self._plant.step, u), k)

    def _states(self, x: Array, k: int) -> tuple[Array, Array]:
        return x, self._state(k, "measure", self._measure, x.copy()) if self._measure else x

    def _state(self, k: int, name: str, method: Callable[..., Any], *args: Any) -> Array:
        where, signals = f"at step {k}: the plant's {name}", name == "measure" and self.signals
        names, what = signals or self._names, "the reading" if signals else "the state"
        try:
            result = method(*args)
        except (OverflowError, FloatingPointError) as error:
            raise SolveError(f"{where} has diverged: {error!r}", "diverged", k) from error
        except Exception as error:
            raise PlantError(f"{where} raised {error!r}") from error
        try:
            x = check.as_vector(check.floats(what, result, names))
        except (TypeError, ValueError) as error:
            raise PlantError(f"{where} must return {what} alone: {error}") from None
        if x.shape != (len(names),):
            raise PlantError(
                f"{where} must return shape {(len(names),)}, got {np.shape(result)}"
                + f"; the estimator reads {list(names)}" * bool(signals)
            )
        if not signals and not np.isfinite(x).all():
            raise SolveError(
                f"{where} returned NaN or infinity, so the run has diverged", "diverged", k
            )
        return x


def check_simulator(plant: Any, period: float) -> None:
    if isinstance(plant, type) or not all(
        callable(getattr(plant, m, None)) for m in ("reset", "step")
    ):
        raise TypeError(
            "plant must be a Plant, a Model, or an object with reset(x0, seed) and step(u), got "
            f"{plant!r}"
        )
    if isinstance(plant, Simulator) and not np.isclose(plant._period, period, rtol=1e-9, atol=0):
        raise ValueError(
            f"the plant steps by {plant._period} s, so the task needs dt={plant._period}, not "
            f"{period}"
        )


def settings_of(plant: Any) -> dict[str, Any]:
    """What tells one simulator from another, by name. Of a user's, only its class is known."""
    return (
        plant._settings() if isinstance(plant, Simulator) else {"plant": type(plant).__qualname__}
    )
