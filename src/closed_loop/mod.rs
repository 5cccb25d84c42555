//! The closed loop: solve, apply the first control, and carry the derivatives along.

mod functions;
pub mod likelihood;
mod opened;
mod plant;
mod propagation;
mod tally;
mod task;

use std::time::Instant;

use ndarray::Array2;

pub(crate) use functions::Dynamics;
pub use functions::Loss;
pub(crate) use opened::{Conditions, Opened};
pub(crate) use plant::{Feed, Logged, Plant};
pub(crate) use tally::{Score, Term};
pub(crate) use task::Table;
pub use task::Task;

use crate::controller::{Controller, Engine, Pilot};
use crate::error::{Error, Result, Status, ensure};
use crate::front::Front;
use crate::limits;
use crate::linalg::all_finite;
use crate::program::smooth::{Columns, Duals};
use crate::program::wraps::opposite;
use crate::qp::{Layout, RowState, same_states};
use crate::sensitivity::{Hessian, Sensitivity};
use crate::sqp::{Limits, Workspace};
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
    /// What the controller read from a feed, and its estimates `[x; d]`: a row for each state.
    pub(crate) readings: Vec<f64>,
    pub(crate) estimates: Vec<f64>,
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
    let sensors = Dynamics::declared_sensors(&controller.program().problem)?;
    let (zeros, ones) = (vec![0; dynamics.sizes[1]], vec![1.0; dynamics.sizes[1]]);
    let plant = Plant { sensors: sensors.as_ref(), ..Plant::bare(&dynamics, &zeros, &ones) };
    let terms = &[Term::sum(loss)];
    match (ClosedLoop { controller, task, plant, terms, hessian, limits: None, ceiling: None })
        .run(None, &mut || Ok(()))?
    {
        (run, None) => Ok(run),
        (_, Some(failure)) => Err(failure),
    }
}

pub(crate) struct ClosedLoop<'a> {
    pub controller: &'a Controller,
    pub task: &'a Task<'a>,
    /// The sensitivities pass through it, also where a feed supplies the states.
    pub plant: Plant<'a>,
    /// The loss, and then what else the run is judged by.
    pub terms: &'a [Term<'a>],
    pub hessian: Option<Hessian>,
    /// With these, the loop goes on after a solve that fails or is cut short.
    pub limits: Option<Limits>,
    /// The run ends when its loss so far is above this.
    pub ceiling: Option<f64>,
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
    readings: Vec<f64>,
    estimates: Vec<f64>,
    advice: Option<String>,
}

