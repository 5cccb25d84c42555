//! The backward recursion for `K` and `P`.

use std::ops::Range;
use std::slice;

use super::{Findings, Inertia, Riccati, controls};
use crate::linalg::symmetric::complete;
use crate::linalg::{
    F4, Isa, Onto, Strided, all_finite, flat, flat_mut, gemm, larger, sparse_gemm, transpose,
    vecmat,
};
use crate::qp::layout::StageKernel;
use crate::qp::{Layout, Qp, RowKind};

pub struct Factor<'a> {
    pub riccati: &'a mut Riccati,
    pub qp: &'a Qp,
    pub weight: &'a [f64],
    pub stale: usize,
}

/// The pattern's `readers`, if the zeros of `F` are to be skipped.
type Readers<'a> = Option<&'a [Vec<Range<usize>>]>;

/// The pattern's `entries`, and their values in one `G_t`.
type Rows<'a> = (&'a [(usize, usize)], &'a [f64]);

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
            true => flat_mut(self.p)[i * 4 * self.l.pv() + j] += value,
            false => flat_mut(self.mu)[(i - px) * pz + j] += value,
        }
    }

    /// Adds `weight · g gᵀ` for the row with this `span` of a stage's `entries` and their values.
    #[inline(always)]
    fn add_row(&mut self, (entries, g): Rows, span: &Range<usize>, weight: f64) {
        if span.end == span.start + 1 {
            // Most rows are bounds, for which the loops would take longer than the work.
            let (j, g) = (entries[span.start].1, g[span.start]);
            return self.add(j, j, weight * g * g);
        }
        for a in span.clone() {
            for b in span.start..a + 1 {
                self.add(entries[a].1, entries[b].1, weight * g[a] * g[b]);
            }
        }
    }

    /// Adds the shift and `Gᵀ W G`, without the rows on several controls. Returns whether one of
    /// those has a weight.
    #[inline(always)]
    fn add_rows(&mut self, qp: &Qp, t: usize, weight: &[f64]) -> bool {
        if qp.shift[self.l.xv()].0[0] != 0.0 {
            self.l.columns().for_each(|i| self.add(i, i, flat(&qp.shift)[i]));
        }
        if weight.iter().all(|w| w.to_bits() == 0) {
            return false;
        }
        let (rows, mut lacks_rows) = ((&qp.pattern.entries[..], qp.entries(t)), false);
        for ((&w, span), kind) in weight.iter().zip(&qp.pattern.spans).zip(&qp.pattern.kinds) {
            match kind {
                _ if w == 0.0 => {}
                RowKind::Controls => lacks_rows = true,
                _ => self.add_row(rows, span, w),
            }
        }
        lacks_rows
    }
}

impl Riccati {
    /// Factors `M_uu` with the rows on several controls, by rotations if it is positive without them.
    #[inline(always)]
    fn factor_controls(&mut self, l: Layout, qp: &Qp, t: usize, weight: &[f64]) -> Findings {
        let (nu, px, pz) = (l.nu, l.px(), l.pz());
        let ldl = &mut self.ldl[t * nu * nu..][..nu * nu];
        let (curvature, later) = self.curvature[t * nu..][..2 * nu].split_at_mut(nu);
        for j in 0..nu {
            curvature[j] = larger(later[j], flat(&self.mu)[j * pz + px + j]);
        }
        let mut sum = Sum { l, p: &mut self.p[t * px * l.pv()..], mu: &mut self.mu };
        let lacks_rows = sum.add_rows(qp, t, weight);
        let mut inertia = controls::decompose(nu, (&flat(sum.mu)[px..], pz), ldl);
        let rounded = lacks_rows && inertia != Inertia::Positive;
        for (r, &w) in weight.iter().enumerate().take(if lacks_rows { l.rows } else { 0 }) {
            if w == 0.0 || qp.pattern.kinds[r] != RowKind::Controls {
                continue;
            }
            if rounded {
                sum.add_row((&qp.pattern.entries, qp.entries(t)), &qp.pattern.spans[r], w);
            } else {
                let g = &mut flat_mut(&mut self.scratch)[..nu];
                g.fill(0.0);
                qp.row(t, r).for_each(|(column, value)| g[column - px] = value);
                controls::add_row(nu, ldl, w, g);
            }
        }
        if rounded {
            inertia = controls::decompose(nu, (&flat(sum.mu)[px..], pz), ldl);
        }
        Findings { inertia, rounded }
    }

    /// Whether `P_t` is finite. In a dense product, any entry that is not would spoil a pivot.
    #[inline(always)]
    fn is_finite<I: Isa>(&mut self, isa: I, l: Layout, t: usize) -> bool {
        let (zeros, sum) = self.band[..2 * l.xv()].split_at_mut(l.xv());
        zeros.fill(F4::ZERO);
        sum.fill(F4::ZERO);
        vecmat(isa, &flat(zeros)[..l.nx], (&self.p[t * l.px() * l.pv()..], l.pv()), sum);
        all_finite(flat(sum))
    }

