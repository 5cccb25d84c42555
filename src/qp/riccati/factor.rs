//! The backward recursion for `K` and `P`.

use super::{Inertia, Riccati, controls};
use crate::linalg::symmetric::{blocks, complete};
use crate::linalg::{F4, Isa, Onto, Strided, flat, flat_mut, gemm, larger};
use crate::qp::layout::StageKernel;
use crate::qp::{Layout, Qp, RowKind};

pub struct Factor<'a> {
    pub riccati: &'a mut Riccati,
    pub qp: &'a Qp,
    pub weight: &'a [f64],
}

/// The state rows and the control rows of `M` at one stage.
struct Sum<'a> {
    l: Layout,
    p: &'a mut [F4],
    mu: &'a mut [F4],
}

impl Sum<'_> {
    #[inline(always)]
    fn add(&mut self, i: usize, j: usize, value: f64) {
        let (px, pz) = (self.l.px(), self.l.pz());
        match i < px {
            true => flat_mut(self.p)[i * px + j] += value,
            false => flat_mut(self.mu)[(i - px) * pz + j] += value,
        }
    }

    /// Adds `Gᵀ W G`, for the rows of the kind `Controls` or else for all `others` and the shift.
    /// Returns whether a row that was left out has a weight.
    #[inline(always)]
    fn add_rows(&mut self, qp: &Qp, t: usize, weight: &[f64], others: bool) -> bool {
        if others && qp.shift[self.l.xv()].0[0] != 0.0 {
            self.l.columns().for_each(|i| self.add(i, i, flat(&qp.shift)[i]));
        }
        let (entries, mut passed) = (&qp.pattern.entries[..], false);
        for (r, &w) in weight.iter().enumerate().filter(|(_, w)| **w != 0.0) {
            let (span, g) = (&qp.pattern.spans[r], &qp.g[t * entries.len()..]);
            if (qp.pattern.kinds[r] == RowKind::Controls) == others {
                passed = true;
            } else if span.end == span.start + 1 {
                // Most rows are bounds, for which the loops would take longer than the work.
                let (j, g) = (entries[span.start].1, g[span.start]);
                self.add(j, j, w * g * g);
            } else {
                for a in span.clone() {
                    for b in span.start..a + 1 {
                        self.add(entries[a].1, entries[b].1, w * g[a] * g[b]);
                    }
                }
            }
        }
        passed
    }
}

impl Riccati {
    /// Factors `M_uu` with the rows on several controls, by rotations if it is positive without them.
    #[inline(always)]
    fn factor_controls(&mut self, l: Layout, qp: &Qp, t: usize, weight: &[f64]) -> Inertia {
        let (nu, px, pz) = (l.nu, l.px(), l.pz());
        let ldl = &mut self.ldl[t * nu * nu..][..nu * nu];
        for (j, largest) in self.curvature[..nu].iter_mut().enumerate() {
            *largest = larger(*largest, flat(&self.mu)[j * pz + px + j]);
        }
        let mut sum = Sum { l, p: &mut self.p, mu: &mut self.mu };
        let lacks_rows = sum.add_rows(qp, t, weight, true);
        let inertia = controls::decompose(nu, (&flat(sum.mu)[px..], pz), ldl);
        if lacks_rows && inertia != Inertia::Positive {
            sum.add_rows(qp, t, weight, false);
            self.rounded = true;
            return controls::decompose(nu, (&flat(sum.mu)[px..], pz), ldl);
        }
        for (r, &w) in weight.iter().enumerate().take(if lacks_rows { l.rows } else { 0 }) {
            if w != 0.0 && qp.pattern.kinds[r] == RowKind::Controls {
                let g = &mut flat_mut(&mut self.scratch)[..nu];
                g.fill(0.0);
                qp.row(t, r).for_each(|(column, value)| g[column - px] = value);
                controls::add_row(nu, ldl, w, g);
            }
        }
        inertia
    }

