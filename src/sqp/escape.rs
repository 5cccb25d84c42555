//! Escapes from a poor local minimum that warm starts would follow for ever.
//!
//! Saturated controls make such traps. A quadrotor that has tilted past the horizontal with its
//! rotors off finds no small change that helps, and falls. So while most of the plan's controls
//! are held by rows, a cold start is tried too, ever more rarely as long as it finds nothing better.
//! A problem that is far from convex, such as a kite's, gets one when its cost has risen much.

use super::{Workspace, descent};
use crate::error::Status;
use crate::qp::{RowKind, RowState, for_each_engaged};

/// The saturated solves before the first cold start.
const FIRST_WAIT: u32 = 4;
/// For a problem that is far from convex: the least solves between cold ones, their iterations, and the
/// share that they must save, which is larger so that the plan does not hop between equals.
const RUGGED_PERIOD: u32 = 16;
const RUGGED_ITERATIONS: usize = 150;
const RUGGED_GAIN: f64 = 0.01;
/// The share by which its cost must have risen for a cold solve to be due.
const DECAY: f64 = 0.3;
/// How often a plan that was clear of any edge is looked at again.
const EDGE_PERIOD: u32 = 8;
/// The share of the cost that a cold start must save.
const GAIN: f64 = 1e-3;

/// What a chain of warm starts remembers of its traps.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traps {
    solves: u32,
    /// The solves in a row that were not saturated.
    calm: u32,
    /// The cost when the plan was last found at an edge, and the solves since the last look.
    edge_cost: Option<f64>,
    unchecked: u32,
    /// Whether a Hessian was far from convex in or since the last cold solve, and the solves since.
    pub rugged: bool,
    since_cold: u32,
    /// The least cost among those.
    best_cost: Option<f64>,
}

impl Traps {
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

    /// Makes another `attempt` after a solve that succeeded, and keeps the better solution.
    fn try_to_improve(&mut self, gain: f64, attempt: impl FnOnce(&mut Self) -> Status) {
        let (cost, kept) = (self.total_cost(), self.iterate.clone());
        if attempt(self) != Status::Solved || self.total_cost() > cost - gain * cost.abs() {
            self.iterate = kept;
            // The residual was finite at this very point.
            let _ = self.stand_at_iterate();
        }
    }

    /// At an edge of the model's domain, such as an empty tank, the slope is taken as zero. So a
    /// plan there may only seem to be a minimum, and is held against one found from the inside.
    pub(super) fn leave_edge(&mut self) {
        let mut memory = self.iterate.traps;
        let cost = self.stages.touches_edge(&self.iterate.point).then_some(self.cost);
        let is_new =
            |cost: f64| memory.edge_cost.is_none_or(|old| (cost - old).abs() > GAIN * old.abs());
        if cost.is_none_or(is_new) {
            memory.edge_cost = cost;
            if cost.is_some() {
                self.try_to_improve(GAIN, Self::solve_from_inside);
            }
        }
        self.iterate.traps = Traps { unchecked: 0, ..memory };
    }

    /// Follows a warm solve that succeeded, and may replace its solution with a better one.
    pub(super) fn escape(&mut self) {
        let (l, memory) = (self.qp.layout, &mut self.iterate.traps);
        memory.unchecked += 1;
        if memory.edge_cost.is_some() || memory.unchecked >= EDGE_PERIOD {
            self.leave_edge();
        }
        let memory = &mut self.iterate.traps;
        let best = memory.best_cost.map_or(self.cost, |best| best.min(self.cost));
        (memory.best_cost, memory.since_cold) = (Some(best), memory.since_cold.saturating_add(1));
        let decayed = memory.rugged && self.cost > best + DECAY * best.abs();
        if decayed && memory.since_cold >= RUGGED_PERIOD && self.budget >= RUGGED_ITERATIONS {
            // The two methods tend to different minima.
            let mut rugged = false;
            for method in [Self::solve_interior, Self::solve_by_descent] {
                self.try_cold(RUGGED_ITERATIONS, RUGGED_GAIN, |ws| {
                    let status = method(ws);
                    rugged |= ws.iterate.traps.rugged;
                    status
                });
            }
            let memory = &mut self.iterate.traps;
            (memory.rugged, memory.since_cold, memory.best_cost) = (rugged, 0, None);
        }
        let (states, kinds, mut held) = (&self.iterate.states, &self.qp.pattern.kinds, 0);
        for_each_engaged(states, |i| {
            let on_controls = kinds[l.place(i).1] != RowKind::General;
            held += usize::from(states[i] == RowState::Active && on_controls);
        });
        let saturated = 4 * held > 3 * l.horizon * l.nu;
        if self.iterate.traps.count(saturated) {
            self.try_cold(descent::STEPS, GAIN, Self::solve_by_descent);
        }
    }

    fn solve_by_descent(&mut self) -> Status {
        if self.evaluate().is_ok() && self.descend() { Status::Solved } else { Status::Stalled }
    }

    /// An attempt from a cold start, with iterations of its own.
    fn try_cold(&mut self, most: usize, gain: f64, attempt: impl FnOnce(&mut Self) -> Status) {
        let (iterations, budget) = (self.iterations, self.budget);
        (self.iterations, self.budget) = (0, budget.min(most));
        self.try_to_improve(gain, |ws| {
            ws.start_cold(false);
            attempt(ws)
        });
        (self.iterations, self.budget) = (iterations, budget);
    }
}