    /// Sets the rows of `P_{t+1} F` from `first` on.
    #[inline(always)]
    fn multiply<I: Isa>(&mut self, isa: I, l: Layout, t: usize, f: &[F4], first: usize) {
        let (nx, zv, pv) = (l.nx, l.zv(), l.pv());
        let p = &self.p[(t + 1) * l.px() * pv..][..l.px() * pv];
        let rows = Strided::rows(flat(&p[first * pv..]), 4 * pv);
        let out = (&mut self.pf[first * zv..nx * zv], zv);
        gemm(isa, [nx - first, zv, nx], rows, (f, zv), out, Onto::Zero);
    }

    /// Sets the whole blocks of four rows of `P_{t+1} F`. Zeros can be skipped only in a left
    /// factor, so these are transposed from `Fᵀ P`.
    #[inline(always)]
    fn multiply_sparse<I: Isa>(
        &mut self,
        isa: I,
        l: Layout,
        t: usize,
        f: &[F4],
        readers: &[Vec<Range<usize>>],
    ) {
        let (whole, band) = (l.nx / 4, &mut self.band[..]);
        let p = (&self.p[(t + 1) * l.px() * l.pv()..], l.pv());
        for (v, runs) in readers.iter().enumerate() {
            let columns = Strided::transposed(flat(&f[v..]), l.pz());
            sparse_gemm(isa, ([4, whole], runs), columns, p, (band, whole), Onto::Zero);
            transpose(isa, &band[..4 * whole], (&mut self.pf[v..], l.zv()));
        }
    }

    /// Sets `P_t` and the control rows of `M` to `H + Fᵀ (P F)`, in the lower triangle.
    #[inline(always)]
    fn pull_back<I: Isa>(
        &mut self,
        isa: I,
        l: Layout,
        t: usize,
        [f, h]: [&[F4]; 2],
        readers: Readers,
    ) {
        let (nx, nu, xv, zv, pv, px) = (l.nx, l.nu, l.xv(), l.zv(), l.pv(), l.px());
        let (p, mu) = (&mut self.p[t * px * pv..][..px * pv], &mut self.mu[..nu * zv]);
        let (pf, all) = ((&self.pf[..nx * zv], zv), &(0..nx));
        let runs = |v: usize| readers.map_or(slice::from_ref(all), |readers| &readers[v]);
        let columns = |v: usize| Strided::transposed(flat(&f[v..]), l.pz());
        let own = |v: usize| Onto::Other(&h[4 * v * zv..], zv);
        for v in xv..zv {
            let first = 4 * (v - xv);
            let (sizes, out) = ([(nu - first).min(4), v + 1], (&mut mu[first * zv..], zv));
            sparse_gemm(isa, (sizes, runs(v)), columns(v), pf, out, own(v));
        }
        // P_0 is never used, because dx_0 = 0.
        for v in 0..if t > 0 { xv } else { 0 } {
            let (sizes, out) = ([(nx - 4 * v).min(4), v + 1], (&mut p[4 * v * pv..], pv));
            sparse_gemm(isa, (sizes, runs(v)), columns(v), pf, out, own(v));
        }
        // The padding may hold a NaN from an earlier factorisation.
        p[nx * pv..].fill(F4::ZERO);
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
            complete(isa, [xv, nu], [(mu, zv), (k, xv)], (&mut self.p[t * px * l.pv()..], l.pv()));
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
    fn run<I: Isa, const NU: usize>(self, isa: I, l: Layout) -> Inertia {
        let Self { riccati, qp, weight, stale } = self;
        let (xv, zv, pv, px, pz) = (l.xv(), l.zv(), l.pv(), l.px(), l.pz());
        let weight = |t: usize| &weight[t * l.rows..][..l.rows];
        if stale > l.horizon {
            let (p, h) = (&mut riccati.p[l.horizon * px * pv..], &qp.h[l.horizon * pz * zv..]);
            for i in 0..px {
                p[i * pv..][..xv].copy_from_slice(&h[i * zv..][..xv]);
            }
            Sum { l, p, mu: &mut riccati.mu }.add_rows(qp, l.horizon, weight(l.horizon));
            complete(isa, [xv, 0], [(&[], 0); 2], (p, pv));
        }
        for t in (0..stale.min(l.horizon)).rev() {
            let (f, h) = (&qp.f[t * px * zv..][..px * zv], &qp.h[t * pz * zv..][..pz * zv]);
            // The sizes that are literals are too small to be sparse, so they need no code for it.
            let readers = if const { NU == 0 }
                && let Some(readers) = &qp.pattern.readers
            {
                if !riccati.is_finite(isa, l, t + 1) {
                    return Inertia::Singular;
                }
                riccati.multiply_sparse(isa, l, t, f, readers);
                Some(&readers[..])
            } else {
                None
            };
            riccati.multiply(isa, l, t, f, if readers.is_some() { l.nx / 4 * 4 } else { 0 });
            riccati.pull_back(isa, l, t, [f, h], readers);
            let own = riccati.factor_controls(l, qp, t, weight(t));
            if own.inertia == Inertia::Singular {
                return Inertia::Singular;
            }
            let later = riccati.findings[t + 1];
            riccati.findings[t] = Findings {
                inertia: own.inertia.max(later.inertia),
                rounded: own.rounded || later.rounded,
            };
            riccati.eliminate(isa, l, t);
        }
        riccati.findings[0].inertia
    }
}
