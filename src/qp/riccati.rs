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

use super::layout::{StageKernel, with_sizes};
use super::{Layout, Point, Qp};
use crate::linalg::{Aligned, F4, Isa, Strided, flat, flat_mut, gemm, matvec, vecmat, zeros};

/// The signs of the Hessian's eigenvalues on the space that the constraints leave free.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Inertia {
    Positive,
    Indefinite,
    /// Singular or not finite: the factorisation is unusable.
    Singular,
}

pub struct Riccati {
    /// `(T + 1) × px × xv`
    p: Vec<F4>,
    /// `T × (pz − px) × xv`
    k: Vec<F4>,
    /// `T × nu × nu`: `L` below the diagonal and `1 / D` on it.
    ldl: Vec<f64>,
    /// `P F`, `nx × zv`
    pf: Aligned,
    /// The control rows of `M`, `nu × zv`
    mu: Vec<F4>,
    /// One `x`.
    scratch: Vec<F4>,
}

impl Riccati {
    pub fn new(l: Layout) -> Self {
        Self {
            p: zeros(l.stages() * l.px() * l.xv()),
            k: zeros(l.horizon * (l.pz() - l.px()) * l.xv()),
            ldl: vec![0.0; l.horizon * l.nu * l.nu],
            pf: zeros(l.nx * l.zv()).into(),
            mu: zeros(l.nu * l.zv()),
            scratch: zeros(l.xv()),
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

struct Factor<'a> {
    riccati: &'a mut Riccati,
    qp: &'a Qp,
    weight: &'a [f64],
}

/// `P += Aᵀ B` on and below the diagonal. `A` and `B` have `depth` rows.
#[inline(always)]
fn add_lower<I: Isa>(
    isa: I,
    l: Layout,
    depth: usize,
    (a, lda): (&[F4], usize),
    b: (&[F4], usize),
    p: &mut [F4],
) {
    for v in 0..l.xv() {
        let sizes = [(l.nx - 4 * v).min(4), v + 1, depth];
        let a = Strided::transposed(flat(&a[v..]), 4 * lda);
        gemm(isa, sizes, a, b, (&mut p[4 * v * l.xv()..], l.xv()), true);
    }
}

/// Masks of the entries above the diagonal of a block.
const ABOVE: [F4; 4] = {
    let set = f64::from_bits(u64::MAX);
    [F4([0.0, set, set, set]), F4([0.0, 0.0, set, set]), F4([0.0, 0.0, 0.0, set]), F4::ZERO]
};

/// Copies the lower triangle to the upper. Exact symmetry matters: an unstable system amplifies
/// the skew part of any rounding error.
#[inline(always)]
fn mirror<I: Isa>(isa: I, l: Layout, p: &mut [F4]) {
    let xv = l.xv();
    for i in 0..xv {
        for j in 0..i + 1 {
            let row = |k: usize| p[(4 * i + k) * xv + j];
            let columns = isa.transposed([row(0), row(1), row(2), row(3)]);
            for k in 0..4 {
                let upper = &mut p[(4 * j + k) * xv + i];
                *upper = if j < i { columns[k] } else { isa.blend(ABOVE[k], columns[k], *upper) };
            }
        }
    }
}

/// Starts the state rows `p` and the control rows `mu` of `M` as `H + Gᵀ W G`.
#[inline(always)]
fn load_stage(l: Layout, qp: &Qp, t: usize, weight: &[f64], p: &mut [F4], mu: &mut [F4]) {
    let (xv, zv, px, pz) = (l.xv(), l.zv(), l.px(), l.pz());
    let h = &qp.h[t * pz * zv..][..pz * zv];
    for i in 0..l.nx {
        for v in 0..i / 4 + 1 {
            p[i * xv + v] = h[i * zv + v];
        }
    }
    mu[..l.nu * zv].copy_from_slice(&h[px * zv..][..l.nu * zv]);
    let (p, mu) = (flat_mut(p), flat_mut(mu));
    let mut add = |i: usize, j: usize, value: f64| {
        *if i < px { &mut p[i * px + j] } else { &mut mu[(i - px) * pz + j] } += value;
    };
    if qp.shift[xv].0[0] != 0.0 {
        l.columns().for_each(|i| add(i, i, flat(&qp.shift)[i]));
    }
    let (entries, count) = (&qp.pattern.entries[..], qp.pattern.entries.len());
    let g = &qp.g[t * count..][..count];
    for (&w, span) in weight[t * l.rows..].iter().zip(&qp.pattern.spans).filter(|(w, _)| **w != 0.0)
    {
        // Most rows are bounds, for which the loops would take longer than the work.
        if span.end == span.start + 1 {
            let (j, g) = (entries[span.start].1, g[span.start]);
            add(j, j, w * g * g);
            continue;
        }
        for a in span.clone() {
            (span.start..a + 1).for_each(|b| add(entries[a].1, entries[b].1, w * g[a] * g[b]));
        }
    }
}

impl StageKernel for Factor<'_> {
    type Output = Inertia;
    const HEAVY: bool = true;

    #[inline(always)]
    fn run<I: Isa>(self, isa: I, l: Layout) -> Inertia {
        let Self { riccati: Riccati { p, k, ldl, pf, mu, .. }, qp, weight } = self;
        let (nx, nu, xv, zv, px, pz) = (l.nx, l.nu, l.xv(), l.zv(), l.px(), l.pz());
        let (pf, mu) = (&mut pf[..nx * zv], &mut mu[..nu * zv]);
        let terminal = &mut p[l.horizon * px * xv..][..px * xv];
        load_stage(l, qp, l.horizon, weight, terminal, mu);
        mirror(isa, l, terminal);
        let mut inertia = Inertia::Positive;
        for t in (0..l.horizon).rev() {
            let (p, next) = p[t * px * xv..][..2 * px * xv].split_at_mut(px * xv);
            let f = &qp.f[t * px * zv..][..px * zv];
            let k = &mut k[t * (pz - px) * xv..][..nu * xv];
            let ldl = &mut ldl[t * nu * nu..][..nu * nu];
            load_stage(l, qp, t, weight, p, mu);
            gemm(isa, [nx, zv, nx], Strided::rows(flat(next), px), (f, zv), (pf, zv), false);
            let bt = Strided::transposed(flat(&f[xv..]), pz);
            gemm(isa, [nu, zv, nx], bt, (pf, zv), (mu, zv), true);

            // Eliminate the controls in turn: the rows of M_ux become L⁻¹ M_ux.
            for j in 0..nu {
                ldl[j * nu + j] = flat(mu)[j * pz + px + j];
            }
            for j in 0..nu {
                let (done, rest) = mu.split_at_mut((j + 1) * zv);
                let row = &done[j * zv..];
                let pivot = flat(row)[px + j];
                if !(pivot.abs() > 1e-14 * ldl[j * nu + j].abs() && pivot.is_finite()) {
                    return Inertia::Singular;
                }
                if pivot < 0.0 {
                    inertia = Inertia::Indefinite;
                }
                let inverse = 1.0 / pivot;
                ldl[j * nu + j] = inverse;
                for i in j + 1..nu {
                    let below = &mut rest[(i - j - 1) * zv..][..zv];
                    let entry = flat(below)[px + j];
                    ldl[i * nu + j] = entry * inverse;
                    for v in 0..xv {
                        below[v] = isa.fma(F4::splat(-entry * inverse), row[v], below[v]);
                    }
                    for c in j + 1..=i {
                        flat_mut(below)[px + c] -= entry * ldl[c * nu + j];
                    }
                }
                for v in 0..xv {
                    k[j * xv + v] = isa.mul(F4::splat(-inverse), row[v]);
                }
            }
            // P_0 is never used, because dx_0 = 0.
            if t > 0 {
                add_lower(isa, l, nx, (f, zv), (pf, zv), p);
                add_lower(isa, l, nu, (mu, zv), (k, xv), p);
                mirror(isa, l, p);
            }
            for j in (0..nu).rev() {
                for i in j + 1..nu {
                    for v in 0..xv {
                        let factor = F4::splat(-ldl[i * nu + j]);
                        k[j * xv + v] = isa.fma(factor, k[i * xv + v], k[j * xv + v]);
                    }
                }
            }
        }
        inertia
    }
}

struct Solve<'a> {
    riccati: &'a mut Riccati,
    qp: &'a Qp,
    residual: Residual<'a>,
    outs: &'a mut [Point],
}

