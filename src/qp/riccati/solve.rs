//! The sweeps that turn a residual into its step. Backward, the states of `z` take `p` and its
//! controls take `k`.

use std::iter::Zip;

use super::{Residual, Riccati, controls};
use crate::linalg::{F4, Isa, flat, flat_mut, matvecs, vecmat};
use crate::qp::layout::StageKernel;
use crate::qp::{Layout, Point, Qp};

/// Up to this many states and controls, sums across lanes take longer than plain numbers do.
const FEW: usize = 5;

type Chunks<'a> = std::slice::ChunksExact<'a, F4>;

pub struct Solve<'a> {
    pub riccati: &'a mut Riccati,
    pub qp: &'a Qp,
    pub residual: Residual<'a>,
    pub outs: &'a mut [Point],
}

/// The matrices, as slices that a loop can keep in registers.
#[derive(Clone, Copy)]
struct Sweeps<'a> {
    l: Layout,
    f: &'a [F4],
    p: &'a [F4],
    k: &'a [F4],
    ldl: &'a [f64],
}

impl<'a> Sweeps<'a> {
    /// `((F_t, K_t), P_{t+1})` for each stage. Zipped chunks need no check of their bounds.
    #[inline(always)]
    fn stages(self) -> Zip<Zip<Chunks<'a>, Chunks<'a>>, Chunks<'a>> {
        let (l, px) = (self.l, self.l.px());
        let gains = self.k.chunks_exact((l.pz() - px) * l.xv());
        let later = self.p[px * l.pv()..].chunks_exact(px * l.pv());
        self.f.chunks_exact(px * l.zv()).zip(gains).zip(later)
    }

    /// Eliminates the controls from the gradient `q` of one stage.
    #[inline(always)]
    fn eliminate<I: Isa>(self, isa: I, q: &mut [F4], k: &[F4], ldl: &[f64]) {
        let (nu, xv) = (self.l.nu, self.l.xv());
        let (qx, qu) = q.split_at_mut(xv);
        vecmat(isa, &flat(qu)[..nu], (k, xv), qx);
        controls::solve(nu, ldl, &mut flat_mut(qu)[..nu]);
    }

    /// Turns the residual in `z` into `p` and `k`. `v` is scratch.
    #[inline(always)]
    fn backward<I: Isa>(self, isa: I, z: &mut [F4], defects: &[F4], v: &mut [F4]) {
        let (l, xv, zv) = (self.l, self.l.xv(), self.l.zv());
        let (z, mut next) = z.split_at_mut(l.horizon * zv);
        let stages = self.stages().zip(self.ldl.chunks_exact(l.nu * l.nu));
        let stages = stages.zip(defects[xv..].chunks_exact(xv)).zip(z.chunks_exact_mut(zv));
        for (((((f, k), p), ldl), c), q) in stages.rev() {
            // In this order, the product need not wait for the stage after.
            v.fill(F4::ZERO);
            vecmat(isa, &flat(c)[..l.nx], (p, l.pv()), v);
            for j in 0..xv {
                v[j] = isa.add(v[j], next[j]);
            }
            vecmat(isa, &flat(v)[..l.nx], (f, zv), q);
            self.eliminate(isa, q, k, ldl);
            next = q;
        }
    }

    /// Turns `p` and `k` into the step and its costates, for `N` residuals at once.
    #[inline(always)]
    fn forward<I: Isa, const N: usize>(
        self,
        isa: I,
        outs: [&mut Point; N],
        defects: Option<&[F4]>,
        costates: bool,
    ) {
        let (l, xv, zv) = (self.l, self.l.xv(), self.l.zv());
        // The compiler would leave an `array::map` with any work in it as a call.
        let mut plans: [(&mut [F4], &mut [F4]); N] = [(); N].map(|()| Default::default());
        for (plan, out) in plans.iter_mut().zip(outs) {
            *plan = (&mut out.z, &mut out.lam[xv..]);
        }
        let mut defects = defects.map_or(&[][..], |c| &c[xv..]).chunks_exact(xv);
        for ((f, k), p) in self.stages() {
            let c = defects.next();
            for (z, lam) in &mut plans {
                let (now, next) = z[..zv + xv].split_at_mut(zv);
                let costate = &mut lam[..xv];
                for j in 0..xv {
                    costate[j] = next[j];
                    next[j] = c.map_or(F4::ZERO, |c| c[j]);
                }
                if l.nx + l.nu <= FEW {
                    advance_few(isa, l, [k, f], now, next);
                }
            }
            if l.nx + l.nu > FEW {
                matvecs(isa, (k, xv), neighbours(&mut plans, [xv, zv - xv]));
                matvecs(isa, (f, zv), neighbours(&mut plans, [zv, xv]));
            }
            for (z, lam) in &mut plans {
                z.split_off_mut(..zv).expect("a state for each stage");
                let costate = lam.split_off_mut(..xv).expect("a costate for each stage");
                if costates {
                    vecmat(isa, &flat(z)[..l.nx], (p, l.pv()), costate);
                }
            }
        }
    }
}

