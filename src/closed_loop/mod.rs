//! The closed loop: solve, apply the first control, and carry the derivatives along.

mod functions;
mod plant;
mod propagation;
mod task;

use std::time::Instant;

use ndarray::Array2;

pub(crate) use functions::Dynamics;
pub use functions::Loss;
pub(crate) use plant::{Logged, Plant, Simulated};
pub(crate) use task::Table;
pub use task::Task;

use crate::controller::{Controller, Engine};
use crate::error::{Error, Result, ensure};
use crate::limits;
use crate::linalg::{all_finite, flat};
use crate::program::wraps::opposite;
use crate::qp::RowState;
use crate::sensitivity::Hessian;
use crate::sqp::{Predictor, Start};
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
    /// The Gauss-Newton matrix of the loss, unless `theta` is too long for that to pay.
    pub(crate) curvature: Option<Array2<f64>>,
    /// For each entry of `theta`, its largest direct effect on a control.
    pub(crate) influence: Vec<f64>,
    /// For each constraint row, the steps in whose plan it was active.
    pub(crate) activity: Vec<usize>,
    pub(crate) one_sided_steps: usize,
    /// The duration of each step.
    pub(crate) seconds: Vec<f64>,
    pub(crate) iterations: usize,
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
    let closed_loop = ClosedLoop { controller, task, loss, dynamics: &dynamics, hessian };
    closed_loop.run(&mut Simulated::new(&dynamics, [None; 2]), &mut || Ok(()))
}

pub(crate) struct ClosedLoop<'a> {
    pub controller: &'a Controller,
    pub task: &'a Task<'a>,
    pub loss: &'a Loss,
    /// The model over one control period, through which the sensitivities pass.
    pub dynamics: &'a Dynamics,
    pub hessian: Option<Hessian>,
}

impl ClosedLoop<'_> {
    /// Runs the loop, and asks `interrupt` after each step whether to stop.
    pub fn run(
        &self,
        plant: &mut dyn Plant,
        interrupt: &mut dyn FnMut() -> Result<()>,
    ) -> Result<Run> {
        let model = &self.controller.program().problem.model;
        let (sizes, steps) = ([model.nx(), model.nu()], self.task.steps);
        ensure!(
            self.dynamics.sizes == sizes,
            "the plant must have the model's {sizes:?} states and controls"
        );
        ensure!(
            self.loss.sizes == sizes,
            "the loss must be for the model's {sizes:?} states and controls"
        );
        self.task.validate(self.controller)?;
        ensure!(
            steps * (sizes[0] + sizes[1] + 1) <= limits::NUMBERS,
            "the result of {steps} steps would exceed the limit of {} MiB",
            limits::NUMBERS >> 17
        );
        let (count, order) = (self.controller.theta().len(), sizes[0] + 8 * sizes[1]);
        ensure!(
            self.hessian.is_none() || 2 * count * order <= limits::NUMBERS,
            "the sensitivities by {count} parameters would exceed the limit of {} MiB",
            limits::NUMBERS >> 17
        );
        self.controller.with_engine(|engine| self.steps(engine, plant, interrupt))
    }

    fn steps(
        &self,
        engine: &mut Engine,
        plant: &mut dyn Plant,
        interrupt: &mut dyn FnMut() -> Result<()>,
    ) -> Result<Run> {
        let Engine { workspace: ws, sensitivity } = engine;
        let (task, l, [nx, nu]) = (self.task, ws.qp.layout, self.dynamics.sizes);
        let (mut x, mut u) = (vec![0.0; (task.steps + 1) * nx], vec![0.0; task.steps * nu]);
        let (mut measured, mut values) = (vec![0.0; nx], self.controller.values().to_vec());
        let (mut activity, mut seconds) = (vec![0; l.rows], Vec::with_capacity(task.steps));
        let (mut one_sided_steps, mut iterations) = (0, 0);
        let mut predictor = Predictor::new(l, task.steps_are_stages);
        let mut propagation = Propagation::new(self, plant.is_the_dynamics());

        plant.start(task.x0, &mut x[..nx], &mut measured)?;
        let mut clock = Instant::now();
        for k in 0..task.steps {
            let mut start = Start::Cold;
            if k > 0 {
                predictor.advance(ws);
                start = Start::Continued;
                if ws.align(&measured) {
                    predictor.forget();
                    start = Start::Warm;
                }
            }
            if task.schedule_values(k, &mut values) {
                ws.set_values(&values)?;
            }
            let (x_ref, u_ref) = ws.stages.references();
            task.x_ref.window(k, nx, x_ref);
            task.u_ref.window(k, nu, &mut u_ref[..l.horizon * nu]);
            let last = k.checked_sub(1).map(|last| &u[last * nu..][..nu]);
            ws.set_first_state(&measured, last.or(task.u_prev));
            ws.solve(start).into_result(Some(k))?;
            iterations += ws.iterations;
            for (r, count) in activity.iter_mut().enumerate() {
                let mut states = ws.iterate.states[r..].iter().step_by(l.rows);
                *count += usize::from(states.any(|state| *state != RowState::Inactive));
            }
            if let Some(hessian) = self.hessian {
                if !sensitivity.first_control(ws, hessian) {
                    return Err(Error::NoDerivative { step: Some(k) });
                }
                one_sided_steps += usize::from(sensitivity.one_sided);
                // A sensor may report the other sign of the true quaternion.
                let quaternions = &self.controller.program().wraps.quaternions;
                let flipped = quaternions.iter().filter(|q| opposite(q, &x[k * nx..], &measured));
                for &i in flipped.flatten() {
                    sensitivity.du0_dx0[i..].iter_mut().step_by(l.nx).for_each(|v| *v = -*v);
                }
            }

            let control = &mut u[k * nu..][..nu];
            control.copy_from_slice(&flat(&ws.iterate.point.z)[l.px()..][..nu]);
            let (now, next) = x[k * nx..][..2 * nx].split_at_mut(nx);
            plant.step(k, now, control, next, &mut measured)?;
            if !all_finite(next) || !all_finite(&measured) {
                return Err(Error::Diverged { step: k, what: "plant's state" });
            }
            propagation.record(k, [now, control, next], sensitivity)?;
            interrupt()?;
            let started = std::mem::replace(&mut clock, Instant::now());
            seconds.push((clock - started).as_secs_f64());
        }
        let totals = propagation.finish();
        let matrix = |rows, data| Array2::from_shape_vec(rows, data).expect("sized above");
        Ok(Run {
            x: matrix((task.steps + 1, nx), x),
            u: matrix((task.steps, nu), u),
            loss: totals.loss,
            rmse: (totals.squared_error / task.steps as f64).sqrt(),
            gradient: totals.gradient,
            curvature: totals.curvature,
            influence: totals.influence,
            activity,
            one_sided_steps,
            seconds,
            iterations,
        })
    }
}
