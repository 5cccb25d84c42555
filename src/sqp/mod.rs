//! The nonlinear solve: sequential quadratic programming on the whole plan (multiple shooting).
//!
//! A solve has converged when the Newton step from a fresh linearisation is within the tolerance,
//! relative to each variable's magnitude. That step is still taken, and its factorisation is the
//! one that the gradient needs.

mod descent;
mod escape;
mod interior;
mod kinks;
mod local;
mod merit;
mod predictor;
mod start;
mod strategy;

use std::sync::Arc;
use std::time::Instant;

use crate::error::{Result, Status};
use crate::linalg::{flat, max_abs};
use crate::program::{Cost, Culprit, Program, Stages};
use crate::qp::{self, Point, Qp, RowState};

pub use predictor::Predictor;
pub use start::Guess;
pub use strategy::Limits;

/// A primal-dual point with its active set.
#[derive(Clone, Debug)]
pub struct Iterate {
    pub point: Point,
    pub states: Vec<RowState>,
    /// Whether it solves the twin of the program, since it lies on a kink.
    pub smoothed: bool,
    traps: escape::Traps,
}

impl Iterate {
    pub fn zeros(l: qp::Layout) -> Self {
        let states = vec![RowState::Inactive; l.stages() * l.rows];
        Self { point: Point::zeros(l), states, smoothed: false, traps: Default::default() }
    }

    pub fn copy_from(&mut self, other: &Self) {
        self.point.copy_from(&other.point);
        self.states.copy_from_slice(&other.states);
        (self.smoothed, self.traps) = (other.smoothed, other.traps);
    }
}

/// What a solve starts from.
#[derive(Clone, Copy, PartialEq)]
pub enum Start {
    Cold,
    /// The iterate's plan is the user's guess.
    Guess,
    /// The iterate is near the solution.
    Warm,
    /// So are the matrices that the last solve left.
    Continued,
}

/// All the memory of a solve, sized once.
pub struct Workspace {
    pub stages: Stages,
    pub qp: Qp,
    pub solver: qp::Solver,
    pub iterate: Iterate,
    /// The steps taken in the last solve, apart from the last one that confirmed it.
    pub iterations: usize,
    /// Whether the QP holds the exact matrices at the iterate.
    pub linearised: bool,
    /// The residual and the cost at the iterate, as of [`Self::evaluate`].
    pub residual: Point,
    pub cost: f64,
    tolerance: f64,
    /// Whether the scaling must be taken anew from the next matrices.
    rescale: bool,
    /// The iterations that a solve may take.
    budget: usize,
    deadline: Option<Instant>,
    /// Whether the caller has set limits, so that no work goes into confirming or improving a plan.
    hurried: bool,
    /// Whether the present attempt continues an earlier solution.
    warm: bool,
    /// The Hessian that a descent begins with: not the exact one, once that has been of no use.
    first_hessian: usize,
    /// By how much the start of the last Newton iteration missed.
    first_step: f64,
    /// The ratio of its second step to its first, when that last had old matrices.
    first_rate: f64,
    /// Likewise that of a later step to the one before, which can be far worse.
    later_rate: f64,
    /// The part of the residual, and the row, that was last found not to be finite.
    pub culprit: Option<Culprit>,
    saved: Iterate,
    /// Where the present attempt began.
    begun: Iterate,
    merit: merit::Merit,
    interior: interior::Interior,
    /// The program or its twin: the one that is not in use.
    twin: Option<Box<(Stages, Qp)>>,
}

impl Workspace {
    pub fn new(program: &Arc<Program>) -> Self {
        let l = program.layout;
        let (stages, qp) = Stages::new(program);
        // Rounding puts a floor under the size of a step.
        let tolerance = program.problem.tolerance.max(1e-13);
        let mut solver = qp::Solver::new(l, tolerance);
        solver.patient = program.linear_quadratic;
        Self {
            stages,
            qp,
            solver,
            iterate: Iterate::zeros(l),
            iterations: 0,
            linearised: false,
            residual: Point::zeros(l),
            cost: 0.0,
            tolerance,
            rescale: true,
            budget: program.problem.max_iterations,
            saved: Iterate::zeros(l),
            begun: Iterate::zeros(l),
            merit: merit::Merit::new(l),
            interior: interior::Interior::new(l),
            twin: None,
            deadline: None,
            hurried: false,
            warm: false,
            first_hessian: 0,
            first_step: f64::INFINITY,
            first_rate: 1.0,
            later_rate: 0.0,
            culprit: None,
        }
    }

