//! The line search, on the cost plus the weighted violations of the dynamics and the hard rows.
//!
//! Each equation has its own weight, a little above its multiplier, so units do not matter.

use super::Workspace;
use crate::linalg::{dot, flat};
use crate::qp::{Layout, Point, Qp};

const HALVINGS: usize = 16;
/// The share of the predicted decrease that a step must achieve.
const ARMIJO: f64 = 1e-4;

pub struct Merit {
    /// The weights, in the places of the multipliers.
    weight: Point,
    origin: Point,
}

impl Merit {
    pub fn new(l: Layout) -> Self {
        Self { weight: Point::zeros(l), origin: Point::zeros(l) }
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
        for _ in 0..HALVINGS {
            self.iterate.point.add(alpha, &self.solver.step);
            let enough = start + ARMIJO * alpha * predicted.min(0.0) + 1e-14 * start.abs();
            if self.evaluate().is_ok() && self.merit() <= enough {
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
