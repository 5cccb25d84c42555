//! Plain SQP: a convex QP for the step, and a line search along it.
//!
//! It is the quickest way when its steps are long, and each of them respects the linear
//! constraints, so it also serves a solve that may take only a few. It gives up early, and leaves
//! the hard problems to the interior-point method.
//!
//! That method starts over, and rounding can decide which minimum it ends in. A loop's loss would
//! then jump between any two sets of weights. So a warm descent goes on for longer, and takes only
//! steps that depend continuously on its start.

use super::Workspace;
use crate::error::Status;
use crate::linalg::{flat, max_abs};
use crate::problem::QpSolver;
use crate::qp::Outcome;

/// The most steps, cold and warm. A solve that may take no more than the first never gives up for short ones.
pub const STEPS: usize = 25;
const WARM_STEPS: usize = 50;
/// A step is short below this share of the QP's, and this many such steps end the attempt.
const SHORT: f64 = 0.3;
const SHORT_STEPS: usize = 3;
/// The share of the curvature of the dynamics and the rows, and the shift, in the order of trial.
const HESSIANS: [(f64, f64); 8] = [
    (1.0, 0.0),
    (0.7, 0.0),
    (0.3, 0.0),
    (0.0, 0.0),
    (0.0, 1e-4),
    (0.0, 1e-2),
    (0.0, 1.0),
    (0.0, 1e2),
];
const GAUSS_NEWTON: usize = 3;
/// The share of a blind step that is taken.
const BLIND: f64 = 2.0 / 3.0;

impl Workspace {
    /// A QP that is not `convex` has several solutions, and a warm descent wants only the one nearby.
    fn solve_qp(&mut self, convex: bool) -> Outcome {
        self.solver.states.copy_from_slice(&self.iterate.states);
        let (qp, point) = (&self.qp, &self.iterate.point);
        match self.stages.program.problem.qp_solver {
            #[cfg(feature = "osqp")]
            QpSolver::Osqp => self.solver.solve_with_osqp(qp, point, &self.residual),
            _ if self.warm && !convex => {
                match self.solver.solve_near(qp, point, &self.residual, true) {
                    Outcome::Solved => Outcome::Solved,
                    _ => Outcome::NotConvex,
                }
            }
            _ => self.solver.solve(qp, point, &self.residual),
        }
    }

    /// Solves a problem that is one QP. `None` if that is not convex, or defeats the QP solver.
    pub(super) fn solve_quadratic(&mut self) -> Option<Status> {
        self.linearise(1.0);
        match self.solve_qp(true) {
            Outcome::Solved => {
                self.iterations += usize::from(self.step_size() > self.tolerance);
                self.finish(true);
                Some(Status::Solved)
            }
            Outcome::Infeasible(row) => Some(self.infeasible(row)),
            _ => None,
        }
    }

    /// Solves the QP with the first of the Hessians from `first` on that is convex, and says which.
    fn find_step(&mut self, first: usize) -> Option<usize> {
        for (which, &(curvature, shift)) in HESSIANS.iter().enumerate().skip(first) {
            if which == first || shift == 0.0 {
                self.linearise(curvature);
            }
            self.solver.set_shift(&mut self.qp, shift);
            if self.warm {
                self.solver.forget();
            }
            match self.solve_qp(curvature == 0.0) {
                Outcome::Solved => return Some(which),
                Outcome::NotConvex => {}
                _ => break,
            }
        }
        None
    }

    /// A long step from a cold start overshoots, which matters if no other follows. But only the
    /// whole step is sure to meet a row that the start violates.
    fn steps_blindly(&self) -> bool {
        self.budget == 1
            && self.step_size() > 0.5
            && max_abs(flat(&self.iterate.point.lam)) == 0.0
            && self.residual.nu.iter().all(|&g| g <= 0.0)
    }

    /// Returns whether it has found a minimum. The residual at the iterate must be current.
    pub(super) fn descend(&mut self) -> bool {
        // OSQP takes only the Gauss-Newton Hessian.
        let osqp = self.stages.program.problem.qp_solver == QpSolver::Osqp;
        let (mut first, mut short_steps) =
            (if osqp { GAUSS_NEWTON } else { self.first_hessian }, 0);
        self.merit.reset();
        // The methods behind this one need iterations too.
        let patient = self.warm && self.budget >= 2 * WARM_STEPS;
        for step in 0..if patient { WARM_STEPS } else { STEPS } {
            self.rescale = true;
            let Some(which) = self.find_step(first) else { return false };
            self.iterate.traps.rugged |= first == 0 && which >= GAUSS_NEWTON;
            if step == 0 {
                self.first_hessian =
                    if which >= GAUSS_NEWTON && first == 0 { GAUSS_NEWTON } else { first };
            }
            if self.step_size() * (1.0 + HESSIANS[which].1) <= self.tolerance {
                self.finish(which == 0);
                return self.linearised || (self.evaluate().is_ok() && !self.at_saddle());
            }
            if self.out_of_iterations() {
                return false;
            }
            self.iterations += 1;
            let alpha = self.line_search(if self.steps_blindly() { BLIND } else { 1.0 });
            // Near a solution the merit function can refuse good Newton steps, through their
            // curvature or its own rounding.
            if alpha < 1.0 && which == 0 && self.step_size() < 0.01 && self.solve_locally(false) {
                return true;
            }
            short_steps += usize::from(alpha < SHORT);
            let hopeless = alpha == 0.0 && first > 0;
            let spent = self.hurried && self.out_of_iterations();
            if hopeless
                || spent
                || (short_steps >= SHORT_STEPS && self.budget > STEPS && !patient)
                || self.must_stop()
            {
                return false;
            }
            // After a short step the multipliers are poor, and with them the exact Hessian.
            first = if alpha < 0.1 { GAUSS_NEWTON } else { 0 };
        }
        false
    }

    pub(super) fn at_saddle(&mut self) -> bool {
        self.linearise(1.0);
        self.solver.states.copy_from_slice(&self.iterate.states);
        self.solver.is_saddle(&mut self.qp)
    }
}
