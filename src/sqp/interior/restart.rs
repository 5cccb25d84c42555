//! How the interior-point method begins, and begins again when its line search has failed.

use super::super::Workspace;
use super::FIRST_MU;
use super::rows::Row;
use crate::error::Status;
use crate::linalg::{F4, flat, flat_mut, max_abs};
use crate::qp::{RowKind, RowState};

/// The least slack at the start, in the row's unit.
const PUSH: f64 = 1e-2;
/// The first price of a hard row, and the largest weight, relative to the scales.
const PRICE: f64 = 1e3;
const HEAVIEST: f64 = 1e12;
const RESTORING_STEPS: usize = 10;

impl Workspace {
    /// Takes the rows out of the linear system, which the barrier's then replace.
    pub(super) fn release_rows(&mut self) {
        self.solver.forget();
        // A QP comes here only when it has defeated `f64`.
        self.solver.kkt.set_extended(self.stages.program.linear_quadratic);
        (0..self.iterate.states.len()).for_each(|i| self.solver.kkt.set_row(i, 0.0, 0.0));
    }

    /// Takes the scales from the iterate, and centres the rows.
    pub(super) fn enter_barrier(&mut self) -> Result<(), Status> {
        let l = self.qp.layout;
        self.iterate.point.lam.fill(F4::ZERO);
        self.iterate.point.nu.fill(0.0);
        self.iterate.states.fill(RowState::Inactive);
        self.nudge();
        self.move_into_bounds(PUSH);
        self.evaluate()?;
        self.rescale = true;
        self.linearise(0.0);
        self.solver.step.clear();
        self.solver.scaling.measure(&self.qp, &self.iterate.point.z, &self.solver.step.z);
        self.release_rows();

        let (ip, sizes) = (&mut self.interior, self.solver.scaling.magnitude());
        // Without multipliers, the residual is the cost's gradient.
        let (gradient, mut change) = (flat(&self.residual.z), 0.0_f64);
        for j in l.columns() {
            ip.weights[j] = 1.0 / sizes[j];
            let slope = gradient[j..].iter().step_by(l.pz()).fold(0.0, |m, g| g.abs().max(m));
            change = change.max(slope * sizes[j]);
        }
        change = change.max(self.cost.abs() / l.stages() as f64);
        ip.scale = (max_abs(gradient).max(change) / 100.0).max(if change > 0.0 {
            change.min(1.0)
        } else {
            1.0
        });
        for (r, unit) in ip.units.iter_mut().enumerate() {
            let slopes = (0..l.stages()).flat_map(|t| self.qp.row(t, r));
            let largest = slopes.fold(0.0, |m, (j, g)| (g * sizes[j].min(1.0)).abs().max(m));
            *unit =
                if largest > 1e-2 || self.qp.pattern.bounds[r] { largest.max(1e-12) } else { 1e-2 };
        }
        (ip.mu, ip.last_shift, ip.least_shift) = (FIRST_MU * ip.scale, 0.0, 0.0);

        ip.base.nu.fill(1.0);
        self.stages.unused_rows().for_each(|i| ip.base.nu[i] = 0.0);
        ip.rows.clear();
        for at in (0..l.stages() * l.rows).filter(|&i| ip.base.nu[i] != 0.0) {
            let ([linear, quadratic], r) = (self.qp.penalty[at], at % l.rows);
            let (hard, unit) = (linear.is_infinite(), ip.units[r]);
            // A model may be undefined beyond the limits of its controls.
            let dear = if self.qp.pattern.kinds[r] == RowKind::General { 1.0 } else { 1e3 };
            let price = if hard { dear * PRICE * ip.scale / unit } else { linear };
            let heaviest =
                if self.solver.kkt.is_extended() { HEAVIEST * HEAVIEST } else { HEAVIEST };
            let give = unit * unit / (heaviest * ip.scale);
            ip.rows.push(Row { at, hard, price, quadratic, give, ..Row::default() });
        }
        self.centre_rows(false)?;
        self.interior.first_violation = self.measure().violation.max(1.0);
        Ok(())
    }

    fn centre_rows(&mut self, absorb: bool) -> Result<(), Status> {
        let ip = &mut self.interior;
        let push = PUSH.min(ip.mu / ip.scale);
        for row in &mut ip.rows {
            let unit = ip.units[row.at % ip.units.len()];
            row.centre(self.residual.nu[row.at], push * unit, ip.mu, absorb);
            self.iterate.point.nu[row.at] = row.now.nu;
        }
        ip.filter.clear();
        self.evaluate()
    }

    /// Moves the plan by a small, fixed, irregular amount, to break a symmetry that would trap it.
    fn nudge(&mut self) {
        let l = self.qp.layout;
        self.interior.origin.copy_from(&self.iterate.point);
        let z = flat_mut(&mut self.iterate.point.z);
        for t in 1..l.horizon {
            for j in l.columns() {
                let pattern = (1.0 + j as f64 * 2.4).sin() + 0.5 * ((t * (j + 1)) as f64).sin();
                z[t * l.pz() + j] += 1e-5 * pattern;
            }
        }
        if self.evaluate().is_err() {
            self.iterate.point.copy_from(&self.interior.origin);
        }
    }

    /// Starts afresh from a plan that meets the dynamics, and whose rows pay for their violation.
    pub(super) fn restore_feasibility(&mut self) {
        let (cost, l) = (self.cost, self.qp.layout);
        self.iterate.point.lam.fill(F4::ZERO);
        self.interior.origin.copy_from(&self.iterate.point);
        let simulated = {
            self.simulate();
            let sizes = flat(&self.iterate.point.z).chunks(l.pz());
            let bounded = sizes
                .flat_map(|z| z.iter().zip(&self.interior.weights))
                .all(|(z, w)| (z * w).abs() < 100.0);
            bounded
                && self.evaluate().is_ok()
                && self.cost < cost + 1e3 * (cost.abs() + self.interior.scale)
        };
        if !simulated {
            self.iterate.point.copy_from(&self.interior.origin);
            // The residual was finite at this very point.
            let _ = self.evaluate();
            self.reduce_violation();
        }
        let ip = &mut self.interior;
        // The barrier must be a match for what the rows pay, or it would cramp every step.
        let paid =
            ip.rows.iter().map(|row| row.price * self.residual.nu[row.at]).fold(0.0, f64::max);
        ip.mu = ip.mu.min(FIRST_MU * ip.scale).max(FIRST_MU * paid);
        (ip.last_shift, ip.least_shift) = (0.0, 1.0);
        let _ = self.centre_rows(true);
    }

    /// Takes the shortest steps that reduce the violation, whatever they cost.
    fn reduce_violation(&mut self) {
        let first = self.measure().violation;
        let mut violation = first;
        for _ in 0..if first > 1e-8 { RESTORING_STEPS } else { 0 } {
            self.iterate.point.lam.fill(F4::ZERO);
            self.interior.least_shift = 1e4;
            if violation < 0.1 * first || self.evaluate().is_err() || !self.factor_barrier() {
                break;
            }
            self.interior.base.z.fill(F4::ZERO);
            let [longest, _] = self.direction();
            let reached = (0..12).find_map(|halving| {
                let trial = self.try_step([longest * 0.5_f64.powi(halving), 0.0])?;
                Some(trial.violation).filter(|&v| v < 0.99 * violation)
            });
            let Some(reached) = reached else {
                self.return_to_origin();
                break;
            };
            violation = reached;
        }
        self.iterate.point.lam.fill(F4::ZERO);
    }
}
