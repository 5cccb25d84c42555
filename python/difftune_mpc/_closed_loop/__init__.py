"""Tasks, losses and plants, and a controller's runs on them."""

from .assessment import assess
from .figures import controls, draw_comparison, polytope, trajectory
from .gradient_check import check_gradient
from .job import Job, Source, Term
from .limit import Limit, limits_of, table_of
from .losses import Loss, TrackingLoss
from .margins import Loop, delay_margin, delay_text
from .parallel import run_all
from .plant import NoisyPlant, Plant, Range, in_steps, lowest, mapped, settings_of_plant
from .reference import (
    QUADROTOR_STATES,
    Interpolated,
    Trajectory,
    as_state_reference,
    is_trajectory,
    labelled,
    quadrotor_state,
)
from .result import Rollout, control_rate, details_of, run_from_plain, run_to_plain
from .sampled_plant import noise_alone, warn_of_lost_delay
from .simulation import replay, rollout
from .simulator import Simulator
from .specs import (
    ControlNorm,
    Custom,
    Keep,
    Response,
    Spec,
    fingerprint_of_spec,
    listed_specs,
    with_specs,
)
from .task import SampledTask, Task, sample_task
from .trials import Trials, is_several, listed_plants, listed_tasks

__all__ = [
    "QUADROTOR_STATES",
    "ControlNorm",
    "Custom",
    "Interpolated",
    "Job",
    "Keep",
    "Limit",
    "Loop",
    "Loss",
    "NoisyPlant",
    "Plant",
    "Range",
    "Response",
    "Rollout",
    "SampledTask",
    "Simulator",
    "Source",
    "Spec",
    "Task",
    "Term",
    "TrackingLoss",
    "Trajectory",
    "Trials",
    "as_state_reference",
    "assess",
    "check_gradient",
    "control_rate",
    "controls",
    "delay_margin",
    "delay_text",
    "details_of",
    "draw_comparison",
    "fingerprint_of_spec",
    "in_steps",
    "is_several",
    "is_trajectory",
    "labelled",
    "limits_of",
    "listed_plants",
    "listed_specs",
    "listed_tasks",
    "lowest",
    "mapped",
    "noise_alone",
    "polytope",
    "quadrotor_state",
    "replay",
    "rollout",
    "run_all",
    "run_from_plain",
    "run_to_plain",
    "sample_task",
    "settings_of_plant",
    "table_of",
    "trajectory",
    "warn_of_lost_delay",
    "with_specs",
]
