//! One step of the interior-point method: Newton's direction, and a filter line search along it
//! with second-order corrections (Wächter and Biegler, 2006).

use super::super::Workspace;
use super::Interior;
use crate::linalg::{dot, flat, flat_mut};
use crate::qp::Inertia;

const HALVINGS: usize = 20;
const CORRECTIONS: usize = 3;
pub const FILTER_SIZE: usize = 256;
/// The violation that no step may exceed, relative to the first. The plan of an unstable model that
/// strays farther from its dynamics does not find its way back.
const MOST_VIOLATION: f64 = 30.0;

/// The violation of the equations, and the cost with the barrier.
#[derive(Clone, Copy)]
pub struct Measure {
    pub violation: f64,
    pub cost: f64,
}

impl Interior {
    pub(super) fn measure(&self, ws: &Workspace) -> Measure {
        let px = ws.qp.layout.px();
        let defects = flat(&ws.residual.lam).chunks(px).flat_map(|c| c.iter().zip(&self.weights));
        let row = |row: &super::Row| {
            row.residual(ws.residual.nu[row.at]).abs() / self.units[row.at % self.units.len()]
        };
        Measure {
            violation: defects.map(|(c, weight)| c.abs() * weight).sum::<f64>()
                + self.rows.iter().map(row).sum::<f64>(),
            cost: ws.cost + self.rows.iter().map(|row| row.barrier(self.mu)).sum::<f64>(),
        }
    }

    /// Sets the rows of the linear system, to remove the residuals in `base`.
    fn load_barrier(&mut self, ws: &mut Workspace) {
        for row in &self.rows {
            let (weight, force) = row.linearised(self.base.nu[row.at], self.mu);
            ws.solver.kkt.set_row(row.at, weight, force);
        }
    }

    /// Takes the iterate as the origin of a step, and factors the system there, with the least
    /// shift that makes it convex. Returns whether there is one.
    pub(super) fn factor_barrier(&mut self, ws: &mut Workspace) -> bool {
        ws.linearise(1.0);
        self.origin.copy_from(&ws.iterate.point);
        self.base.copy_from(&ws.residual);
        for row in &mut self.rows {
            (row.origin, self.base.nu[row.at]) = (row.now, row.residual(ws.residual.nu[row.at]));
        }
        self.load_barrier(ws);
        let mut shift = self.least_shift;
        while shift < 1e30 {
            for j in ws.qp.layout.columns() {
                flat_mut(&mut ws.qp.shift)[j] =
                    shift * self.scale * self.weights[j] * self.weights[j];
            }
            ws.solver.invalidate();
            if ws.solver.kkt.factor(&ws.qp) == Inertia::Positive {
                self.shift = shift;
                self.last_shift = if shift > 0.0 { shift } else { self.last_shift };
                return true;
            }
            shift = match (shift, self.last_shift) {
                (0.0, 0.0) => 1e-4,
                (0.0, last) => (last / 3.0).max(1e-20),
                (_, 0.0) => 100.0 * shift,
                _ => 8.0 * shift,
            };
        }
        false
    }

    /// Solves for the residuals in `base`. Returns the longest primal and dual shares of the step.
    pub(super) fn direction(&mut self, ws: &mut Workspace) -> [f64; 2] {
        self.load_barrier(ws);
        let solver = &mut ws.solver;
        solver.kkt.solve(&ws.qp, &self.base, &mut solver.step);
        self.rows.iter_mut().fold([1.0; 2], |[primal, dual], row| {
            let room = row.set_step(solver.step.nu[row.at], self.mu);
            [primal.min(room[0]), dual.min(room[1])]
        })
    }

    /// Stands at these shares of the step. `None` if a function has no value there.
    pub(super) fn try_step(&mut self, ws: &mut Workspace, shares: [f64; 2]) -> Option<Measure> {
        let point = &mut ws.iterate.point;
        point.copy_from(&self.origin);
        point.add(shares[0], &ws.solver.step);
        for row in &mut self.rows {
            row.advance(shares);
            point.nu[row.at] = row.now.nu;
        }
        ws.evaluate().ok()?;
        for row in &mut self.rows {
            // A row with more room than its slack says keeps that room.
            row.now.slack = row.now.slack.max(row.now.excess - ws.residual.nu[row.at]);
        }
        Some(self.measure(ws)).filter(|m| m.violation.is_finite() && m.cost.is_finite())
    }

