"""What a closed-loop run costs."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._controller import output_errors_of, outputs_of
from ..._core import DiffMPC
from ..._problem import Model, output_error, stage_symbols, state_error
from ..._support import check
from ..._tracing import flatten, freeze, symbolic, symbols, trace


class TracedLoss(NamedTuple):
    """The JSON of a step's loss and squared error, and the states that the RMSE covers."""

    function: str
    states: list[int]


class _Base:
    _output: Any = None

    def __init__(self, states: Any, angles: Any, quaternions: Any) -> None:
        self._states, self._angles, self._quaternions = states, angles, quaternions
        self._traced: dict[Any, TracedLoss] = {}

    def _chosen(self, model: Model) -> list[int]:
        chosen = check.indices(
            "states", slice(None) if self._states is None else self._states, model.state_names
        )
        if not chosen:
            raise ValueError("states is empty; choose at least one, or None for all")
        return chosen

    def _step_loss(self, model: Model, squared_error: Any) -> Any:
        raise NotImplementedError

    def _error(self, model: Model, outputs: int) -> Any:
        if self._output is None:
            return state_error(model.state_names, self._angles, self._quaternions)[
                self._chosen(model)
            ]
        error = output_error("the loss", self._output, model)
        if not outputs:
            x, u, x_ref, u_ref = stage_symbols(model)
            at = [
                trace("the loss's output", self._output, *z, size=None)
                for z in ((x, u), (x_ref, u_ref))
            ]
            return at[0] - at[1]
        if len(error) != outputs:
            raise ValueError(f"the loss has {len(error)} outputs, but y_ref has {outputs}")
        return error

    def _traced_for(self, model: Model, outputs: int) -> TracedLoss:
        # An old pickle has plain text here, under keys of another form.
        if (key := (model.state_names, (model.nu, outputs))) not in self._traced:
            error = self._error(model, outputs)
            both = [self._step_loss(model, squared := error @ error), squared]
            function = json.dumps(flatten("the loss", freeze(both), {}))
            self._traced[key] = TracedLoss(function, self._chosen(model))
        return self._traced[key]


class TrackingLoss(_Base):
    """`Σ_{k=1..N} ‖x_k − x̄_k‖² + effort · Σ_{k<N} ‖u_k‖²` over the chosen `states`.

    States are given by index or name. `angles` and `quaternions` are as in `TrackingCost`.
    With `output(x, u)`, the error is that of its result from the task's `y_ref`, or without an
    `OutputCost` from its result on the references.
    """

    __module__ = "difftune_mpc"

    def __init__(
        self,
        states: Any = None,
        effort: float = 0.0,
        *,
        angles: Any = (),
        quaternions: Any = (),
        output: Callable[[Any, Any], Any] | None = None,
    ) -> None:
        super().__init__(states, angles, quaternions)
        if output is not None and (not callable(output) or states is not None):
            raise TypeError("output must be a function output(x, u), in place of states")
        self._output = output
        self._effort = check.positive("effort", effort, or_zero=True)

    def _step_loss(self, model: Model, squared_error: Any) -> Any:
        return squared_error + self._effort * np.sum(symbols("u", model.nu) ** 2)


class Loss(_Base):
    """The sum over the steps of the traced `fn(x, u, x_ref, u_ref)`.

    `u` is the step's control and `x` the state that follows it. `states` chooses those that the
    RMSE covers. A `Parameter` in `fn` keeps its declared value: tuning never changes the loss.
    """

    __module__ = "difftune_mpc"

    def __init__(self, fn: Callable[..., Any], *, states: Any = None) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be a function fn(x, u, x_ref, u_ref), got {fn!r}")
        super().__init__(states, (), ())
        self._fn = fn

    def _step_loss(self, model: Model, squared_error: Any) -> Any:
        return trace("the loss fn(x, u, x_ref, u_ref)", self._fn, *stage_symbols(model), size=1)[0]


class _OfTheCost(TrackingLoss):
    """The default loss for an `OutputCost`."""

    def __init__(self, mpc: DiffMPC) -> None:
        super().__init__()
        self._mpc = mpc

    def _error(self, model: Model, outputs: int) -> Any:
        return symbolic(output_errors_of(self._mpc))


def traced_loss(loss: Any, mpc: DiffMPC, has_x_ref: bool) -> TracedLoss:
    if not isinstance(loss, TrackingLoss | Loss | None):
        raise TypeError(f"loss must be a TrackingLoss, or a function in Loss(...), got {loss!r}")
    model, outputs = mpc.model, outputs_of(mpc)
    if outputs and not has_x_ref and isinstance(loss, TrackingLoss) and loss._output is None:
        raise ValueError("the loss is on states, but the task has no x_ref; pass one, or output=")
    if loss is None:
        loss = _OfTheCost(mpc) if outputs else TrackingLoss()
    return loss._traced_for(model, outputs)
