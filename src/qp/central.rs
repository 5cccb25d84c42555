//! Finds the active set when the guess is far off, by Mehrotra's predictor-corrector method.
//!
//! Its iterations hardly grow with the number of rows that change. The QP is linear, so each solve
//! gives a whole new solution, and only the rows' own variables are carried along: the slack `s`,
//! the multiplier `ν`, and for a soft row the excess `e` and its multiplier `ω`.

use std::ops::Sub;

use super::riccati::Inertia;
use super::{Point, Qp, RowState, Solver};
use crate::linalg::{F4, wide};

const ITERATIONS: usize = 40;
const TRIALS: usize = 3;
const TO_BOUNDARY: f64 = 0.995;
/// The active set counts as found when the mean product has fallen by this factor, and a step
/// changes no row's state.
const REDUCTION: f64 = 1e-3;

#[derive(Clone, Copy, Default)]
pub struct Row {
    /// `[s, ν, e, ω]`, and the step of each.
    now: [f64; 4],
    step: [f64; 4],
    /// The excess after the step is `excess[0] + excess[1] · ν`.
    excess: [f64; 2],
}

impl Row {
    #[inline(always)]
    fn products(&self, alpha: f64) -> f64 {
        let at = |k: usize| self.now[k] + alpha * self.step[k];
        at(0) * at(1) + at(2) * at(3)
    }
}

impl Solver {
    /// The step after which each product is `mu`, less the last step's own. Returns its longest share.
    fn central_step(
        &mut self,
        qp: &Qp,
        point: &Point,
        base: &Point,
        mu: Option<f64>,
    ) -> Option<f64> {
        let count = self.central.len();
        let (g, old, penalty) = (&base.nu[..count], &point.nu[..count], &qp.penalty[..count]);
        self.kkt.set_rows(|weight, force| {
            let (weight, force) = (&mut weight[..count], &mut force[..count]);
            for (i, row) in self.central.iter_mut().enumerate() {
                let ([s, nu, e, omega], [linear, quadratic], d) = (row.now, penalty[i], row.step);
                let targets = mu.map_or([0.0; 2], |mu| [mu - d[0] * d[1], mu - d[2] * d[3]]);
                if e > 0.0 {
                    let curvature = omega + quadratic * e;
                    row.excess = [(e * (omega - linear) + targets[1]) / curvature, e / curvature];
                }
                let give = 1.0 / (s + nu * row.excess[1]);
                let new = give * (nu * (g[i] - row.excess[0] + s) + targets[0]);
                (weight[i], force[i]) = (nu * give, new - old[i]);
            }
        });
        if self.kkt.factor(qp) != Inertia::Positive {
            return None;
        }
        self.kkt.solve(qp, base, &mut self.step);
        let (change, slope) = (&self.step.nu[..count], &self.kkt.slope[..count]);
        let rows = &mut self.central[..count];
        let falls = wide(
            #[inline(always)]
            || {
                let mut fastest = F4::ZERO;
                for (i, row) in rows.iter_mut().enumerate() {
                    let (nu, [linear, quadratic]) = (old[i] + change[i], penalty[i]);
                    let e = row.excess[0] + row.excess[1] * nu;
                    let omega = if row.now[2] > 0.0 { linear + quadratic * e - nu } else { 0.0 };
                    let step = F4([e - g[i] - slope[i], nu, e, omega]).zip(F4(row.now), f64::sub);
                    // A hard row has no excess, and the comparison passes over its 0 / 0.
                    let falls = step.zip(F4(row.now), |step, now| -step / now);
                    fastest = fastest.zip(falls, |most, own| if own > most { own } else { most });
                    row.step = step.0;
                }
                fastest.0
            },
        );
        Some(TO_BOUNDARY / falls.into_iter().fold(TO_BOUNDARY, f64::max))
    }

    /// Sets `states`, and returns whether they are likely to be right.
    pub(super) fn find_active_set(&mut self, qp: &Qp, point: &Point, base: &Point) -> bool {
        self.kkt.set_extended(false);
        self.follow_central_path(qp, point, base).is_some()
    }

    fn follow_central_path(&mut self, qp: &Qp, point: &Point, base: &Point) -> Option<()> {
        let rows = qp.layout.rows;
        for (i, row) in self.central.iter_mut().enumerate() {
            let s = base.nu[i].abs().max(self.scaling.row_unit[i % rows]);
            let nu = point.nu[i].max(
                self.scaling.stiffness[i % rows] * self.scaling.row_unit[i % rows].powi(2) / s,
            );
            let soft = f64::from(qp.penalty[i][0].is_finite());
            *row = Row { now: [s, nu, soft * s, soft * nu], ..Row::default() };
        }
        // Trial steps show how large the variables are. All products then start equal.
        for _ in 0..TRIALS {
            let alpha = self.central_step(qp, point, base, None)?;
            for row in &mut self.central {
                row.now = F4(row.now).zip(F4(row.step), |now, step| now.max((now + step).abs())).0;
            }
            let mu = self.central.iter().map(|row| row.products(0.0)).fold(0.0, f64::max);
            for Row { now: [s, nu, e, omega], .. } in &mut self.central {
                (*nu, *omega) = (mu / *s, if *e > 0.0 { mu / *e } else { 0.0 });
            }
            if alpha > 0.3 {
                break;
            }
        }
        let (first, count) = (
            self.central.iter().map(|row| row.products(0.0)).sum::<f64>(),
            self.central.iter().map(|row| 1.0 + f64::from(row.now[2] > 0.0)).sum::<f64>(),
        );
        for _ in 0..ITERATIONS {
            let alpha = self.central_step(qp, point, base, None)?;
            // In this step, what is to vanish falls faster than its partner.
            let (mut changed, mut now, mut then) = (false, 0.0, 0.0);
            for (row, state) in self.central.iter().zip(&mut self.states) {
                let falls = |k: usize| row.step[k] * row.now[k + 1] < row.step[k + 1] * row.now[k];
                let new = match (falls(0), row.now[2] > 0.0 && !falls(2)) {
                    (false, _) => RowState::Inactive,
                    (true, false) => RowState::Active,
                    (true, true) => RowState::Exceeded,
                };
                changed |= std::mem::replace(state, new) != new;
                (now, then) = (now + row.products(0.0), then + row.products(alpha));
            }
            if !changed && now <= REDUCTION * first && alpha > 0.3 {
                return Some(());
            }
            let alpha =
                self.central_step(qp, point, base, Some((then / now).powi(3) * now / count))?;
            if alpha.is_nan() || alpha < 1e-6 {
                break;
            }
            for row in &mut self.central {
                row.now = F4(row.now).zip(F4(row.step), |now, step| now + alpha * step).0;
            }
        }
        None
    }
}
