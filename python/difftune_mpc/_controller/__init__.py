"""What `DiffMPC` does in Python: batches, derivatives and saving."""

from .access import (
    at_period,
    controller_html,
    description_of,
    from_json,
    to_json,
    values_of,
    wraps_of,
)
from .batch import BatchSolution, solve_batch
from .derivatives import Jacobian, Pullback, checked_hessian
from .layer import Layer
from .projection import Projection
from .saving import check_replaceable, load_controller, save_controller, unpickle_controller

__all__ = [
    "BatchSolution",
    "Jacobian",
    "Layer",
    "Projection",
    "Pullback",
    "at_period",
    "check_replaceable",
    "checked_hessian",
    "controller_html",
    "description_of",
    "from_json",
    "load_controller",
    "save_controller",
    "solve_batch",
    "to_json",
    "unpickle_controller",
    "values_of",
    "wraps_of",
]
