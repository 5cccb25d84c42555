"""The one module that the bindings call: what they leave to Python, under the names they use."""

from ._controller import (
    Jacobian,
    Pullback,
    at_period,
    controller_html,
    guess_of_plan,
    load_controller,
    named_disturbances,
    runner_settings,
    save_controller,
    solve_batch,
    unpickle_controller,
    with_outputs,
)
from ._problem import Description, assemble
from ._support import InfeasibleError, SolveError, floats

__all__ = [
    "Description",
    "InfeasibleError",
    "Jacobian",
    "Pullback",
    "SolveError",
    "assemble",
    "at_period",
    "controller_html",
    "floats",
    "guess_of_plan",
    "load_controller",
    "named_disturbances",
    "runner_settings",
    "save_controller",
    "solve_batch",
    "unpickle_controller",
    "with_outputs",
]
