"""Tune a model predictive controller by differentiating its whole closed loop."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from . import _former, scenarios, specs, systems, trajectories
from ._closed_loop import (
    Loss,
    NoisyPlant,
    Plant,
    Range,
    Rollout,
    Task,
    TrackingLoss,
    assess,
    check_gradient,
    replay,
    rollout,
)
from ._controller import BatchSolution, Projection
from ._core import DiffMPC, Runner, Solution, __version__
from ._export import acados_weights, export_c
from ._logs import fit, read_log
from ._problem import (
    Constraint,
    ControlBounds,
    Cost,
    Estimator,
    LinearConstraint,
    Model,
    OutputCost,
    Parameter,
    QuadraticCost,
    RateBounds,
    Riccati,
    Soft,
    StateBounds,
    TrackingCost,
)
from ._support import InfeasibleError, PlantError, SolveError
from ._tracing import Lookup
from ._tuning import GradientDescent, PolicySearch, TrustRegion, Tuner, TuningResult, tune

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
    "Estimator",
    "GradientDescent",
    "InfeasibleError",
    "LinearConstraint",
    "Lookup",
    "Loss",
    "Model",
    "NoisyPlant",
    "OutputCost",
    "Parameter",
    "Plant",
    "PlantError",
    "PolicySearch",
    "Projection",
    "QuadraticCost",
    "Range",
    "RateBounds",
    "Riccati",
    "Rollout",
    "Runner",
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
    "assess",
    "check_gradient",
    "export_c",
    "fit",
    "read_log",
    "replay",
    "rollout",
    "scenarios",
    "specs",
    "systems",
    "trajectories",
    "tune",
]

_former.register(__name__)


def __getattr__(name: str) -> ModuleType:
    """The modules that load a heavy package are imported on first use."""
    if name in ("plots", "rotorpy", "torch", "jax"):
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "plots"]
