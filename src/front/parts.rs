//! The compiled functions of a controller's front, for one control period.

use std::sync::Arc;

use crate::error::{Result, ensure};
use crate::expr::Function;
use crate::limits;
use crate::problem::{Problem, Sensing};
use crate::program::smooth::{Call, Inputs, Smooth};

/// The model and the actuators at one control period.
pub struct Timing {
    pub seconds: f64,
    /// The same in steps of the model.
    pub stages: f64,
    /// From `[x; d; v]` to the state a period later.
    pub step: Arc<Smooth>,
    /// For each control, as in [`Actuators`](super::Actuators).
    pub delay: Vec<usize>,
    pub blend: Vec<f64>,
}

/// The inputs `[x; d; v]`.
fn driven(problem: &Problem) -> Inputs {
    let estimated = problem.model.nx() + problem.disturbances().len();
    Inputs::of(problem, estimated + problem.model.nu(), estimated)
}

impl Timing {
    fn new(
        problem: &Problem,
        sensing: &Sensing,
        seconds: f64,
        step: &Function,
    ) -> Result<Arc<Self>> {
        let steps = sensing.delay.iter().map(|delay| (delay / seconds).round_ties_even() as usize);
        let (delay, limit): (Vec<usize>, _) = (steps.collect(), limits::HORIZON);
        ensure!(
            seconds > 0.0 && delay.iter().all(|&steps| steps <= limit),
            "the controller's delay is beyond the limit of {limit} control periods of {seconds} s"
        );
        Ok(Arc::new(Self {
            seconds,
            stages: seconds / problem.model.dt,
            step: Smooth::new(step, ("model", problem.model.nx()), driven(problem))?,
            delay,
            blend: sensing.lag.iter().map(|lag| -(-seconds / lag.abs()).exp_m1()).collect(),
        }))
    }

    /// The steps before any control acts.
    pub fn lead(&self) -> usize {
        self.delay.iter().copied().min().unwrap_or(0)
    }

    /// The same in seconds.
    pub fn lead_time(&self) -> f64 {
        self.lead() as f64 * self.seconds
    }
}

#[derive(Clone)]
pub struct Parts {
    pub timing: Arc<Timing>,
    pub measure: Option<Arc<Smooth>>,
    pub target: Option<Arc<Smooth>>,
}

impl Parts {
    /// At the model's own step, if the controller has a front with memory.
    pub fn new(problem: &Problem) -> Result<Option<Self>> {
        let Some(sensing) = &problem.sensing else { return Ok(None) };
        let (estimator, unknowns) = (problem.estimator(), problem.model.nx() + problem.model.nu());
        let measure = estimator
            .map(|e| Smooth::new(&e.measure, ("measurement", e.signals.len()), driven(problem)));
        let target = estimator.and_then(|e| e.target.as_ref()).map(|target| {
            let given =
                problem.disturbances().len() + 2 * problem.references() + problem.model.nu();
            let inputs = Inputs::of(problem, unknowns + given, unknowns);
            Smooth::new(&target.function, ("steady state", target.function.outputs.len()), inputs)
        });
        let target = target.transpose()?;
        // Its second derivatives are needed in flight, when nothing may fail.
        target.iter().try_for_each(|target| Call::with_bends(target, true).map(drop))?;
        let timing = Timing::new(problem, sensing, problem.model.dt, &sensing.step)?;
        Ok(Some(Self { timing, measure: measure.transpose()?, target }))
    }

    /// For a period of so many `seconds`, over which the model takes this `step`.
    pub fn at_period(&self, problem: &Problem, seconds: f64, step: &Function) -> Result<Self> {
        let timing = problem.sensing.as_ref().map(|s| Timing::new(problem, s, seconds, step));
        Ok(Self { timing: timing.transpose()?.unwrap_or(Arc::clone(&self.timing)), ..self.clone() })
    }
}
