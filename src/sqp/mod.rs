//! The nonlinear solve: sequential quadratic programming on the whole plan (multiple shooting).
//!
//! A solve has converged when the Newton step from a fresh linearisation is within the tolerance,
//! relative to each variable's magnitude. That step is still taken, and its factorisation is the
//! one that the gradient needs.

mod convexify;
mod elastic;
mod escape;
mod global;
mod local;
mod merit;
mod start;

use std::sync::Arc;

use crate::error::{Result, Status};
use crate::linalg::{flat, max_abs};
use crate::problem::QpSolver;
use crate::program::{Program, Stages};
use crate::qp::{self, Point, Qp, RowState};

pub use start::Predictor;

/// A primal-dual point with its active set.
#[derive(Clone, Debug)]
pub struct Iterate {
    pub point: Point,
    pub states: Vec<RowState>,
    saturation: escape::Saturation,
}

impl Iterate {
    pub fn zeros(l: qp::Layout) -> Self {
        let states = vec![RowState::Inactive; l.stages() * l.rows];
        Self { point: Point::zeros(l), states, saturation: Default::default() }
    }

    pub fn copy_from(&mut self, other: &Self) {
        self.point.copy_from(&other.point);
        self.states.copy_from_slice(&other.states);
        self.saturation = other.saturation;
    }
}

/// What a solve starts from.
#[derive(Clone, Copy, PartialEq)]
pub enum Start {
    Cold,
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
    saved: Iterate,
    warm_solution: Iterate,
    merit: merit::Merit,
}

impl Workspace {
    pub fn new(program: &Arc<Program>) -> Self {
        let l = program.layout;
        let (stages, qp) = Stages::new(program);
        // Rounding puts a floor under the size of a step.
        let tolerance = program.problem.tolerance.max(1e-13);
        Self {
            stages,
            qp,
            solver: qp::Solver::new(l, tolerance),
            iterate: Iterate::zeros(l),
            iterations: 0,
            linearised: false,
            residual: Point::zeros(l),
            cost: 0.0,
            tolerance,
            rescale: true,
            budget: program.problem.max_iterations,
            saved: Iterate::zeros(l),
            warm_solution: Iterate::zeros(l),
            merit: merit::Merit::new(l),
        }
    }

    pub fn set_values(&mut self, values: &[f64]) -> Result<()> {
        self.stages.set_values(values, &mut self.qp, &self.iterate.point)
    }

    /// Evaluates the residual and the cost at the iterate.
    pub fn evaluate(&mut self) -> std::result::Result<(), Status> {
        let cost = self.stages.residual(&self.iterate.point, &mut self.residual);
        self.cost = cost.map_err(|stage| Status::NotFinite { stage })?;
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
        self.forget();
        self.linearised = false;
        self.evaluate()?;
        self.solver.left.nu.copy_from_slice(&self.residual.nu);
        Ok(())
    }

    /// Makes the next results independent of what this workspace was used for before.
    fn forget(&mut self) {
        self.rescale = true;
        self.solver.forget();
    }

    /// Fills the QP at the iterate, with this share of the curvature of the dynamics and the rows.
    pub fn linearise(&mut self, curvature: f64) {
        let changed = self.stages.matrices(&self.iterate.point, curvature, &mut self.qp);
        if changed {
            self.solver.invalidate();
        }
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
    }

    /// Solves from the iterate, whose first state has been set.
    pub fn solve(&mut self, start: Start) -> Status {
        (self.iterations, self.linearised) = (0, false);
        if start == Start::Cold {
            return self.solve_cold();
        }
        if start == Start::Warm {
            self.forget();
        }
        for i in self.stages.unused_rows() {
            (self.iterate.point.nu[i], self.iterate.states[i]) = (0.0, RowState::Inactive);
        }
        let nonlinear = !self.stages.program.linear_quadratic;
        let newton = nonlinear && self.stages.program.problem.qp_solver == QpSolver::Riccati;
        let status = match self.evaluate() {
            Err(status) => status,
            Ok(()) if newton && self.solve_locally(start == Start::Continued && !self.rescale) => {
                Status::Solved
            }
            Ok(()) => self.solve_globally(),
        };
        if status == Status::Solved && nonlinear {
            self.escape();
        }
        // A poor warm start must not fail a problem that a cold start solves.
        if status == Status::Solved || self.out_of_iterations() {
            status
        } else {
            self.solve_cold()
        }
    }

    /// From the first state held, and if that leads nowhere, from a line towards the reference.
    fn solve_cold(&mut self) -> Status {
        let mut attempt = |towards_reference| {
            self.forget();
            self.start_cold(towards_reference);
            let status = self.evaluate().map_or_else(|status| status, |()| self.solve_globally());
            (status, self.stages.program.linear_quadratic || self.out_of_iterations())
        };
        match attempt(false) {
            (status, last) if last || status == Status::Solved => status,
            (status, _) => Some(attempt(true).0).filter(|s| *s == Status::Solved).unwrap_or(status),
        }
    }
}
