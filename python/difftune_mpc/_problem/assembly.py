"""Gathers a model, a cost and constraints into the JSON from which the core builds a controller."""

from __future__ import annotations

import copy
import json
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np

from .._core import LIMITS
from .._support import check
from .._tracing import flatten, leaves, replaced, symbols
from .constraints import AnyConstraint, Row
from .costs import BuiltCost, Cost, QuadraticCost, TrackingCost
from .description import Description
from .estimator import Estimator
from .model import Model
from .parameter import Parameter, check_stage_axis, parameters_in
from .sensing import Sensing, normalised, wraps_of_model
from .steady import Tracked


def _named(constraints: Any) -> dict[str, AnyConstraint]:
    """Each constraint under its class's name, numbered from the second of a class on."""
    listed = (
        constraints
        if isinstance(constraints, Iterable)
        else []
        if constraints is None
        else [constraints]
    )
    named, seen = {}, Counter[str]()
    for constraint in listed:
        if not isinstance(constraint, AnyConstraint):
            raise TypeError(
                "constraints must hold ControlBounds, StateBounds, RateBounds, LinearConstraint "
                f"or Constraint objects, got {constraint!r}"
            )
        seen[kind := type(constraint).__name__] += 1
        named[kind if seen[kind] == 1 else f"{kind}#{seen[kind]}"] = constraint
    return named


def _plain_row(row: Row) -> dict[str, Any]:
    edges = np.flatnonzero(np.diff(row.holds, prepend=False, append=False))
    return {"name": row.name, "stages": edges.reshape(-1, 2).tolist()}


def _tracked(model: Model, cost: Any, built: BuiltCost) -> Tracked | None:
    if isinstance(cost, QuadraticCost):
        return None
    if built.outputs:
        names = [f"y{i}" for i in range(built.outputs)]
        return Tracked(built.errors, names, (), model.nx + built.outputs)
    errors = symbols("x", model.nx) - symbols("x_ref", model.nx)
    return Tracked(errors, model.state_names, (), model.nx)


def _lasting(built: Iterable[tuple[list[Row], Any]], horizon: int) -> list[Any]:
    """The hard rows that a steady state must keep."""
    rows = [row for rows, penalties in built if not penalties for row in rows]
    held = [row.g for row in rows if row.holds[min(1, horizon - 1) : 2].any()]
    return [g for g in held if all(node.op != "u_prev" for node in leaves([g]))]


def _in_order(
    weights: list[Parameter], found: list[Parameter], last: list[Parameter], horizon: int
) -> list[Parameter]:
    """The cost's weights, the other tunable parameters, the `last` of those, and the rest."""
    others = [p for p in found if not any(p is weight for weight in weights)]
    parameters = weights + sorted(others + last, key=lambda p: not p._tune)
    for name, count in Counter(p.name for p in parameters).items():
        if count > 1:
            raise ValueError(
                f"two parameters are named {name!r}; rename one, or use one object for both"
            )
    for p in others:
        if p._per_stage:
            check_stage_axis(p.name, len(p.value), [horizon, horizon + 1], horizon)
    return parameters


def DiffMPC(
    model: Model,
    horizon: int,
    cost: TrackingCost | QuadraticCost | Cost,
    constraints: Iterable[AnyConstraint] = (),
    tolerance: float = 1e-8,
    max_iterations: int = 500,
    qp_solver: str = "riccati",
    *,
    lag: Any = 0,
    delay: Any = 0,
    estimator: Estimator | None = None,
) -> tuple[str, Description]:
    """The work of the class's constructor, under its name so that errors in a call read right."""
    check.instance("model", model, Model)
    horizon = check.integer("horizon", horizon, limit="horizon")
    if not isinstance(cost, TrackingCost | QuadraticCost | Cost):
        raise TypeError(
            f"cost must be a TrackingCost, OutputCost, QuadraticCost or Cost, got {cost!r}"
        )
    settings = {
        "tolerance": check.positive("tolerance", tolerance),
        "max_iterations": check.integer("max_iterations", max_iterations, limit="iterations"),
        "qp_solver": check.choice("qp_solver", qp_solver, ["riccati", "osqp"]),
    }
    # The core has the exact figure. This one refuses a hopeless size before any work is done.
    if 6 * horizon * (model.nx + model.nu) ** 2 > LIMITS["numbers"]:
        raise ValueError(
            f"a horizon of {horizon} with {model.nx} states is beyond the limit on working memory"
        )
    if model._stages is not None:
        check_stage_axis(
            "the model's dt" if model._grid else "the model", model._stages, [horizon], horizon
        )

    sensing, made = Sensing(model, lag, delay, estimator), cost._build(model, horizon)
    stage, terminal, weights, not_negative, *_ = made
    built = [c._build(name, model, horizon) for name, c in _named(constraints).items()]
    bounds = [] if estimator is None else _lasting(built, horizon)
    sensing.prepare(_tracked(model, cost, made), bounds, made.wraps, horizon)
    supplied = len(sensing.disturbances) + (model.nx * (model.nx + 1) // 2 if made.riccati else 0)
    if made.riccati:
        entries = symbols("supplied", supplied)[len(sensing.disturbances) :]
        (terminal,) = replaced([terminal], cost_to_go=entries)
    outputs = [*model._outputs(), stage, terminal, *sensing.functions]
    for rows, penalties in built:
        outputs += [row.g for row in rows] + (penalties or [])
    own = [w for w in weights if w is not None]
    parameters = _in_order(own, parameters_in(outputs), sensing.parameters, horizon)
    positions = {id(p): i for i, p in enumerate(parameters)}
    for parameter, entry in not_negative:
        # On a copy, since the parameter may serve other controllers too.
        if parameters[at := positions[id(parameter)]] is parameter:
            parameters[at] = copy.copy(parameter)
            parameters[at]._lower = parameter._lower.copy()
        parameters[at]._lower[entry] = max(parameter._lower[entry], 0.0)
    problem: dict[str, Any] = {
        "model": model._to_plain(positions),
        "horizon": horizon,
        "parameters": [p._to_plain() for p in parameters],
        "cost": flatten("the cost", [stage, terminal], positions),
        "outputs": made.outputs,
        "constraints": [
            {
                "rows": [_plain_row(row) for row in rows],
                "g": flatten("a constraint", [row.g for row in rows], positions),
                "soft": penalties and flatten("a penalty", penalties, positions),
            }
            for rows, penalties in built
            if rows
        ],
    }
    problem["sensing"] = sensing.to_plain(parameters, positions, supplied)
    if made.riccati:
        # No control changes the length of a quaternion, so that must not count as a mode.
        step = normalised(model._step, wraps_of_model(model, made.wraps).quaternions)
        problem["riccati"] = made.riccati[0]._to_plain(model, step, made.riccati[1], positions)
    return json.dumps(problem | settings), Description(model, parameters, problem)


assemble = DiffMPC
