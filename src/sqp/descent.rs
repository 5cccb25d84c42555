//! Plain SQP: a convex QP for the step, and a line search along it.
//!
//! It is the quickest way when its steps are long, and each of them respects the linear
//! constraints, so it also serves a solve that may take only a few. It gives up early, and leaves
//! the hard problems to the interior-point method.
//!
//! That method starts over, and rounding can decide which minimum it ends in. A loop's loss would
//! then jump between any two sets of weights. So a warm descent goes on for longer, and takes only
//! steps that depend continuously on its start.

use super::constants::*;
use super::exit::{self, Solved};
use super::merit::Merit;
use super::newton::Newton;
use super::{Phase, Workspace};
use crate::linalg::{flat, max_abs};
use crate::problem::QpSolver;
use crate::qp::{Layout, Outcome};

#[derive(Clone, Copy, PartialEq)]
pub enum Patience {
    /// It hands over after a few short steps.
    Hasty,
    /// It goes on, since no other phase will follow, or each step may be the last.
    Dogged,
    /// It also keeps to the valley of its start.
    Warm,
}

pub struct Descent {
    merit: Merit,
}

/// Solves the QP with the first of the Hessians from `first` on that is convex, and says which.
fn find_step(ws: &mut Workspace, first: usize, warm: bool) -> Option<usize> {
    for (which, &(curvature, shift)) in HESSIANS.iter().enumerate().skip(first) {
        if which == first || shift == 0.0 {
            ws.linearise(curvature);
        }
        ws.solver.set_shift(&mut ws.qp, shift);
        if warm {
            ws.solver.forget();
        }
        if warm && curvature > 0.0 {
            // A QP that is not convex has several solutions, and only the one nearby is wanted.
            ws.solver.states.copy_from_slice(&ws.iterate.states);
            if ws.solver.solve_near(&ws.qp, &ws.iterate.point, &ws.residual, true)
                == Outcome::Solved
            {
                return Some(which);
            }
            continue;
        }
        match ws.solve_qp() {
            Outcome::Solved => return Some(which),
            Outcome::NotConvex => {}
            _ => break,
        }
    }
    None
}

/// Whether this is a long first step in real time. Only the whole of a step is sure to meet a row
/// that the start violates.
pub fn is_blind(ws: &Workspace) -> bool {
    ws.effort.real_time
        && ws.step_size() > 0.5
        && max_abs(flat(&ws.iterate.point.lam)) == 0.0
        && ws.residual.nu.iter().all(|&g| g <= 0.0)
}

impl Descent {
    pub fn new(l: Layout) -> Self {
        Self { merit: Merit::new(l) }
    }

    pub fn run(
        &mut self,
        ws: &mut Workspace,
        newton: &mut Newton,
        patience: Patience,
    ) -> Option<Solved> {
        ws.iterate.phase = Phase::Descent;
        ws.evaluate().ok()?;
        // OSQP takes only the Gauss-Newton Hessian.
        let osqp = ws.stages.program.problem.qp_solver == QpSolver::Osqp;
        let (mut first, mut short_steps) = (if osqp { GAUSS_NEWTON } else { ws.first_hessian }, 0);
        self.merit.reset();
        let warm = patience == Patience::Warm;
        for step in 0..if warm { WARM_STEPS } else { COLD_STEPS } {
            ws.rescale = true;
            let which = find_step(ws, first, warm)?;
            ws.iterate.rugged |= first == 0 && which >= GAUSS_NEWTON;
            if step == 0 {
                ws.first_hessian =
                    if which >= GAUSS_NEWTON && first == 0 { GAUSS_NEWTON } else { first };
            }
            let size = ws.step_size();
            if size * (1.0 + HESSIANS[which].1) <= ws.tolerance {
                return exit::after_step(ws, which == 0).or_else(|| newton.run(ws));
            }
            if ws.effort.is_spent() {
                return None;
            }
            ws.count(Phase::Descent, size);
            let alpha = self.merit.line_search(ws, if is_blind(ws) { BLIND } else { 1.0 }, warm);
            ws.effort.took(alpha * size);
            short_steps += usize::from(alpha < SHORT);
            let is_slow = short_steps >= SHORT_STEPS && patience == Patience::Hasty;
            let is_stuck = alpha == 0.0 && first > 0;
            if is_slow || is_stuck || ws.effort.must_return() || ws.effort.is_interrupted() {
                return None;
            }
            first = if alpha < TINY { GAUSS_NEWTON } else { 0 };
        }
        None
    }
}
