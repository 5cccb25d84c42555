"""Tune a model predictive controller by differentiating its whole closed loop."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from . import scenarios, systems, trajectories
from ._acados import acados_weights
from ._batch import BatchSolution
from ._constraints import Constraint, ControlBounds, LinearConstraint, RateBounds, Soft, StateBounds
from ._core import DiffMPC, Solution, __version__
from ._costs import Cost, QuadraticCost, TrackingCost
from ._errors import InfeasibleError, PlantError, SolveError
from ._gradient_check import check_gradient
from ._logs import read_log
from ._losses import Loss, TrackingLoss
from ._model import Model
from ._parameter import Parameter
from ._plants import NoisyPlant
from ._projection import Projection
from ._rollout import Rollout, replay, rollout
from ._task import Task
from ._tuning.gradient_descent import GradientDescent
from ._tuning.loop import tune
from ._tuning.policy_search import PolicySearch
from ._tuning.result import TuningResult
from ._tuning.trust_region import TrustRegion
from ._tuning.tuner import Tuner

if TYPE_CHECKING:
    from . import jax as jax
    from . import plots as plots
    from . import rotorpy as rotorpy
    from . import torch as torch

__all__ = [
    "BatchSolution",
    "Constraint",
    "ControlBounds",
    "Cost",
    "DiffMPC",
    "GradientDescent",
    "InfeasibleError",
    "LinearConstraint",
    "Loss",
    "Model",
    "NoisyPlant",
    "Parameter",
    "PlantError",
    "PolicySearch",
    "Projection",
    "QuadraticCost",
    "RateBounds",
    "Rollout",
    "Soft",
    "Solution",
    "SolveError",
    "StateBounds",
    "Task",
    "TrackingCost",
    "TrackingLoss",
    "TrustRegion",
    "Tuner",
    "TuningResult",
    "__version__",
    "acados_weights",
    "check_gradient",
    "read_log",
    "replay",
    "rollout",
    "scenarios",
    "systems",
    "trajectories",
    "tune",
]


def __getattr__(name: str) -> ModuleType:
    """The modules that load a heavy package are imported on first use."""
    if name in ("plots", "rotorpy", "torch", "jax"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "plots"]
