//! The function with memory in front of the solve. A rollout, a `Runner` and `solve` share it:
//!
//! ```text
//! (memory, reading, last control, references, θ) → (memory′, first state, disturbances, references)
//! ```
//!
//! It filters the reading, looks ahead over the delay, lets a task's `follow` make the reference,
//! and moves that to a steady state. All passes as [`Duals`], so its derivatives come with it.

mod actuators;
pub mod constants;
mod filter;
mod first_guess;
mod kalman;
mod lead;
mod noise;
mod parts;
mod references;
mod target;

use std::sync::Arc;

pub use actuators::{Actuation, Actuators};
pub use filter::normalise;
pub use kalman::{Covariance, Reading, square};
pub use parts::Parts;
pub use references::Stencil;

use crate::error::Result;
use crate::linalg::{Matrix, all_finite, axpy};
use crate::problem::{Estimator, Place, Problem};
use crate::program::Program;
use crate::program::smooth::{Call, Columns, Duals, Smooth};
use crate::sensitivity::Sensitivity;
use crate::sqp::Workspace;
use filter::Filter;
use lead::Lead;
use noise::Start;
use parts::Timing;
use target::Target;

/// What a front carries from step to step.
#[derive(Default)]
struct Memory {
    /// The state to start from, if it is known.
    x0: Option<Vec<f64>>,
    /// The last control, and what the machine got in its step.
    control: Option<Duals>,
    applied: Duals,
    /// The parameters' values in that step.
    values: Vec<f64>,
    lead: Option<Lead>,
    filter: Option<Filter>,
    target: Option<Target>,
}

pub struct Front {
    program: Arc<Program>,
    parts: Option<Parts>,
    /// Makes the rows of `x_ref` from the state and the given rows.
    follow: Option<Call>,
    pub columns: Columns,
    /// Whether a filter that is lost starts anew from the reading, which has no derivative.
    pub restarts: bool,
    /// Whether the filter has the gain that [`Self::settle`] gives it, which has no derivative.
    pub is_steady: bool,
    memory: Memory,
    /// Of the present step: the state and the disturbances as they are estimated.
    pub estimate: Duals,
    /// What the solve gets: its first state, and if they have derivatives, all its references.
    pub state: Duals,
    references: Option<Duals>,
}

/// The lower and the upper bounds of the controls.
fn control_bounds(ws: &mut Workspace) -> [Vec<f64>; 2] {
    [f64::NEG_INFINITY, f64::INFINITY].map(|far| {
        let mut bound = vec![far; ws.qp.layout.nu];
        ws.stages.clip_control(&mut bound, None);
        bound
    })
}

fn finite_or_zero(values: &[f64]) -> Vec<f64> {
    values.iter().map(|&v| if v.is_finite() { v } else { 0.0 }).collect()
}

impl Front {
    pub fn new(
        program: &Arc<Program>,
        parts: Option<&Parts>,
        follow: Option<&Arc<Smooth>>,
        columns: Columns,
    ) -> Self {
        Self {
            program: Arc::clone(program),
            parts: parts.cloned(),
            follow: follow.map(Call::new),
            columns,
            restarts: false,
            is_steady: false,
            memory: Memory::default(),
            estimate: Duals::default(),
            state: Duals::default(),
            references: None,
        }
    }

    /// Forgets all steps. The actuators are at rest at `u_prev`, or else at the first `u_ref`.
    pub fn reset(&mut self, u_prev: Option<Duals>, x0: Option<&[f64]>) {
        self.memory = Memory { x0: x0.map(Vec::from), control: u_prev, ..Memory::default() };
        self.estimate = Duals::default();
    }

    /// Goes on at another control period. What waits in the delay counts as the last control.
    pub fn retime(&mut self, parts: Option<&Parts>) {
        let (Some(parts), Some(old), memory) = (parts, &mut self.parts, &mut self.memory) else {
            return;
        };
        if Arc::ptr_eq(&parts.timing, &old.timing) {
            return;
        }
        old.clone_from(parts);
        memory.lead = memory.lead.take().map(|_| Lead::new(&parts.timing, &memory.applied));
        let problem = &self.program.problem;
        if let Some((filter, e)) = memory.filter.as_mut().zip(problem.estimator()) {
            filter.retime((problem, e), &parts.timing, &memory.values);
        }
    }

    pub fn filter(&self) -> Option<&Filter> {
        self.memory.filter.as_ref()
    }

    pub fn has_estimate(&self) -> bool {
        self.filter().is_some_and(Filter::is_finite)
    }

    pub fn control(&self) -> Option<&Duals> {
        self.memory.control.as_ref()
    }

    /// All that it carries to the next step but the covariance. Each row comes with its place in
    /// `[u; x; d]`.
    pub fn memory(&mut self) -> impl Iterator<Item = (usize, &mut [f64])> {
        let (nu, Memory { control, lead, filter, .. }) = (self.program.layout.nu, &mut self.memory);
        let control = control.iter_mut().flat_map(|u| u.rows_mut().enumerate());
        let estimate =
            filter.iter_mut().flat_map(move |filter| (nu..).zip(filter.estimate.rows_mut()));
        control.chain(lead.iter_mut().flat_map(|lead| lead.actuation.memory())).chain(estimate)
    }

