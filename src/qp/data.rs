//! The matrices of the QP, and products with them.

use std::ops::Range;

use super::layout::{StageKernel, with_sizes};
use super::{Layout, Point};
use crate::linalg::{
    Aligned, F4, Isa, all_finite, flat, flat_mut, matvecs, max_abs, vecmat, zeros,
};

/// What a constraint row reads.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RowKind {
    /// Affine in one control.
    ControlBound,
    /// Affine in several controls.
    Controls,
    General,
}

/// The entries of `G` and `F` that can be nonzero, the same at every stage.
#[derive(Clone, Debug, Default)]
pub struct Pattern {
    /// `(row, column in the padded z)`, sorted.
    pub entries: Vec<(usize, usize)>,
    /// For each row, its part of `entries`.
    pub spans: Vec<Range<usize>>,
    pub kinds: Vec<RowKind>,
    /// For each row, whether it is affine in one state or control.
    pub bounds: Vec<bool>,
    /// For each vector of `z`, the runs of rows of `F` that read it. `None` if most do.
    pub readers: Option<Vec<Vec<Range<usize>>>>,
}

pub struct Qp {
    pub layout: Layout,
    pub pattern: Pattern,
    /// `(T + 1) × pz × zv`, the lower triangles of `H_t`.
    pub h: Aligned,
    /// `zv`, added to the diagonal of every `H_t`.
    pub shift: Vec<F4>,
    /// `T × px × zv`
    pub f: Aligned,
    /// `(T + 1) × entries`
    pub g: Vec<f64>,
    /// `(T + 1) × rows` of `[linear, quadratic]`. A hard row has an infinite linear penalty.
    pub penalty: Vec<[f64; 2]>,
}

impl Qp {
    pub fn new(l: Layout, pattern: Pattern) -> Self {
        Self {
            layout: l,
            h: zeros(l.stages() * l.pz() * l.zv()).into(),
            shift: zeros(l.zv()),
            f: zeros(l.horizon * l.px() * l.zv()).into(),
            g: vec![0.0; l.stages() * pattern.entries.len()],
            penalty: vec![[f64::INFINITY, 0.0]; l.stages() * l.rows],
            pattern,
        }
    }

    /// `H_t[i][j]` with the shift, for `j ≤ i`.
    pub fn hessian(&self, t: usize, i: usize, j: usize) -> f64 {
        let pz = self.layout.pz();
        flat(&self.h)[(t * pz + i) * pz + j] + if i == j { flat(&self.shift)[i] } else { 0.0 }
    }

    /// Row `i` of `F_t`.
    pub fn dynamics(&self, t: usize, i: usize) -> &[f64] {
        let l = self.layout;
        &flat(&self.f)[(t * l.px() + i) * l.pz()..][..l.pz()]
    }

    /// The values of the pattern's entries in `G_t`.
    #[inline(always)]
    pub fn entries(&self, t: usize) -> &[f64] {
        let count = self.pattern.entries.len();
        &self.g[t * count..][..count]
    }

    /// `(column, value)` for each entry of row `r` of `G_t`.
    #[inline(always)]
    pub fn row(&self, t: usize, r: usize) -> impl Iterator<Item = (usize, f64)> + Clone {
        let span = self.pattern.spans[r].clone();
        let values = &self.entries(t)[span.clone()];
        self.pattern.entries[span].iter().zip(values).map(|(&(_, column), &value)| (column, value))
    }

    pub fn is_hard(&self, t: usize, r: usize) -> bool {
        self.penalty[t * self.layout.rows + r][0].is_infinite()
    }

    /// The factor `k > 0`, if row `b` of `G_t` is `−k` times row `a`.
    pub fn opposite(&self, t: usize, a: usize, b: usize) -> Option<f64> {
        let product = |a, b| -> f64 {
            let shared = |(i, g): (usize, f64)| self.row(t, b).find(|e| e.0 == i).map(|e| g * e.1);
            self.row(t, a).filter_map(shared).sum()
        };
        let (across, own) = (product(a, b), product(a, a));
        (across < -(1.0 - 1e-12) * (own * product(b, b)).sqrt()).then_some(-across / own)
    }

    /// `out = G z`
    pub fn slopes(&self, z: &[F4], out: &mut [f64]) {
        let (l, entries) = (self.layout, &self.pattern.entries[..]);
        out.fill(0.0);
        for (e, &(r, column)) in entries.iter().enumerate() {
            let stages = self.g.chunks_exact(entries.len()).zip(flat(z).chunks_exact(l.pz()));
            for ((g, z), out) in stages.zip(out.chunks_exact_mut(l.rows)) {
                out[r] += g[e] * z[column];
            }
        }
    }

