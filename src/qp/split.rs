//! The method for a step of bounded work: two factorisations, and a set number of sweeps.
//!
//! It tries the guessed active set, which mostly is the right one. If not, it turns to the
//! alternating direction method of multipliers, in the `y` of [`far`](super::far). An active-set
//! method that is cut short can be anywhere, while each of these sweeps comes nearer.
//!
//! The exported C has the same method, in `split.c`.

use super::far::piece;
use super::riccati::Inertia;
use super::{Outcome, Point, Qp, RowKind, RowState, Solver};
use crate::linalg::axpy;
use crate::sqp::constants::{IDLE_ROW, RELAXATION, STATE_ROW};

impl Solver {
    /// Solves on the rows in `states`. It has `Failed` if those are wrong.
    pub fn try_states(&mut self, qp: &Qp, point: &Point, base: &Point) -> Outcome {
        self.forget();
        self.step.clear();
        self.left.nu.copy_from_slice(&base.nu);
        self.load_rows(qp, &point.nu);
        if self.kkt.factor(qp) != Inertia::Positive {
            return Outcome::NotConvex;
        }
        self.kkt.solve(qp, base, &mut self.step);
        axpy(&mut self.left.nu, 1.0, &self.kkt.slope);
        self.scaling.measure(qp, &point.z, &self.step.z);
        match self.review_rows(qp, &point.nu, 0.0).0 {
            0 => self.solve_near(qp, point, base, true),
            _ => Outcome::Failed,
        }
    }

    /// Goes on from [`Self::try_states`], and returns whether there is a step. A hard row that
    /// reads a state has this `price`, so that there is one even if the rows can't be met.
    pub fn split(
        &mut self,
        qp: &Qp,
        [point, base]: [&Point; 2],
        sweeps: usize,
        (stiffness, price): (&[f64], f64),
    ) -> bool {
        let mut rows = Vec::with_capacity(point.nu.len());
        for (i, &nu) in point.nu.iter().enumerate() {
            let r = qp.layout.place(i).1;
            let (stiffness, mut penalty) = (stiffness[i], qp.penalty[i]);
            let is_idle = self.states[i] == RowState::Inactive && nu <= 0.0;
            let mut rho = stiffness * if is_idle { IDLE_ROW } else { 1.0 };
            if qp.pattern.kinds[r] == RowKind::General {
                rho *= STATE_ROW;
                if penalty[0].is_infinite() {
                    penalty[0] = price * stiffness.sqrt();
                }
            }
            let value = match nu > 0.0 {
                true => base.nu[i].max(0.0) * f64::from(nu > penalty[0]),
                false => self.left.nu[i].min(0.0),
            };
            rows.push((nu + rho * value, rho, penalty));
        }
        self.kkt.set_extended(false);
        for _ in 0..sweeps {
            for (i, &(y, rho, penalty)) in rows.iter().enumerate() {
                let force = 2.0 * piece(y, rho, penalty).1 - y + rho * base.nu[i];
                self.kkt.set_row(i, rho, force - point.nu[i]);
            }
            if self.kkt.factor(qp) != Inertia::Positive {
                return false;
            }
            self.kkt.solve(qp, base, &mut self.step);
            for (i, (y, rho, penalty)) in rows.iter_mut().enumerate() {
                self.left.nu[i] = base.nu[i] + self.kkt.slope[i];
                *y += RELAXATION * (*rho * self.left.nu[i] - *y + piece(*y, *rho, *penalty).1);
            }
        }
        for (i, &(y, rho, penalty)) in rows.iter().enumerate() {
            let (state, nu, _) = piece(y, rho, penalty);
            let is_held = state == RowState::Exceeded && qp.penalty[i][0].is_infinite();
            self.states[i] = if is_held { RowState::Active } else { state };
            self.step.nu[i] = nu - point.nu[i];
        }
        self.scaling.measure(qp, &point.z, &self.step.z);
        self.step.is_finite()
    }
}
