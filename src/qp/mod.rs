//! The stage-wise quadratic program, stated as a step from a point `(z, λ, ν)`.
//!
//! With `z_t = [x_t; u_t]`, the step `(dz, dλ, dν)` satisfies `dx_0 = 0` and
//!
//! ```text
//! r_t + H_t dz_t + F_tᵀ dλ_{t+1} − [dλ_t; 0] + G_tᵀ dν_t = 0     stationarity
//! c_{t+1} + F_t dz_t − dx_{t+1} = 0                               dynamics
//! g_t + G_t dz_t ≤ 0   ⟂   ν_t + dν_t ≥ 0                         rows
//! ```
//!
//! where `(r, c, g)` is the residual at the point. A soft row may be exceeded by `s > 0`, and then
//! has the multiplier `linear + quadratic · s`.

mod adjoint;
mod central;
mod certificate;
mod data;
#[cfg(all(test, feature = "dense"))]
mod dense;
#[cfg(test)]
mod example;
mod extended;
mod far;
mod kkt;
mod layout;
#[cfg(feature = "osqp")]
mod osqp;
mod riccati;
mod scaling;
mod solver;
mod split;
mod states;

pub use data::{Pattern, Qp, RowKind};
pub use layout::{Layout, Point};
pub use riccati::Inertia;
pub use solver::{Outcome, Solver};
pub use states::{RowState, all_inactive, for_each_engaged, same_states};
