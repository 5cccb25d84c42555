//! The closed loop: solve, apply the first control, and carry the derivatives along.

mod follow;
mod functions;
mod plant;
mod propagation;
mod tally;
mod task;

use std::time::Instant;

use ndarray::Array2;

pub(crate) use functions::Dynamics;
pub use functions::Loss;
pub(crate) use plant::{Actuators, Logged, Observer, Plant};
pub(crate) use tally::{Score, Term};
pub(crate) use task::Table;
pub use task::Task;

use crate::controller::{Controller, Engine, Pilot};
use crate::error::{Error, Result, Status, ensure};
use crate::limits;
use crate::linalg::all_finite;
use crate::program::wraps::opposite;
use crate::qp::{RowState, same_states};
use crate::sensitivity::Hessian;
use crate::sqp::Limits;
use follow::Follower;
use plant::Motion;
use propagation::Propagation;

/// One run of a closed loop over `N` steps.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Run {
    /// The plant's states, `(N + 1) × nx`.
    pub x: Array2<f64>,
    /// The controls, `N × nu`.
    pub u: Array2<f64>,
    /// The sum of the steps' losses.
    pub loss: f64,
    /// The root of the mean squared tracking error.
    pub rmse: f64,
    /// The derivative of the loss by `theta`, if it was asked for.
    pub gradient: Option<Vec<f64>>,
    /// Those of the loss and of any further terms.
    pub(crate) scores: Vec<Score>,
    /// For each entry of `theta`, its largest direct effect on a control.
    pub(crate) influence: Vec<f64>,
    /// For each constraint row, the steps in whose plan it was active.
    pub(crate) activity: Vec<usize>,
    pub(crate) one_sided_steps: usize,
    /// The duration of each step.
    pub(crate) seconds: Vec<f64>,
    pub(crate) iterations: usize,
    /// The controls that the controller chose, where a log has put its own in their place.
    pub(crate) planned: Vec<f64>,
    /// Why a solve failed.
    pub(crate) advice: Option<String>,
}

/// Runs the controller on its own model, at the parameters' declared values. With a `hessian`, the
/// run has a gradient.
pub fn rollout(
    controller: &Controller,
    task: &Task,
    loss: &Loss,
    hessian: Option<Hessian>,
) -> Result<Run> {
    let dynamics = Dynamics::declared(&controller.program().problem)?;
    let ones = vec![1.0; dynamics.sizes[1]];
    let (plant, terms) = (Plant::bare(&dynamics, &ones), &[Term::sum(loss)]);
    match (ClosedLoop { controller, task, plant, terms, hessian, limits: None })
        .run(None, &mut || Ok(()))?
    {
        (run, None) => Ok(run),
        (_, Some(failure)) => Err(failure),
    }
}

pub(crate) struct ClosedLoop<'a> {
    pub controller: &'a Controller,
    pub task: &'a Task<'a>,
    /// The sensitivities pass through it, also where an observer supplies the states.
    pub plant: Plant<'a>,
    /// The loss, and then what else the run is judged by.
    pub terms: &'a [Term<'a>],
    pub hessian: Option<Hessian>,
    /// With these, the loop goes on after a solve that fails or is cut short.
    pub limits: Option<Limits>,
}

/// What the steps so far have produced.
#[derive(Default)]
struct Record {
    x: Vec<f64>,
    u: Vec<f64>,
    activity: Vec<usize>,
    one_sided_steps: usize,
    seconds: Vec<f64>,
    iterations: usize,
    planned: Vec<f64>,
    advice: Option<String>,
}

impl<'a> ClosedLoop<'a> {
    fn validate(&self) -> Result<()> {
        let model = &self.controller.program().problem.model;
        let ([nx, nu], steps) = ([model.nx(), model.nu()], self.task.steps);
        ensure!(self.limits.is_none() || self.hessian.is_none(), "a Runner's run has no gradient");
        self.task.validate(self.controller)?;
        self.plant.validate([nx, nu], steps)?;
        for Term { function, parameters, .. } in self.terms {
            ensure!(
                function.sizes[..2] == [nx, nu]
                    && function.references <= self.controller.program().problem.references(),
                "the loss must be for the model's {nx} states and {nu} controls"
            );
            parameters.validate("the parameters of a spec", function.sizes[2])?;
        }
        let count = if self.hessian.is_some() { self.controller.theta().len() } else { 0 };
        let rows = 2 * self.plant.dynamics.sizes[0]
            + (16 + self.plant.actuators.delay) * nu
            + 64 * self.terms.len();
        for (what, numbers) in [("result", steps * (nx + nu + 1)), ("sensitivities", count * rows)]
        {
            ensure!(
                numbers <= limits::NUMBERS,
                "the {what} of {steps} steps would exceed the limit of {} MiB",
                limits::NUMBERS >> 17
            );
        }
        Ok(())
    }