    /// Replaces `P_{t+1}` and the control rows of `M` by `H + Fᵀ P_{t+1} F`, in the lower triangle.
    #[inline(always)]
    fn pull_back<I: Isa>(&mut self, isa: I, l: Layout, qp: &Qp, t: usize) {
        let (nx, nu, xv, zv, px, pz) = (l.nx, l.nu, l.xv(), l.zv(), l.px(), l.pz());
        let p = &mut self.p[..px * xv];
        let (f, h) = (&qp.f[t * px * zv..][..px * zv], &qp.h[t * pz * zv..][..pz * zv]);
        let (pf, mu) = (&mut self.pf[..nx * zv], &mut self.mu[..nu * zv]);
        gemm(isa, [nx, zv, nx], Strided::rows(flat(p), px), (f, zv), (pf, zv), Onto::Zero);
        let columns = |v: usize| Strided::transposed(flat(&f[v..]), pz);
        gemm(isa, [nu, zv, nx], columns(xv), (pf, zv), (mu, zv), Onto::Other(&h[px * zv..], zv));
        // P_0 is never used, because dx_0 = 0.
        for v in 0..if t > 0 { xv } else { 0 } {
            let (sizes, h) = ([(nx - 4 * v).min(4), v + 1, nx], Onto::Other(&h[4 * v * zv..], zv));
            gemm(isa, sizes, columns(v), (pf, zv), (&mut p[4 * v * xv..], xv), h);
        }
    }

    /// Eliminates the controls, which gives `K_t` and completes `P_t`.
    #[inline(always)]
    fn eliminate<I: Isa>(&mut self, isa: I, l: Layout, t: usize) {
        let (nu, xv, zv, px) = (l.nu, l.xv(), l.zv(), l.px());
        let (mu, ldl) = (&mut self.mu[..nu * zv], &self.ldl[t * nu * nu..][..nu * nu]);
        let k = &mut self.k[t * (l.pz() - px) * xv..][..nu * xv];
        // The rows of M_ux become L⁻¹ M_ux.
        for i in 0..nu {
            for v in 0..xv {
                let mut row = mu[i * zv + v];
                for j in 0..i {
                    row = isa.fma(F4::splat(-ldl[i * nu + j]), mu[j * zv + v], row);
                }
                (mu[i * zv + v], k[i * xv + v]) = (row, isa.mul(F4::splat(-ldl[i * nu + i]), row));
            }
        }
        // Exact symmetry matters: an unstable system amplifies the skew part of any rounding error.
        if t > 0 {
            complete(
                isa,
                [xv, nu],
                [(mu, zv), (k, xv)],
                &mut self.p,
                &mut self.packed[t * blocks(xv)..],
            );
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
}

impl StageKernel for Factor<'_> {
    type Output = Inertia;
    const HEAVY: bool = true;

    #[inline(always)]
    fn run<I: Isa>(self, isa: I, l: Layout) -> Inertia {
        let Self { riccati, qp, weight } = self;
        let (xv, zv, px, pz) = (l.xv(), l.zv(), l.px(), l.pz());
        let weight = |t: usize| &weight[t * l.rows..][..l.rows];
        let (p, h) = (&mut riccati.p[..px * xv], &qp.h[l.horizon * pz * zv..]);
        for i in 0..px {
            p[i * xv..][..xv].copy_from_slice(&h[i * zv..][..xv]);
        }
        Sum { l, p, mu: &mut riccati.mu }.add_rows(qp, l.horizon, weight(l.horizon), true);
        complete(isa, [xv, 0], [(&[], 0); 2], p, &mut riccati.packed[l.horizon * blocks(xv)..]);
        riccati.rounded = false;
        riccati.curvature.fill(0.0);
        let mut inertia = Inertia::Positive;
        for t in (0..l.horizon).rev() {
            riccati.pull_back(isa, l, qp, t);
            match riccati.factor_controls(l, qp, t, weight(t)) {
                Inertia::Singular => return Inertia::Singular,
                Inertia::Indefinite => inertia = Inertia::Indefinite,
                Inertia::Positive => {}
            }
            riccati.eliminate(isa, l, t);
        }
        inertia
    }
}
