//! The method that converges from any guess: a method of multipliers with a rising penalty `ρ`.
//!
//! Each round minimises a convex, piecewise quadratic function by Newton steps with an exact line
//! search. With `ν̄` the last round's multipliers and `y = ν̄ + ρ (g + G dz)`, a row's multiplier is
//!
//! ```text
//! ν(y) = 0                                                   y ≤ 0          inactive
//!      = y                                                   y ≤ linear     active
//!      = linear + (y − linear) quadratic / (quadratic + ρ)   otherwise      exceeded
//! ```
//!
//! Dependent rows share their multiplier, and on an infeasible problem the multipliers grow along
//! a certificate of that.

use super::riccati::Inertia;
use super::{Layout, Outcome, Point, Qp, RowState, Solver};
use crate::linalg::axpy;

/// Penalties relative to each row's stiffness: the first from a cold and from a warm start, the least that gives an answer, the
/// largest that `f64` carries, and the last.
const FIRST_LEVEL: f64 = 1.0;
const WARM_LEVEL: f64 = 1e2;
const ANSWER_LEVEL: f64 = 1e8;
const DOUBLE_LEVEL: f64 = 1e10;
const LAST_LEVEL: f64 = 1e26;
/// The largest in `f64` where an outer iteration makes up for rounding.
const HASTY_LEVEL: f64 = 1e14;
const ROUNDS: usize = 40;
/// The steps that a solver without patience spends, and what one in extended precision counts as.
const HASTY_EFFORT: u64 = 300;
const EXTENDED_EFFORT: u64 = 15;

pub struct Scratch {
    center: Vec<f64>,
    y: Vec<f64>,
    dy: Vec<f64>,
    /// The rows that change their piece within a full step.
    crossing: Vec<usize>,
    effort: u64,
}

impl Scratch {
    pub fn new(l: Layout) -> Self {
        let per_row = vec![0.0; l.stages() * l.rows];
        let crossing = Vec::with_capacity(per_row.len());
        Self { center: per_row.clone(), y: per_row.clone(), dy: per_row, crossing, effort: 0 }
    }
}

/// The piece of `ν(y)` that `y` lies on, the value, and the slope by `G dz`.
pub(super) fn piece(y: f64, rho: f64, [linear, quadratic]: [f64; 2]) -> (RowState, f64, f64) {
    if y <= 0.0 {
        (RowState::Inactive, 0.0, 0.0)
    } else if y <= linear {
        (RowState::Active, y, rho)
    } else {
        let share = quadratic / (quadratic + rho);
        (RowState::Exceeded, linear + (y - linear) * share, rho * share)
    }
}

impl Solver {
    fn rho(&self, level: f64, i: usize) -> f64 {
        level * self.scaling.stiffness[i % self.scaling.stiffness.len()]
    }

    pub(super) fn solve_far(&mut self, qp: &Qp, point: &Point, base: &Point) -> Outcome {
        // The first solve shows convexity, and meets the dynamics from here on. For the QP of a
        // nonlinear problem it holds the rows that have a multiplier, and else none.
        self.kkt.set_extended(false);
        let warm = !self.patient && point.nu.iter().any(|&nu| nu > 0.0);
        let (mut level, mut last_miss) =
            (if warm { WARM_LEVEL } else { FIRST_LEVEL }, f64::INFINITY);
        self.scaling.update(qp);
        for (i, &nu) in point.nu.iter().enumerate() {
            let held = warm && nu > 0.0 && nu < qp.penalty[i][0];
            let weight = if held { self.rho(level, i) } else { 0.0 };
            self.far.center[i] = if warm { nu.max(0.0) } else { 0.0 };
            self.kkt.set_row(i, weight, self.far.center[i] - nu + weight * base.nu[i]);
        }
        if self.kkt.factor(qp) != Inertia::Positive {
            return Outcome::NotConvex;
        }
        self.kkt.solve(qp, base, &mut self.step);
        self.left.nu.copy_from_slice(&base.nu);
        axpy(&mut self.left.nu, 1.0, &self.kkt.slope);

        self.far.effort = if self.patient { u64::MAX } else { HASTY_EFFORT };
        for _ in 0..ROUNDS {
            let Some(moved) = self.minimise(qp, point, base, level) else {
                if warm && self.kkt.factor(qp) != Inertia::Positive {
                    return Outcome::NotConvex;
                }
                if self.kkt.is_extended() || self.far.effort == 0 || !self.step.is_finite() {
                    return Outcome::Failed;
                }
                self.kkt.set_extended(true);
                continue;
            };
            // How far the rows miss, in units of their allowance.
            let mut miss: f64 = 0.0;
            for i in 0..self.states.len() {
                let rho = self.rho(level, i);
                let (state, nu, _) = piece(self.far.y[i], rho, qp.penalty[i]);
                miss = miss.max((nu - self.far.center[i]).abs() / rho / self.allowance(qp, i));
                (self.states[i], self.far.center[i]) = (state, nu);
                self.step.nu[i] = nu - point.nu[i];
            }
            if level >= ANSWER_LEVEL && miss <= 1.0 && moved <= self.tolerance {
                return Outcome::Solved;
            }
            if level >= DOUBLE_LEVEL
                && miss > 1.0
                && let Some(row) = self.certify_infeasible(qp, &self.far.center)
            {
                return Outcome::Infeasible(row);
            }
            let slow = miss > 0.02 * last_miss;
            if level < ANSWER_LEVEL || (slow && miss > 1.0 && level < LAST_LEVEL) {
                level *= 100.0;
            }
            if level > if self.patient { DOUBLE_LEVEL } else { HASTY_LEVEL }
                || (slow && miss <= 1.0 && level >= ANSWER_LEVEL && last_miss <= 1.0)
            {
                self.kkt.set_extended(true);
            }
            last_miss = miss;
        }
        Outcome::Failed
    }

