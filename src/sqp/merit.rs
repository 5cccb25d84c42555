//! The line search, on the cost plus the weighted violations of the dynamics and the hard rows.
//!
//! Each equation has its own weight, a little above its multiplier, so units do not matter.

use super::constants::{ARMIJO, HALVINGS};
use super::{Iterate, Workspace};
use crate::linalg::{axpy, dot, flat, flat_mut};
use crate::qp::{Layout, Outcome, Point, Qp};

const CORRECTIONS: usize = 2;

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

    fn merit(&self, ws: &Workspace) -> f64 {
        ws.cost + self.defects(flat(&ws.residual.lam)) + self.rows(&ws.qp, &ws.residual.nu)
    }

    /// After a whole step, tries others that also remove the violation which curvature has left.
    /// Returns whether one brings the merit down to `enough`.
    fn correct(&mut self, ws: &mut Workspace, enough: f64) -> bool {
        self.uncorrected.point.copy_from(&ws.solver.step);
        self.uncorrected.states.copy_from_slice(&ws.solver.states);
        for _ in 0..CORRECTIONS {
            let Merit { base, origin, .. } = self;
            axpy(flat_mut(&mut base.lam), 1.0, flat(&ws.residual.lam));
            axpy(&mut base.nu, 1.0, &ws.residual.nu);
            axpy(&mut base.nu, -1.0, &ws.solver.left.nu);
            if ws.solver.solve_near(&ws.qp, origin, base, true) != Outcome::Solved {
                break;
            }
            ws.iterate.point.copy_from(origin);
            ws.iterate.point.add(1.0, &ws.solver.step);
            if ws.evaluate().is_err() {
                break;
            }
            if self.merit(ws) <= enough {
                return true;
            }
        }
        ws.solver.step.copy_from(&self.uncorrected.point);
        ws.solver.states.copy_from_slice(&self.uncorrected.states);
        false
    }

    /// Moves the iterate along the QP's step, by at most the share `alpha`, and returns how far:
    /// 0 if no point is better. With `corrects`, a whole step that is refused is bent first.
    pub fn line_search(&mut self, ws: &mut Workspace, mut alpha: f64, corrects: bool) -> f64 {
        let (point, step) = (&ws.iterate.point, &ws.solver.step);
        self.raise_weights(point, step);
        let ([r, c, g], predicted_g) = (ws.residual.parts(), &ws.solver.left.nu);
        // The cost's slope, from the Lagrangian's.
        let slope = dot(r, flat(&step.z)) + dot(flat(&point.lam), c) + dot(&point.nu, g)
            - dot(&point.nu, predicted_g);
        let start = self.merit(ws);
        let predicted = ws.cost + slope + self.rows(&ws.qp, predicted_g) - start;

        self.origin.copy_from(point);
        if corrects {
            self.base.copy_from(&ws.residual);
        }
        for _ in 0..HALVINGS {
            ws.iterate.point.add(alpha, &ws.solver.step);
            let enough = start + ARMIJO * alpha * predicted.min(0.0) + 1e-14 * start.abs();
            let corrects = corrects && alpha == 1.0;
            if ws.evaluate().is_ok()
                && (self.merit(ws) <= enough || corrects && self.correct(ws, enough))
            {
                ws.iterate.states.copy_from_slice(&ws.solver.states);
                return alpha;
            }
            ws.iterate.point.copy_from(&self.origin);
            alpha *= 0.5;
        }
        // The residual was finite at this very point.
        let _ = ws.evaluate();
        0.0
    }
}