    pub fn set_values(&mut self, values: &[f64]) -> Result<()> {
        self.stages.set_values(values, &mut self.qp, &self.iterate.point)
    }

    /// Evaluates the residual and the cost at the iterate.
    pub fn evaluate(&mut self) -> std::result::Result<(), Status> {
        let cost = self.stages.residual(&self.iterate.point, &mut self.residual);
        self.take_cost(cost)
    }

    /// [`Self::evaluate`] and [`Self::linearise`] with all the curvature, in one pass.
    fn evaluate_exactly(&mut self) -> std::result::Result<(), Status> {
        let cost = self.stages.residual_and_matrices(
            &self.iterate.point,
            &mut self.residual,
            &mut self.qp,
        );
        self.solver.invalidate();
        self.take_cost(cost)?;
        self.take_matrices();
        Ok(())
    }

    fn take_cost(&mut self, cost: Cost) -> std::result::Result<(), Status> {
        self.cost = cost.map_err(|(stage, culprit)| {
            self.culprit = Some(culprit);
            Status::NotFinite { stage }
        })?;
        Ok(())
    }

    /// Stands at an earlier solution again, as its solve left the workspace.
    pub fn restore(
        &mut self,
        solution: &Iterate,
        has_prev: bool,
    ) -> std::result::Result<(), Status> {
        self.iterate.copy_from(solution);
        self.stages.set_has_prev(has_prev);
        self.stand_at_iterate()
    }

    fn stand_at_iterate(&mut self) -> std::result::Result<(), Status> {
        self.use_smoothed(self.iterate.smoothed);
        self.forget();
        self.linearised = false;
        self.evaluate()?;
        self.solver.left.nu.copy_from_slice(&self.residual.nu);
        Ok(())
    }

    /// Makes the next results independent of what this workspace was used for before.
    fn forget(&mut self) {
        (self.rescale, self.first_hessian, self.first_step) = (true, 0, f64::INFINITY);
        (self.first_rate, self.later_rate) = (1.0, 0.0);
        self.solver.forget();
        self.stages.forget();
    }

    /// Fills the QP at the iterate, with this share of the curvature of the dynamics and the rows.
    pub fn linearise(&mut self, curvature: f64) {
        let changed = self.stages.matrices(&self.iterate.point, curvature, &mut self.qp);
        if changed {
            self.solver.invalidate();
        }
        self.take_matrices();
    }

    fn take_matrices(&mut self) {
        if std::mem::take(&mut self.rescale) {
            self.solver.scaling.update(&self.qp);
        }
        self.solver.set_shift(&mut self.qp, 0.0);
    }

    /// The QP's step, relative to the plan.
    fn step_size(&self) -> f64 {
        self.solver.scaling.size(&self.solver.step.z)
    }

    fn take_step(&mut self) {
        self.iterate.point.add(1.0, &self.solver.step);
        self.iterate.states.copy_from_slice(&self.solver.states);
    }

    /// Takes the last step of a solve. With the `exact` Hessian, the matrices stay good for the
    /// gradient unless the multipliers, which that Hessian reads, still move.
    fn finish(&mut self, exact: bool) {
        self.take_step();
        let (point, step) = (&self.iterate.point, &self.solver.step);
        let settled = |step: &[f64], value: &[f64]| {
            max_abs(step) <= 100.0 * self.tolerance * max_abs(value) + 1e-4 * self.tolerance
        };
        self.linearised = exact
            && (self.stages.program.linear_quadratic
                || settled(flat(&step.lam), flat(&point.lam)) && settled(&step.nu, &point.nu));
    }

    fn out_of_iterations(&self) -> bool {
        self.iterations >= self.budget
            || (self.iterations > 0 && self.deadline.is_some_and(|end| Instant::now() >= end))
    }

    /// Whether the caller wants the solve to end. That uses up its iterations.
    fn must_stop(&mut self) -> bool {
        let stop = crate::interrupt::requested();
        self.budget = if stop { 0 } else { self.budget };
        stop
    }

    fn infeasible(&self, row: usize) -> Status {
        let (stage, row) = self.qp.layout.place(row);
        Status::Infeasible { constraint: self.stages.program.row_name(row).into(), stage }
    }
}
