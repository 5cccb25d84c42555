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
)
from .costs import Cost, QuadraticCost, TrackingCost, stage_symbols
from .description import Description
from .deviation import state_error
from .model import Model, dynamics_of, plain_step
from .parameter import Parameter, parametric, unpack

__all__ = [
    "AnyConstraint",
    "Constraint",
    "ControlBounds",
    "Cost",
    "Description",
    "LinearConstraint",
    "Model",
    "Parameter",
    "QuadraticCost",
    "RateBounds",
    "Soft",
    "StateBounds",
    "TrackingCost",
    "assemble",
    "dynamics_of",
    "parametric",
    "plain_step",
    "stage_symbols",
    "state_error",
    "unpack",
]