    /// Runs the loop, and asks `interrupt` after each step whether to stop. A run that ends early
    /// comes with the cause, has the steps before that, and an infinite loss.
    pub fn run(
        &self,
        observer: Option<&'a mut dyn Observer>,
        interrupt: &mut dyn FnMut() -> Result<()>,
    ) -> Result<(Run, Option<Error>)> {
        self.validate()?;
        let (steps, nx, nu) = (self.task.steps, self.task.x0.len(), self.plant.u_start.len());
        let mut motion = Motion::start(self.plant, observer, self.task.x0)?;
        let mut propagation = Propagation::new(self, motion.is_observed());
        let mut record = Record {
            x: Vec::with_capacity((steps + 1) * nx),
            u: Vec::with_capacity(steps * nu),
            activity: vec![0; self.controller.program().layout.rows],
            seconds: Vec::with_capacity(steps),
            ..Record::default()
        };
        record.x.extend(&motion.x[..nx]);
        let failure = self.controller.with_engine(|engine| {
            Ok(self.steps(engine, &mut motion, &mut propagation, &mut record, interrupt).err())
        })?;

        let (scores, influence) = propagation.finish();
        let (loss, whole) = (&scores[0], failure.is_none());
        let matrix = |width, data: Vec<f64>| {
            Array2::from_shape_vec((data.len() / width, width), data).expect("whole rows")
        };
        let run = Run {
            x: matrix(nx, record.x),
            u: matrix(nu, record.u),
            loss: if whole { loss.values[0] } else { f64::INFINITY },
            rmse: if whole { (loss.squared_error / steps as f64).sqrt() } else { f64::INFINITY },
            gradient: self.hessian.filter(|_| whole).map(|_| loss.gradients.row(0).to_vec()),
            scores,
            influence,
            activity: record.activity,
            one_sided_steps: record.one_sided_steps,
            seconds: record.seconds,
            iterations: record.iterations,
            advice: record.advice,
            planned: record.planned,
        };
        Ok((run, failure))
    }

    fn steps(
        &self,
        Engine { workspace: ws, sensitivity }: &mut Engine,
        motion: &mut Motion,
        propagation: &mut Propagation,
        record: &mut Record,
        interrupt: &mut dyn FnMut() -> Result<()>,
    ) -> Result<()> {
        let (task, l, nx) = (self.task, ws.qp.layout, self.task.x0.len());
        let (mut values, mut pilot) =
            (self.controller.values().to_vec(), Pilot::new(l, self.limits));
        pilot.reset(task.u_prev);
        let mut follower = task.follow.map(|function| Follower::new(function, ws));
        let width = self.controller.program().problem.references();
        let (mut states, mut active) =
            (vec![RowState::Inactive; ws.iterate.states.len()], vec![false; l.rows]);
        let mut clock = Instant::now();
        for k in 0..task.steps {
            if task.schedule_values(k, &mut values) {
                ws.set_values(&values)?;
            }
            let (x_ref, u_ref) = ws.stages.references();
            task.x_ref.window(k, width, x_ref);
            follower.iter_mut().for_each(|follower| follower.apply(&motion.measured, x_ref));
            if k == 0 || !task.u_ref.is_constant(l.nu) {
                task.u_ref.window(k, l.nu, &mut u_ref[..l.horizon * l.nu]);
            }
            let guess = task.guess.filter(|_| k == 0);
            let status = pilot.step(ws, &motion.measured, Some(self.controller.period()), guess);
            if status != Status::Solved && self.limits.is_none() {
                record.advice = self.controller.advice(&status, &ws.iterate, ws.culprit);
                return status.into_result(Some(k));
            }
            record.iterations += ws.iterations;
            if !same_states(&states, &ws.iterate.states) {
                states.copy_from_slice(&ws.iterate.states);
                for (r, active) in active.iter_mut().enumerate() {
                    *active = states[r..].iter().step_by(l.rows).any(|&s| s != RowState::Inactive);
                }
            }
            record.activity.iter_mut().zip(&active).for_each(|(n, &a)| *n += usize::from(a));
            if let Some(hessian) = self.hessian {
                if !sensitivity.first_control(ws, hessian) {
                    return Err(Error::NoDerivative { step: Some(k) });
                }
                follower.iter_mut().for_each(|f| f.chain(&motion.measured, ws, sensitivity));
                record.one_sided_steps += usize::from(sensitivity.one_sided);
                // A sensor may report the other sign of the true quaternion.
                let quaternions = &self.controller.program().wraps.quaternions;
                let flipped =
                    quaternions.iter().filter(|q| opposite(q, &motion.x, &motion.measured));
                for &i in flipped.flatten() {
                    sensitivity.du0_dx0[i..].iter_mut().step_by(l.nx).for_each(|v| *v = -*v);
                }
            }

            let control = &mut pilot.control;
            record.planned.extend(control.iter().filter(|_| motion.is_observed()));
            motion.step(k, control)?;
            if !all_finite(&motion.x) || !all_finite(&motion.measured) {
                return Err(Error::Diverged { step: k, what: "plant's state" });
            }
            propagation.record(k, control, motion, sensitivity)?;
            record.x.extend(&motion.x[..nx]);
            record.u.extend(&*control);
            interrupt()?;
            let started = std::mem::replace(&mut clock, Instant::now());
            record.seconds.push((clock - started).as_secs_f64());
        }
        Ok(())
    }
}