    /// Gives the filter the gains that it has at last if it stays where it is. Signal `i` has a
    /// reading at step `k` of each `cycle` if it `reads(i, k)`.
    pub fn settle(&mut self, values: &[f64], cycle: usize, reads: impl Fn(usize, usize) -> bool) {
        let Memory { lead, filter, values: last, .. } = &mut self.memory;
        values.clone_into(last);
        if let (Some(lead), Some(filter), Some(e)) =
            (lead, filter, self.program.problem.estimator())
        {
            let applied: Vec<f64> =
                (0..self.program.layout.nu).map(|j| lead.actuation.level(j)[0]).collect();
            filter.settle(e, (&applied, values), cycle, reads);
        }
    }

    /// Takes in the control that is being applied.
    pub fn apply(&mut self, u: Duals) {
        self.memory.control = Some(u);
    }

    /// Sets [`Self::estimate`] from the next reading. The workspace has the step's values and
    /// references. Returns whether there is an estimate.
    pub fn observe(&mut self, ws: &mut Workspace, y: &Duals) -> Result<bool> {
        let program = Arc::clone(&self.program);
        let (problem, memory) = (&program.problem, &mut self.memory);
        if let Some(parts) = &self.parts {
            let first = || {
                self.columns
                    .constants(&finite_or_zero(&ws.stages.references().1[..problem.model.nu()]))
            };
            let control = memory.control.get_or_insert_with(first);
            match &mut memory.lead {
                Some(lead) => memory.applied = lead.apply(control),
                None => {
                    (memory.lead, memory.applied) =
                        (Some(Lead::new(&parts.timing, control)), control.clone());
                    memory.values = ws.stages.values().into();
                }
            }
        }
        let found = match problem.estimator() {
            Some(e) => self.estimate_from(ws, (problem, e), y)?,
            None => Some(y.clone()).filter(|y| all_finite(&y.column(0))),
        };
        ws.stages.values().clone_into(&mut self.memory.values);
        Ok(found.map(|estimate| self.estimate = estimate).is_some())
    }

    fn estimate_from(
        &mut self,
        ws: &mut Workspace,
        both: (&Problem, &Estimator),
        y: &Duals,
    ) -> Result<Option<Duals>> {
        let ((problem, e), Memory { x0, applied, values, filter, target, .. }) =
            (both, &mut self.memory);
        let Some((parts, measure)) =
            self.parts.as_ref().and_then(|p| Some((p, p.measure.as_ref()?)))
        else {
            return Ok(None);
        };
        if let Some(filter) = filter {
            filter.predict(e, applied, values);
            filter.correct(both, [y, applied], values);
        }
        let (reading, u) = (y.column(0), applied.column(0));
        if filter.as_ref().is_none_or(|filter| self.restarts && filter.is_lost())
            && (x0.is_some() || reading.iter().any(|y| y.is_finite()))
        {
            let (known, lost) = (x0.is_some(), filter.take());
            let reference = finite_or_zero(&ws.stages.references().0[..problem.model.nx()]);
            let x = x0.take().unwrap_or_else(|| {
                let calls = &mut [&parts.timing.step, measure].map(Call::new);
                first_guess::from_reading(e, calls.each_mut(), [&reading, &reference, &u], values)
            });
            let new = match lost.filter(|lost| lost.keeps_noise(&x, &reference)) {
                Some(lost) => {
                    target.iter_mut().for_each(Target::forget);
                    filter.insert(lost.restarted(&x))
                }
                None => {
                    let start = (Start { x, u, bounds: control_bounds(ws) }, known, self.is_steady);
                    let functions = (&*parts.timing, measure);
                    let new = Filter::new(both, functions, start, values, self.columns)?;
                    let steady = e.target.as_ref().zip(parts.target.as_ref());
                    let made = steady.map(|(data, function)| {
                        Target::new((problem, data), function, &new.noise.scales, self.columns)
                    });
                    *target = made.transpose()?;
                    filter.insert(new)
                }
            };
            new.correct(both, [y, applied], values);
        }
        Ok(filter
            .as_ref()
            .filter(|filter| filter.is_finite())
            .map(|filter| filter.estimate.clone()))
    }

    /// Sets [`Self::state`] for the state `x` with the disturbances `d`, and makes the references
    /// those of the plan's own times. Returns how, for `x_ref` and for `u_ref`.
    pub fn look_ahead(&mut self, ws: &mut Workspace, x: Duals, d: &Duals) -> Option<[Stencil; 2]> {
        let (problem, Memory { lead, control, .. }) = (&self.program.problem, &mut self.memory);
        self.state = x;
        let (timing, control) = (&self.parts.as_ref()?.timing, control.as_ref()?);
        let lead = lead.get_or_insert_with(|| Lead::new(timing, control));
        ws.stages.set_lead(timing.lead_time());
        self.state = lead.first_state(
            (&self.program, problem.sensing.as_ref()?),
            [&self.state, d, control],
            ws.stages.values(),
            self.columns,
        );
        let (seconds, horizon) = (timing.lead_time(), problem.horizon);
        let (x_ref, u_ref) = ws.stages.references();
        let u_ref = &mut u_ref[..horizon * control.rows()];
        (seconds > 0.0).then(|| {
            [
                references::postpone(x_ref, &self.program.times, seconds, &self.program.cost_wraps),
                references::postpone(
                    u_ref,
                    &self.program.times[..horizon],
                    seconds,
                    &Default::default(),
                ),
            ]
        })
    }

