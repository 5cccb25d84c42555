//! Gauss-Newton iterations of bounded work, as the exported C takes them. No other phase follows.

use super::constants::*;
use super::descent::is_blind;
use super::exit;
use super::merit::Merit;
use super::policy::Ending;
use super::{Phase, Workspace};
use crate::error::Status;
use crate::qp::{Layout, Outcome, RowKind};

pub struct Bounded {
    merit: Merit,
}

/// Well above the last multipliers, so that a price which was too low rises from step to step.
fn hard_price(ws: &Workspace) -> f64 {
    let (least, l) = (100.0 * (1.0 + ws.cost.abs()).sqrt(), ws.qp.layout);
    let paid = ws.iterate.point.nu.iter().enumerate().filter_map(|(i, nu)| {
        let (t, r) = l.place(i);
        (ws.qp.pattern.kinds[r] == RowKind::General && ws.qp.is_hard(t, r))
            .then(|| 10.0 * nu / ws.solver.scaling.stiffness[r].sqrt())
    });
    paid.fold(least, f64::max).min(1e4 * least)
}

/// Whether the QP was solved or only approached, if there is a step. A Hessian that is not convex
/// gets a larger shift, which lasts into the next iteration.
fn find_step(ws: &mut Workspace, sweeps: usize) -> Option<bool> {
    let (which, price) = (ws.first_hessian.clamp(GAUSS_NEWTON, HESSIANS.len() - 2), hard_price(ws));
    ws.solver.set_shift(&mut ws.qp, HESSIANS[which].1);
    ws.solver.states.copy_from_slice(&ws.iterate.states);
    let outcome = ws.solver.try_states(&ws.qp, &ws.iterate.point, &ws.residual);
    ws.first_hessian = which - 1;
    match outcome {
        Outcome::Solved => return Some(true),
        Outcome::NotConvex => {
            ws.solver.set_shift(&mut ws.qp, HESSIANS[which + 1].1);
            ws.first_hessian = which + 1;
        }
        _ => {}
    }
    let found = ws.solver.split(&ws.qp, [&ws.iterate.point, &ws.residual], sweeps, price);
    ws.first_hessian = if found { ws.first_hessian } else { which + 2 };
    found.then_some(false)
}

impl Bounded {
    pub fn new(l: Layout) -> Self {
        Self { merit: Merit::new(l) }
    }

    pub fn run(&mut self, ws: &mut Workspace, sweeps: usize, warm: bool) -> Ending {
        let is_quadratic = ws.stages.program.linear_quadratic;
        let mut trusted = if warm { TRUSTED_WARM } else { TRUSTED_COLD };
        ws.iterate.phase = Phase::Descent;
        self.merit.reset();
        while !ws.effort.is_spent() && !ws.effort.is_interrupted() {
            ws.evaluate()?;
            ws.rescale = true;
            ws.linearise(0.0);
            let (found, size) = (find_step(ws, sweeps), ws.step_size());
            let is_blind = is_blind(ws);
            ws.count(Phase::Descent, size);
            let Some(is_solved) = found else { continue };
            let is_plain = ws.qp.shift.iter().all(|shift| shift.0 == [0.0; 4]);
            if is_solved && (size <= ws.tolerance || (is_quadratic && is_plain)) {
                if let Some(solved) = exit::after_step(ws, is_quadratic && is_plain) {
                    return Ok(solved);
                }
            } else if is_quadratic || (size < trusted && is_plain) {
                trusted = 0.9 * size;
                ws.take_step();
            } else {
                self.merit.line_search(ws, if is_blind { BLIND } else { 1.0 }, false);
            }
        }
        Err(Status::MaxIterations)
    }
}