    pub(super) fn return_to_origin(&mut self, ws: &mut Workspace) {
        ws.solver.step.clear();
        self.rows.iter_mut().for_each(|row| row.step = Default::default());
        self.try_step(ws, [0.0; 2]);
    }

    /// Whether the filter takes the `trial`, which is `alpha` along a step with this `slope`.
    fn accepts(&mut self, start: Measure, trial: Measure, slope: f64, alpha: f64) -> bool {
        let noise = 1e-14 * start.cost.abs();
        if let Some(price) = self.price {
            let decrease = 1e-4 * alpha * (slope - price * start.violation).min(0.0);
            let merit = |m: Measure| m.cost + price * m.violation;
            return merit(trial) <= merit(start) + decrease + noise;
        }
        let beats = |m: &Measure| trial.violation < m.violation || trial.cost < m.cost;
        if trial.violation > MOST_VIOLATION * self.first_violation || !self.filter.iter().all(beats)
        {
            return false;
        }
        let for_cost = slope < 0.0
            && alpha * (-slope / self.scale).powf(2.3) > start.violation.powf(1.1)
            && start.violation <= 1e-4 * self.first_violation;
        if for_cost {
            return trial.cost <= start.cost + 1e-8 * alpha * slope + noise;
        }
        let corner = Measure {
            violation: (1.0 - 1e-5) * start.violation,
            cost: start.cost - 1e-5 * self.scale * start.violation,
        };
        let accepted = beats(&Measure { cost: corner.cost + noise, ..corner });
        if accepted && self.filter.len() < FILTER_SIZE {
            self.filter.push(corner);
        }
        accepted
    }

    /// Tries steps that also remove the residual which curvature left after the step of `alpha`.
    fn corrected(
        &mut self,
        ws: &mut Workspace,
        start: Measure,
        slope: f64,
        alpha: f64,
        mut last: f64,
    ) -> bool {
        let mut share = alpha;
        for _ in 0..CORRECTIONS {
            let defects = flat_mut(&mut self.base.lam).iter_mut().zip(flat(&ws.residual.lam));
            defects.for_each(|(base, c)| *base = share * *base + c);
            for row in &self.rows {
                let base = &mut self.base.nu[row.at];
                *base = share * *base + row.residual(ws.residual.nu[row.at]);
            }
            let shares = self.direction(ws);
            let Some(trial) = self.try_step(ws, shares) else { break };
            if self.accepts(start, trial, slope, alpha) {
                return true;
            }
            if trial.violation > 0.99 * last {
                break;
            }
            (share, last) = (shares[0], trial.violation);
        }
        false
    }

    /// Takes a step from the factored system, and returns its share: 0 if the filter takes none.
    pub(super) fn filter_step(&mut self, ws: &mut Workspace) -> f64 {
        let (start, [longest, dual]) = (self.measure(ws), self.direction(ws));
        let step = &ws.solver.step;
        self.uncorrected.copy_from(&self.base);
        // The cost's slope, from the Lagrangian's.
        let slope = dot(flat(&self.base.z), flat(&step.z))
            + dot(flat(&self.origin.lam), flat(&self.base.lam))
            - dot(&self.origin.nu, &ws.solver.kkt.slope)
            + self.rows.iter().map(|row| row.slope(self.mu)).sum::<f64>();
        if let Some(price) = &mut self.price {
            // The least for which the step leads downhill, with a margin.
            let curvature = ws.qp.curvature(&step.z).max(0.0);
            *price = price.max((slope + 0.5 * curvature) / (0.7 * start.violation + 1e-14));
        }
        ws.solver.scaling.measure(&ws.qp, &self.origin.z, &step.z);
        (self.size, self.longest) = (ws.step_size(), longest);
        let (mut alpha, negligible) = (longest, self.size < 1e-12);
        for halving in 0..HALVINGS {
            if let Some(trial) = self.try_step(ws, [alpha, dual]) {
                if negligible || self.accepts(start, trial, slope, alpha) {
                    return alpha;
                }
                if halving == 0 && trial.violation >= start.violation {
                    if self.corrected(ws, start, slope, alpha, trial.violation) {
                        return alpha;
                    }
                    self.base.copy_from(&self.uncorrected);
                    self.direction(ws);
                }
            }
            alpha *= 0.5;
        }
        self.return_to_origin(ws);
        0.0
    }
}
