//! One step of the interior-point method: Newton's direction, and a filter line search along it
//! with second-order corrections (Wächter and Biegler, 2006).

use super::super::Workspace;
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

impl Workspace {
    pub(super) fn measure(&self) -> Measure {
        let (ip, px) = (&self.interior, self.qp.layout.px());
        let defects = flat(&self.residual.lam).chunks(px).flat_map(|c| c.iter().zip(&ip.weights));
        let row = |row: &super::Row| {
            row.residual(self.residual.nu[row.at]).abs() / ip.units[row.at % ip.units.len()]
        };
        Measure {
            violation: defects.map(|(c, weight)| c.abs() * weight).sum::<f64>()
                + ip.rows.iter().map(row).sum::<f64>(),
            cost: self.cost + ip.rows.iter().map(|row| row.barrier(ip.mu)).sum::<f64>(),
        }
    }

    /// Sets the rows of the linear system, to remove the residuals in `base`.
    fn load_barrier(&mut self) {
        let ip = &self.interior;
        for row in &ip.rows {
            let (weight, force) = row.linearised(ip.base.nu[row.at], ip.mu);
            self.solver.kkt.set_row(row.at, weight, force);
        }
    }

    /// Takes the iterate as the origin of a step, and factors the system there, with the least
    /// shift that makes it convex. Returns whether there is one.
    pub(super) fn factor_barrier(&mut self) -> bool {
        self.linearise(1.0);
        let ip = &mut self.interior;
        ip.origin.copy_from(&self.iterate.point);
        ip.base.copy_from(&self.residual);
        for row in &mut ip.rows {
            (row.origin, ip.base.nu[row.at]) = (row.now, row.residual(self.residual.nu[row.at]));
        }
        self.load_barrier();
        let ip = &mut self.interior;
        let mut shift = ip.least_shift;
        while shift < 1e30 {
            for j in self.qp.layout.columns() {
                flat_mut(&mut self.qp.shift)[j] = shift * ip.scale * ip.weights[j] * ip.weights[j];
            }
            self.solver.invalidate();
            if self.solver.kkt.factor(&self.qp) == Inertia::Positive {
                ip.shift = shift;
                ip.last_shift = if shift > 0.0 { shift } else { ip.last_shift };
                return true;
            }
            shift = match (shift, ip.last_shift) {
                (0.0, 0.0) => 1e-4,
                (0.0, last) => (last / 3.0).max(1e-20),
                (_, 0.0) => 100.0 * shift,
                _ => 8.0 * shift,
            };
        }
        false
    }

    /// Solves for the residuals in `base`. Returns the longest primal and dual shares of the step.
    pub(super) fn direction(&mut self) -> [f64; 2] {
        self.load_barrier();
        let (ip, solver) = (&mut self.interior, &mut self.solver);
        solver.kkt.solve(&self.qp, &ip.base, &mut solver.step);
        ip.rows.iter_mut().fold([1.0; 2], |[primal, dual], row| {
            let room = row.set_step(solver.step.nu[row.at], ip.mu);
            [primal.min(room[0]), dual.min(room[1])]
        })
    }

    /// Stands at these shares of the step. `None` if a function has no value there.
    pub(super) fn try_step(&mut self, shares: [f64; 2]) -> Option<Measure> {
        let (ip, point) = (&mut self.interior, &mut self.iterate.point);
        point.copy_from(&ip.origin);
        point.add(shares[0], &self.solver.step);
        for row in &mut ip.rows {
            row.advance(shares);
            point.nu[row.at] = row.now.nu;
        }
        self.evaluate().ok()?;
        for row in &mut self.interior.rows {
            // A row with more room than its slack says keeps that room.
            row.now.slack = row.now.slack.max(row.now.excess - self.residual.nu[row.at]);
        }
        Some(self.measure()).filter(|m| m.violation.is_finite() && m.cost.is_finite())
    }

