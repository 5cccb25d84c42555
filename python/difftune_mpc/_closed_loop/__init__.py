"""Tasks, losses and plants, and a controller's runs on them."""

from .figures import controls, draw_comparison, polytope, trajectory
from .gradient_check import check_gradient
from .losses import Loss, TracedLoss, TrackingLoss, traced_loss
from .parallel import Job, run_all
from .plants import NoisyPlant, Simulator, Source, fingerprint, is_native
from .reference import (
    QUADROTOR_STATES,
    Interpolated,
    Trajectory,
    as_state_reference,
    is_trajectory,
    quadrotor_state,
)
from .result import Rollout, details_of, run_from_plain, run_to_plain
from .simulation import replay, rollout
from .task import SampledTask, Task, fingerprint_of_task, sample_task

__all__ = [
    "QUADROTOR_STATES",
    "Interpolated",
    "Job",
    "Loss",
    "NoisyPlant",
    "Rollout",
    "SampledTask",
    "Simulator",
    "Source",
    "Task",
    "TracedLoss",
    "TrackingLoss",
    "Trajectory",
    "as_state_reference",
    "check_gradient",
    "controls",
    "details_of",
    "draw_comparison",
    "fingerprint",
    "fingerprint_of_task",
    "is_native",
    "is_trajectory",
    "polytope",
    "quadrotor_state",
    "replay",
    "rollout",
    "run_all",
    "run_from_plain",
    "run_to_plain",
    "sample_task",
    "traced_loss",
    "trajectory",
]