/// Of each plan, so many vectors to read, and then so many to write.
#[inline(always)]
fn neighbours<'a, const N: usize>(
    plans: &'a mut [(&mut [F4], &mut [F4]); N],
    [read, written]: [usize; 2],
) -> [(&'a [F4], &'a mut [F4]); N] {
    let mut parts: [(&[F4], &mut [F4]); N] = [(); N].map(|()| Default::default());
    for (part, (z, _)) in parts.iter_mut().zip(plans) {
        let (x, y) = z[..read + written].split_at_mut(read);
        *part = (x, y);
    }
    parts
}

/// `du_t += K dx_t` in `now`, and `next += F dz_t`, in plain numbers.
#[inline(always)]
fn advance_few<I: Isa>(isa: I, l: Layout, [k, f]: [&[F4]; 2], now: &mut [F4], next: &mut [F4]) {
    let ([x, mut u], mut sum) = ([now[0].0, now[1].0], next[0].0);
    for i in 0..l.nu {
        for j in 0..l.nx {
            u[i] = isa.fma_number(k[i].0[j], x[j], u[i]);
        }
    }
    for i in 0..l.nx {
        for j in 0..l.nx {
            sum[i] = isa.fma_number(f[2 * i].0[j], x[j], sum[i]);
        }
        for j in 0..l.nu {
            sum[i] = isa.fma_number(f[2 * i + 1].0[j], u[j], sum[i]);
        }
    }
    now[1].0[..l.nu].copy_from_slice(&u[..l.nu]);
    next[0].0[..l.nx].copy_from_slice(&sum[..l.nx]);
}

impl StageKernel for Solve<'_> {
    type Output = ();
    const HEAVY: bool = true;

    #[inline(always)]
    fn run<I: Isa, const NU: usize>(self, isa: I, l: Layout) {
        let Self { riccati: Riccati { p, k, ldl, scratch, .. }, qp, residual, outs } = self;
        let (sweeps, xv, zv) = (Sweeps { l, f: &qp.f, p, k, ldl }, l.xv(), l.zv());
        let scratch = &mut scratch[..xv];
        let (defects, costates) = match residual {
            Residual::Everywhere(defects) => (Some(defects), true),
            Residual::FirstStage { costates } => (None, costates),
        };
        for Point { z, lam, .. } in &mut *outs {
            let z = &mut z[..];
            match defects {
                Some(defects) => sweeps.backward(isa, z, defects, scratch),
                None => sweeps.eliminate(isa, &mut z[..zv], k, ldl),
            }
            lam[..xv].copy_from_slice(&z[..xv]);
            z[..xv].fill(F4::ZERO);
            z[l.horizon * zv + xv..].fill(F4::ZERO);
        }
        // The registers hold the sums of three or four residuals at once. The guards leave out the
        // code for counts that these sizes never have.
        for outs in outs.chunks_mut(if I::PAIRS { 4 } else { 3 }) {
            match outs {
                [a, b, c, d] if const { I::PAIRS && (NU == 0 || NU == 4) } => {
                    sweeps.forward(isa, [a, b, c, d], defects, costates);
                }
                [a, b, c] if const { NU == 0 || NU >= 3 } => {
                    sweeps.forward(isa, [a, b, c], defects, costates);
                }
                [a, b] if const { NU == 0 || NU == 2 } => {
                    sweeps.forward(isa, [a, b], defects, costates)
                }
                _ => {
                    for out in outs {
                        sweeps.forward(isa, [out], defects, costates);
                    }
                }
            }
        }
    }
}