    /// After [`Self::observe`]: sets [`Self::state`], and the workspace's references and
    /// disturbances. If the work `is_bounded`, the target may be unfinished.
    pub fn prepare(&mut self, ws: &mut Workspace, is_bounded: bool) {
        let (program, columns) = (Arc::clone(&self.program), self.columns);
        let problem = &program.problem;
        let (nx, nu, width) = (problem.model.nx(), problem.model.nu(), problem.references());
        let d = self.estimate.part(nx..self.estimate.rows());
        self.look_ahead(ws, self.estimate.part(0..nx), &d);
        ws.stages.set_disturbances(&d.column(0));
        if self.follow.is_none() && d.rows() == 0 {
            return;
        }
        let (x_ref, u_ref) = ws.stages.references();
        let [mut x_ref, mut u_ref] =
            [x_ref, &u_ref[..problem.horizon * nu]].map(|rows| columns.constants(rows));
        if let Some(follow) = &mut self.follow {
            x_ref = follow.apply(&Duals::stacked(&[&self.state.part(0..nx), &x_ref]), &[], columns);
        }
        let shift = |rows: &mut Duals, (first, width): (usize, usize), sign: f64, by: &[f64]| {
            (first..rows.rows()).step_by(width).for_each(|i| axpy(rows.row_mut(i), sign, by));
        };
        for (k, disturbance) in problem.disturbances().iter().enumerate() {
            if let Place::Control(j) = disturbance.on {
                shift(&mut u_ref, (j, nu), -1.0, d.row(k));
            }
        }
        let Memory { target, control, .. } = &mut self.memory;
        if let (Some(target), Some(parts), Some(control)) = (target, &self.parts, control) {
            let rates = references::rates(
                &x_ref,
                &self.program.times,
                parts.timing.stages,
                &program.cost_wraps,
            );
            let given = Duals::stacked(&[&d, &x_ref.part(0..width), &u_ref.part(0..nu), &rates]);
            let [reference, present] = [[&x_ref, &u_ref], [&self.state, &*control]]
                .map(|[x, u]| [x.part(0..nx).column(0), u.part(0..nu).column(0)].concat());
            let moves = rates.times(self.program.times[problem.horizon]).column(0);
            let at_rest = target.is_at_rest(&moves, &x_ref.column(0));
            target.solves = if is_bounded { constants::TARGET_SOLVES } else { usize::MAX };
            target.update(&given, [&reference, &present], (ws.stages.values(), columns), at_rest);
            let tracked = target.shift.rows() - nu;
            (0..tracked).for_each(|i| {
                shift(&mut x_ref, (width - tracked + i, width), 1.0, target.shift.row(i))
            });
            (0..nu).for_each(|j| shift(&mut u_ref, (j, nu), 1.0, target.shift.row(tracked + j)));
        }
        let (states, controls) = ws.stages.references();
        states.copy_from_slice(&x_ref.column(0));
        controls[..u_ref.rows()].copy_from_slice(&u_ref.column(0));
        self.references = (columns.count > 1).then(|| Duals::stacked(&[&x_ref, &u_ref]));
    }

    /// The derivatives of the first control of the solve that followed [`Self::prepare`].
    pub fn chain(&self, ws: &Workspace, sensitivity: &mut Sensitivity) -> Duals {
        let (l, problem) = (ws.qp.layout, &self.program.problem);
        let rows = |data: &[f64]| {
            Matrix::from_fn(l.nu, data.len() / l.nu, |j, k| data[j * data.len() / l.nu + k])
        };
        let (by_state, states) = (rows(&sensitivity.du0_dx0), self.state.rows());
        let mut u = &by_state.block(0..l.nu, 0..states) * &self.state;
        if let Some(control) = self.memory.control.as_ref().filter(|_| l.nx > states) {
            u = u.plus(1.0, &(&by_state.block(0..l.nu, states..l.nx) * control));
        }
        let d = self.estimate.part(problem.model.nx()..self.estimate.rows());
        u = u.plus(1.0, &(&rows(&sensitivity.du0_ddisturbances) * &d));
        if let Some(references) = &self.references {
            let mut by_reference = Matrix::zeros(l.nu, references.rows());
            (0..l.nu).for_each(|j| sensitivity.by_reference(ws, j, by_reference.row_mut(j)));
            u = u.plus(1.0, &(&by_reference * references));
        }
        let count = self.program.tunable;
        for j in (0..l.nu).filter(|_| self.columns.by_theta) {
            axpy(&mut u.row_mut(j)[1..], 1.0, &sensitivity.du0_dtheta[j * count..][..count]);
        }
        u
    }
}
