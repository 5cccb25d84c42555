//! The Riccati recursion for the QP whose rows are replaced by quadratic penalties `W`.
//!
//! ```text
//! M   = H_t + G_tᵀ W_t G_t + F_tᵀ P_{t+1} F_t         (nz × nz)
//! K_t = −M_uu⁻¹ M_ux                                  (nu × nx)
//! P_t = M_xx + M_xu K_t                               (nx × nx)
//!
//! q   = r_t + F_tᵀ (p_{t+1} + P_{t+1} c_{t+1})        backward
//! k_t = −M_uu⁻¹ q_u,   p_t = q_x + K_tᵀ q_u
//!
//! du_t = k_t + K_t dx_t,   dx_{t+1} = c_{t+1} + F_t dz_t,   dλ_t = p_t + P_t dx_t     forward
//! ```
//!
//! `M_uu = L D Lᵀ` needs no positive pivots, and their signs are the reduced Hessian's.

mod controls;
mod factor;
mod solve;
#[cfg(test)]
mod tests;

use super::layout::with_sizes;
use super::{Layout, Point, Qp};
use crate::linalg::{Aligned, F4, zeros};
use factor::Factor;
use solve::Solve;

/// The signs of the Hessian's eigenvalues on the space that the constraints leave free.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Inertia {
    Positive,
    Indefinite,
    /// Singular or not finite: the factorisation is unusable.
    Singular,
}

#[derive(Clone, Copy)]
struct Findings {
    inertia: Inertia,
    rounded: bool,
}

pub struct Riccati {
    /// `(T + 1) × px × pv`
    p: Aligned,
    /// `T × (pz − px) × xv`
    k: Vec<F4>,
    /// `T × nu × nu`: `L` below the diagonal and `1 / D` on it.
    ldl: Vec<f64>,
    /// `P F`, `px × zv`
    pf: Aligned,
    /// Four rows of `Fᵀ P`, `4 × xv`
    band: Aligned,
    /// The control rows of `M`, `nu × zv`
    mu: Vec<F4>,
    /// One `x` for a solve, or one `u` for a row's rotations.
    scratch: Vec<F4>,
    /// `T + 1`, each of its own stage and all later ones. A singular factorisation leaves old ones.
    findings: Vec<Findings>,
    /// `(T + 1) × nu`: likewise, the largest diagonal entries of `M_uu` before a stage's own rows.
    curvature: Vec<f64>,
}

impl Riccati {
    pub fn new(l: Layout) -> Self {
        Self {
            p: zeros(l.stages() * l.px() * l.pv()).into(),
            k: zeros(l.horizon * (l.pz() - l.px()) * l.xv()),
            ldl: vec![0.0; l.horizon * l.nu * l.nu],
            pf: zeros(l.px() * l.zv()).into(),
            band: zeros(4 * l.xv()).into(),
            mu: zeros(l.nu * l.zv()),
            scratch: zeros(l.xv().max(l.zv() - l.xv())),
            findings: vec![Findings { inertia: Inertia::Positive, rounded: false }; l.stages()],
            curvature: vec![0.0; l.stages() * l.nu],
        }
    }

    /// Factors the first `stale` stages, or all if that is more. The others must be as in the last, regular factorisation.
    pub fn factor(&mut self, qp: &Qp, weight: &[f64], stale: usize) -> Inertia {
        with_sizes!(qp.layout, Factor { riccati: &mut *self, qp, weight, stale })
    }

    /// Whether a row on several controls had to be added to `M`, whose digits a large weight drowns.
    pub fn is_rounded(&self) -> bool {
        self.findings[0].rounded
    }

    /// The largest curvature of the cost-to-go along control `j`.
    pub fn control_curvature(&self, j: usize) -> f64 {
        self.curvature[j]
    }

    /// Turns the residual in each `z` into its step. Several share a pass over the matrices.
    pub fn solve(&mut self, qp: &Qp, residual: Residual, outs: &mut [Point]) {
        with_sizes!(qp.layout, Solve { riccati: &mut *self, qp, residual, outs: &mut *outs });
    }
}

#[derive(Clone, Copy)]
pub enum Residual<'a> {
    /// At every stage, and with these defects `c`.
    Everywhere(&'a [F4]),
    /// Only at stage 0. Unless the `costates` are wanted, only the first is valid.
    FirstStage { costates: bool },
}
