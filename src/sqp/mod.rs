//! The nonlinear solve: sequential quadratic programming on the whole plan (multiple shooting).
//!
//! [`policy`] says which phase runs when, [`exit`] when a plan is solved, and [`constants`] has
//! their numbers. The [`Workspace`] holds what all phases share.

mod bounded;
pub mod constants;
mod descent;
mod effort;
mod exit;
mod interior;
mod kinks;
mod merit;
mod newton;
mod policy;
mod start;

use std::sync::Arc;

use crate::error::{Result, Status};
use crate::linalg::{flat, max_abs};
use crate::program::{Cost, Culprit, Program, Stages};
use crate::qp::{self, Point, Qp, RowState};

pub use effort::{Effort, Limits, Line, Phase};
pub use policy::{Cold, Method};
pub use start::Guess;

/// A primal-dual point with its active set.
#[derive(Clone, Debug)]
pub struct Iterate {
    pub point: Point,
    pub states: Vec<RowState>,
    /// Whether it solves the twin of the program, since it lies on a kink.
    pub smoothed: bool,
    /// Whether a Hessian was far from convex, in or since the last cold start.
    pub rugged: bool,
    /// The last phase that worked on it.
    pub phase: Phase,
}

impl Iterate {
    pub fn zeros(l: qp::Layout) -> Self {
        let states = vec![RowState::Inactive; l.stages() * l.rows];
        Self {
            point: Point::zeros(l),
            states,
            smoothed: false,
            rugged: false,
            phase: Phase::default(),
        }
    }

    pub fn copy_from(&mut self, other: &Self) {
        self.point.copy_from(&other.point);
        self.states.copy_from_slice(&other.states);
        (self.smoothed, self.rugged, self.phase) = (other.smoothed, other.rugged, other.phase);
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
    pub effort: Effort,
    /// Whether the QP holds the exact matrices at the iterate.
    pub linearised: bool,
    /// The residual and the cost at the iterate, as of [`Self::evaluate`].
    pub residual: Point,
    pub cost: f64,
    pub tolerance: f64,
    /// Whether the scaling must be taken anew from the next matrices.
    rescale: bool,
    /// Whether the last solve made a cold start.
    pub went_cold: bool,
    /// The Hessian that a descent begins with: not the exact one, once that has been of no use.
    first_hessian: usize,
    /// By how much the start of the last Newton iteration missed.
    first_step: f64,
    /// The part of the residual, and the row, that was last found not to be finite.
    pub culprit: Option<Culprit>,
    /// They are lent out during a solve.
    phases: Option<Box<policy::Phases>>,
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
            effort: Effort::default(),
            linearised: false,
            residual: Point::zeros(l),
            cost: 0.0,
            tolerance,
            rescale: true,
            phases: Some(policy::Phases::new(l).into()),
            twin: None,
            went_cold: false,
            first_hessian: 0,
            first_step: f64::INFINITY,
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

    pub fn stand_at_iterate(&mut self) -> std::result::Result<(), Status> {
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

    /// Solves the QP from any active set, with the solver that the user chose.
    fn solve_qp(&mut self) -> qp::Outcome {
        self.solver.states.copy_from_slice(&self.iterate.states);
        let (qp, point) = (&self.qp, &self.iterate.point);
        match self.stages.program.problem.qp_solver {
            #[cfg(feature = "osqp")]
            crate::problem::QpSolver::Osqp => {
                self.solver.solve_with_osqp(qp, point, &self.residual)
            }
            _ => self.solver.solve(qp, point, &self.residual),
        }
    }

    /// Counts an iteration that begins at the present residual.
    fn count(&mut self, phase: Phase, step: f64) {
        self.effort.iterations += 1;
        if self.effort.lines.is_some() {
            let line = self.line(phase, step);
            self.effort.lines.iter_mut().for_each(|lines| lines.push(line));
        }
    }

    pub fn line(&self, phase: Phase, step: f64) -> Line {
        let rows = self.residual.nu.iter().zip(&self.qp.penalty);
        let hard = rows.filter(|(_, penalty)| penalty[0].is_infinite()).map(|(g, _)| *g);
        let infeasibility = hard.fold(max_abs(flat(&self.residual.lam)), f64::max);
        Line { phase, cost: self.total_cost(), infeasibility, step }
    }

    /// With the price of the soft rows, at the present residual.
    pub fn total_cost(&self) -> f64 {
        self.cost + self.qp.soft_cost(&self.residual.nu)
    }

    fn infeasible(&self, row: usize) -> Status {
        let (stage, row) = self.qp.layout.place(row);
        Status::Infeasible { constraint: self.stages.program.row_name(row).into(), stage }
    }
}
