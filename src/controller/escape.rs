//! Escapes from a poor local minimum that warm starts would follow for ever.
//!
//! Saturated controls make such traps. A quadrotor that has tilted past the horizontal with its
//! rotors off finds no small change that helps, and falls. So while most of the plan's controls
//! are held by rows, a cold start is tried too, ever more rarely as long as it finds nothing better.
//! A problem that is far from convex, such as a kite's, gets one when its cost has risen much.

use crate::error::Status;
use crate::qp::{RowKind, RowState, for_each_engaged};
use crate::sqp::constants::*;
use crate::sqp::{Cold, Limits, Method, Start, Workspace};

/// What a chain of warm starts remembers of its traps.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traps {
    solves: u32,
    /// The solves in a row that were not saturated.
    calm: u32,
    /// The cost when the plan was last found at an edge, and the solves since the last look.
    edge_cost: Option<f64>,
    unchecked: u32,
    /// The solves since the last cold one.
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

    /// Solves, and then may replace the solution with a better one, within the same limits.
    pub fn solve(&mut self, ws: &mut Workspace, start: Start, limits: Limits) -> Status {
        let status = ws.solve(start, limits);
        let is_cold = ws.went_cold || start == Start::Guess;
        if is_cold {
            *self = Self::default();
        }
        if status == Status::Solved && !ws.stages.program.linear_quadratic {
            if ws.went_cold && limits.sweeps.is_none() {
                self.leave_edge(ws);
            } else if !is_cold && !ws.effort.real_time {
                self.escape(ws);
            }
        }
        status
    }

    /// At an edge of the model's domain, such as an empty tank, the slope is taken as zero. So a
    /// plan there may only seem to be a minimum, and is held against one found from the inside.
    fn leave_edge(&mut self, ws: &mut Workspace) {
        let cost = ws.stages.touches_edge(&ws.iterate.point).then_some(ws.cost);
        let is_new =
            |cost: f64| self.edge_cost.is_none_or(|old| (cost - old).abs() > GAIN * old.abs());
        if cost.is_none_or(is_new) {
            self.edge_cost = cost;
            if cost.is_some() {
                self.try_to_improve(ws, (Cold::Inside, Method::All), usize::MAX, GAIN);
            }
        }
        self.unchecked = 0;
    }

    fn escape(&mut self, ws: &mut Workspace) {
        self.unchecked += 1;
        if self.edge_cost.is_some() || self.unchecked >= EDGE_PERIOD {
            self.leave_edge(ws);
        }
        let best = self.best_cost.map_or(ws.cost, |best| best.min(ws.cost));
        (self.best_cost, self.since_cold) = (Some(best), self.since_cold.saturating_add(1));
        let has_decayed = ws.iterate.rugged && ws.cost > best + DECAY * best.abs();
        if has_decayed && self.since_cold >= RUGGED_PERIOD {
            // The two methods tend to different minima.
            let rugged = [Method::Interior, Method::Descent].map(|method| {
                self.try_to_improve(ws, (Cold::Held, method), RUGGED_ITERATIONS, RUGGED_GAIN)
            });
            (ws.iterate.rugged, self.since_cold, self.best_cost) = (rugged != [false; 2], 0, None);
        }
        let (l, states, mut held) = (ws.qp.layout, &ws.iterate.states, 0);
        for_each_engaged(states, |i| {
            let on_controls = ws.qp.pattern.kinds[l.place(i).1] != RowKind::General;
            held += usize::from(states[i] == RowState::Active && on_controls);
        });
        if self.count(4 * held > 3 * l.horizon * l.nu) {
            self.try_to_improve(ws, (Cold::Held, Method::Descent), COLD_STEPS, GAIN);
        }
    }

    /// Makes an attempt of at `most` so many iterations, and keeps its solution if that saves the share
    /// `gain` of the cost. Returns whether the attempt found the problem far from convex.
    fn try_to_improve(
        &mut self,
        ws: &mut Workspace,
        attempt: (Cold, Method),
        most: usize,
        gain: f64,
    ) -> bool {
        let (cost, kept, budget) = (evaluated_cost(ws), ws.iterate.clone(), ws.effort.budget);
        ws.effort.budget = budget.min(ws.effort.iterations.saturating_add(most));
        let status = ws.solve_again(attempt.0, attempt.1);
        let rugged = ws.iterate.rugged;
        ws.effort.budget = budget;
        if status != Status::Solved || evaluated_cost(ws) > cost - gain * cost.abs() {
            ws.iterate = kept;
            // The residual was finite at this very point.
            let _ = ws.stand_at_iterate();
        } else {
            // One trap may follow another.
            self.solves = 0;
        }
        rugged
    }
}

fn evaluated_cost(ws: &mut Workspace) -> f64 {
    ws.evaluate().map_or(f64::INFINITY, |()| ws.total_cost())
}