    pub(super) fn return_to_origin(&mut self) {
        self.solver.step.clear();
        self.interior.rows.iter_mut().for_each(|row| row.step = Default::default());
        self.try_step([0.0; 2]);
    }

    /// Whether the filter takes the `trial`, which is `alpha` along a step with this `slope`.
    fn accepts(&mut self, start: Measure, trial: Measure, slope: f64, alpha: f64) -> bool {
        let ip = &mut self.interior;
        let noise = 1e-14 * start.cost.abs();
        if let Some(price) = ip.price {
            let decrease = 1e-4 * alpha * (slope - price * start.violation).min(0.0);
            let merit = |m: Measure| m.cost + price * m.violation;
            return merit(trial) <= merit(start) + decrease + noise;
        }
        let beats = |m: &Measure| trial.violation < m.violation || trial.cost < m.cost;
        if trial.violation > MOST_VIOLATION * ip.first_violation || !ip.filter.iter().all(beats) {
            return false;
        }
        let for_cost = slope < 0.0
            && alpha * (-slope / ip.scale).powf(2.3) > start.violation.powf(1.1)
            && start.violation <= 1e-4 * ip.first_violation;
        if for_cost {
            return trial.cost <= start.cost + 1e-8 * alpha * slope + noise;
        }
        let corner = Measure {
            violation: (1.0 - 1e-5) * start.violation,
            cost: start.cost - 1e-5 * ip.scale * start.violation,
        };
        let accepted = beats(&Measure { cost: corner.cost + noise, ..corner });
        if accepted && ip.filter.len() < FILTER_SIZE {
            ip.filter.push(corner);
        }
        accepted
    }

    /// Tries steps that also remove the residual which curvature left after the step of `alpha`.
    fn corrected(&mut self, start: Measure, slope: f64, alpha: f64, mut last: f64) -> bool {
        let mut share = alpha;
        for _ in 0..CORRECTIONS {
            let ip = &mut self.interior;
            let defects = flat_mut(&mut ip.base.lam).iter_mut().zip(flat(&self.residual.lam));
            defects.for_each(|(base, c)| *base = share * *base + c);
            for row in &ip.rows {
                let base = &mut ip.base.nu[row.at];
                *base = share * *base + row.residual(self.residual.nu[row.at]);
            }
            let shares = self.direction();
            let Some(trial) = self.try_step(shares) else { break };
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
    pub(super) fn filter_step(&mut self) -> f64 {
        let (start, [longest, dual]) = (self.measure(), self.direction());
        let (ip, step) = (&mut self.interior, &self.solver.step);
        ip.uncorrected.copy_from(&ip.base);
        // The cost's slope, from the Lagrangian's.
        let slope = dot(flat(&ip.base.z), flat(&step.z))
            + dot(flat(&ip.origin.lam), flat(&ip.base.lam))
            - dot(&ip.origin.nu, &self.solver.kkt.slope)
            + ip.rows.iter().map(|row| row.slope(ip.mu)).sum::<f64>();
        if let Some(price) = &mut ip.price {
            // The least for which the step leads downhill, with a margin.
            let curvature = self.qp.curvature(&step.z).max(0.0);
            *price = price.max((slope + 0.5 * curvature) / (0.7 * start.violation + 1e-14));
        }
        self.solver.scaling.measure(&self.qp, &ip.origin.z, &step.z);
        (self.interior.size, self.interior.longest) = (self.step_size(), longest);
        let (mut alpha, negligible) = (longest, self.interior.size < 1e-12);
        for halving in 0..HALVINGS {
            if let Some(trial) = self.try_step([alpha, dual]) {
                if negligible || self.accepts(start, trial, slope, alpha) {
                    return alpha;
                }
                if halving == 0 && trial.violation >= start.violation {
                    if self.corrected(start, slope, alpha, trial.violation) {
                        return alpha;
                    }
                    self.interior.base.copy_from(&self.interior.uncorrected);
                    self.direction();
                }
            }
            alpha *= 0.5;
        }
        self.return_to_origin();
        0.0
    }
}
