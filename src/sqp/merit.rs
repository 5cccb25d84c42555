//! The line search, on the cost plus the weighted violations of the dynamics and the hard rows.
//!
//! Each equation has its own weight, a little above its multiplier, so units do not matter.

use super::{Iterate, Workspace};
use crate::linalg::{axpy, dot, flat, flat_mut};
use crate::qp::{Layout, Outcome, Point, Qp};

const HALVINGS: usize = 16;
const CORRECTIONS: usize = 2;
/// The share of the predicted decrease that a step must achieve.
const ARMIJO: f64 = 1e-4;

pub struct Merit {
    /// The weights, in the places of the multipliers.
    weight: Point,
    origin: Point,
    /// The residual that a correction is to remove, and the QP's solution without it.
    base: Point,
    uncorrected: Iterate,
}

impl Merit {
    pub fn new(l: Layout) -> Self {
        let [weight, origin, base] = std::array::from_fn(|_| Point::zeros(l));
        Self { weight, origin, base, uncorrected: Iterate::zeros(l) }
    }

    pub fn reset(&mut self) {
        self.weight.clear();
    }

    /// Powell's rule: a weight rises at once and falls slowly.
    fn raise_weights(&mut self, point: &Point, step: &Point) {
        let parts = self.weight.parts_mut().into_iter().zip(point.parts()).zip(step.parts());
        for ((weights, values), steps) in parts.skip(1) {
            for ((weight, value), step) in weights.iter_mut().zip(values).zip(steps) {
                let needed = 1.5 * (value + step).abs();
                *weight = needed.max(0.5 * (*weight + needed));
            }
        }
    }

    fn defects(&self, c: &[f64]) -> f64 {
        flat(&self.weight.lam).iter().zip(c).map(|(w, c)| w * c.abs()).sum()
    }

    fn rows(&self, qp: &Qp, g: &[f64]) -> f64 {
        let hard =
            g.iter().zip(&qp.penalty).zip(&self.weight.nu).filter(|((_, p), _)| p[0].is_infinite());
        hard.map(|((g, _), w)| w * g.max(0.0)).sum::<f64>() + qp.soft_cost(g)
    }
}

impl Workspace {
    fn merit(&self) -> f64 {
        self.cost
            + self.merit.defects(flat(&self.residual.lam))
            + self.merit.rows(&self.qp, &self.residual.nu)
    }

    /// After a whole step, tries others that also remove the violation which curvature has left.
    /// Returns whether one brings the merit down to `enough`.
    fn correct(&mut self, enough: f64) -> bool {
        self.merit.uncorrected.point.copy_from(&self.solver.step);
        self.merit.uncorrected.states.copy_from_slice(&self.solver.states);
        for _ in 0..CORRECTIONS {
            let Merit { base, origin, .. } = &mut self.merit;
            axpy(flat_mut(&mut base.lam), 1.0, flat(&self.residual.lam));
            axpy(&mut base.nu, 1.0, &self.residual.nu);
            axpy(&mut base.nu, -1.0, &self.solver.left.nu);
            if self.solver.solve_near(&self.qp, origin, base, true) != Outcome::Solved {
                break;
            }
            self.iterate.point.copy_from(origin);
            self.iterate.point.add(1.0, &self.solver.step);
            if self.evaluate().is_err() {
                break;
            }
            if self.merit() <= enough {
                return true;
            }
        }
        self.solver.step.copy_from(&self.merit.uncorrected.point);
        self.solver.states.copy_from_slice(&self.merit.uncorrected.states);
        false
    }

    /// Moves the iterate along the QP's step, by at most the share `alpha`, and returns how far:
    /// 0 if no point is better.
    pub(super) fn line_search(&mut self, mut alpha: f64) -> f64 {
        let (point, step) = (&self.iterate.point, &self.solver.step);
        self.merit.raise_weights(point, step);
        let ([r, c, g], predicted_g) = (self.residual.parts(), &self.solver.left.nu);
        // The cost's slope, from the Lagrangian's.
        let slope = dot(r, flat(&step.z)) + dot(flat(&point.lam), c) + dot(&point.nu, g)
            - dot(&point.nu, predicted_g);
        let start = self.merit();
        let predicted = self.cost + slope + self.merit.rows(&self.qp, predicted_g) - start;

        self.merit.origin.copy_from(point);
        if self.warm {
            self.merit.base.copy_from(&self.residual);
        }
        for _ in 0..HALVINGS {
            self.iterate.point.add(alpha, &self.solver.step);
            let enough = start + ARMIJO * alpha * predicted.min(0.0) + 1e-14 * start.abs();
            let corrects = self.warm && alpha == 1.0;
            if self.evaluate().is_ok()
                && (self.merit() <= enough || corrects && self.correct(enough))
            {
                self.iterate.states.copy_from_slice(&self.solver.states);
                return alpha;
            }
            self.iterate.point.copy_from(&self.merit.origin);
            alpha *= 0.5;
        }
        // The residual was finite at this very point.
        let _ = self.evaluate();
        0.0
    }
}
