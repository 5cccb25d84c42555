//! Farkas's test: whether multipliers `ν ≥ 0` prove that the hard rows cannot all be met.
//!
//! Run the costate recursion for `Gᵀ ν` alone, and call `s_t` what it leaves on the controls. Any
//! other plan that meets the dynamics has `νᵀ g' = νᵀ g + Σ s_tᵀ du_t`. So if `νᵀ g > 0` and `s`
//! vanishes, every plan violates a row.

use super::{Qp, RowKind, Solver};
use crate::linalg::axpy;

/// The proof must cover controls this many times larger than the present ones.
const RADIUS: f64 = 1e7;

impl Solver {
    /// The row most at fault, if `nu` is a proof.
    pub(super) fn certify_infeasible(&self, qp: &Qp, nu: &[f64]) -> Option<usize> {
        let l = qp.layout;
        let hard = |i: &usize| nu[*i] > 0.0 && qp.penalty[*i][0].is_infinite();
        let gap: f64 = (0..nu.len())
            .filter(hard)
            .map(|i| nu[i] * (self.left.nu[i] - 0.1 * self.allowance(qp, i)))
            .sum();

        let mut escape = 0.0;
        let mut costate = vec![0.0; l.nx];
        for t in (0..l.stages()).rev() {
            // Each sum, and the size of its terms, which bounds its rounding error.
            let (mut sum, mut terms) = (vec![0.0; l.pz()], vec![0.0; l.pz()]);
            for i in (t * l.rows..(t + 1) * l.rows).filter(hard) {
                for (j, g) in qp.row(t, i - t * l.rows) {
                    sum[j] += nu[i] * g;
                    terms[j] += (nu[i] * g).abs();
                }
            }
            if t < l.horizon {
                for (k, &lam) in costate.iter().enumerate() {
                    axpy(&mut sum, lam, qp.dynamics(t, k));
                    terms
                        .iter_mut()
                        .zip(qp.dynamics(t, k))
                        .for_each(|(s, f)| *s += (lam * f).abs());
                }
            }
            for j in l.px()..l.px() + l.nu {
                escape += (sum[j].abs() - 1e-12 * terms[j]).max(0.0) * self.scaling.magnitude()[j];
            }
            costate.copy_from_slice(&sum[..l.nx]);
        }
        if gap <= RADIUS * escape || gap.is_nan() || escape.is_nan() {
            return None;
        }
        // Limits on the controls are mostly a given, so a row that reads the state comes first.
        let share = |i: usize| nu[i] * self.left.nu[i];
        let blame = |i: usize| match qp.pattern.kinds[i % l.rows] {
            RowKind::General => share(i),
            _ => 1e-9 * share(i),
        };
        (0..nu.len()).filter(hard).max_by(|&a, &b| blame(a).total_cmp(&blame(b)))
    }
}