    /// One round. Returns the length of its path, or `None` if rounding defeats it.
    fn minimise(&mut self, qp: &Qp, point: &Point, base: &Point, level: f64) -> Option<f64> {
        let count = self.states.len();
        for i in 0..count {
            self.far.y[i] = self.far.center[i] + self.rho(level, i) * self.left.nu[i];
        }
        let mut moved = 0.0;
        for _ in 0..50 + count {
            let cost = if self.kkt.is_extended() { EXTENDED_EFFORT } else { 1 };
            self.far.effort = self.far.effort.checked_sub(cost)?;
            for i in 0..count {
                let (state, nu, weight) = piece(self.far.y[i], self.rho(level, i), qp.penalty[i]);
                self.states[i] = state;
                self.kkt.set_row(i, weight, nu - (point.nu[i] + self.step.nu[i]));
            }
            if self.kkt.factor(qp) != Inertia::Positive {
                return None;
            }
            qp.residual(base, &self.step, &mut self.left);
            self.kkt.solve(qp, &self.left, &mut self.correction);
            if !self.correction.is_finite() {
                return None;
            }
            let alpha = self.step_length(qp, level);
            self.step.add(alpha, &self.correction);
            axpy(&mut self.left.nu, alpha, &self.kkt.slope);
            axpy(&mut self.far.y, alpha, &self.far.dy);
            self.scaling.measure(qp, &point.z, &self.step.z);
            moved += alpha * self.scaling.size(&self.correction.z);
            if self.far.crossing.is_empty() {
                return Some(moved);
            }
        }
        None
    }

    /// The minimiser along the correction, at most 1.
    fn step_length(&mut self, qp: &Qp, level: f64) -> f64 {
        let mut curvature = 0.0;
        self.far.crossing.clear();
        for (i, &slope) in self.kkt.slope.iter().enumerate() {
            let (rho, y) = (self.rho(level, i), self.far.y[i]);
            self.far.dy[i] = match self.states[i] {
                // The linear solver had more digits for this product.
                RowState::Active => self.correction.nu[i] - self.kkt.force[i],
                _ => rho * slope,
            };
            curvature += self.kkt.weight(i) * slope * slope;
            // A row that only rounding moves across zero is no reason for another step.
            let end = y + self.far.dy[i];
            let margin = 1e-3 * self.tolerance * self.scaling.row_unit[i % qp.layout.rows];
            let noise = self.states[i] == RowState::Inactive && end <= margin * rho;
            if noise {
                self.far.dy[i] = end.min(0.0) - y;
            } else if piece(end, rho, qp.penalty[i]).0 != self.states[i] {
                self.far.crossing.push(i);
            }
        }
        if self.far.crossing.is_empty() {
            return 1.0;
        }
        curvature += qp.curvature(&self.correction.z);
        let derivative = |alpha: f64| {
            let bend = |&i: &usize| {
                let (rho, y, slope) = (self.rho(level, i), self.far.y[i], self.kkt.slope[i]);
                let nu = |y| piece(y, rho, qp.penalty[i]).1;
                slope
                    * (nu(y + alpha * self.far.dy[i]) - nu(y) - alpha * self.kkt.weight(i) * slope)
            };
            (alpha - 1.0) * curvature + self.far.crossing.iter().map(bend).sum::<f64>()
        };
        // Bisection ends on the far side of the minimiser, so a row that blocks becomes active.
        let (mut low, mut high) = (0.0, 1.0);
        if derivative(1.0) > 0.0 {
            for _ in 0..64 {
                let middle = 0.5 * (low + high);
                *if derivative(middle) > 0.0 { &mut high } else { &mut low } = middle;
            }
        }
        high
    }
}