    /// `out += Gᵀ nu`
    pub fn add_row_forces(&self, nu: &[f64], out: &mut [F4]) {
        let (l, entries) = (self.layout, &self.pattern.entries[..]);
        if max_abs(nu) == 0.0 {
            return;
        }
        for (e, &(r, column)) in entries.iter().enumerate() {
            let stages = nu.chunks_exact(l.rows).zip(self.g.chunks_exact(entries.len()));
            for ((nu, g), out) in stages.zip(flat_mut(out).chunks_exact_mut(l.pz())) {
                if nu[r] != 0.0 {
                    out[column] += nu[r] * g[e];
                }
            }
        }
    }

    /// Sets the stationarity and dynamics parts of `out` to what is left of `base` after `step`.
    pub fn residual(&self, base: &Point, step: &Point, out: &mut Point) {
        out.z.copy_from_slice(&base.z);
        out.lam.copy_from_slice(&base.lam);
        self.add_row_forces(&step.nu, &mut out.z);
        with_sizes!(self.layout, Residual { qp: self, step, out: &mut *out });
    }

    /// What the soft rows cost at the values `g`.
    pub fn soft_cost(&self, g: &[f64]) -> f64 {
        let exceeded = g.iter().zip(&self.penalty).filter(|(g, p)| **g > 0.0 && p[0].is_finite());
        exceeded.map(|(g, [linear, quadratic])| g * (linear + 0.5 * quadratic * g)).sum()
    }

    /// `zᵀ H z`
    pub fn curvature(&self, z: &[F4]) -> f64 {
        let l = self.layout;
        let mut sum = 0.0;
        for (t, z) in flat(z).chunks(l.pz()).enumerate() {
            for i in l.columns() {
                let below = crate::linalg::dot(&flat(&self.h)[(t * l.pz() + i) * l.pz()..][..i], z);
                sum += z[i] * (2.0 * below + self.hessian(t, i, i) * z[i]);
            }
        }
        sum
    }

    /// The first stage whose matrices hold a NaN or an infinity.
    pub fn first_not_finite(&self) -> Option<usize> {
        let l = self.layout;
        let sizes = [l.pz() * l.pz(), l.px() * l.pz(), self.pattern.entries.len()];
        let first =
            |(data, size): (&[f64], usize)| data.chunks(size.max(1)).position(|c| !all_finite(c));
        [flat(&self.h), flat(&self.f), &self.g].into_iter().zip(sizes).filter_map(first).min()
    }
}

struct Residual<'a> {
    qp: &'a Qp,
    step: &'a Point,
    out: &'a mut Point,
}

impl StageKernel for Residual<'_> {
    type Output = ();

    #[inline(always)]
    fn run<I: Isa, const NU: usize>(self, isa: I, l: Layout) {
        let Self { qp, step, out } = self;
        let (xv, zv, px, pz) = (l.xv(), l.zv(), l.px(), l.pz());
        for t in 0..l.stages() {
            let (z, r) = (&step.z[t * zv..][..zv], &mut out.z[t * zv..][..zv]);
            let h = &qp.h[t * pz * zv..][..pz * zv];
            // The triangle and its transpose together count the diagonal twice.
            matvecs(isa, (h, zv), [(z, r)]);
            vecmat(isa, &flat(z)[..l.nx], (h, zv), &mut r[..xv]);
            vecmat(isa, &flat(z)[px..px + l.nu], (&h[px * zv..], zv), r);
            for v in 0..zv {
                let entry = |k: usize| h[(4 * v + k) * zv + v].0[k];
                let diagonal = F4([entry(0), entry(1), entry(2), entry(3)]);
                r[v] = isa.fma(isa.sub(qp.shift[v], diagonal), z[v], r[v]);
            }
            for v in 0..xv {
                r[v] = isa.sub(r[v], step.lam[t * xv + v]);
            }
            if t < l.horizon {
                let f = &qp.f[t * px * zv..][..px * zv];
                vecmat(isa, &flat(&step.lam[(t + 1) * xv..])[..l.nx], (f, zv), r);
                let c = &mut out.lam[(t + 1) * xv..][..xv];
                matvecs(isa, (f, zv), [(z, c)]);
                for v in 0..xv {
                    c[v] = isa.sub(c[v], step.z[(t + 1) * zv + v]);
                }
            }
        }
        // The last stage has no control.
        out.z[l.horizon * zv + xv..].fill(F4::ZERO);
    }
}
