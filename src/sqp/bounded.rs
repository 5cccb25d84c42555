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
    /// Whether the last line search found nothing along a long step.
    is_stuck: bool,
}

/// For each row of each stage. The first move has a control period and the others a stage, so a
/// rate's is each stage's own.
fn stiffness(ws: &Workspace) -> Vec<f64> {
    let (l, scaling) = (ws.qp.layout, &ws.solver.scaling);
    let at = |(t, r)| {
        let is_rate = ws.stages.program.rate_rows.contains(&r);
        let own = is_rate.then(|| scaling.compliance(&ws.qp, t, r).recip());
        own.filter(|own| own.is_normal()).unwrap_or(scaling.stiffness[r])
    };
    (0..l.stages() * l.rows).map(|i| at(l.place(i))).collect()
}

/// Whether rows with room to spare have multipliers worth more than the whole plan. A wild state
/// leaves such, and sweeps would take very long to wear them down.
fn is_wound_up(ws: &Workspace) -> bool {
    let rows = ws.iterate.point.nu.iter().zip(&ws.residual.nu);
    rows.map(|(nu, g)| nu * (-g).max(0.0)).sum::<f64>() > ws.cost.abs()
}

/// Well above the last multipliers, so that a price which was too low rises from step to step.
fn hard_price(ws: &Workspace, stiffness: &[f64]) -> f64 {
    let (least, l) = (100.0 * (1.0 + ws.cost.abs()).sqrt(), ws.qp.layout);
    let paid = ws.iterate.point.nu.iter().enumerate().filter_map(|(i, nu)| {
        let (t, r) = l.place(i);
        (ws.qp.pattern.kinds[r] == RowKind::General && ws.qp.is_hard(t, r))
            .then(|| 10.0 * nu / stiffness[i].sqrt())
    });
    paid.fold(least, f64::max).min(1e4 * least)
}

/// Whether the QP was solved or only approached, if there is a step. A Hessian that is not convex
/// gets a larger shift, which lasts into the next iteration.
fn find_step(ws: &mut Workspace, sweeps: usize) -> Option<bool> {
    let which = ws.first_hessian.clamp(GAUSS_NEWTON, HESSIANS.len() - 2);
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
    let stiffness = stiffness(ws);
    let rows = (&stiffness[..], hard_price(ws, &stiffness));
    let found = ws.solver.split(&ws.qp, [&ws.iterate.point, &ws.residual], sweeps, rows);
    ws.first_hessian = if found { ws.first_hessian } else { which + 2 };
    found.then_some(false)
}

impl Bounded {
    pub fn new(l: Layout) -> Self {
        Self { merit: Merit::new(l), is_stuck: false }
    }

    pub fn run(&mut self, ws: &mut Workspace, sweeps: usize, warm: bool) -> Ending {
        let is_quadratic = ws.stages.program.linear_quadratic;
        let is_stuck = std::mem::take(&mut self.is_stuck);
        if warm && (is_stuck || ws.evaluate().is_ok() && is_wound_up(ws)) {
            ws.start_cold(false);
            return self.run(ws, sweeps, false);
        }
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
                let alpha = self.merit.line_search(ws, if is_blind { BLIND } else { 1.0 }, false);
                self.is_stuck = alpha == 0.0 && size > TRUSTED_COLD;
            }
        }
        Err(Status::MaxIterations)
    }
}
