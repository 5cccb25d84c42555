//! Full Newton steps near a solution, for as long as they shrink.
//!
//! A step needs a fresh residual but not fresh matrices: older ones give a linear rate of
//! convergence at a fraction of the cost. They are renewed when that rate is poor, and for the
//! last step.

use super::constants::*;
use super::exit::{self, Solved};
use super::{Iterate, Phase, Workspace};
use crate::qp::{Layout, Outcome};

pub struct Newton {
    start: Iterate,
}

impl Newton {
    pub fn new(l: Layout) -> Self {
        Self { start: Iterate::zeros(l) }
    }

    /// As [`Self::run`], but at first with the matrices that the last solve left, if those pay.
    pub fn resume(&mut self, ws: &mut Workspace) -> Option<Solved> {
        // Old matrices save time but cost iterations, and a guess that is likely right needs none.
        let likely_right = ws.first_step <= LIKELY_RIGHT * ws.tolerance;
        self.attempt(ws, ws.rescale || ws.effort.real_time || likely_right)
    }

    /// Without a solution the iterate is as it was, with its residual, unless the effort is spent.
    pub fn run(&mut self, ws: &mut Workspace) -> Option<Solved> {
        self.attempt(ws, true)
    }

    /// In a valley that is nearly flat, Newton's steps run along it and never come to rest. Ever
    /// larger shifts bring the plan to its floor, where it may pass. If not, it stays there.
    pub fn settle(ws: &mut Workspace) -> Option<Solved> {
        for shift in [FLAT_SHIFT, FLAT_SHIFT.sqrt(), 1.0] {
            let mut most = TINY;
            for _ in 0..SETTLING_STEPS {
                ws.evaluate_exactly().ok()?;
                exit::shift(ws, shift);
                let size = direction(ws, true);
                if size >= most || ws.effort.is_spent() {
                    break;
                }
                ws.count(Phase::Newton, size);
                if let Some(solved) = exit::after_step(ws, false) {
                    return Some(solved);
                }
                most = STUCK * size;
            }
        }
        None
    }

    fn attempt(&mut self, ws: &mut Workspace, fresh: bool) -> Option<Solved> {
        let mut has_moved = false;
        let found = self.steps(ws, fresh, &mut has_moved);
        if found.is_none() && has_moved && (!ws.effort.is_spent() || ws.evaluate().is_err()) {
            ws.iterate.copy_from(&self.start);
            // The residual was finite at this very point.
            let _ = ws.evaluate();
        }
        found
    }

    fn steps(&mut self, ws: &mut Workspace, mut fresh: bool, moved: &mut bool) -> Option<Solved> {
        let (mut last, mut last_fresh) = (f64::INFINITY, f64::INFINITY);
        for step in 0..NEWTON_STEPS {
            if fresh { ws.evaluate_exactly() } else { ws.evaluate() }.ok()?;
            let size = direction(ws, fresh);
            if step == 0 {
                ws.first_step = size;
            }
            let stuck = size >= if fresh { STUCK * last_fresh } else { 0.5 * last };
            if stuck && !fresh {
                fresh = true;
                continue;
            }
            // Steps that are this small and no longer shrink are rounding noise.
            let is_last = fresh && size <= if stuck { exit::accuracy(ws) } else { ws.tolerance };
            if is_last && let Some(solved) = exit::after_step(ws, true) {
                return Some(solved);
            }
            if stuck || ws.effort.is_spent() {
                return None;
            }
            ws.count(Phase::Newton, size);
            if is_last {
                // The multipliers were off, so the size of this step said nothing.
                (last, last_fresh) = (f64::INFINITY, f64::INFINITY);
                continue;
            }
            if !std::mem::replace(moved, true) {
                self.start.copy_from(&ws.iterate);
            }
            ws.take_step();
            if ws.effort.must_return() {
                return None;
            }
            let rate = match (fresh, last.is_finite()) {
                (true, _) => size,
                (false, true) => size / last,
                (false, false) => EXPECTED_RATE,
            };
            (last, last_fresh) = (size, if fresh { size } else { last_fresh });
            fresh = rate > USEFUL_RATE || size * rate <= ws.tolerance;
        }
        None
    }
}

/// Solves the QP, and returns the size of its step: infinite if there is none.
fn direction(ws: &mut Workspace, fresh: bool) -> f64 {
    ws.solver.states.copy_from_slice(&ws.iterate.states);
    let (qp, point, residual) = (&ws.qp, &ws.iterate.point, &ws.residual);
    let outcome = match ws.solver.solve_near(qp, point, residual, false) {
        Outcome::Failed if fresh => ws.solver.solve_surely(qp, point, residual),
        outcome => outcome,
    };
    if outcome == Outcome::Solved { ws.step_size() } else { f64::INFINITY }
}
