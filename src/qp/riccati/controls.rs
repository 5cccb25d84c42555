//! One stage's `M_uu = L D Lᵀ`, stored as `nu × nu` numbers: `L` below the diagonal, `1 / D` on it.

use super::Inertia;

/// Factors the matrix whose lower triangle has its rows `stride` apart in `m`.
#[inline(always)]
pub fn decompose(nu: usize, (m, stride): (&[f64], usize), ldl: &mut [f64]) -> Inertia {
    for i in 0..nu {
        for j in 0..i + 1 {
            ldl[i * nu + j] = m[i * stride + j];
        }
    }
    let mut inertia = Inertia::Positive;
    for j in 0..nu {
        let pivot = ldl[j * nu + j];
        if !(pivot.abs() > 1e-14 * m[j * stride + j].abs() && pivot.is_finite()) {
            return Inertia::Singular;
        }
        if pivot < 0.0 {
            inertia = Inertia::Indefinite;
        }
        let inverse = 1.0 / pivot;
        ldl[j * nu + j] = inverse;
        for i in j + 1..nu {
            let entry = ldl[i * nu + j];
            ldl[i * nu + j] = entry * inverse;
            for c in j + 1..i + 1 {
                ldl[i * nu + c] -= entry * ldl[c * nu + j];
            }
        }
    }
    inertia
}

/// Adds `weight · g gᵀ` to positive factors by Gentleman's rotations, and overwrites `g`. Unlike a
/// sum of the matrices, that loses no digits to a large weight.
#[inline(always)]
pub fn add_row(nu: usize, ldl: &mut [f64], mut weight: f64, g: &mut [f64]) {
    for j in 0..nu {
        let gain = weight * g[j] * ldl[j * nu + j];
        let kept = 1.0 / (1.0 + gain * g[j]);
        ldl[j * nu + j] *= kept;
        weight *= kept;
        for i in j + 1..nu {
            let (below, entry) = (ldl[i * nu + j], g[i]);
            ldl[i * nu + j] = kept * (below + gain * entry);
            g[i] = entry - g[j] * below;
        }
    }
}

/// `u = −(L D Lᵀ)⁻¹ u`
#[inline(always)]
pub fn solve(nu: usize, ldl: &[f64], u: &mut [f64]) {
    for i in 1..nu {
        for j in 0..i {
            u[i] -= ldl[i * nu + j] * u[j];
        }
    }
    for j in (0..nu).rev() {
        u[j] *= -ldl[j * nu + j];
        for i in j + 1..nu {
            u[j] -= ldl[i * nu + j] * u[i];
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::dot;

    /// As the weight grows, `u` tends to the minimum along the row's null space, with an error of
    /// one over the weight. A sum of the matrices would leave one of 1e-16 times the weight.
    #[test]
    fn a_heavy_row_costs_no_digits() {
        let rng = &mut fastrand::Rng::with_seed(2);
        for round in 0..200 {
            let mut draw = || rng.f64() - 0.5;
            let (m, r) = ([1.0 + draw(), 0.0, draw(), 1.0 + draw()], [draw(), draw()]);
            let g = [draw() * 0.1f64.powi(round % 12), 1.0 + draw()];
            let (mut ldl, mut u) = ([0.0; 4], r);
            assert_eq!(decompose(2, (&m, 2), &mut ldl), Inertia::Positive);
            add_row(2, &mut ldl, 1e14, &mut g.clone());
            solve(2, &ldl, &mut u);
            let free = [g[1], -g[0]];
            let curvature =
                dot(&[m[0], 2.0 * m[2], m[3]], &[g[1] * g[1], -g[0] * g[1], g[0] * g[0]]);
            for j in 0..2 {
                assert!((u[j] + free[j] * dot(&free, &r) / curvature).abs() < 1e-8, "{round}");
            }
        }
    }
}
