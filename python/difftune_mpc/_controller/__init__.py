"""What `DiffMPC` does in Python: batches, derivatives and saving."""

from .access import (
    Limits,
    at_period,
    check_last_step,
    controller_html,
    cost_of,
    description_of,
    follow_in,
    from_json,
    named_disturbances,
    output_errors_of,
    outputs_of,
    period_of,
    portable_of,
    set_period,
    to_json,
    unwrapped,
    values_of,
    wraps_of,
)
from .arguments import check_outputs, guess_of_plan, runner_settings, with_outputs
from .batch import BatchSolution, solve_batch
from .derivatives import Jacobian, Pullback, checked_hessian
from .layer import Layer
from .projection import Projection
from .saving import check_replaceable, load_controller, save_controller, unpickle_controller

__all__ = [
    "BatchSolution",
    "Jacobian",
    "Layer",
    "Limits",
    "Projection",
    "Pullback",
    "at_period",
    "check_last_step",
    "check_outputs",
    "check_replaceable",
    "checked_hessian",
    "controller_html",
    "cost_of",
    "description_of",
    "follow_in",
    "from_json",
    "guess_of_plan",
    "load_controller",
    "named_disturbances",
    "output_errors_of",
    "outputs_of",
    "period_of",
    "portable_of",
    "runner_settings",
    "save_controller",
    "set_period",
    "solve_batch",
    "to_json",
    "unpickle_controller",
    "unwrapped",
    "values_of",
    "with_outputs",
    "wraps_of",
]
