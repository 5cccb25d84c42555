//! The sweeps that turn a residual into its step. Backward, the states of `z` take `p` and its
//! controls take `k`.

use std::ops::Range;

use super::{Residual, Riccati, controls};
use crate::linalg::symmetric::{Block, add_product, blocks};
use crate::linalg::{F4, Isa, flat, flat_mut, matvec, vecmat};
use crate::qp::layout::StageKernel;
use crate::qp::{Layout, Point, Qp};

/// Up to this many states and controls, sums across lanes take longer than plain numbers do.
const FEW: usize = 5;
/// Several residuals go through so many vectors of `F` in turn, which then stay in the cache.
const CACHED: usize = 256;

pub struct Solve<'a> {
    pub riccati: &'a mut Riccati,
    pub qp: &'a Qp,
    pub residual: Residual<'a>,
    pub outs: &'a mut [Point],
}

/// The entries of an array that has `size` of them for each stage.
#[inline(always)]
fn part<T>(array: &[T], size: usize, t: usize) -> &[T] {
    &array[t * size..][..size]
}

/// The matrices, as slices that a loop can keep in registers.
#[derive(Clone, Copy)]
struct Sweeps<'a> {
    l: Layout,
    f: &'a [F4],
    p: &'a [Block],
    k: &'a [F4],
    ldl: &'a [f64],
}

impl<'a> Sweeps<'a> {
    /// `F_t`, `K_t` and `P_{t+1}`
    #[inline(always)]
    fn stage(self, t: usize) -> (&'a [F4], &'a [F4], &'a [Block]) {
        let (l, xv) = (self.l, self.l.xv());
        let gain = part(self.k, (l.pz() - l.px()) * xv, t);
        (part(self.f, l.px() * l.zv(), t), gain, part(self.p, blocks(xv), t + 1))
    }

    /// One stage. Without `defects`, the later stages have no residual.
    #[inline(always)]
    fn backward<I: Isa>(
        self,
        isa: I,
        t: usize,
        z: &mut [F4],
        defects: Option<&[F4]>,
        v: &mut [F4],
    ) {
        let (Layout { nx, nu, .. }, xv, zv) = (self.l, self.l.xv(), self.l.zv());
        let ((q, next), (f, k, p)) = (z[t * zv..][..zv + xv].split_at_mut(zv), self.stage(t));
        if let Some(defects) = defects {
            // In this order, the product need not wait for the stage after.
            v.fill(F4::ZERO);
            add_product(isa, p, part(defects, xv, t + 1), v);
            for j in 0..xv {
                v[j] = isa.add(v[j], next[j]);
            }
            vecmat(isa, &flat(v)[..nx], (f, zv), q);
        }
        let (qx, qu) = q.split_at_mut(xv);
        vecmat(isa, &flat(qu)[..nu], (k, xv), qx);
        controls::solve(nu, part(self.ldl, nu * nu, t), &mut flat_mut(qu)[..nu]);
    }

    #[inline(always)]
    fn forward<I: Isa>(
        self,
        isa: I,
        stages: Range<usize>,
        out: &mut Point,
        defects: Option<&[F4]>,
        costates: bool,
    ) {
        let (l, xv, zv) = (self.l, self.l.xv(), self.l.zv());
        let (z, lam) = (&mut out.z[..], &mut out.lam[..]);
        for t in stages {
            let ((now, next), (f, k, p)) = (z[t * zv..][..zv + xv].split_at_mut(zv), self.stage(t));
            let costate = &mut lam[(t + 1) * xv..][..xv];
            for j in 0..xv {
                costate[j] = next[j];
                next[j] = defects.map_or(F4::ZERO, |c| part(c, xv, t + 1)[j]);
            }
            advance(isa, l, [k, f], now, next);
            if costates {
                add_product(isa, p, next, costate);
            }
        }
    }
}

/// `du_t += K dx_t` in `now`, and `next += F dz_t`.
#[inline(always)]
fn advance<I: Isa>(isa: I, l: Layout, [k, f]: [&[F4]; 2], now: &mut [F4], next: &mut [F4]) {
    if l.nx + l.nu > FEW {
        let (x, u) = now.split_at_mut(l.xv());
        matvec(isa, (k, l.xv()), x, u);
        return matvec(isa, (f, l.zv()), now, next);
    }
    let ([x, mut u], mut sum) = ([now[0].0, now[1].0], next[0].0);
    for i in 0..l.nu {
        for j in 0..l.nx {
            u[i] += k[i].0[j] * x[j];
        }
    }
    for i in 0..l.nx {
        for j in 0..l.nx {
            sum[i] += f[2 * i].0[j] * x[j];
        }
        for j in 0..l.nu {
            sum[i] += f[2 * i + 1].0[j] * u[j];
        }
    }
    now[1].0[..l.nu].copy_from_slice(&u[..l.nu]);
    next[0].0[..l.nx].copy_from_slice(&sum[..l.nx]);
}

impl StageKernel for Solve<'_> {
    type Output = ();

    #[inline(always)]
    fn run<I: Isa>(self, isa: I, l: Layout) {
        let Self { riccati: Riccati { packed, k, ldl, scratch, .. }, qp, residual, outs } = self;
        let (sweeps, xv, zv) = (Sweeps { l, f: &qp.f, p: packed, k, ldl }, l.xv(), l.zv());
        let scratch = &mut scratch[..xv];
        let (defects, end, costates) = match residual {
            Residual::Everywhere(defects) => (Some(defects), l.horizon, true),
            Residual::FirstStage { costates } => (None, 1, costates),
        };
        for Point { z, lam, .. } in &mut *outs {
            let z = &mut z[..];
            for t in (0..end).rev() {
                sweeps.backward(isa, t, z, defects, scratch);
            }
            lam[..xv].copy_from_slice(&z[..xv]);
            z[..xv].fill(F4::ZERO);
            z[l.horizon * zv + xv..].fill(F4::ZERO);
        }
        let length = (CACHED / (l.px() * zv)).max(1);
        for first in (0..l.horizon).step_by(length) {
            for out in &mut *outs {
                sweeps.forward(isa, first..l.horizon.min(first + length), out, defects, costates);
            }
        }
    }
}
