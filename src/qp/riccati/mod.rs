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

use super::layout::with_sizes;
use super::{Layout, Point, Qp};
use crate::linalg::symmetric::{Block, blocks};
use crate::linalg::{Aligned, F4, zeros};
use factor::Factor;
use solve::Solve;

/// The signs of the Hessian's eigenvalues on the space that the constraints leave free.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Inertia {
    Positive,
    Indefinite,
    /// Singular or not finite: the factorisation is unusable.
    Singular,
}

pub struct Riccati {
    /// Each `P_t`, packed into about half the memory.
    packed: Vec<Block>,
    /// The present stage's, `px × xv`
    p: Aligned,
    /// `T × (pz − px) × xv`
    k: Vec<F4>,
    /// `T × nu × nu`: `L` below the diagonal and `1 / D` on it.
    ldl: Vec<f64>,
    /// `P F`, `nx × zv`
    pf: Aligned,
    /// The control rows of `M`, `nu × zv`
    mu: Vec<F4>,
    /// One `x` for a solve, or one `u` for a row's rotations.
    scratch: Vec<F4>,
    /// Whether the last factorisation had to add a row on several controls to `M`, whose own
    /// digits a large weight then drowns.
    pub rounded: bool,
    /// For each control, the largest diagonal entry of `M_uu` before the stage's own rows.
    pub curvature: Vec<f64>,
}

impl Riccati {
    pub fn new(l: Layout) -> Self {
        Self {
            packed: vec![[F4::ZERO; 4]; l.stages() * blocks(l.xv())],
            p: zeros(l.px() * l.xv()).into(),
            k: zeros(l.horizon * (l.pz() - l.px()) * l.xv()),
            ldl: vec![0.0; l.horizon * l.nu * l.nu],
            pf: zeros(l.nx * l.zv()).into(),
            mu: zeros(l.nu * l.zv()),
            scratch: zeros(l.zv()),
            rounded: false,
            curvature: vec![0.0; l.nu],
        }
    }

    pub fn factor(&mut self, qp: &Qp, weight: &[f64]) -> Inertia {
        with_sizes!(qp.layout, Factor { riccati: &mut *self, qp, weight })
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
