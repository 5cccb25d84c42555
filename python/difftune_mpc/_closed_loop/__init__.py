"""Tasks, losses and plants, and a controller's runs on them."""

from .judging.assessment import assess
from .judging.figures import controls, draw_comparison, draw_estimates, polytope, trajectory
from .judging.gradient_check import check_gradient
from .judging.limit import Limit, check_linearisable, limits_of, table_of
from .judging.offsets import offset_tables
from .judging.robustness import delay_text, least_of, margins_of_each, ringing_tables
from .judging.runaway import adrift_loss
from .judging.specs import (
    ControlNorm,
    Custom,
    Damping,
    Keep,
    Response,
    Spec,
    fingerprint_of_spec,
    listed_specs,
    with_specs,
)
from .plants.plant import (
    NoisyPlant,
    Plant,
    Range,
    Tied,
    in_steps,
    lowest,
    mapped,
    settings_of_plant,
)
from .plants.sampled_plant import noise_alone, warn_of_lost_delay
from .plants.simulator import Simulator
from .running.job import Job, Source, Term
from .running.parallel import run_all
from .running.result import Rollout, control_rate, details_of, run_from_plain, run_to_plain
from .running.simulation import replay, rollout
from .running.trials import Trials, check_room, is_several, listed_plants, listed_tasks
from .stability.survey import Survey
from .tasks.losses import Loss, TrackingLoss
from .tasks.reference import (
    QUADROTOR_STATES,
    Interpolated,
    Trajectory,
    as_state_reference,
    is_trajectory,
    labelled,
    quadrotor_state,
)
from .tasks.table import window_of
from .tasks.task import SampledTask, Task, sample_task

__all__ = [
    "QUADROTOR_STATES",
    "ControlNorm",
    "Custom",
    "Damping",
    "Interpolated",
    "Job",
    "Keep",
    "Limit",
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
    "Survey",
    "Task",
    "Term",
    "Tied",
    "TrackingLoss",
    "Trajectory",
    "Trials",
    "adrift_loss",
    "as_state_reference",
    "assess",
    "check_gradient",
    "check_linearisable",
    "check_room",
    "control_rate",
    "controls",
    "delay_text",
    "details_of",
    "draw_comparison",
    "draw_estimates",
    "fingerprint_of_spec",
    "in_steps",
    "is_several",
    "is_trajectory",
    "labelled",
    "least_of",
    "limits_of",
    "listed_plants",
    "listed_specs",
    "listed_tasks",
    "lowest",
    "mapped",
    "margins_of_each",
    "noise_alone",
    "offset_tables",
    "polytope",
    "quadrotor_state",
    "replay",
    "ringing_tables",
    "rollout",
    "run_all",
    "run_from_plain",
    "run_to_plain",
    "sample_task",
    "settings_of_plant",
    "table_of",
    "trajectory",
    "warn_of_lost_delay",
    "window_of",
    "with_specs",
]
