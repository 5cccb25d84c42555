"""The tuning loop, its optimizers, checkpoints and results."""

from .figures import learning_curve, weights
from .loop import tune
from .optimizers import GradientDescent, PolicySearch, TrustRegion
from .result import TuningResult
from .tuner import Tuner

__all__ = [
    "GradientDescent",
    "PolicySearch",
    "TrustRegion",
    "Tuner",
    "TuningResult",
    "learning_curve",
    "tune",
    "weights",
]