impl<'a> ClosedLoop<'a> {
    fn validate(&self) -> Result<()> {
        let problem = &self.controller.program().problem;
        let ([nx, nu], steps) = ([problem.model.nx(), problem.model.nu()], self.task.steps);
        ensure!(self.limits.is_none() || self.hessian.is_none(), "a Runner's run has no gradient");
        self.task.validate(self.controller)?;
        self.plant.validate([nx, nu, problem.signals()], steps)?;
        ensure!(
            self.plant.sensors.is_some() == problem.estimator().is_some(),
            "the plant's sensors do not fit the controller"
        );
        for Term { function, parameters, .. } in self.terms {
            ensure!(
                function.sizes[..2] == [nx, nu] && function.references <= problem.references(),
                "the loss must be for the model's {nx} states and {nu} controls"
            );
            parameters.validate("the parameters of a spec", function.sizes[2])?;
        }
        let count = if self.hessian.is_some() { self.controller.theta().len() } else { 0 };
        let estimated = problem.estimator().map_or(0, |e| e.settings.len());
        let queues =
            [self.plant.actuators.delay, self.controller.parts().map_or(&[], |p| &p.timing.delay)];
        let rows = 2 * self.plant.dynamics.sizes[0]
            + 16 * nu
            + 2 * queues.concat().iter().sum::<usize>()
            + 5 * estimated * estimated
            + 64 * self.terms.len();
        for (what, numbers) in
            [("result", steps * (nx + nu + 1 + estimated)), ("sensitivities", count * rows)]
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
        feed: Option<&'a mut dyn Feed>,
        interrupt: &mut dyn FnMut() -> Result<()>,
    ) -> Result<(Run, Option<Error>)> {
        self.validate()?;
        let (steps, nx, nu) = (self.task.steps, self.task.x0.len(), self.plant.u_start.len());
        let mut motion = Motion::start(self.plant, feed, self.task.x0)?;
        let mut propagation = Propagation::new(self, motion.is_fed());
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
            readings: record.readings,
            estimates: record.estimates,
        };
        Ok((run, failure))
    }

    /// Whether the reading of a step depends on more than the state, or the control on more than the
    /// reading and the last control.
    fn is_stepwise(&self) -> bool {
        self.controller.parts().is_some() || !self.plant.periods.is_empty()
    }

    /// A pilot at the start, and the derivatives of its first reading if its front takes any.
    ///
    /// A front without memory differentiates by the state alone, so it need not wait for a block.
    fn pilot(&self, l: Layout) -> (Pilot, Option<Duals>) {
        let (x0, by_theta) = (self.task.x0, self.is_stepwise());
        let count = if by_theta { self.controller.theta().len() } else { x0.len() };
        let columns =
            self.hessian.map_or(Columns::VALUES, |_| Columns { count: 1 + count, by_theta });
        let front = (by_theta || self.task.follow.is_some())
            .then(|| self.controller.front(self.task.follow, columns));
        let slopes = front.as_ref().filter(|_| columns.count > 1).map(|_| match by_theta {
            true => Duals::zeros(self.plant.signals(), columns.count),
            false => columns.variables(x0, 1),
        });
        let mut pilot = Pilot::new(l, front, self.limits);
        pilot.reset(self.task.u_prev, Some(x0));
        (pilot, slopes)
    }

    /// Gives the workspace the values and the references of step `k`. A front changes the latter.
    fn load(&self, k: usize, ws: &mut Workspace, values: &mut [f64], changed: bool) -> Result<()> {
        let (task, l) = (self.task, ws.qp.layout);
        if task.schedule_values(k, values) {
            ws.set_values(values)?;
        }
        let (x_ref, u_ref) = ws.stages.references();
        task.x_ref.window(k, self.controller.program().problem.references(), x_ref);
        if k == 0 || changed || !task.u_ref.is_constant(l.nu) {
            task.u_ref.window(k, l.nu, &mut u_ref[..l.horizon * l.nu]);
        }
        Ok(())
    }

    /// The states that the controller estimates along a log that has none.
    pub fn estimated_states(&self, log: Logged) -> Result<Vec<f64>> {
        self.validate()?;
        self.controller.with_engine(|Engine { workspace: ws, .. }| {
            let (l, mut values) = (ws.qp.layout, self.controller.values().to_vec());
            let mut front = self.controller.front(None, Columns::VALUES);
            front.reset(self.task.u_prev.map(|u| Columns::VALUES.constants(u)), Some(self.task.x0));
            let (mut estimates, mut controls) = (Vec::new(), log.u.chunks_exact(l.nu));
            for (k, y) in log.readings.chunks_exact(self.plant.signals()).enumerate() {
                self.load(k, ws, &mut values, false)?;
                if !front.observe(ws, &Columns::VALUES.constants(y))? {
                    return Err(Error::Diverged { step: k, what: "estimate" });
                }
                estimates.extend(&front.estimate.column(0)[..self.task.x0.len()]);
                controls.next().into_iter().for_each(|u| front.apply(Columns::VALUES.constants(u)));
            }
            Ok(estimates)
        })
    }

    /// Leaves the derivatives of step `k`'s control in `sensitivity`, as the propagation takes them.
    /// Returns those that a front with memory keeps.
    fn differentiate(
        &self,
        Engine { workspace: ws, sensitivity }: &mut Engine,
        front: Option<&Front>,
        motion: &Motion,
    ) -> Option<Duals> {
        let (l, nx, count) = (ws.qp.layout, self.task.x0.len(), self.controller.theta().len());
        let chained =
            front.filter(|front| front.columns.count > 1).map(|f| f.chain(ws, sensitivity));
        if let Some(u) = chained.as_ref().filter(|_| self.is_stepwise()) {
            sensitivity.du0_dx0.fill(0.0);
            (0..l.nu).for_each(|j| {
                sensitivity.du0_dtheta[j * count..][..count].copy_from_slice(&u.row(j)[1..])
            });
            return chained;
        }
        for (u, j) in chained.iter().flat_map(|u| (0..l.nu).map(move |j| (u, j))) {
            sensitivity.du0_dx0[j * l.nx..][..nx].copy_from_slice(&u.row(j)[1..]);
        }
        // A sensor may report the other sign of the true quaternion.
        let quaternions =
            self.controller.program().wraps.quaternions.iter().filter(|_| !self.is_stepwise());
        for &i in quaternions.filter(|q| opposite(q, &motion.x, &motion.reading)).flatten() {
            sensitivity.du0_dx0[i..].iter_mut().step_by(l.nx).for_each(|v| *v = -*v);
        }
        None
    }

    fn steps(
        &self,
        engine: &mut Engine,
        motion: &mut Motion,
        propagation: &mut Propagation,
        record: &mut Record,
        interrupt: &mut dyn FnMut() -> Result<()>,
    ) -> Result<()> {
        let (task, l, nx) = (self.task, engine.workspace.qp.layout, self.task.x0.len());
        let (mut values, (mut pilot, mut slopes)) =
            (self.controller.values().to_vec(), self.pilot(l));
        let (mut states, mut active) =
            (vec![RowState::Inactive; l.stages() * l.rows], vec![false; l.rows]);
        let estimates = self.controller.program().problem.estimator().is_some();
        let mut clock = Instant::now();
        record.readings.extend(motion.reading.iter().filter(|_| motion.is_fed()));
        for k in 0..task.steps {
            let ws = &mut engine.workspace;
            self.load(k, ws, &mut values, pilot.front.is_some())?;
            let (period, guess) = (Some(self.controller.period()), task.guess.filter(|_| k == 0));
            let status = pilot.step(ws, (&motion.reading, slopes.as_ref()), period, guess)?;
            if let Some(front) = pilot.front.as_ref().filter(|_| estimates) {
                record.estimates.extend(front.estimate.column(0));
                if !front.has_estimate() && self.limits.is_none() {
                    return Err(Error::Diverged { step: k, what: "estimate" });
                }
            }
            if status != Status::Solved && self.limits.is_none() {
                record.advice = self.controller.advice(&status, &ws.iterate, ws.culprit);
                return status.into_result(Some(k));
            }
            record.iterations += ws.effort.iterations;
            if !same_states(&states, &ws.iterate.states) {
                states.copy_from_slice(&ws.iterate.states);
                for (r, active) in active.iter_mut().enumerate() {
                    *active = states[r..].iter().step_by(l.rows).any(|&s| s != RowState::Inactive);
                }
            }
            record.activity.iter_mut().zip(&active).for_each(|(n, &a)| *n += usize::from(a));
            let mut kept = None;
            if let Some(hessian) = self.hessian {
                if !engine.sensitivity.first_control(ws, hessian) {
                    return Err(Error::NoDerivative { step: Some(k) });
                }
                record.one_sided_steps += usize::from(engine.sensitivity.one_sided);
                kept = self.differentiate(engine, pilot.front.as_ref(), motion);
            }

            record.planned.extend(pilot.control.iter().filter(|_| motion.is_fed()));
            motion.step(k, &mut pilot.control)?;
            if !all_finite(&motion.x) || !(estimates || all_finite(&motion.reading)) {
                return Err(Error::Diverged { step: k, what: "plant's state" });
            }
            pilot.commit(kept);
            let Sensitivity { du0_dx0, du0_dtheta, .. } = &engine.sensitivity;
            propagation.record(k, &pilot.control, motion, [du0_dx0, du0_dtheta])?;
            if let Some(slopes) = slopes.as_mut().filter(|_| self.is_stepwise()) {
                propagation.differentiate_reading(k + 1, motion, slopes);
            }
            record.x.extend(&motion.x[..nx]);
            record.u.extend(&pilot.control);
            record.readings.extend(motion.reading.iter().filter(|_| motion.is_fed()));
            if self.ceiling.is_some_and(|ceiling| propagation.loss() > ceiling) {
                return Err(Error::Dropped { step: k });
            }
            interrupt()?;
            let started = std::mem::replace(&mut clock, Instant::now());
            record.seconds.push((clock - started).as_secs_f64());
        }
        if let Some(front) = pilot.front.as_mut().filter(|_| estimates) {
            front.observe(&mut engine.workspace, &front.columns.constants(&motion.reading))?;
            record.estimates.extend(front.estimate.column(0));
        }
        Ok(())
    }
}
