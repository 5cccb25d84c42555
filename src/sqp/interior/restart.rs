//! How the interior-point method begins, and begins again when its line search has failed.

use super::super::Workspace;
use super::super::constants::*;
use super::Interior;
use super::rows::Row;
use crate::error::Status;
use crate::linalg::{F4, flat, flat_mut, max_abs};
use crate::qp::{RowKind, RowState};

/// The least slack at the start, in the row's unit.
const PUSH: f64 = 1e-2;
/// The first price of a hard row, and the largest weight, relative to the scales.
const PRICE: f64 = 1e3;
const HEAVIEST: f64 = 1e12;

impl Interior {
    /// Takes the rows out of the linear system, which the barrier's then replace.
    pub(super) fn release_rows(&mut self, ws: &mut Workspace) {
        ws.solver.forget();
        // A QP comes here only when it has defeated `f64`.
        ws.solver.kkt.set_extended(ws.stages.program.linear_quadratic);
        (0..ws.iterate.states.len()).for_each(|i| ws.solver.kkt.set_row(i, 0.0, 0.0));
    }

    /// Takes the scales from the iterate, and centres the rows.
    pub(super) fn enter_barrier(&mut self, ws: &mut Workspace) -> Result<(), Status> {
        let l = ws.qp.layout;
        ws.iterate.point.lam.fill(F4::ZERO);
        ws.iterate.point.nu.fill(0.0);
        ws.iterate.states.fill(RowState::Inactive);
        self.nudge(ws);
        ws.move_into_bounds(PUSH);
        ws.evaluate()?;
        ws.rescale = true;
        ws.linearise(0.0);
        ws.solver.step.clear();
        ws.solver.scaling.measure(&ws.qp, &ws.iterate.point.z, &ws.solver.step.z);
        self.release_rows(ws);

        let sizes = ws.solver.scaling.magnitude();
        // Without multipliers, the residual is the cost's gradient.
        let (gradient, mut change) = (flat(&ws.residual.z), 0.0_f64);
        for j in l.columns() {
            self.weights[j] = 1.0 / sizes[j];
            let slope = gradient[j..].iter().step_by(l.pz()).fold(0.0, |m, g| g.abs().max(m));
            (self.first_slopes[j], change) = (slope, change.max(slope * sizes[j]));
        }
        change = change.max(ws.cost.abs() / l.stages() as f64);
        self.scale = (max_abs(gradient).max(change) / 100.0).max(if change > 0.0 {
            change.min(1.0)
        } else {
            1.0
        });
        for (r, unit) in self.units.iter_mut().enumerate() {
            let slopes = (0..l.stages()).flat_map(|t| ws.qp.row(t, r));
            let largest = slopes.fold(0.0, |m, (j, g)| (g * sizes[j].min(1.0)).abs().max(m));
            *unit =
                if largest > 1e-2 || ws.qp.pattern.bounds[r] { largest.max(1e-12) } else { 1e-2 };
        }
        (self.mu, self.last_shift, self.least_shift) = (FIRST_MU * self.scale, 0.0, 0.0);

        self.base.nu.fill(1.0);
        ws.stages.unused_rows().for_each(|i| self.base.nu[i] = 0.0);
        self.rows.clear();
        for at in (0..l.stages() * l.rows).filter(|&i| self.base.nu[i] != 0.0) {
            let ([linear, quadratic], r) = (ws.qp.penalty[at], at % l.rows);
            let (hard, unit) = (linear.is_infinite(), self.units[r]);
            // A model may be undefined beyond the limits of its controls.
            let dear = if ws.qp.pattern.kinds[r] == RowKind::General { 1.0 } else { 1e3 };
            let price = if hard { dear * PRICE * self.scale / unit } else { linear };
            let heaviest = if ws.solver.kkt.is_extended() { HEAVIEST * HEAVIEST } else { HEAVIEST };
            let give = unit * unit / (heaviest * self.scale);
            self.rows.push(Row { at, hard, price, quadratic, give, ..Row::default() });
        }
        self.centre_rows(ws, false)?;
        self.first_violation = self.measure(ws).violation.max(1.0);
        Ok(())
    }

    fn centre_rows(&mut self, ws: &mut Workspace, absorb: bool) -> Result<(), Status> {
        let push = PUSH.min(self.mu / self.scale);
        for row in &mut self.rows {
            let unit = self.units[row.at % self.units.len()];
            row.centre(ws.residual.nu[row.at], push * unit, self.mu, absorb);
            ws.iterate.point.nu[row.at] = row.now.nu;
        }
        self.filter.clear();
        ws.evaluate()
    }

    /// Moves the plan by a small, fixed, irregular amount, to break a symmetry that would trap it.
    fn nudge(&mut self, ws: &mut Workspace) {
        let l = ws.qp.layout;
        self.origin.copy_from(&ws.iterate.point);
        let z = flat_mut(&mut ws.iterate.point.z);
        for t in 1..l.horizon {
            for j in l.columns() {
                let pattern = (1.0 + j as f64 * 2.4).sin() + 0.5 * ((t * (j + 1)) as f64).sin();
                z[t * l.pz() + j] += 1e-5 * pattern;
            }
        }
        if ws.evaluate().is_err() {
            ws.iterate.point.copy_from(&self.origin);
        }
    }

    /// Starts afresh from a plan that meets the dynamics, and whose rows pay for their violation.
    pub(super) fn restore_feasibility(&mut self, ws: &mut Workspace) {
        let (cost, l) = (ws.cost, ws.qp.layout);
        ws.iterate.point.lam.fill(F4::ZERO);
        self.origin.copy_from(&ws.iterate.point);
        let simulated = {
            ws.simulate();
            let sizes = flat(&ws.iterate.point.z).chunks(l.pz());
            let bounded =
                sizes.flat_map(|z| z.iter().zip(&self.weights)).all(|(z, w)| (z * w).abs() < 100.0);
            bounded && ws.evaluate().is_ok() && ws.cost < cost + 1e3 * (cost.abs() + self.scale)
        };
        if !simulated {
            ws.iterate.point.copy_from(&self.origin);
            // The residual was finite at this very point.
            let _ = ws.evaluate();
        }
        // The barrier must be a match for what the rows pay, or it would cramp every step.
        let paid =
            self.rows.iter().map(|row| row.price * ws.residual.nu[row.at]).fold(0.0, f64::max);
        self.mu = self.mu.min(FIRST_MU * self.scale).max(FIRST_MU * paid);
        (self.last_shift, self.least_shift) = (0.0, 1.0);
        let _ = self.centre_rows(ws, true);
    }
}
