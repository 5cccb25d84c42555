//! Escapes from a poor local minimum that warm starts would follow for ever.
//!
//! Saturated controls make such traps. A quadrotor that has tilted past the horizontal with its
//! rotors off finds no small change that helps, and falls. So while most of the plan's controls
//! are held by rows, a cold start is tried too, ever more rarely as long as it finds nothing better.

use super::Workspace;
use crate::error::Status;
use crate::qp::RowState;

/// The saturated solves before the first cold start.
const FIRST_WAIT: u32 = 4;
const ITERATIONS: usize = 25;
/// The share of the cost that a cold start must save.
const GAIN: f64 = 1e-3;

/// Counts the saturated solves in a chain of warm starts.
#[derive(Clone, Copy, Debug, Default)]
pub struct Saturation {
    solves: u32,
    /// The solves in a row that were not saturated.
    calm: u32,
}

impl Saturation {
    /// Counts a solve, and returns whether a cold start is due.
    fn count(&mut self, saturated: bool) -> bool {
        self.calm = if saturated { 0 } else { self.calm.saturating_add(1) };
        if self.calm > self.solves.max(16 * FIRST_WAIT) {
            self.solves = 0;
        }
        self.solves = self.solves.saturating_add(saturated.into());
        saturated && self.solves >= FIRST_WAIT && self.solves.is_power_of_two()
    }
}

impl Workspace {
    fn total_cost(&mut self) -> f64 {
        self.evaluate().map_or(f64::INFINITY, |()| self.cost + self.qp.soft_cost(&self.residual.nu))
    }

    /// Follows a warm solve that succeeded, and may replace its solution with a better one.
    pub(super) fn escape(&mut self) {
        let l = self.qp.layout;
        let held = self.iterate.states.iter().filter(|&&state| state == RowState::Active).count();
        if !self.iterate.saturation.count(4 * held > 3 * l.horizon * l.nu) {
            return;
        }
        let (warm, iterations, budget) = (self.total_cost(), self.iterations, self.budget);
        self.warm_solution.copy_from(&self.iterate);
        (self.iterations, self.budget) = (0, budget.min(ITERATIONS));
        if self.solve_cold() != Status::Solved || self.total_cost() > warm - GAIN * warm.abs() {
            self.iterate.copy_from(&self.warm_solution);
            // The residual was finite at this very point.
            let _ = self.stand_at_iterate();
        }
        (self.iterations, self.budget) = (iterations, budget);
    }
}
