"""Parameters, models, costs and constraints, and their assembly into a problem."""

from .assembly import assemble
from .constraints import (
    AnyConstraint,
    Constraint,
    ControlBounds,
    LinearConstraint,
    RateBounds,
    Soft,
    StateBounds,
    rows_of,
)
from .costs import Cost, OutputCost, QuadraticCost, TrackingCost, output_error, stage_symbols
from .description import Description
from .deviation import state_error
from .disturbances import Disturbance, on_model, with_offsets
from .estimator import Estimator
from .model import (
    Model,
    compiled_dynamics,
    look_ahead,
    parameters_of,
    plain_step,
    stage_times,
    with_values,
)
from .parameter import (
    Parameter,
    parameters_in,
    parametric,
    stored_value,
    tuning_bounds,
    unpack,
    with_inputs,
)
from .prediction import Signals, prediction, refined, signals_of
from .riccati import Riccati

__all__ = [
    "AnyConstraint",
    "Constraint",
    "ControlBounds",
    "Cost",
    "Description",
    "Disturbance",
    "Estimator",
    "LinearConstraint",
    "Model",
    "OutputCost",
    "Parameter",
    "QuadraticCost",
    "RateBounds",
    "Riccati",
    "Signals",
    "Soft",
    "StateBounds",
    "TrackingCost",
    "assemble",
    "compiled_dynamics",
    "look_ahead",
    "on_model",
    "output_error",
    "parameters_in",
    "parameters_of",
    "parametric",
    "plain_step",
    "prediction",
    "refined",
    "rows_of",
    "signals_of",
    "stage_symbols",
    "stage_times",
    "state_error",
    "stored_value",
    "tuning_bounds",
    "unpack",
    "with_inputs",
    "with_offsets",
    "with_values",
]