/// `u = −(L D Lᵀ)⁻¹ u`
#[inline(always)]
fn solve_controls(nu: usize, ldl: &[f64], u: &mut [f64]) {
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

impl StageKernel for Solve<'_> {
    type Output = ();

    #[inline(always)]
    fn run<I: Isa>(self, isa: I, l: Layout) {
        let Self { riccati: Riccati { p, k, ldl, scratch, .. }, qp, residual, outs } = self;
        let (defect, end, costates) = match residual {
            Residual::Everywhere(defect) => (Some(defect), l.horizon, true),
            Residual::FirstStage { costates } => (None, 1, costates),
        };
        let (nx, nu, xv, zv, px, pz) = (l.nx, l.nu, l.xv(), l.zv(), l.px(), l.pz());
        let v = &mut scratch[..xv];
        let cost_to_go = |t: usize| (&p[t * px * xv..][..px * xv], xv);
        let gain = |t: usize| (&k[t * (pz - px) * xv..][..(pz - px) * xv], xv);
        let dynamics = |t: usize| (&qp.f[t * px * zv..][..px * zv], zv);

        for Point { z, lam, .. } in &mut *outs {
            lam[end * xv..].fill(F4::ZERO);
            lam[end * xv..][..xv].copy_from_slice(&z[end * zv..][..xv]);
            // Backward: `lam` takes p and the controls of `z` take k.
            for t in (0..end).rev() {
                let (p, next) = lam[t * xv..][..2 * xv].split_at_mut(xv);
                let q = &mut z[t * zv..][..zv];
                if let Some(c) = defect {
                    v.copy_from_slice(next);
                    vecmat(isa, &flat(&c[(t + 1) * xv..])[..nx], cost_to_go(t + 1), v);
                    vecmat(isa, &flat(v)[..nx], dynamics(t), q);
                }
                let (qx, qu) = q.split_at_mut(xv);
                p.copy_from_slice(qx);
                vecmat(isa, &flat(qu)[..nu], gain(t), p);
                solve_controls(nu, &ldl[t * nu * nu..][..nu * nu], &mut flat_mut(qu)[..nu]);
            }
            z[..xv].fill(F4::ZERO);
            z[l.horizon * zv + xv..].fill(F4::ZERO);
        }
        for t in 0..l.horizon {
            for Point { z, lam, .. } in &mut *outs {
                let (now, next) = z[t * zv..][..zv + xv].split_at_mut(zv);
                let (x, u) = now.split_at_mut(xv);
                matvec(isa, gain(t), x, u);
                for j in 0..xv {
                    next[j] = defect.map_or(F4::ZERO, |c| c[(t + 1) * xv + j]);
                }
                matvec(isa, dynamics(t), now, next);
                if costates {
                    let costate = &mut lam[(t + 1) * xv..][..xv];
                    vecmat(isa, &flat(next)[..nx], cost_to_go(t + 1), costate);
                }
            }
        }
    }
}
