//! Full Newton steps near a solution, for as long as they shrink.
//!
//! A step needs a fresh residual but not fresh matrices: older ones give a linear rate of
//! convergence at a fraction of the cost. They are renewed when that rate is poor, and for the
//! last step.

use super::Workspace;
use crate::qp::Outcome;

const STEPS: usize = 20;
/// The rate at which old matrices still pay, and the worst that an earlier solve makes one expect.
const USEFUL_RATE: f64 = 0.2;
const EXPECTED_RATE: f64 = 0.05;

impl Workspace {
    /// Returns whether it converged. If not, the iterate is as it was, with its residual,
    /// unless the iterations ran out.
    pub(super) fn solve_locally(&mut self, reuse_matrices: bool) -> bool {
        let before = self.iterations;
        if self.newton(!reuse_matrices) {
            return true;
        }
        if self.iterations > before && (!self.out_of_iterations() || self.evaluate().is_err()) {
            self.iterate.copy_from(&self.saved);
            // The residual was finite at this very point.
            let _ = self.evaluate();
        }
        false
    }

    fn newton(&mut self, mut fresh: bool) -> bool {
        let (mut last, mut last_fresh) = (f64::INFINITY, f64::INFINITY);
        let (mut reuses, before) = (!fresh, self.iterations);
        for step in 0..STEPS {
            let evaluated = if fresh { self.evaluate_exactly() } else { self.evaluate() };
            if evaluated.is_err() {
                return false;
            }
            self.solver.states.copy_from_slice(&self.iterate.states);
            let (qp, point, residual) = (&self.qp, &self.iterate.point, &self.residual);
            let mut outcome = self.solver.solve_near(qp, point, residual, false);
            if fresh && outcome == Outcome::Failed {
                outcome = self.solver.solve_surely(qp, point, residual);
            }
            let size = if outcome == Outcome::Solved { self.step_size() } else { f64::INFINITY };
            if step == 0 {
                self.first_step = size;
            } else if reuses && last.is_finite() {
                *(if step == 1 { &mut self.first_rate } else { &mut self.later_rate }) =
                    size / last;
            }
            if fresh {
                let stuck = size >= 0.8 * last_fresh;
                // Steps that are this small and no longer shrink are rounding noise.
                if size <= self.tolerance || (stuck && size <= 100.0 * self.tolerance) {
                    self.finish(true);
                    return true;
                }
                if stuck {
                    return false;
                }
                last_fresh = size;
            } else if size >= 0.5 * last {
                fresh = true;
                continue;
            }
            if self.out_of_iterations() {
                return false;
            }
            if self.iterations == before {
                self.saved.copy_from(&self.iterate);
            }
            self.take_step();
            self.iterations += 1;
            if self.hurried && self.out_of_iterations() {
                return false;
            }
            let rate = match (fresh, last.is_finite()) {
                (true, _) => size,
                (false, true) if step == 1 => (size / last).max(self.later_rate.min(EXPECTED_RATE)),
                (false, true) => size / last,
                (false, false) => (2.0 * self.first_rate).min(EXPECTED_RATE),
            };
            reuses &= !fresh;
            fresh = rate > USEFUL_RATE || size * rate <= self.tolerance;
            last = size;
        }
        false
    }
}
